"""The options and quotes that are timed."""

import numpy as np

import calibrate as cal
import diffprice as dp

MARKET, MODEL = dp.Market(100.0, 0.03, 0.01), dp.Heston(0.03, 2.0, 0.05, 0.9, -0.7)
DAYS = np.array(
    [7, 14, 21, 30, 45, 60, 91, 120, 150, 182, 240, 273, 365, 456, 547, 730, 912, 1095, 1460, 1825]
)
START = dp.Heston(0.1, 1.0, 0.1, 0.5, -0.5)
_JUMPY = dp.Bates(0.03, 3.0, 0.04, 0.8, -0.6, 0.3, -0.15, 0.15)


def calls(days: np.ndarray = DAYS, strikes: int = 100) -> dp.European:
    """A grid, from four deviations below each forward to two above."""
    maturity, depth = days[:, None] / 365, np.linspace(-4, 2, strikes)
    return dp.European(MARKET.forward(maturity) * np.exp(0.2 * np.sqrt(maturity) * depth), maturity)


def shuffled(grid: dp.European) -> tuple[dp.European, np.ndarray]:
    """The same options as flat arrays, and their order."""
    order = np.random.default_rng(0).permutation(grid.strike.size)
    columns = (x.ravel()[order] for x in np.broadcast_arrays(grid.strike, grid.maturity))
    return dp.European(*columns), order


def small_surface(strikes: int = 13) -> cal.Surface:
    """Eight expiries."""
    return _simulated(np.geomspace(14, 700, 8).round(), strikes)


def chain(strikes: int = 150) -> cal.Surface:
    """Fifty-two expiries."""
    return _simulated(np.geomspace(7, 1800, 52).round(), strikes)


def _simulated(days: np.ndarray, strikes: int) -> cal.Surface:
    """Noisy quotes from a model with jumps, which Heston fits about as badly as a market."""
    grid = calls(days, strikes)
    options = dp.European(grid.strike, grid.maturity, grid.strike > MARKET.forward(grid.maturity))
    prices = dp.price(options, _JUMPY, MARKET)
    noise = 0.002 * np.random.default_rng(0).normal(size=prices.shape)
    vols = dp.implied_vol(prices, options, MARKET) + noise
    return cal.Surface.from_implied_vols(grid.strike, grid.maturity, vols, MARKET)


def black_quotes(count: int = 1_000_000) -> tuple[np.ndarray, dp.European, dp.Market]:
    """Prices of options that are out of the money by up to four deviations."""
    draws = np.random.default_rng(0).uniform([0.05, 0.02, -4], [1.0, 3.0, 4], (count, 3))
    vol, maturity, depth = draws.T.copy()
    option = dp.European(100 * np.exp(depth * vol * np.sqrt(maturity)), maturity, depth > 0)
    market = dp.Market(100.0)
    return np.asarray(dp.price(option, dp.BlackScholes(vol), market)), option, market


def chain_with_spreads(strikes: int = 150) -> cal.Surface:
    """Fifty-two expiries from the same model. Its own volatility is inside each spread."""
    days, deviations = np.geomspace(7, 1800, 52).round()[:, None], np.linspace(-5, 2, strikes)
    maturity = days / 365
    strike = MARKET.forward(maturity) * np.exp(0.18 * np.sqrt(maturity) * deviations)
    options = dp.European(strike, maturity, deviations > 0)
    vols = np.asarray(dp.implied_vol(dp.price(options, _JUMPY, MARKET), options, MARKET))
    half = 7e-4 * (1 + 0.3 * deviations**2)
    vols = vols + half * np.random.default_rng(0).uniform(-0.4, 0.4, vols.shape)
    return cal.Surface.from_implied_vols(
        strike, maturity, vols, MARKET, bid_vol=vols - half, ask_vol=vols + half
    )
