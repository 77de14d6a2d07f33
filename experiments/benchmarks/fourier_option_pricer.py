"""The same jobs in fourier-option-pricer."""

from collections.abc import Callable

import foureng
import numpy as np

import diffprice as dp

# Wider than its defaults, since the other sides have no upper bounds.
_BOUNDS = {"kappa": (1e-3, 100.0), "nu": (1e-3, 20.0)}


def _parameters(model: dp.Heston) -> foureng.HestonParams:
    values = model.kappa, model.theta, model.sigma, model.rho, model.v0
    return foureng.HestonParams(*map(float, values))


def _market(market: dp.Market) -> list[float]:
    return [float(x) for x in (market.spot, market.rate, market.dividend)]


def pricer(
    grid: dp.European, model: dp.Heston, market: dp.Market, method: str
) -> Callable[[], np.ndarray]:
    """An expiry at a time. `"cos"` is its fastest method, and `"sinc"` its fastest at 1e-10."""
    forwards = [foureng.ForwardSpec(*_market(market), time) for time in grid.maturity.ravel()]
    parameters = _parameters(model)
    return lambda: np.array(
        [
            foureng.price_strip("heston", method, strikes, forward, parameters)
            for strikes, forward in zip(grid.strike, forwards, strict=True)
        ]
    )


def fitter(
    strike: np.ndarray, days: np.ndarray, vols: np.ndarray, start: dp.Heston, market: dp.Market
) -> Callable[[], dp.Heston]:
    """Its `calibrate`, on price errors over vega."""
    quotes = foureng.MarketQuotes(*_market(market), days / 365, strike, vols)

    def fit() -> dp.Heston:
        found = foureng.calibrate("heston", quotes, _parameters(start), bounds=_BOUNDS).params
        return dp.Heston(found.v0, found.kappa, found.theta, found.nu, found.rho)

    return fit
