"""`diffprice risk` as a whole process, and its vega map against bump and refit in QuantLib."""

import argparse
import datetime as dt
import functools
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import calibrate as cal
import diffprice as dp
from experiments import books
from experiments.benchmarks import inputs, quantlib
from experiments.benchmarks.timing import duration, process, race

_BOOKS = {"mixed trades": (books.mixed, 200), "Europeans": (books.europeans, 10_000)}
_COMMAND = """
import atexit, resource, sys
from calibrate.cli.main import command
atexit.register(lambda: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
command()
"""
# QuantLib's bump, in volatility, and its solver's tolerances from the fastest.
_BUMP, _TOLERANCES = 1e-3, (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# The gap that is allowed between the two maps, as a share of the largest bucket.
_AGREEMENT = 0.01


def whole_processes(chain: cal.Surface, model: type, rounds: int) -> None:
    """Each book once with an empty cache, then with its programs, then at ten times its size."""
    today, spot = chain.origin.date or dt.date(2024, 1, 5), float(chain.market.spot)
    fit = cal.fit(model, chain, robust=model is dp.Heston)
    for name, (make, count) in _BOOKS.items():
        with tempfile.TemporaryDirectory() as folder:
            fit.save(Path(folder, "fit.json"))
            books.fixings(today, spot).to_csv(Path(folder, "fixings.csv"), index=False)
            for size in (count, 10 * count):
                make(size, today, spot).to_csv(Path(folder, f"{size}.csv"), index=False)
            run = functools.partial(_run, folder, today)
            first = run(count)[0]
            seconds, memory = map(statistics.median, zip(*map(run, [count] * rounds), strict=True))
            kept, (longer, more) = set(Path(folder).rglob("*")), run(10 * count)
            if set(Path(folder).rglob("*")) != kept:  # It needed a finer grid, or more steps.
                longer, more = run(10 * count)
        cells = f"{count:,} {name}", f"`{model.__name__}`", f"{seconds:.1f} s, {memory:.1f} GB"
        cells += f"{longer:.0f} s, {more:.1f} GB", f"{first:.0f} s"
        print(f"| {' | '.join(cells)} |", flush=True)


def _run(folder: str, today: dt.date, size: int) -> tuple[float, float]:
    """Seconds, and the peak memory in gigabytes on Linux."""
    files = "fit.json", "--positions", f"{size}.csv", "--fixings", "fixings.csv"
    seconds, printed = process(folder, "-c", _COMMAND, "risk", *files, "--date", str(today))
    return seconds, 1e-6 * int(printed.split()[-1])


def vega_map(strikes: int) -> None:
    """Of 200 calls under Heston. QuantLib gets the loosest tolerance at which the maps agree."""
    table, random = inputs.small_surface(strikes).quotes, np.random.default_rng(0)
    ratios, maturity = (table["strike"] / table["forward"]).to_numpy(), table["maturity"].to_numpy()
    quotes = cal.Surface.from_implied_vols(
        100 * ratios, maturity, table["implied_vol"].to_numpy(), dp.Market(100.0)
    )
    fit, held = cal.fit(inputs.START, quotes), random.normal(size=200)
    calls = dp.European(random.uniform(80, 120, 200), random.integers(14, 700, 200) / 365)
    book = pd.DataFrame({"strike": calls.strike, "maturity": calls.maturity, "quantity": held})

    def ours() -> pd.DataFrame:
        return cal.risk(fit, book.assign(type="call"), spot_shifts=[], vol_shifts=[]).vega_map

    first = race(ours, rounds=0)[0]
    found, units = first.result, np.eye(first.result.shape[1])
    columns = [np.interp(ratios, found.columns, unit) for unit in units]
    bumps = np.array([x * (maturity == time) for time in found.index for x in columns])
    filled = bumps.any(axis=1)
    expected = found.to_numpy().ravel()[filled]
    for tolerance in _TOLERANCES:
        peer = quantlib.bumper(fit, calls, held, _BUMP * bumps[filled], tolerance)
        gap = abs(peer() * 0.01 / _BUMP - expected).max() / abs(expected).max()
        if gap < _AGREEMENT:
            break
    own, other = race(ours, peer, rounds=3)
    cells = len(quotes), filled.sum(), duration(own.median), duration(other.median)
    cells += f"{other.median / own.median:.0f}x", duration(first.first), f"{gap:.1%}"
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chain", help="a full option chain; the default is simulated")
    parser.add_argument("--rounds", type=int, default=3, help="of each whole process")
    arguments = parser.parse_args()
    for strikes in (13, 65):
        vega_map(strikes)
    chain = cal.read_quotes(arguments.chain) if arguments.chain else inputs.chain_with_spreads()
    for model in (dp.Heston, dp.LocalVol):
        whole_processes(chain, model, arguments.rounds)


if __name__ == "__main__":
    main()
