"""Barriers, lookbacks, geometric averages, constant elasticity and bonds."""

import exotics
import jax
import numpy as np
import oracles
import peers
import pytest
import QuantLib as ql
from exotics import DIVIDEND, MATURITY, RATE, SPOT, VOL
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import chndtr

import diffprice as dp
from diffprice.numerics.chi_square import chi_square_tails

MODEL, MARKET = dp.BlackScholes(VOL), dp.Market(SPOT, RATE, DIVIDEND)
DATES = [0.3, 0.5, 0.9]
CASES = {
    "barrier": (dp.Barrier(82.0, MATURITY, 60.0, 110.0), exotics.barrier(82, 60, 110, None, True)),
    "lookback": (dp.Lookback(85.0, MATURITY), exotics.lookback_call(85)),
    "geometric": (dp.Asian(78.0, MATURITY, DATES, True, True), exotics.geometric_asian(78, DATES)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_greek(name):
    option, reference = CASES[name]
    greeks = dp.greeks(option, MODEL, MARKET)
    for greek, expected in exotics.greeks(reference).items():
        tolerance = 1e-10 if greek == "price" else 3e-4
        assert getattr(greeks, greek) == pytest.approx(expected, rel=tolerance), greek


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_single_barriers_against_quantlib(side):
    strike, call, knock_in = np.array(np.meshgrid([55.0, 80, 105], [0, 1], [0, 1])).reshape(3, -1)
    level, kinds = (70.0, ("DownOut", "DownIn")) if side == "lower" else (95.0, ("UpOut", "UpIn"))
    expected = []
    for terms in zip(strike, call, knock_in, strict=True):
        kind, exercise = getattr(ql.Barrier, kinds[int(terms[2])]), peers.TODAY + 365
        option = ql.BarrierOption(
            kind, level, 0, peers.payoff(*terms[:2]), ql.EuropeanExercise(exercise)
        )
        option.setPricingEngine(
            ql.AnalyticBarrierEngine(peers.lognormal(VOL, SPOT, RATE, DIVIDEND))
        )
        expected.append(option.NPV())
    option = dp.Barrier(strike, 1.0, call=call, knock_in=knock_in, **{side: level})
    assert_allclose(dp.price(option, MODEL, MARKET), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("vol", "maturity", "spot", "expected"),
    [
        (0.0, 1.0, 90.0, 90 * np.exp(-DIVIDEND) - 82 * np.exp(-RATE)),
        (1e-3, 1.0, 109.0, 0.0),  # It drifts through the barrier.
        (VOL, 0.0, 90.0, 8.0),
        (VOL, 1.0, 120.0, 0.0),
        (5.0, 30.0, 80.0, 0.0),
    ],
)
def test_a_barriers_limits(vol, maturity, spot, expected):
    option, market = dp.Barrier(82.0, maturity, 60.0, 110.0), dp.Market(spot, RATE, DIVIDEND)
    greeks = dp.greeks(option, dp.BlackScholes(vol), market)
    assert greeks.price == pytest.approx(expected, abs=1e-12)
    assert np.isfinite(jax.tree.leaves(greeks)).all()


def test_lookbacks_against_quantlib_and_with_no_carry():
    process, exercise = (
        peers.lognormal(VOL, SPOT, RATE, DIVIDEND),
        ql.EuropeanExercise(peers.TODAY + 365),
    )
    fixed, floating = [], []
    for kind in (ql.Option.Put, ql.Option.Call):
        option = ql.ContinuousFloatingLookbackOption(SPOT, ql.FloatingTypePayoff(kind), exercise)
        option.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(process))
        floating.append(option.NPV())
        for strike in (70, 90):
            option = ql.ContinuousFixedLookbackOption(
                SPOT, ql.PlainVanillaPayoff(kind, strike), exercise
            )
            option.setPricingEngine(ql.AnalyticContinuousFixedLookbackEngine(process))
            fixed.append(option.NPV())
    assert_allclose(dp.price(dp.Lookback(None, 1.0, None, [0, 1]), MODEL, MARKET), floating)
    options = dp.Lookback([70, 90, 70, 90], 1.0, None, [0, 0, 1, 1])
    assert_allclose(dp.price(options, MODEL, MARKET), fixed)

    option, reference = CASES["lookback"]
    for rate in (DIVIDEND, DIVIDEND + 1e-9, DIVIDEND + 4e-3, DIVIDEND + 5e-3):
        found = dp.greeks(option, MODEL, dp.Market(SPOT, rate, DIVIDEND))
        slope = (reference(SPOT, VOL, rate + 1e-5, 0) - reference(SPOT, VOL, rate - 1e-5, 0)) / 2e-5
        assert found.price == pytest.approx(reference(SPOT, VOL, rate, 0), rel=1e-11)
        assert found.rho == pytest.approx(slope, rel=1e-7)


def test_a_continuous_geometric_average_on_a_curve():
    market = dp.Market(SPOT, dp.Curve([0.4, 2.0], [0.01, 0.06]), DIVIDEND)
    logs = quad(lambda t: np.log(market.forward(t)), 0, 1, points=[0.4])[0]
    expected = market.discount(1.0) * exotics.black(78, np.exp(logs - VOL**2 / 12), VOL**2 / 3)
    assert dp.price(dp.Asian(78.0, 1.0, geometric=True), MODEL, market) == pytest.approx(expected)


def test_the_chi_square_law():
    generator = np.random.default_rng(1)
    degrees, centre = np.exp(generator.uniform(-7, 11, (2, 3000)))
    x = abs(degrees + centre + np.sqrt(2 * degrees + 4 * centre) * generator.normal(0, 3, 3000))
    below, above = jax.jit(chi_square_tails)(x, degrees, centre)
    assert_allclose(below, chndtr(x, degrees, centre), atol=2e-13, rtol=0)
    assert_allclose(below + above, 1, rtol=1e-15)


def test_constant_elasticity_against_quantlib_and_at_its_lognormal_limit():
    beta = np.array([[-1.0], [0.5], [0.9], [1.0], [1.3]])
    vol, strike, call = VOL * SPOT ** (1 - beta), np.array([[60.0, 100.0]]), np.array([[0, 1]])
    found = dp.price(dp.European(strike, 2.0, call), dp.CEV(vol, beta), dp.Market(SPOT, RATE, RATE))
    curve = peers.lognormal(VOL, SPOT, RATE, RATE).riskFreeRate()
    for i in (0, 1, 2, 4):
        engine = ql.AnalyticCEVEngine(SPOT, vol[i, 0], beta[i, 0], curve)
        expected = [peers.vanilla(engine, k, k > SPOT, 730, False) for k in (60, 100)]
        assert_allclose(found[i], expected, rtol=1e-9)
    lognormal = np.exp(-2 * RATE) * exotics.black(strike, SPOT, 2 * VOL**2, call)
    assert_allclose(found[3], lognormal[0], atol=1e-6)


def test_bond_options_against_quantlib():
    peer, terms = ql.CoxIngersollRoss(0.05, 0.1, 0.1, 0.1), [(0.25, 0.5), (1, 5), (5, 10)]
    for (expiry, end), call, shift in zip(terms, [True, False, True], [1, 1.02, 0.9], strict=True):
        strike = shift * peer.discountBond(0, end, 0.05) / peer.discountBond(0, expiry, 0.05)
        expected = peer.discountBondOption(1 if call else -1, strike, expiry, end)
        option = dp.BondOption(strike, expiry, [1.0], [end], call)
        found = dp.price(option, dp.CIR(0.1, 0.1, 0.1), dp.Market(1.0, 0.05))
        assert found == pytest.approx(expected, abs=1e-11)
    with pytest.raises(ValueError, match="No engine can price BondOption under CIR in this market"):
        dp.price(option, dp.CIR(0.1, 0.1, 0.1), dp.Market(1.0, -0.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        (dp.Digital(85.0, 1.5), dp.CEV(2.0, 0.5), dp.Market(SPOT, dp.Curve([1, 2], [0.01, 0.05]))),
        (dp.BondOption(95.0, 1.0, [5, 105], [2, 3]), dp.CIR(0.3, 0.06, 0.3), dp.Market(1.0, 0.05)),
    ],
    ids=["CEV", "CIR"],
)
def test_the_grid_agrees_and_gradients_match_differences(problem):
    assert_allclose(dp.price(*problem), dp.price(*problem, dp.PDE()), rtol=2e-6)
    oracles.check_gradient(dp.price, problem, rtol=1e-6)
