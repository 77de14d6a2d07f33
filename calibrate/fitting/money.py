"""Where each of a surface's quotes lies against the money."""

import numpy as np
from jaxtyping import Float

from calibrate.quotes.cleaning.moneyness import at_the_money_vols
from calibrate.surface import Surface

_Column = Float[np.ndarray, " quotes"]


def central_vols(surface: Surface) -> _Column:
    """For each quote, its expiry's volatility at the money."""
    return at_the_money_vols(_log_moneyness(surface), surface.maturity, surface.implied_vol)


def deviations(surface: Surface, vols: _Column) -> _Column:
    """Each strike's distance above the forward, in standard deviations at these volatilities."""
    return _log_moneyness(surface) / (vols * np.sqrt(surface.maturity))


def at_the_forward(surface: Surface, values: _Column) -> Float[np.ndarray, " expiries"]:
    """Per expiry, values interpolated at the forward.

    Where all strikes lie on one side of it, this is the nearest one's value if that is within half
    a standard deviation, and otherwise NaN.
    """
    order = np.lexsort((surface.strike, surface.maturity))
    place, values = deviations(surface, central_vols(surface))[order], values[order]
    _, first, count = np.unique(surface.maturity[order], return_index=True, return_counts=True)
    above = first + np.add.reduceat((place < 0).astype(int), first)
    left, right = np.maximum(above - 1, first), np.minimum(above, first + count - 1)
    share = -place[left] / np.where(left < right, place[right] - place[left], np.inf)
    found = values[left] + share * (values[right] - values[left])
    return np.where((left < right) | (abs(place[left]) <= 0.5), found, np.nan)


def _log_moneyness(surface: Surface) -> _Column:
    return np.log(surface.strike / np.asarray(surface.market.forward(surface.maturity)))
