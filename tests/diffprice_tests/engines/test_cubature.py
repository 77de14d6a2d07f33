"""Baskets and rainbows, against formulas and limits."""

import exotics
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from trades import CORRELATION, PAIR, PAIR_MARKET, SPOTS, VOLS

import diffprice as dp


def margrabe(rho):
    variance = VOLS @ VOLS - 2 * rho * VOLS.prod()
    return np.exp(-0.03) * exotics.black(SPOTS[1], SPOTS[0], variance)


@pytest.mark.parametrize("rho", [-0.999, -0.5, 0.4, 0.95, 0.999])
def test_an_exchange_and_the_best_of_two_are_margrabes(rho):
    model = dp.MultiBlackScholes(VOLS, [[1, rho], [rho, 1]])
    exchange = dp.evaluate(dp.Basket(0, 1.0, [1, -1]), model, PAIR_MARKET)
    assert exchange.ok and abs(exchange.value - margrabe(rho)) < exchange.error + 1e-9
    best = dp.price(dp.Rainbow(0, 1.0), model, PAIR_MARKET)
    assert best == pytest.approx(margrabe(rho) + np.exp(-0.03) * SPOTS[1], rel=1e-6)


def test_limits():
    """One asset alone, no time left, and a strike that the sum always passes."""
    option = dp.Basket([82, 5, -1], [1.0, 0.0, 1.0], [[1, 0], [-1, 1], [1, 1]])
    alone = np.exp(-0.05) * exotics.black(82, 80 * np.exp(0.02), 0.0625)
    expected = alone, 5, 170 * np.exp(-0.03) + np.exp(-0.05)
    assert_allclose(dp.price(option, PAIR, PAIR_MARKET), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("option", [dp.Basket(-5.0, 1.0, [1, -1]), dp.Rainbow(85.0, 1.0, False)])
def test_first_and_second_derivatives(option):
    def price(spots, vols):
        return dp.price(
            option, dp.MultiBlackScholes(vols, CORRELATION), dp.Market(spots, 0.05, 0.03)
        )

    def found(spots, vols):
        model = dp.MultiBlackScholes(vols, CORRELATION)
        return dp.greeks(option, model, dp.Market(spots, 0.05, 0.03))

    point, here = (np.array(SPOTS), VOLS), found(SPOTS, VOLS)
    spots, vols, still = np.array([10.0, -20.0]), np.array([0.2, 0.1]), np.zeros(2)
    slope = oracles.difference(lambda x: price(*x), point, (spots, vols))
    assert_allclose(here.delta @ spots + here.vega @ vols, slope, rtol=1e-7)
    bend = oracles.difference(lambda x: found(*x).delta, point, (spots, vols))
    assert_allclose(here.gamma @ spots + here.vanna @ vols, bend, rtol=1e-6)
    bend = oracles.difference(lambda x: found(*x).vega, point, (still, vols))
    assert_allclose(here.volga @ vols, bend, rtol=1e-6)


@pytest.mark.slow
def test_the_best_of_many_independent_assets():
    """Its distribution is the product of theirs."""
    vols, (levels, weights) = np.linspace(0.15, 0.4, 7), exotics._gauss(100, 1000, 400)
    below = exotics.norm.cdf(np.log(levels / 100)[:, None] / vols + vols / 2).prod(axis=1)
    model, market = dp.MultiBlackScholes(vols, np.eye(7)), dp.Market(np.full(7, 100.0))
    found = dp.evaluate(dp.Rainbow(100, 1.0), model, market)
    assert found.ok and abs(found.value - weights @ (1 - below)) < 2 * found.error


@pytest.mark.parametrize(
    ("option", "model", "market", "message"),
    [
        (dp.Basket(80, 1.0, [1, 1, 1]), PAIR, PAIR_MARKET, "3 weights for 2 assets"),
        (dp.Basket(80, 1.0, [1, 1]), dp.BlackScholes(VOLS), PAIR_MARKET, "model has one asset"),
        (dp.Rainbow(80, 1.0), dp.BlackScholes(VOLS), PAIR_MARKET, "model has one asset"),
        (dp.Autocallable([1, 1, 1], 1.0, 4, 0.1), PAIR, PAIR_MARKET, "3 initial prices for 2"),
    ],
)
def test_a_wrong_number_of_assets_is_named(option, model, market, message):
    with pytest.raises(ValueError, match=message):
        dp.price(option, model, market)
