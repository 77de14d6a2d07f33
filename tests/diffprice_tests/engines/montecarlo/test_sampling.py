"""Samplers and variance reduction: honest errors, and smaller ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import diffprice as dp
from diffprice.numerics import sobol

MARKET, BLACK = dp.Market(80.0, 0.05, 0.03), dp.BlackScholes(0.25)
BATES = dp.Bates(0.04, 2.0, 0.06, 0.3, -0.7, 0.4, -0.1, 0.15)
ASIAN = dp.Asian(82.0, 1.0, 16, geometric=True)


def call(path):
    return jnp.maximum(path[-1] - 82, 0)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pseudo", "sobol", "latin"])
def test_95_percent_intervals_cover_a_digitals_price_delta_and_gamma(sampler):
    option = dp.Digital(85.0, 1.0)
    exact = dp.greeks(option, BLACK, MARKET)
    runs = [
        dp.greeks(option, BLACK, MARKET, dp.MonteCarlo(seed, 4096, 1, sampler))
        for seed in range(400)
    ]
    for name in ("price", "delta", "gamma", "vega"):
        inside = [
            abs(getattr(x, name) - getattr(exact, name)) < 1.96 * getattr(x.error, name)
            for x in runs
        ]
        assert 0.91 <= np.mean(inside) <= 0.98, name


@pytest.mark.slow
def test_better_sampling_gives_smaller_errors_around_the_same_price():
    def error(**settings):
        found = dp.evaluate(ASIAN, BLACK, MARKET, dp.MonteCarlo(0, 2**14, **settings))
        assert abs(found.value - exact) < 4 * found.error
        return found.error

    times = np.arange(1, 17) / 16
    variance = 0.0625 * np.minimum.outer(times, times).mean()
    forward = 80 * np.exp(-0.01125 * times.mean() + variance / 2)
    exact = np.exp(-0.05) * dp.price(
        dp.European(82, 1), dp.BlackScholes(variance**0.5), dp.Market(forward)
    )
    plain = error()
    assert error(antithetic=True) < 0.9 * plain
    assert error(sampler="latin", construction="pca") < 0.4 * plain
    assert error(sampler="sobol") < error(sampler="sobol", construction="steps") < 0.6 * plain
    assert error(sampler="sobol", construction="pca") < 0.15 * plain


def test_the_error_is_the_payoffs_deviation_over_the_root_of_the_paths():
    found = dp.evaluate(dp.PathPayoff(call, 1.0, 1), BLACK, MARKET, dp.MonteCarlo(0, 50_000))
    spots = dp.simulate(BLACK, MARKET, [1.0], 0, paths=50_000).spots
    assert found.error == pytest.approx(
        np.exp(-0.05) * np.maximum(spots - 82, 0).std() / 50_000**0.5, rel=0.1
    )


def test_importance_sampling_reaches_a_far_wing():
    option, engine = (
        dp.PathPayoff(lambda path: path[-1] > 280, 1.0, 3),
        dp.MonteCarlo(0, 2**14, shift=5.0),
    )
    found, exact = (
        dp.greeks(option, BLACK, MARKET, engine),
        dp.greeks(dp.Digital(280.0, 1.0), BLACK, MARKET),
    )
    assert abs(found.price - exact.price) < 4 * found.error.price < 0.1 * exact.price < 1e-7
    assert abs(found.delta - exact.delta) < 4 * found.error.delta < 0.1 * exact.delta


@pytest.mark.slow
@pytest.mark.parametrize(
    "option", [dp.PathPayoff(call, 1.0, 1), dp.European(82.0, 1.0)], ids=["drawn", "conditioned"]
)
def test_a_polynomial_control_quietens_price_and_delta_without_bias(option):
    def replicates(degree):
        engine = dp.MonteCarlo(0, 2**14, 8, control=dp.PolynomialControl(degree), pathwise=True)

        def each(spot):
            return dp.evaluate(option, BATES, dp.Market(spot, 0.05, 0.03), engine).replicates

        return np.array(jax.jvp(each, (80.0,), (1.0,)))

    exact = jax.value_and_grad(
        lambda s: dp.price(dp.European(82.0, 1.0), BATES, dp.Market(s, 0.05, 0.03))
    )(80.0)
    plain, controlled = replicates(0), replicates(4)
    assert (
        abs(controlled.mean(1) - np.array(exact))
        < 4 * controlled.std(1) / controlled.shape[1] ** 0.5
    ).all()
    assert (controlled.var(1) < plain.var(1) / np.array([10, 2])).all()


def test_keys_of_every_kind_and_no_recompiling(no_tracing):
    def price(key, strike=82.0):
        return dp.price(dp.European(strike, 1.0), BLACK, MARKET, dp.MonteCarlo(key, 1000))

    assert price(7) == price(jax.random.key(7)) == price(jax.random.PRNGKey(7))
    with no_tracing():
        others = price(8), price(7, 90.0)
    assert price(7) != others[0]
    keys = jax.random.split(jax.random.key(0), 2)
    assert_allclose(jax.jit(jax.vmap(price))(keys), [price(key) for key in keys], rtol=1e-12)


@pytest.mark.slow
def test_each_maturity_has_its_own_slope():
    def total(maturity, engine):
        return dp.price(
            dp.European([70.0, 80.0, 90.0], maturity), BLACK, MARKET, engine
        ) @ np.arange(1.0, 4)

    maturity, engine = np.array([0.5, 1.0, 0.5]), dp.MonteCarlo(0, 2**14, sampler="sobol")
    assert_allclose(total(maturity, engine), total(maturity, None), rtol=1e-3)
    assert_allclose(*(jax.grad(total)(maturity, e) for e in (engine, None)), rtol=5e-3)


def test_scrambling_keeps_sobols_net():
    seeds = jax.random.bits(jax.random.key(0), (6,), np.uint32)
    points = np.asarray(sobol.scrambled_sobol(jnp.arange(1024), 10, seeds)).T / 2.0**32
    assert (np.sort((points * 1024).astype(int), axis=0) == np.arange(1024)[:, None]).all()
    assert (np.histogram2d(*points.T[:2], 32, [[0, 1]] * 2)[0] == 1).all()
    assert qmc.discrepancy(points) < 1.3 * qmc.discrepancy(qmc.Sobol(6, rng=0).random(1024))


@pytest.mark.parametrize("rotation", [sobol.brownian_bridge, sobol.principal_components])
def test_path_constructions_are_orthogonal_and_put_the_most_first(rotation):
    matrix = rotation(13)
    assert_allclose(matrix @ matrix.T, np.eye(13), atol=1e-14)
    assert np.argmax(np.sum(np.cumsum(matrix, axis=0) ** 2, axis=0)) == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"key": "seed"}, "key must be a key"),
        ({"paths": 1}, "paths must be a whole number from 8"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"sampler": "halton"}, "one of 'pseudo', 'sobol', 'latin', got 'halton'"),
        ({"control": 4}, "must be a PolynomialControl"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        dp.MonteCarlo(**{"key": 0} | settings)
