"""Backtests of hedges. Under the world's own law any hedge is fair, so the mean pays the costs."""

import exotics
import jax
import numpy as np
import oracles
import pytest
from exotics import DIVIDEND, RATE, SPOT, VOL
from scipy.stats import sem

import diffprice as dp

MARKET, OPTION = dp.Market(SPOT, RATE, DIVIDEND), dp.European(82.0, 1.0)
HESTON = dp.Heston(0.04, 2.0, 0.05, 0.5, -0.7)


def hedged(model, option=OPTION, **settings):
    result = dp.hedge(option, model, MARKET, 0, **{"dates": 40, "paths": 2000} | settings)
    return float(result.price), np.asarray(result.pnl), np.asarray(result.costs)


def is_fair(pnl, mean=0.0):
    return abs(pnl.mean() - mean) < 4 * sem(pnl)


def test_the_black_scholes_error_falls_as_the_root_of_the_step():
    """Its size is that of Derman and Kamal's rule: vega times vol, times the root of pi / 4n."""
    vega = exotics.greeks(exotics.geometric_asian(82, [1.0]))["vega"]
    errors = []
    for dates in (20, 320):
        _, pnl, _ = hedged(dp.BlackScholes(VOL), dates=dates)
        assert is_fair(pnl)
        assert pnl.std() == pytest.approx(vega * VOL * np.sqrt(np.pi / (4 * dates)), rel=0.08)
        errors.append(pnl.std())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.08)


def test_the_wrong_vol_gains_the_difference_in_price_and_has_that_slope():
    def mean(sold, true):
        models = dp.BlackScholes(sold), dp.BlackScholes(true)
        return dp.hedge(
            OPTION, models[0], MARKET, 0, world=models[1], dates=40, paths=2000
        ).pnl.mean()

    value, slope = jax.value_and_grad(mean, 1)(0.3, 0.2)
    prices = [exotics.geometric_asian(82, [1.0])(SPOT, vol, RATE, 0) for vol in (0.3, 0.2)]
    assert value == pytest.approx(prices[0] - prices[1], rel=0.03)
    assert slope == pytest.approx(
        float(oracles.difference(lambda x: mean(0.3, x), 0.2, 1.0)), rel=1e-3
    )


@pytest.mark.slow
def test_each_strategy_under_heston_takes_out_more_risk():
    risks = []
    for strategy in ("delta", "minimum_variance", "delta_vega"):
        price, pnl, costs = hedged(HESTON, strategy=strategy)
        assert price == pytest.approx(float(dp.price(OPTION, HESTON, MARKET)), abs=1e-6)
        assert is_fair(pnl) and not costs.any()
        risks.append(pnl.std())
    assert risks[1] < 0.9 * risks[0]
    assert risks[2] < 0.5 * risks[1]


@pytest.mark.slow
def test_the_costs_of_hedging_vega():
    # The first trade is nearly the whole hedge: one call, at a point of its vega.
    _, pnl, costs = hedged(HESTON, strategy="delta_vega", spread=0.01, vega_limit=5.0)
    assert costs.min() == pytest.approx(0.01 * 0.4 * SPOT * np.exp(-DIVIDEND), rel=0.05)
    assert is_fair(pnl + costs)
    assert not hedged(HESTON, strategy="delta_vega", spread=0.01, vega_limit=1e3)[2].any()
    banded = hedged(HESTON, strategy="delta_vega", spread=0.01, vega_band=2.0)[2]
    assert banded.mean() < hedged(HESTON, strategy="delta_vega", spread=0.01)[2].mean()


@pytest.mark.slow
def test_the_least_variance_under_jumps_is_a_regression():
    """On one short date, the best holding is the covariance with the price over its variance."""
    model, option = dp.Merton(0.1, 3.0, -0.15, 0.1), dp.European(82.0, 0.5)
    _, best, _ = hedged(model, option, strategy="minimum_variance", paths=8000)
    spots = dp.simulate(model, MARKET, np.arange(1, 41) / 80, 0, paths=8000, steps=100).spots
    assert abs(np.corrcoef(best, spots[:, -1])[0, 1]) < 0.04
    assert is_fair(best)


@pytest.mark.slow
def test_a_forward_start_on_uneven_dates():
    option, model = dp.ForwardStart(1.0, 1.0, start=0.33), dp.BlackScholes(VOL)
    price, pnl, _ = hedged(model, option, dates=np.append(0, np.linspace(0.3, 0.995, 140)))
    forward = np.exp((RATE - DIVIDEND) * 0.67)
    exact = SPOT * np.exp(-DIVIDEND * 0.33 - RATE * 0.67) * exotics.black(1, forward, VOL**2 * 0.67)
    assert price == pytest.approx(exact, rel=1e-7)
    assert is_fair(pnl)
    assert pnl.std() < 0.12 * price


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strategy": "gamma"}, "strategy must be one of"),
        ({"dates": [0.1, 0.5]}, "rise from 0"),
        ({"spread": 1.0}, "one vol point is 0.01"),
        ({"vega_limit": [1.0, 2.0]}, "one number or 40"),
        ({"world": dp.CGMY(0.5, 5.0, 12.0, 0.8)}, "no simulation scheme"),
        ({"option": dp.European([80, 90], 1.0)}, "one option"),
        ({"option": dp.American(80, 1.0)}, "Fourier cannot price American"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        hedged(HESTON, **settings)
