"""Time the script with an empty cache, then with another number of strikes, and in QuantLib."""

import json
import platform
import statistics
import tempfile
from importlib.resources import files
from pathlib import Path

from experiments.benchmarks.timing import process

_ROUNDS = 5
_OURS, _PEER = (Path(__file__).with_name(f"with_{name}.py") for name in ("diffprice", "quantlib"))
_SAMPLE = str(files("calibrate") / "quotes" / "ftse100_2003-07-21.csv")


def _round() -> list[float]:
    """The import, timed between the runs; each run; and the largest relative gap in the results."""
    with tempfile.TemporaryDirectory() as cache:
        imports, runs = [], []
        for arguments in (_OURS, "3"), (_OURS, "4"), (_PEER, "4", _SAMPLE):
            imports.append(process(cache, "-c", "import jax")[0])
            runs.append(process(cache, *arguments))
    ours, theirs = (json.loads(output) for _, output in runs[1:])
    gap = max(abs(a / b - 1) for a, b in zip(ours, theirs, strict=True))
    return [statistics.median(imports), *(seconds for seconds, _ in runs), gap]


def main() -> None:
    """Print one row of the manual's table."""
    rounds = [_round() for _ in range(_ROUNDS)]
    imports, *runs, peer, gap = map(statistics.median, zip(*rounds, strict=True))
    cells = " | ".join(f"{run:.1f} s, {run / imports:.1f}x" for run in runs)
    print("| Python | `import jax` | First run | Later | QuantLib | Agreement |")
    print("|---|---|---|---|---|---|")
    print(f"| {platform.python_version()} | {imports:.1f} s | {cells} | {peer:.2f} s | {gap:.0e} |")


main()
