"""The vega map, and the delta at sticky strikes, against bumping the quotes and fitting again."""

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.desk.books import MATURITIES, STRIKES, surface, table
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp
from calibrate.exposure import MONEYNESS
from diffprice.portfolio.batch import Lot, Scenario
from diffprice.portfolio.planning import Plan, Sampling
from diffprice.portfolio.totals import Totals

pytestmark = pytest.mark.slow

BOOK = """
    contract,strike,expiry,dates,barrier,quantity
    call,105,6M,,,3
    down-and-out put,100,9M,3,85,-4
    asian put,100,1Y,4,,5
"""
CONTRACTS = (
    dp.European(105, 0.5),
    dp.Barrier(100, 0.75, lower=85, dates=3, call=False),
    dp.Asian(100, 1.0, 4, call=False),
)
QUANTITIES = np.array([3.0, -4.0, 5.0])


def value(fit):
    lots = [Lot(np.array([row]), contract) for row, contract in enumerate(CONTRACTS)]
    totals, scenario = Totals(QUANTITIES, 1), Scenario(fit.model, fit.market, fit.market.spot[None])
    for batch in Plan(lots, QUANTITIES, [fit.model], fit.market, Sampling(4096, 0)).batches():
        totals.add(batch.figures(scenario))
    return totals.estimates().total()[0].mean()


@pytest.mark.parametrize(("model", "tolerance"), [(dp.Heston, 0.005), (dp.LocalVol, 0.03)])
def test_buckets_are_those_of_bump_and_refit(model, tolerance):
    logs = np.log(STRIKES / 100)[None]
    vols = 0.2 + (-0.15 * logs + 0.2 * logs**2) / np.sqrt(MATURITIES) + 0.01 * MATURITIES
    fit = cal.fit(model, surface(vols))
    found = cal.risk(fit, table(BOOK), paths=4096, vol_shifts=[0.01])
    assert found.trades["method"].tolist() == ["engine", "grid", "paths"]
    assert found.total["price"] == pytest.approx(value(fit)) and not found.warnings

    def refitted(bump=0.0, spot=100.0):
        quotes = surface(vols + bump, spot)
        return value(cal.fit(fit.model if model is dp.Heston else model, quotes, tolerance=1e-12))

    def per_point(direction):
        return (refitted(2e-4 * direction) - refitted(-2e-4 * direction)) / 0.04

    ratios, largest = STRIKES / fit.market.forward(MATURITIES), found.vega_map.abs().max(axis=None)
    for row, column in ((1, 7), (2, 4), (2, 6), (0, 6)):
        shares = np.interp(ratios, MONEYNESS, np.eye(len(MONEYNESS))[column])
        expected = per_point(shares * (np.arange(3) == row)[:, None])
        assert_allclose(found.vega_map.iloc[row, column], expected, atol=tolerance * largest)
    assert_allclose(found.total["vega"], per_point(1.0), rtol=tolerance)
    sticky = 100 * (refitted(spot=100.05) - refitted(spot=99.95)) / 0.1
    assert_allclose(
        found.sticky_strike_delta, sticky, atol=0.1 * abs(sticky - found.total["delta"])
    )
    rung = found.ladder.query("spot_shift == 0 and vol_shift > 0")
    assert_allclose(rung["pnl"], refitted(0.01) - refitted(), rtol=0.03)

    options = dp.European(
        found.hedge["strike"], found.hedge["maturity"], found.hedge["type"] == "call"
    )
    offset = fit.vega_map(options, quantity=found.hedge["quantity"].to_numpy()) / 100
    assert abs((found.vega_map + offset).sum(axis=None)) < 0.05 * found.vega_map.abs().sum(
        axis=None
    )
    assert found.hedged_share > 0.7


def test_a_rough_local_volatility_gets_more_steps_and_a_warning():
    fit = cal.fit(dp.LocalVol, cal.read_quotes())  # With no spreads, it follows the quotes' noise.
    book = pd.DataFrame({"contract": ["asian put", "put"], "dates": [1, None]})
    book = book.assign(strike=4050, expiry="9M", quantity=1)
    found = cal.risk(fit, book, spot_shifts=[], vol_shifts=[])
    assert "4 times the usual steps" in found.warnings[0]
    simulated, exact = (found.trades.iloc[x] for x in range(2))
    for name, allowed in (("price", 0.015), ("vega", 0.15)):
        assert simulated[name] == pytest.approx(exact[name], rel=allowed)
