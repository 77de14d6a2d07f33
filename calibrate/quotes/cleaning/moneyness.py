"""The volatility at the money, which is the yardstick for how far out a strike lies."""

import numpy as np
from jaxtyping import Float

_Column = Float[np.ndarray, " quotes"]

# The median of three survives one bad quote.
_NEAREST = 3


def at_the_money_vols(log_moneyness: _Column, maturity: _Column, vol: _Column) -> _Column:
    """For each quote, the volatility of its expiry's strikes nearest the forward.

    An expiry with no strike within a standard deviation takes it from the expiries around it. If
    none has one, the lowest volatility stands in, since errors in far prices raise theirs.
    """
    distance = np.abs(log_moneyness) / np.sqrt(maturity)
    # A wrong price can give a volatility so high that its own strike looks near.
    near = np.flatnonzero(distance <= np.minimum(vol, 2 * vol[np.argmin(distance)]))
    if not len(near):
        return np.full(len(vol), vol.min())
    near = near[np.lexsort((distance[near], maturity[near]))]
    near = near[np.arange(len(near)) - np.searchsorted(maturity[near], maturity[near]) < _NEAREST]
    near = near[np.lexsort((vol[near], maturity[near]))]
    times, first, count = np.unique(maturity[near], return_index=True, return_counts=True)
    return np.interp(maturity, times, vol[near[first + (count - 1) // 2]])
