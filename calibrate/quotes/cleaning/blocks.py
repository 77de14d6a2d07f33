"""Pricing tables of any length through one compiled size."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float


def in_blocks(
    function: Callable[..., Array], table: Float[np.ndarray, "columns rows"], size: int
) -> Float[np.ndarray, " rows"]:
    """`function(*columns)`, and NaN where the first column is."""
    result, present = np.full(table.shape[1], np.nan), np.flatnonzero(~np.isnan(table[0]))
    for start in range(0, len(present), size):
        places = np.resize(present[start : start + size], size)
        result[places] = function(*table[:, places])
    return result
