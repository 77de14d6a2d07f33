"""Payoffs on one date."""

import dataclasses
import warnings

import jax
import numpy as np
import oracles
import pytest
from diffprice_tests.zoo import MODELS, named
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import diffprice as dp
from experiments.benchmarks.complex_step import PapersMethod
from experiments.expansion_sweep import sweep
from experiments.expansions import setups, tables
from experiments.expansions.setups import HESTON, MONTH

MARKET, ENGINE = dp.Market(80.0, 0.05, 0.03), dp.Expansion()
OPTION = dp.European([70.0, 76.0, 80.0, 84.0, 92.0], MONTH, [0, 1, 0, 1, 1])
GAUSSIAN = dp.Expansion(10, dp.GaussianWeight())


def assert_within_estimate(contract, model, engine=ENGINE, reference=None):
    result = dp.evaluate(contract, model, MARKET, engine)
    reference = dp.price(contract, model, MARKET) if reference is None else reference
    assert result.ok.all()
    assert (abs(result.value - reference) <= result.error + 1e-9).all()
    return abs(result.value - reference).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Heston", "Bates", "VarianceGamma"])
def test_a_sweep_is_accurate_and_its_estimates_honest(name):
    error, estimate, ok = sweep(name, 25)
    assert ok.mean() > 0.8 and error[ok].max() < 1.5e-3
    assert np.mean(error > estimate) < 0.05 and (error < 3 * estimate).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [m for m in MODELS if named(m) in ("SVCJ", "TwoFactorBates")], ids=named
)
def test_jumps_in_the_variance_and_two_factors(model):
    engine = dp.Expansion(8, tolerance=2e-3)
    option = dataclasses.replace(OPTION, maturity=0.5)
    assert assert_within_estimate(option, model, engine) < 5e-4 * 80


@pytest.mark.slow
def test_jacobi_at_orders_50_and_100():
    """The converged values are those of the projected characteristic function."""
    converged = {0.08: [22.7507, 19.2293, 19.2551], 0.36: [24.6803, 18.4893, 18.0030]}
    option = dp.European(np.exp(tables.LOG_STRIKES), MONTH)
    for order, v_max, allowed in [(50, 0.08, 0.01), (50, 0.36, 0.01), (100, 0.36, 0.003)]:
        model = dataclasses.replace(setups.JACOBI, v_max=v_max)
        prices = dp.price(option, model, setups.MARKET, dp.Expansion(order))
        vols = 100 * dp.implied_vol(prices, option, setups.MARKET)
        assert_allclose(vols, converged[v_max], atol=allowed, rtol=0)


def test_a_column_of_the_papers_table_3():
    vols = setups.vols_by_order(setups.HULL_WHITE, setups.one_step_weight(50, True), 0.0, 20)
    assert_allclose(vols[2:], tables.printed(3).loc[2:20, "6"], atol=0.011, rtol=0)


def test_any_arrangement_of_maturities_and_no_recompiling(no_tracing):
    model, engine = dp.Merton(0.2, 3.0, -0.02, 0.03), GAUSSIAN
    flat = dp.European(np.linspace(70, 90, 150), np.tile([0.5, 0.0, 1.0], 50))
    assert assert_within_estimate(flat, model, engine) < 1e-3
    regrouped = dataclasses.replace(flat, maturity=np.repeat([2.0, 0.7], 75))
    with no_tracing():
        prices = dp.evaluate(regrouped, model, MARKET, engine).value
    assert_allclose(prices, dp.price(regrouped, model, MARKET), atol=1e-4)


@pytest.mark.slow
def test_each_option_has_its_own_slope_to_a_shared_maturity():
    def total(maturity, engine):
        option = dp.European([[75.0, 80.0, 85.0]], maturity)
        return dp.price(option, dp.BlackScholes(0.2), MARKET, engine)[:, 0] @ np.arange(1.0, 4.0)

    maturity = np.array([[0.5], [1.0], [0.5]])
    found, expected = (jax.jit(jax.hessian(total))(maturity, e) for e in (GAUSSIAN, None))
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    "contract",
    [
        dp.Digital([75.0, 85.0], 0.5, [0, 1]),
        dp.AssetOrNothing([75.0, 85.0], 0.5, [0, 1]),
        dp.PolynomialOption([60.0, -1.6, 0.01], 0.5),
    ],
    ids=named,
)
def test_other_terminal_payoffs(contract):
    engine = dp.Expansion(30, dp.GaussianWeight(0.3, 1.2))
    assert assert_within_estimate(contract, dp.BlackScholes(0.25), engine) < 1e-5


@pytest.mark.slow
def test_the_density():
    levels = np.linspace(70, 90, 5)
    found, expected = (dp.density(levels, MONTH, HESTON, MARKET, e) for e in (ENGINE, None))
    assert_allclose(found, expected, atol=2e-3 * expected.max())


def test_a_two_sided_gamma_weight_has_the_coefficients_of_quadrature():
    shape, scale, share = np.array([1.0, 2.5]), np.array([-0.06, 0.03]), np.array([0.6, 0.4])
    weight = dp.GammaWeight(shape, scale, 0.01, share, standardised=False)
    series = dp.Expansion(6, weight).series(dp.European([0.97, 1.05], MONTH), HESTON, setups.MARKET)

    def integral(function):
        def one(y, k):
            return function(0.01 + scale[k] * y) * stats.gamma.pdf(y, shape[k])

        kinks = [(np.log([0.97, 1.05]) - 0.01) / s for s in scale]
        return share @ [quad(one, 0, 150, (k,), points=abs(kinks[k]), limit=200)[0] for k in (0, 1)]

    moments = [integral(lambda x, n=n: (10 * x) ** n) for n in range(13)]
    whiten = np.linalg.inv(np.linalg.cholesky([moments[n : n + 7] for n in range(7)]))
    for strike, found in zip((0.97, 1.05), series.payoff, strict=True):
        raw = [
            integral(lambda x, n=n, k=strike: max(np.exp(x) - k, 0) * (10 * x) ** n)
            for n in range(7)
        ]
        assert_allclose(found, whiten @ raw, atol=1e-8)
    true = dp.moments(HESTON, np.outer(np.arange(7), [1, 0]), MONTH) * 10.0 ** np.arange(7)
    assert_allclose(series.likelihood, whiten @ true, atol=1e-8)


@pytest.mark.slow
def test_greeks_are_near_the_fourier_engines():
    found, expected = (dp.greeks(OPTION, HESTON, MARKET, engine) for engine in (ENGINE, None))
    for name, share in {
        "delta": 1e-3,
        "gamma": 3e-3,
        "theta": 0.01,
        "rho": 1e-3,
        "vega": 0.01,
    }.items():
        true = getattr(expected, name)
        assert_allclose(getattr(found, name), true, atol=share * abs(true).max(), err_msg=name)


@pytest.mark.slow
def test_reverse_mode_holds_the_weight_fixed():
    series = ENGINE.series(OPTION, HESTON, MARKET)
    slopes = jax.grad(lambda model: dp.price(OPTION, model, MARKET, ENGINE).sum())(HESTON)
    slopes, parameters = (np.array(jax.tree.leaves(x)) for x in (slopes, HESTON))
    stepped = PapersMethod(series, MONTH, 1).gradient(parameters[:, None])[:, 0]
    assert_allclose(slopes, stepped, atol=1e-9 * abs(stepped).max(), rtol=0)

    frozen = dp.Expansion(weight=series.weight)
    bumped = oracles.difference(lambda m: dp.price(OPTION, m, MARKET, frozen).sum(), HESTON, HESTON)
    assert slopes @ parameters == pytest.approx(bumped, rel=1e-7)


@pytest.mark.parametrize("changes", [{"sigma": 0.0}, {"kappa": 0.0}, {"rho": -1.0}, {"v0": 0.0}])
def test_the_edges_of_the_domain_are_right_or_flagged(changes):
    model = dataclasses.replace(HESTON, **changes)
    result = dp.evaluate(OPTION, model, MARKET, ENGINE)
    assert result.ok.any()
    assert (abs(result.value - dp.price(OPTION, model, MARKET)) < 2 * result.error + 1e-9)[
        result.ok
    ].all()


def test_divergence_is_flagged():
    wild, engine = dp.Heston(0.04, 0.5, 0.04, 1.5, -0.7), dp.Expansion(20, dp.GaussianWeight())
    option = dataclasses.replace(OPTION, maturity=1.0)
    assert (dp.evaluate(option, wild, MARKET, engine).status == dp.Status.DIVERGED).all()
    with pytest.raises(dp.PricingError, match=r"diverges.*Lower the order"):
        dp.price(option, wild, MARKET, engine)


def test_lost_precision_is_flagged():
    """These polynomials are enormous sums of Hermite ones, which cancel."""
    engine = dp.Expansion(120, dp.GaussianWeight([-9, 9, 0], [1.0, 1.0, 0.99]))
    result = dp.evaluate(OPTION, dp.BlackScholes(0.2), MARKET, engine)
    overflow = dp.evaluate(OPTION, dp.HullWhite(0.2, 0.5, 0.2, 0.0, 40.0, -0.5), MARKET, ENGINE)
    assert (result.status == dp.Status.PRECISION_LOST).all() and not overflow.ok.any()


@pytest.mark.parametrize("model", [dp.LogStable(0.2, 1.7), setups.GARCH], ids=named)
def test_a_model_without_moments_is_flagged(model):
    assert (dp.evaluate(OPTION, model, MARKET, GAUSSIAN).status == dp.Status.NOT_POLYNOMIAL).all()


class TestVarianceOptions:
    option = dp.VarianceOption([0.03, 0.045, 0.07], 0.5, [False, True, True])

    def test_heston_against_the_laplace_transform(self):
        model, u = dp.Heston(0.04, 2.0, 0.06, 0.3, -0.7), np.arange(0.5, 4000, 1.0)
        z = 20 + 1j * u
        root = np.sqrt(4 - 2 * 0.09 * z / 0.5)
        decay = np.exp(-0.5 * root)
        below = (root + 2) + (root - 2) * decay
        exponent = 2 * 0.12 / 0.09 * (np.log(2 * root / below) + 0.25 * (2 - root))
        exponent += 0.04 * 2 * z / 0.5 * (1 - decay) / below
        calls = np.array(
            [np.sum(np.exp(exponent - z * k) / z**2).real / np.pi for k in self.option.strike]
        )
        mean = 0.06 - 0.02 * -np.expm1(-1.0)
        expected = np.exp(-0.025) * (calls - np.array([mean - 0.03, 0, 0]))
        assert assert_within_estimate(self.option, model, reference=expected) < 1e-5

    def test_jumps_count_by_their_squares(self):
        counts = np.arange(80)
        variance = 0.04 + counts * 0.02**2 / 0.5
        paid = [self.option.payoff(v) for v in variance]
        expected = np.exp(-0.025) * stats.poisson(10).pmf(counts) @ np.array(paid)
        found = dp.price(self.option, dp.Merton(0.2, 20.0, -0.02, 0.0), MARKET)
        assert_allclose(found, expected, atol=2e-6)

    def test_garch_needs_no_zero_correlation_and_gamma_weights_agree(self):
        option, gamma = dp.VarianceOption(0.2, 0.5), dp.Expansion(20, dp.GammaWeight(12, 0.4, -4.8))
        expected = dp.price(option, setups.GARCH, MARKET)
        assert assert_within_estimate(option, setups.GARCH, gamma, expected) < 1e-5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dp.Expansion(order=1), "order must be a whole number from 2 to 150, got 1"),
        (lambda: dp.Expansion(order=20.5), "order must be a whole number"),
        (lambda: dp.Expansion(weight="gamma"), "weight must be a QuantisedWeight"),
        (lambda: dp.GaussianWeight(0, -1), "GaussianWeight.deviation"),
        (lambda: dp.GaussianWeight([0, 0], [1, 2, 3]), "do not broadcast"),
        (lambda: dp.GammaWeight(2, 0), "a scale other than 0"),
        (lambda: dp.QuantisedWeight(tail_share=1), "tail_share"),
        (lambda: dp.price(OPTION, MODELS[8], MARKET, ENGINE), "Engines that can: Fourier"),
        (lambda: ENGINE.series(dp.European(80, [1, 2]), HESTON, MARKET), "one maturity"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_greeks_have_an_error_and_a_status():
    option = dp.European([70.0, 82.0, 110.0], 0.5, [False, True, True])
    heavy, mild = dp.Heston(0.02, 1.0, 0.05, 0.9, -0.7), dp.Heston(0.04, 2.0, 0.04, 0.1, -0.5)
    with pytest.warns(UserWarning, match=r"may be off by more than 5%: .*volga for"):
        doubted = dp.greeks(option, heavy, MARKET, dp.Expansion(tolerance=0.01))
    with warnings.catch_warnings(action="ignore"):
        trusted = dp.greeks(option, mild, MARKET, dp.Expansion())
    assert not any(getattr(trusted.status, x).any() for x in ("delta", "gamma", "theta", "vega"))
    assert not doubted.ok.all() and not doubted.status.price.any()

    worst = 0.0
    for model, found in ((heavy, doubted), (mild, trusted)):
        true = dp.greeks(option, model, MARKET)
        for name in ("delta", "gamma", "theta", "rho", "vega", "vanna", "volga"):
            error = abs(getattr(found, name) - getattr(true, name))
            share, ok = error / abs(getattr(true, name)), getattr(found.status, name) == 0
            # For these two, as for a parameter, it is an estimate and not a bound.
            most = getattr(found.error, name) * (1.5 if name in ("vanna", "volga") else 1)
            assert (error < most).all() and (share[ok] < 0.05).all(), name
            worst = max(worst, share.max())
        assert (abs(found.model.sigma - true.model.sigma) < 1.5 * found.error.model.sigma).all()
    assert worst > 0.12


@pytest.mark.slow
def test_a_vega_that_is_far_off_beside_a_good_price_is_flagged():
    option, market = dp.European(np.exp([-0.1, 0.0, 0.1]), 0.5), dp.Market(1.0)
    with pytest.warns(UserWarning, match="vega for"):
        found = dp.greeks(option, setups.JACOBI, market, dp.Expansion(), order=1)
    true = jax.jacfwd(lambda x: dp.price(option, setups.JACOBI.with_vol_shift(x), market))(0.0)
    error = abs(found.vega - true)
    assert (error < found.error.vega).all() and (error / true).max() > 0.1
    assert found.status.vega[error > 0.05 * true].all() and not found.status.price.any()
