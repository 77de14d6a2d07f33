"""Time and memory at ten times each workload. Each size runs in a process of its own."""

import functools
import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import calibrate as cal
import diffprice as dp
from experiments.benchmarks import inputs
from experiments.benchmarks.inputs import DAYS, MARKET, MODEL, START
from experiments.benchmarks.timing import duration, peak_gigabytes, race


def _on(verb: Callable[..., Any], options: dp.European) -> Callable[[], Any]:
    return functools.partial(verb, options, MODEL, MARKET)


def _reading(times: int, folder: Path) -> Callable[[], Any]:
    inputs.chain(150 * times).quotes.to_csv(folder / "chain.csv", index=False)
    return functools.partial(cal.read_quotes, folder / "chain.csv")


JOBS: dict[str, Callable[[int, Path], Callable[[], Any]]] = {
    "surface, more strikes": lambda n, _: _on(dp.price, inputs.calls(DAYS, 100 * n)),
    "surface, more expiries": lambda n, _: _on(
        dp.price, inputs.calls(np.geomspace(7, 1825, 20 * n))
    ),
    "shuffled": lambda n, _: _on(dp.price, inputs.shuffled(inputs.calls(DAYS, 100 * n))[0]),
    "all Greeks": lambda n, _: _on(dp.greeks, inputs.calls(DAYS, 100 * n)),
    "small fit": lambda n, _: functools.partial(cal.fit, START, inputs.small_surface(13 * n)),
    "chain fit": lambda n, _: functools.partial(cal.fit, START, inputs.chain(150 * n)),
    "reading a chain": _reading,
    "implied vol": lambda n, _: functools.partial(dp.implied_vol, *inputs.black_quotes(n * 10**6)),
}


def _measure(name: str, times: int) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        (timing,) = race(JOBS[name](times, Path(folder)), rounds=10)
    return timing.median, timing.first, peak_gigabytes()


def main() -> None:
    """Print the table that the manual shows."""
    print("| Workload | Time | At ten times | Growth | First calls | Peak memory, GB |")
    print("|---|---|---|---|---|---|")
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        for name in JOBS:
            times, firsts, peaks = zip(*pool.map(_measure, [name] * 2, [1, 10]), strict=True)
            cells = [name, *map(duration, times), f"{times[1] / times[0]:.1f}x"]
            cells += [", ".join(map(duration, firsts)), f"{peaks[0]:.2f}, {peaks[1]:.2f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
