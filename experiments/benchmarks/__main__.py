"""Race the peers, and print the table that the manual shows."""

import argparse
import os
import platform
from importlib.metadata import version

import calibrate as cal
from experiments.benchmarks import inputs, workloads
from experiments.benchmarks.timing import Row, duration


def _line(row: Row) -> str:
    slower, faster = (row.ours, row.peer) if row.cost else (row.peer, row.ours)
    ratio = f"{slower.median / faster.median:.1f}x"
    cells = [
        row.workload,
        duration(row.ours.median),
        f"{row.peer_name}, {duration(row.peer.median)}",
        f"costs {ratio}" if row.cost else ratio,
        duration(row.ours.first),
        row.agreement,
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Run every workload."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--small", help="a file of about a hundred quotes; the default is simulated"
    )
    parser.add_argument("--chain", help="a full option chain; the default is simulated")
    files = parser.parse_args()
    small = cal.read_quotes(files.small) if files.small else inputs.small_surface()
    chain = cal.read_quotes(files.chain) if files.chain else inputs.chain()

    names = "jax", "QuantLib", "pyvolr", "fourier-option-pricer"
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    print(f"Python {platform.python_version()}, {versions}, {os.cpu_count()} cores\n")
    print("| Workload | diffprice | Peer | Ratio | First call | Agreement |")
    print("|---|---|---|---|---|---|")
    for job in (
        workloads.surface,
        workloads.derivatives,
        lambda: workloads.fit("small fit", small, rounds=30),
        lambda: workloads.fit("chain fit", chain, rounds=3),
        workloads.implied_vol,
    ):
        print(*map(_line, job()), sep="\n", flush=True)


main()
