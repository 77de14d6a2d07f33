"""A history's parameters through time."""

import math

import pandas as pd
from matplotlib.figure import Figure

from calibrate.report.style import MARKET_COLOUR, MODEL_COLOUR, tidy


def plot_history(table: pd.DataFrame) -> Figure:
    """A panel for each parameter and for the error. Days that did not converge are marked.

    `table` is what `history` returns, or its file as `pandas.read_csv` gives it.
    """
    if "date" not in table or "converged" not in table:
        raise ValueError("`plot_history` needs a table from `history`.")
    names = list(table.columns[1 : list(table.columns).index("converged")])
    dates, failed = pd.to_datetime(table["date"]), ~table["converged"].astype(bool)
    rows = math.ceil(len(names) / 2)
    figure = Figure((11.0, 2.0 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        axes = tidy(figure.add_subplot(rows, 2, place, ylabel=name))
        axes.plot(dates, table[name], color=MARKET_COLOUR, linewidth=0.9, marker=".", markersize=2)
        axes.plot(dates[failed], table[name][failed], "x", color=MODEL_COLOUR)
        axes.tick_params(axis="x", labelrotation=30)
    return figure
