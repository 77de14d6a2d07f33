"""Time `diffprice calibrate` as a whole process, against importing what it is built on."""

import argparse
import platform
import statistics
import tempfile
from pathlib import Path

from experiments.benchmarks import inputs
from experiments.benchmarks.timing import process

_ROUNDS = 5


def _seconds(cache: str, *arguments: str | Path) -> float:
    return process(cache, *arguments)[0]


def _round(chain: Path, other: Path) -> list[float]:
    """The imports, timed before and after, and then each run."""
    with tempfile.TemporaryDirectory() as cache:
        imports = "-c", "import jax, equinox, optax, pandas"
        before = _seconds(cache, *imports)
        runs = [_seconds(cache, "-m", "calibrate", "calibrate", x) for x in (chain, chain, other)]
        runs.append(_seconds(cache, "-m", "calibrate", "--help"))
        return [(before + _seconds(cache, *imports)) / 2, *runs]


def main() -> None:
    """Print one row of the manual's table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="*", type=Path, help="two files; the default is simulated")
    chains = [path.resolve() for path in parser.parse_args().chains]
    if len(chains) not in (0, 2):
        parser.error("give the chains of two days, or none")
    with tempfile.TemporaryDirectory() as folder:
        for strikes in () if chains else (150, 140):
            chains.append(Path(folder, f"{strikes}.csv"))
            inputs.chain(strikes).quotes.to_csv(chains[-1], index=False)
        rounds = [_round(*chains) for _ in range(_ROUNDS)]
    imports, *runs = map(statistics.median, zip(*rounds, strict=True))
    cells = [f"{run:.1f} s, {run / imports:.1f}x" for run in runs[:-1]] + [f"{runs[-1]:.1f} s"]
    print("| Python | Imports | First run | Second | Another day | `--help` |")
    print("|---|---|---|---|---|---|")
    print(f"| {platform.python_version()} | {imports:.1f} s | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
