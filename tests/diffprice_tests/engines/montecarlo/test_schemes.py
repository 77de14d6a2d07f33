"""Each model's scheme, and the derivatives through it, against the Fourier engine."""

import dataclasses

import jax
import numpy as np
import oracles
import pytest
from diffprice_tests.zoo import MODELS, PROJECTED, named
from numpy.testing import assert_allclose
from scipy import stats

import diffprice as dp

MARKET = dp.Market(80.0, 0.05, 0.03)
OPTION = dp.Digital([70.0, 82.0, 110.0], [0.5, 2.0, 2.0], [False, True, True])
ENGINE = dp.MonteCarlo(jax.random.key(3), paths=2**14, steps=24)
STEPPED = [model for model in MODELS + PROJECTED if ENGINE.serves(OPTION, model)]
# The variance is at 0 on a third of the steps.
ROUGH = dp.Heston(0.03, 1.0, 0.05, 1.0, -0.8)


def assert_greeks_match(contract, model, engine=ENGINE):
    found, expected = (dp.greeks(contract, model, MARKET, e) for e in (engine, None))
    values, errors, exact = (
        jax.tree.leaves(x) for x in (dataclasses.replace(found, error=None), found.error, expected)
    )
    assert_allclose((np.array(values) - np.array(exact)) / np.array(errors), 0, atol=4)
    return found


def test_the_models_that_have_a_scheme():
    assert {named(model) for model in MODELS + PROJECTED} - set(map(named, STEPPED)) == {
        "CGMY",
        "LogStable",
        "LognormalMixture",
        "Meixner",
    }


@pytest.mark.slow
@pytest.mark.parametrize("model", STEPPED, ids=named)
def test_prices_and_a_slope_in_all_parameters(model):
    direction = jax.tree.map(
        lambda x: x * np.random.default_rng(x.size).uniform(0.5, 1.5, x.shape), model
    )
    option = dataclasses.replace(OPTION, maturity=1.0)
    exact = (
        dp.Expansion(tolerance=0.01) if named(model) in ("HullWhite", "GarchDiffusion") else None
    )

    def replicates(model):
        return dp.evaluate(option, model, MARKET, ENGINE).replicates

    def reference(model):
        return dp.price(option, model, MARKET, exact)

    expected = reference(model), oracles.difference(reference, model, direction, 1e-2)
    for each, true in zip(jax.jvp(replicates, (model,), (direction,)), expected, strict=True):
        error = stats.sem(np.asarray(each), axis=1)
        assert (abs(each.mean(axis=1) - true) < 4 * error + 2e-4).all() and (error < 0.03).all()


@pytest.mark.slow
def test_every_greek_of_a_digital_under_bates():
    found = assert_greeks_match(dp.Digital(85.0, 1.0), MODELS[10])
    assert found.error.model.jump_rate < 0.5 * abs(found.model.jump_rate)


@pytest.mark.slow
def test_a_jump_rate_of_0_has_its_derivative():
    def replicates(rate):
        return dp.evaluate(
            dp.European(80.0, 1.0), dp.Merton(0.2, rate, -0.1, 0.15), MARKET, ENGINE
        ).replicates

    each = jax.jacfwd(replicates)(0.0)
    exact = jax.grad(
        lambda x: dp.price(dp.European(80.0, 1.0), dp.Merton(0.2, x, -0.1, 0.15), MARKET)
    )(0.0)
    assert abs(each.mean() - exact) < 4 * stats.sem(each) < 0.3 * exact


@pytest.mark.slow
def test_hestons_limits_and_a_variance_that_sticks_at_0():
    option = dp.European(85.0, 1.0)
    assert_greeks_match(option, ROUGH)
    for changes in ({"sigma": 0.0}, {"kappa": 0.0, "sigma": 0.2}, {"rho": -1.0, "sigma": 0.2}):
        model = dataclasses.replace(ROUGH, **changes)
        found = dp.greeks(option, model, MARKET, ENGINE)
        assert all(np.isfinite(x) for x in jax.tree.leaves(found))
        assert abs(found.price - dp.price(option, model, MARKET)) < 4 * found.error.price + 0.01


def test_the_forward_is_exact_with_one_step_a_year():
    spots, variances = dp.simulate(ROUGH, MARKET, [1.0, 2.0], 0, paths=200_000, steps=2)
    assert spots.shape == variances.shape == (200_000, 2) and variances.min() >= 0
    assert (abs(spots.mean(0) - MARKET.forward(np.array([1.0, 2.0]))) < 4 * stats.sem(spots)).all()
    for power in (1, 2):
        exact = dp.moments(ROUGH, [0, power], [1.0, 2.0])
        assert (abs((variances**power).mean(0) - exact) < 4 * stats.sem(variances**power)).all()


@pytest.mark.slow
def test_the_step_bias_is_measured():
    option, engine = dp.European(100.0, 4.0), dp.MonteCarlo(5, 2**18, steps=4)
    bias, found = (
        dp.step_bias(option, ROUGH, MARKET, engine),
        dp.evaluate(option, ROUGH, MARKET, engine),
    )
    true = found.value - dp.price(option, ROUGH, MARKET)
    assert abs(true) > 10 * found.error and 0.5 < bias.value / true < 2


def test_cir_is_a_noncentral_chi_square():
    paths = dp.CIR(2.0, 0.05, 0.6).simulate(0.03, [0.001, 0.5], jax.random.key(0), 50_000)
    for column, time in zip(paths.T, (0.001, 0.5), strict=True):
        scale = 0.36 * -np.expm1(-2 * time) / 8
        law = stats.ncx2(0.4 / 0.36, 0.03 * np.exp(-2 * time) / scale, scale=scale)
        assert stats.kstest(column, law.cdf).pvalue > 0.001


@pytest.mark.slow
def test_a_forward_start_whose_riccati_equations_are_solved_numerically():
    option = dp.ForwardStart(1.05, 2.0, start=0.5)
    found = dp.evaluate(option, MODELS[-1], MARKET, ENGINE)
    assert abs(found.value - dp.price(option, MODELS[-1], MARKET)) < 4 * found.error


@pytest.mark.slow
def test_a_forward_start_and_a_polynomial():
    for option in (
        dp.ForwardStart(1.05, 1.0, start=0.4),
        dp.PolynomialOption([60.0, -1.6, 0.01], 0.5),
    ):
        found = dp.evaluate(option, MODELS[2], MARKET, ENGINE)
        assert abs(found.value - dp.price(option, MODELS[2], MARKET)) < 4 * found.error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.simulate(MODELS[6], MARKET, [1.0], 0), "CGMY has no simulation scheme"),
        (lambda: dp.simulate(ROUGH, MARKET, 1.0, 0), "dates must be a vector"),
        (lambda: dp.simulate(ROUGH, MARKET, [2.0, 1.0], 0), "step between dates"),
        (lambda: dp.price(OPTION, MODELS[6], MARKET, ENGINE), "Engines that can: Fourier"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
