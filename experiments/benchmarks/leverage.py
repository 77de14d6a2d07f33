"""Calibrating a leverage, beside QuantLib's `HestonSLVFDMModel`.

Both get the same Heston parameters and local volatility, for the quotes up to a year. One
simulation in NumPy, on common random numbers, judges each leverage against the quotes.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import QuantLib as ql

import calibrate as cal
import diffprice as dp
from experiments.benchmarks import inputs
from experiments.benchmarks.timing import duration, race

_Leverage = Callable[[np.ndarray, float], np.ndarray]

_TODAY, _DAYS = ql.Date(5, 1, 2024), ql.Actual365Fixed()
_MARKET, _LEVELS = dp.Market(1.0), np.exp(0.01 * np.sinh(np.linspace(-6, 5, 331)))
_PATHS, _STEPS = 200_000, 500
# QuantLib's cells for the spot and the variance, and its most and least steps in a year.
_GRIDS = (51, 51, 200, 30), (101, 101, 500, 50), (201, 101, 1000, 100)


def in_forwards(chain: cal.Surface) -> cal.Surface:
    """The quotes up to a year, with strikes over their forwards and no rates."""
    own = chain.maturity <= 1
    strikes = (chain.strike / chain.market.forward(chain.maturity))[own]
    spreads = {"bid_vol": chain.bid_vol[own], "ask_vol": chain.ask_vol[own]}
    vols = chain.implied_vol[own]
    return cal.Surface.from_implied_vols(strikes, chain.maturity[own], vols, _MARKET, **spreads)


def quantlib_leverage(
    fit: cal.Fit, local: dp.LocalVol, grid: tuple[int, ...]
) -> tuple[_Leverage, float]:
    """Its leverage, and the seconds that calibrating took."""
    expiries = np.unique(fit.surface.maturity)
    # It interpolates in time, so each period between expiries is given at both ends.
    times = np.sort(np.concatenate([[1e-6], expiries - 1e-6, expiries + 1e-6, [1.1]]))
    vols = ql.Matrix(np.asarray(local.vol(_LEVELS[:, None], times[None])).tolist())
    surface = ql.FixedLocalVolSurface(_TODAY, times.tolist(), _LEVELS.tolist(), vols, _DAYS)
    surface.enableExtrapolation()
    flat = ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, 0.0, _DAYS))
    process = ql.HestonProcess(flat, flat, ql.makeQuoteHandle(1.0), *fit.parameters.values())
    settings = ql.HestonSLVFokkerPlanckFdmParams(
        *(*grid, 2.0, 2, 2, 0.1, 1e-4, 10_000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5),
        ql.FdmHestonGreensFct.Gaussian,
        ql.FdmSquareRootFwdOp.Log,
        ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )
    started = time.perf_counter()
    model = ql.HestonSLVFDMModel(surface, ql.HestonModel(process), _TODAY + 365, settings)
    found = model.leverageFunction()
    seconds = time.perf_counter() - started
    return lambda levels, t: np.array([found.localVol(t, x, True) for x in levels]), seconds


def counted(surface: cal.Surface) -> np.ndarray:
    """Which quotes are from a month out and within two deviations, if the forward is 1."""
    deviation = surface.implied_vol * np.sqrt(surface.maturity)
    return (surface.maturity >= 1 / 12) & (abs(np.log(surface.strike)) < 2 * deviation)


def simulated_gaps(fit: cal.Fit, leverage: _Leverage) -> np.ndarray:
    """The simulated volatilities less the quoted ones, for the quotes that are `counted`."""
    surface, generator = fit.surface, np.random.default_rng(0)
    v0, kappa, theta, sigma, rho = fit.parameters.values()
    judged = counted(surface)
    edges = np.union1d(
        np.linspace(0, 1, _STEPS + 1) ** 2 * surface.maturity.max(), surface.maturity
    )
    x, v, prices = np.zeros(_PATHS), np.full(_PATHS, v0), np.zeros(len(surface))
    for end, dt in zip(edges[1:], np.diff(edges), strict=True):
        own = np.interp(x, np.log(_LEVELS), np.asarray(leverage(_LEVELS, end - 0.5 * dt)))
        scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
        centre = v * np.exp(-kappa * dt) / scale
        after = scale * generator.noncentral_chisquare(4 * kappa * theta / sigma**2, centre)
        integral = 0.5 * (v + after) * dt
        shock = rho / sigma * (after - v - kappa * (theta * dt - integral))
        shock += np.sqrt((1 - rho**2) * integral) * generator.normal(size=_PATHS)
        x, v = x + own * shock - 0.5 * own**2 * integral, after
        if len(due := np.flatnonzero(judged & (surface.maturity == end))):
            spots = np.exp(x) / np.exp(x).mean()
            prices[due] = [np.maximum(surface.strike[i] - spots, 0).mean() for i in due]
    puts = dp.European(surface.strike, surface.maturity, False)
    gaps = (dp.implied_vol(prices, puts, _MARKET) - surface.implied_vol)[judged]
    return np.nan_to_num(gaps, nan=0.1)


def rms(gaps: np.ndarray) -> float:
    """In vol points."""
    return 100 * float(np.sqrt(np.mean(gaps**2)))


def main() -> None:
    """Print a row for each calibration."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chain", help="a full option chain; the default is simulated")
    path = parser.parse_args().chain
    surface = in_forwards(cal.read_quotes(path) if path else inputs.chain_with_spreads())
    ql.Settings.instance().evaluationDate = _TODAY

    whole, local = race(
        lambda: cal.fit(dp.StochasticLocalVol, surface),
        lambda: cal.fit(dp.LocalVol, surface),
        rounds=3,
    )
    fit, own = whole.result, whole.median - local.median
    print(f"The whole fit takes {duration(whole.median)}, and {whole.first:.0f} s at first.")
    error = rms(simulated_gaps(fit, fit.model.leverage))
    print(f"| diffprice | {duration(own)} | | {error:.2f} |", flush=True)
    for grid in _GRIDS:
        leverage, seconds = quantlib_leverage(fit, local.result.model, grid)
        cells = f"QuantLib {grid}", duration(seconds), f"{seconds / own:.1f}x"
        print(f"| {' | '.join(cells)} | {rms(simulated_gaps(fit, leverage)):.2f} |", flush=True)


if __name__ == "__main__":
    main()
