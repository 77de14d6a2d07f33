"""Print the paper's tables beside ours, and draw its figures."""

import argparse

from matplotlib.figure import Figure

from experiments.expansions.figures import FIGURES
from experiments.expansions.tables import show_tables


def main() -> None:
    """Run either part, or both."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["tables", "figures"])
    parser.add_argument("--out", default="expansions.png")
    arguments = parser.parse_args()
    if arguments.part != "figures":
        show_tables()
    if arguments.part != "tables":
        figure = Figure(figsize=(16, 12), layout="constrained")
        panels = figure.subplots(4, 4).reshape(-1, 2)
        for number, (draw, pair) in enumerate(zip(FIGURES, panels, strict=False), 1):
            print(f"Figure {number}: {draw(*pair)}", flush=True)
        for unused in panels[-1]:
            unused.remove()
        figure.savefig(arguments.out, dpi=80)


main()
