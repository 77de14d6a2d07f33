"""Tabulated volatilities made from formulas, with no fit."""

import numpy as np

import diffprice as dp
from diffprice.books.rates import as_curves
from diffprice.models.capabilities.tabulated import VolTable, node_logs

ENDS = np.append(np.linspace(0, 1, 25)[1:] ** 3 * 2, np.geomspace(2, 50, 9)[1:])


def tabulated(vol, market, cells=128, ends=ENDS):
    """`vol(x, time)` at the middle of each row, for `x` the log of the spot over the forward."""
    middles, logs = ends - 0.5 * np.diff(ends, prepend=0.0), node_logs(0.03, cells)
    squares = np.broadcast_to(vol(logs[None], middles[:, None]) ** 2, (len(ends), cells + 1))
    return VolTable(ends, squares.copy(), np.array(0.03), as_curves(market, {"rate", "dividend"}))


def skewed(market):
    """With a jump in time, and a skew that flattens."""

    def vol(x, time):
        return np.where(time < 0.25, 0.3, 0.2) * (1 - 0.5 * np.tanh(x / np.sqrt(0.1 + 0.3 * time)))

    return dp.LocalVol(tabulated(vol, market))
