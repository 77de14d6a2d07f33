"""Trees and convolutions."""

import exotics
import jax
import numpy as np
import oracles
import peers
import pytest
from exotics import DIVIDEND, MATURITY, RATE, SPOT, VOL
from numpy.testing import assert_allclose

import diffprice as dp

MODEL, MARKET = dp.BlackScholes(VOL), dp.Market(SPOT, RATE, DIVIDEND)
DATES = [0.2, 0.5, 0.6, 1.0]
BERMUDAN = dp.Bermudan(85.0, MATURITY, DATES, False), exotics.bermudan_put(85, DATES)
BARRIER = dp.Barrier(82.0, MATURITY, 65.0, 105.0, DATES), exotics.barrier(82, 65, 105, DATES, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "engine", "tolerance"),
    [
        (BERMUDAN, dp.Quadrature(), 3e-3),
        (BARRIER, dp.Quadrature(), 2e-4),
        (BARRIER, dp.Lattice(), 5e-3),
    ],
    ids=["Bermudan", "Barrier", "Barrier-Lattice"],
)
def test_every_greek(case, engine, tolerance):
    greeks = dp.greeks(case[0], MODEL, MARKET, engine)
    for name, expected in exotics.greeks(case[1]).items():
        assert getattr(greeks, name) == pytest.approx(expected, rel=tolerance), name


def test_the_convolution_is_of_fourth_order():
    exact = BARRIER[1](SPOT, VOL, RATE, 0)
    coarse, fine = (
        dp.evaluate(BARRIER[0], MODEL, MARKET, dp.Quadrature(points)) for points in (512, 1024)
    )
    assert (coarse.value - exact) / (fine.value - exact) == pytest.approx(16, rel=0.15)
    assert abs(fine.value - exact) < fine.error


@pytest.mark.parametrize("branches", [2, 3])
def test_trees_are_of_first_order_and_price_an_american(branches):
    """A strike on a node keeps the textbook tree from wavering."""
    option, trees = dp.European(SPOT, 1.0), (dp.Lattice(n, branches, False) for n in (100, 200))
    coarse, fine = (
        dp.price(option, MODEL, MARKET, x) - dp.price(option, MODEL, MARKET) for x in trees
    )
    assert coarse / fine == pytest.approx(2, rel=0.02)

    found = dp.evaluate(dp.American(85.0, 1.0, False), MODEL, MARKET, dp.Lattice(300, branches))
    assert abs(found.value - peers.american(85, 1, 0, VOL, SPOT, RATE, DIVIDEND)) < found.error


def test_swings_match_the_book_on_its_tree():
    """Fusai and Roncoroni (2008), tables 20.4 to 20.6. The last counts every right."""
    penalty, threshold, free = [0, 3, 7, 3, 0.05, 3], [10, 10, 10, 5, 15, 10], [1, 1, 1, 1, 1, 0]
    swing = dp.Swing(
        2.9, 1.0, np.linspace(0, 1, 25), 4, 4, 5.0, penalty, threshold, last_is_free=free
    )
    found = dp.price(
        swing, dp.BlackScholes(0.6), dp.Market(3.0, 0.04), dp.Lattice(48, smooth=False)
    )
    assert_allclose(found, [26.9024, 21.3629, 20.8667, 15.7126, 26.8618, 15.8593], atol=5e-5)


def test_a_swing_with_a_right_for_each_date_is_a_strip_of_straddles():
    model, swing = dp.Kou(0.16, 1.0, 0.4, 10.0, 5.0), dp.Swing(82.0, 1.0, DATES, 4, 4, 2.0)
    straddles = 2 * float(dp.price(dp.European(82.0, DATES, [[0], [1]]), model, MARKET).sum())
    assert dp.price(swing, model, MARKET) == pytest.approx(straddles, rel=1e-7)
    assert dp.price(swing, model, MARKET, dp.PDE()) == pytest.approx(straddles, rel=1e-5)


@pytest.mark.slow
def test_a_floating_lookback_by_spitzers_identity_with_its_gradient():
    problem = dp.Lookback(None, 1.0, 12, False), MODEL, MARKET
    expected = exotics.floating_lookback_put(12)(SPOT, VOL, RATE, 0)
    assert dp.price(*problem) == pytest.approx(expected, rel=1e-8)
    oracles.check_gradient(dp.price, problem, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        dp.Barrier(82.0, 1.0, 70.0, None, 12, [0, 1], [1, 0]),
        dp.Lookback([75.0, 85.0], 1.0, 12, [0, 1]),
    ],
    ids=["Barrier", "Lookback"],
)
def test_a_density_with_a_spike_against_simulation(option):
    model = dp.VarianceGamma(0.2, 0.3, -0.2)
    simulated = dp.evaluate(option, model, MARKET, dp.MonteCarlo(0, 40_000))
    assert (abs(dp.price(option, model, MARKET) - simulated.value) < 4 * simulated.error).all()


@pytest.mark.parametrize(("vol", "maturity"), [(0.0, 1.0), (VOL, 0.0)])
def test_limits_have_finite_greeks(vol, maturity):
    option = dp.Bermudan(85.0, maturity, 4, False)
    greeks = dp.greeks(option, dp.BlackScholes(vol), MARKET)
    first = maturity / 4
    assert greeks.price == pytest.approx(
        85 * np.exp(-RATE * first) - SPOT * np.exp(-DIVIDEND * first)
    )
    assert np.isfinite(jax.tree.leaves(greeks)).all()
    assert abs(greeks.gamma) < 1e-4


def test_a_grid_that_is_too_coarse_says_so():
    with pytest.raises(dp.PricingError, match="finer grid"):
        dp.price(BARRIER[0], MODEL, MARKET, dp.Quadrature(512, tolerance=1e-9))


class Forward(dp.Scripted):
    strike: float

    def at_maturity(self, date, state):
        date.pay(date.price - self.strike)


@pytest.mark.slow
def test_a_liability_is_not_floored_at_0():
    fair = MARKET.forward(1.0)
    found = dp.price(
        Forward(fair + np.array([20, 1e-4]), maturity=1), MODEL, MARKET, dp.PDE(100, 16)
    )
    assert_allclose(found, -np.exp(-RATE) * np.array([20, 1e-4]), rtol=1e-6)
