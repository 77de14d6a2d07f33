"""A local volatility: its fit beside Heston's, its risk to quotes, and each engine's errors."""

import argparse
import functools

import numpy as np

import calibrate as cal
import diffprice as dp
from experiments.benchmarks import inputs
from experiments.benchmarks.timing import Timing, duration, peak_gigabytes, race

_SAMPLED, _EXPIRIES = 300, 5


def row(job: str, ours: Timing, name: str, other: Timing) -> None:
    """Print one time against another."""
    ratio = f"{ours.median / other.median:.1f}x"
    cells = job, duration(ours.median), f"{name}, {duration(other.median)}", ratio
    print(f"| {' | '.join(cells)} | {ours.first:.0f} s |", flush=True)


def errors(fit: cal.Fit, places: np.ndarray, engine: object) -> np.ndarray:
    """An engine's volatilities less the fit's own, in vol points."""
    surface = fit.surface
    strike, maturity = surface.strike[places], surface.maturity[places]
    options = dp.European(strike, maturity, strike >= fit.market.forward(maturity))
    vols = dp.implied_vol(dp.price(options, fit.model, fit.market, engine), options, fit.market)
    return 100 * np.asarray(vols - (surface.implied_vol + fit.residuals)[places])


def repricing(fit: cal.Fit) -> None:
    """On a sample of all quotes by the grid, and within two deviations by simulation."""
    surface, generator = fit.surface, np.random.default_rng(0)
    logs = np.log(surface.strike / fit.market.forward(surface.maturity))
    near = abs(logs) < 2 * surface.implied_vol * np.sqrt(surface.maturity)
    times = np.quantile(np.unique(surface.maturity), np.linspace(0, 1, _EXPIRIES), method="nearest")
    own = (np.flatnonzero(near & (surface.maturity == time)) for time in times)
    simulated = np.concatenate([x[np.linspace(0, len(x) - 1, 16).astype(int)] for x in own])
    cases = {
        "PDE()": (generator.permutation(len(surface))[:_SAMPLED], dp.PDE()),
        "MonteCarlo": (simulated, dp.MonteCarlo(0, 2**19, sampler="sobol")),
    }
    for name, case in cases.items():
        found = errors(fit, *case)
        print(f"{name}: RMS {np.sqrt(np.mean(found**2)):.3f}, worst {abs(found).max():.3f}")


def main() -> None:
    """Print the table, and then the errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chain", help="a full option chain; the default is simulated")
    path = parser.parse_args().chain
    chain = cal.read_quotes(path) if path else inputs.chain_with_spreads()

    fits = (functools.partial(cal.fit, kind, chain) for kind in (dp.LocalVol, dp.Heston))
    local, heston = race(*fits, rounds=7)
    row("Fit `LocalVol`", local, "Heston's fit", heston)
    print(f"Inside the spread: {local.result.inside_spread:.2%}. Peak: {peak_gigabytes():.1f} GB.")
    surfaces = (inputs.chain_with_spreads(count) for count in (1500, 150))
    large, small = race(*(functools.partial(cal.fit, dp.LocalVol, x) for x in surfaces), rounds=3)
    row("The same for 78,000 simulated quotes", large, "7,800", small)

    note = dp.Autocallable(chain.market.spot, 3.0, 12, 0.02)
    for fit in (local.result, cal.fit(dp.StochasticLocalVol, chain)):
        for engine in (dp.PDE(tolerance=0.01), dp.MonteCarlo(0)):
            risk, price = race(
                functools.partial(fit.quote_risk, note, engine),
                functools.partial(dp.price, note, fit.model, fit.market, engine),
                rounds=3,
            )
            names = type(fit.model).__name__, type(engine).__name__
            row("`quote_risk`, `{}` by `{}`".format(*names), risk, "its price", price)
    repricing(local.result)


if __name__ == "__main__":
    main()
