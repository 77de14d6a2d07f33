"""Finite differences in the underlying."""

import exotics
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import peers
import pytest
import QuantLib as ql
from exotics import DIVIDEND, RATE, SPOT, VOL
from numpy.testing import assert_allclose

import diffprice as dp
from diffprice.engines.pde.scheme import Axis, Operator, step

MODEL, MARKET = dp.BlackScholes(VOL), dp.Market(SPOT, RATE, DIVIDEND)
HESTON = (0.04, 2.0, 0.05, 0.6, -0.7)
JUMPS = (0.5, -0.15, 0.2)


@pytest.mark.parametrize(
    ("implicit", "count", "expected"),
    [
        (True, 10, [0.19896, 0.39507, 0.57990, 0.72929, 0.79417]),
        (False, 10, [0.19926, 0.39588, 0.58101, 0.72881, 0.79038]),
        (False, 1, [0.19890, 0.39558, 0.58343, 0.73812, 0.76906]),
    ],
)
def test_the_theta_scheme_digit_for_digit(implicit, count, expected):
    """The heat equation in tables 4.5 and 4.6 of Fusai and Roncoroni (2008)."""
    z = jnp.linspace(0, 1, 11)
    operator, values = Operator(Axis.of(z).generator(0.0, 0.02 / count)), 1 - abs(2 * z - 1)[None]
    advance = jax.jit(lambda values: step(operator, values, implicit)[0])
    for _ in range(count):
        values = advance(values)
    assert_allclose(values[0, 1:6], expected, atol=5e-6)


@pytest.mark.parametrize("model", [MODEL, dp.Bates(*HESTON, *JUMPS)], ids=["theta", "ADI"])
def test_second_order_and_an_honest_error(model):
    option = dp.European(85.0, 1.0)
    coarse, fine = (
        dp.evaluate(option, model, MARKET, dp.PDE(120 * n, 48 * n, 24 * n)) for n in (1, 2)
    )
    assert coarse.error / fine.error == pytest.approx(4, rel=0.2)
    assert abs(fine.value - dp.price(option, model, MARKET)) < fine.error / 5


@pytest.mark.slow
def test_an_americans_greeks_and_a_gamma_that_is_never_negative():
    def greeks(strike, maturity, vol, *market):
        return dp.greeks(
            dp.American(strike, maturity, False), dp.BlackScholes(vol), dp.Market(*market), dp.PDE()
        )

    found = greeks(85.0, 1.0, VOL, SPOT, RATE, DIVIDEND)
    expected = exotics.greeks(lambda s, v, r, t: peers.american(85, 1 - t, 0, v, s, r, DIVIDEND))
    for name in ("price", "delta", "gamma", "theta", "rho", "vega", "vanna"):
        assert getattr(found, name) == pytest.approx(expected[name], rel=2e-3), name
    assert found.volga == pytest.approx(expected["volga"], abs=0.06 * expected["vega"])

    spots = [7.05, *np.linspace(6.53, 6.57, 13)]
    gammas = np.array([greeks(7.67, 601 / 365, 0.215, s, 0.133, 0.013).gamma for s in spots])
    assert gammas[0] == pytest.approx(0.57428, rel=1e-3)
    assert gammas.min() == 0
    assert gammas.max() < 1.1

    assert greeks(40.0, 1.0, 0.001, 36.0, 0.06, 0.0).price == pytest.approx(4.0)
    assert greeks(40.0, 1.0, 0.001, 44.0, 0.0, 0.2).price == pytest.approx(40 - 44 * np.exp(-0.2))
    negative = exotics.black(40 * np.exp(0.012), 36, 0.04, False)
    assert greeks(40.0, 1.0, 0.2, 36.0, -0.012, 0.0).price == pytest.approx(negative, abs=1e-5)
    assert np.isfinite(jax.tree.leaves(greeks(40.0, 0.0, 0.2, 36.0, 0.06, 0.0))).all()


@pytest.mark.slow
def test_an_american_under_bates_against_quantlib():
    """QuantLib's premium for early exercise, extrapolated to a grid of no width.

    It converges at first order in time, and at second order in the spot and the variance.
    """
    model = peers.bates(HESTON + JUMPS, SPOT, RATE, DIVIDEND)

    def premium(sizes):
        engine = ql.FdBatesVanillaEngine(model, *sizes.tolist())
        return peers.vanilla(engine, 85, False) - peers.vanilla(engine, 85, False, american=False)

    sizes = np.array([80, 100, 30])
    coarse, doubled = premium(sizes), np.array([*map(premium, sizes + np.diag(sizes))])
    european = peers.vanilla(ql.BatesEngine(model), 85, False, american=False)
    expected = european + coarse + (doubled - coarse) @ [2, 4 / 3, 4 / 3]
    found = dp.price(dp.American(85.0, 1.0, False), dp.Bates(*HESTON, *JUMPS), MARKET)
    assert found == pytest.approx(expected, abs=4e-4)


def test_barriers_against_the_formula():
    option = dp.Barrier(
        82.0, 1.0, [60, 79, 30, 81], [110, 200, 81, 120], None, [1, 1, 0, 1], [0, 1, 1, 1]
    )
    result = dp.evaluate(option, MODEL, MARKET, dp.PDE())
    miss = abs(result.value - dp.price(option, MODEL, MARKET))
    assert (miss <= np.minimum(result.error, 1e-5)).all()


def test_a_barrier_that_only_a_jump_reaches():
    problem = dp.Barrier(82.0, 0.01, 56.0, None, 2, False), dp.Merton(0.2, *JUMPS), MARKET
    result = dp.evaluate(*problem, dp.PDE())
    assert abs(result.value - dp.price(*problem)) < min(result.error, 2e-4)


@pytest.mark.slow
def test_a_barrier_under_bates_against_simulation():
    problem = dp.Barrier(82.0, 1.0, 65.0, 120.0, None, False), dp.Bates(*HESTON, *JUMPS), MARKET
    simulated = dp.evaluate(*problem, dp.MonteCarlo(0, 40_000))
    assert abs(dp.price(*problem) - simulated.value) < 4 * simulated.error


@pytest.mark.slow
def test_reverse_mode_through_a_factor_and_dates():
    problem = dp.Bermudan(85.0, 1.0, 3, False), dp.Heston(*HESTON), MARKET
    oracles.check_gradient(lambda *x: dp.price(*x, dp.PDE(100, 24, 24)), problem, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        dp.SteinStein(0.25, 3.0, 0.2, 0.2, -0.5),
        dp.PiecewiseHeston(0.04, [2, 1], [0.06, 0.09], [0.5, 0], [-0.7, 0], [0.8]),
    ],
    ids=["SteinStein", "PiecewiseHeston"],
)
def test_any_model_with_one_factor(model):
    option = dp.Digital(85.0, 1.5)
    found = dp.evaluate(option, model, MARKET, dp.PDE(120, 40, 32))
    assert abs(found.value - dp.price(option, model, MARKET)) < found.error / 3


def test_cash_dividends_against_quantlib():
    days, amounts = [100, 300, 500], [2.0, 3.0, 4.0]
    market = dp.Market(SPOT, RATE, cash=dp.CashDividends(np.array(days) / 365, amounts))
    cash = ql.DividendVector([peers.TODAY + day for day in days[:2]], amounts[:2])
    engine = ql.FdBlackScholesVanillaEngine(peers.lognormal(VOL, SPOT, RATE, 0), cash, 2000, 2000)
    for call in (False, True):
        found = dp.price(dp.American(82.0, 1.0, call), MODEL, market)
        assert found == pytest.approx(peers.vanilla(engine, 82, call), abs=1e-3)
    expected = SPOT * np.exp(RATE) - 2 * np.exp(RATE * 265 / 365) - 3 * np.exp(RATE * 65 / 365)
    assert market.forward(1.0) == pytest.approx(expected)
    with pytest.raises(
        ValueError, match=r"with cash dividends\. Engines that can: PDE, MonteCarlo\."
    ):
        dp.price(dp.European(82.0, 1.0), MODEL, market, dp.Fourier())


@pytest.mark.slow
def test_theta_brings_a_dividend_nearer():
    def problem(elapsed):
        market = dp.Market(SPOT, RATE, cash=dp.CashDividends([0.5 - elapsed], [5.0]))
        return dp.European(82.0, 1.0 - elapsed), MODEL, market, dp.PDE(200, 40)

    expected = (dp.greeks(*problem(1e-3)).price - dp.greeks(*problem(-1e-3)).price) / 2e-3
    assert_allclose(dp.greeks(*problem(0.0)).theta, expected, rtol=1e-4)


def test_a_local_volatility_of_ones_own_is_the_elastic_model():
    option, model = dp.European(85.0, 1.0), dp.LocalVol(lambda spot, _: 2.0 / jnp.sqrt(spot))
    assert_allclose(
        dp.price(option, model, MARKET), dp.price(option, dp.CEV(2.0, 0.5), MARKET), rtol=1e-6
    )


@pytest.mark.slow
def test_dupires_volatility_gives_the_models_prices_back():
    market = dp.Market(SPOT, dp.Curve([0.5, 2.0], [0.01, 0.05]), DIVIDEND)
    option, model = dp.European([60, 80, 110], [0.3, 0.02, 5.0], [0, 1, 1]), dp.Heston(*HESTON)
    local = dp.dupire(model, market)
    assert_allclose(dp.price(option, local, market), dp.price(option, model, market), atol=5e-5)
    assert local.vol(SPOT, 0.0) == pytest.approx(0.2, rel=1e-3)
