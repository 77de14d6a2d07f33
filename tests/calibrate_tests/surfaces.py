"""Surfaces made from known models."""

import functools
from pathlib import Path

import numpy as np
import pytest

import calibrate as cal
import diffprice as dp

TRUTH = dp.Heston(0.04, 1.5, 0.06, 0.4, -0.7)
MARKET = dp.Market(100.0, 0.03, 0.01)
SHARED = Path(__file__).parents[3] / "shared" / "quotes"
needs_real_quotes = pytest.mark.skipif(
    not SHARED.is_dir(), reason="real quote files are not part of the project"
)


@functools.cache
def grid(model_values=(0.04, 1.5, 0.06, 0.4, -0.7)):
    """27 options and their volatilities, through `price` and `implied_vol` alone."""
    maturity, strike = (x.ravel() for x in np.meshgrid([0.25, 1.0, 2.0], np.linspace(80, 120, 9)))
    option, model = dp.European(strike, maturity), dp.Heston if len(model_values) == 5 else dp.Bates
    return (
        strike,
        maturity,
        np.array(dp.implied_vol(dp.price(option, model(*model_values), MARKET), option, MARKET)),
    )


def surface(noise=0.0, seed=0, shift=0.0, half_spread=np.nan):
    strike, maturity, vols = grid()
    vols = vols + noise * np.random.default_rng(seed).normal(size=27) + shift
    return cal.Surface.from_implied_vols(
        strike, maturity, vols, MARKET, bid_vol=vols - half_spread, ask_vol=vols + half_spread
    )


def quoted(strike, maturity, model=TRUTH, shift=0.0, half_spread=np.nan):
    """A model's own volatilities. Up to 240 options are padded, so that one program prices all."""
    strike, maturity = (x.ravel() for x in np.broadcast_arrays(strike, maturity))
    padded = np.resize(strike, 240), np.resize(maturity, 240)
    option = dp.European(*padded, padded[0] > 100)
    vols = dp.implied_vol(dp.price(option, model, MARKET), option, MARKET)
    vols = np.asarray(vols)[: len(strike)] + shift
    return cal.Surface.from_implied_vols(
        strike, maturity, vols, MARKET, bid_vol=vols - half_spread, ask_vol=vols + half_spread
    )


def by_deviations(deviations, maturities):
    """Strikes at these distances from the spot, at a volatility of 20%, and their maturities."""
    deviation, maturity = (x.ravel() for x in np.meshgrid(deviations, maturities))
    return 100 * np.exp(0.2 * np.sqrt(maturity) * deviation), maturity


def part(quotes, chosen):
    columns = quotes.strike, quotes.maturity, quotes.implied_vol, quotes.bid_vol, quotes.ask_vol
    strike, maturity, vols, bid, ask = (column[chosen] for column in columns)
    return cal.Surface.from_implied_vols(
        strike, maturity, vols, quotes.market, bid_vol=bid, ask_vol=ask
    )


def values(model):
    return np.array([getattr(model, name) for name in model.parameters()])
