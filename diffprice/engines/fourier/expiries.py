"""Sharing each expiry's work among its strikes.

Options are sorted by maturity and walked in tiles of a few expiries by a few strikes. The loops'
lengths are data, so one compiled program serves any mix of maturities.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffprice.engines.batching import Layout, even_share

_MOST_ROWS, _MOST_COLUMNS = 24, 128
# A flat array's shape does not say how many strikes an expiry has. Guess few if it is short.
_FLAT_ROWS, _SHORT, _SHORT_COLUMNS, _LONG_COLUMNS = 8, 256, 16, 104
# Columns beyond a multiple of the vector width run one by one, and each costs as much as twenty.
_LANES = 8


class Tiling(NamedTuple):
    """The static sizes of a walk."""

    rows: int
    """Expiries in a batch."""
    tile_rows: int
    tile_columns: int
    capacity: int
    """The most expiries that there can be, in whole batches."""

    @classmethod
    def of(cls, layout: Layout) -> "Tiling":
        """The tile that wastes least on this shape."""
        maturities, strikes = layout.table
        if strikes > 2:
            rows = even_share(maturities, _MOST_ROWS)
            tile = rows, even_share(strikes, _MOST_COLUMNS)
        else:
            rows, size = min(maturities, _FLAT_ROWS), maturities * strikes
            tile = (rows, min(size, _SHORT_COLUMNS)) if size <= _SHORT else (1, _LONG_COLUMNS)
        height, width = tile
        return cls(
            rows, height, _LANES * math.ceil(width / _LANES), rows * math.ceil(maturities / rows)
        )


class Expiries(NamedTuple):
    """Per expiry, the span of its wanted options in the sorted vector, and of their log strikes."""

    first: Int[Array, " expiries"]
    length: Int[Array, " expiries"]
    lowest: Float[Array, " expiries"]
    highest: Float[Array, " expiries"]


def summarise(
    expiry: Int[Array, " options"],
    k: Float[Array, " options"],
    wanted: Bool[Array, " options"],
    capacity: int,
) -> Expiries:
    """Find each expiry's wanted options. One with none has a length of 0."""
    index = jnp.arange(len(k), dtype=k.dtype)
    columns = jnp.where(wanted[:, None], jnp.stack([index, -index, k, -k], axis=1), jnp.inf)
    least = jax.ops.segment_min(columns, expiry, capacity, indices_are_sorted=True)
    present = least[:, 0] < jnp.inf
    first, minus_last, lowest, minus_highest = jnp.where(present[:, None], least, 0).T
    count = jnp.where(present, 1 - minus_last - first, 0)
    return Expiries(first.astype(int), count.astype(int), lowest, -minus_highest)


class Strikes(NamedTuple):
    """The log strikes of a batch of expiries, within the sorted vector of all."""

    k: Float[Array, " options"]
    shift: Float[Array, ""]
    """0, with the derivative that `k` has not."""
    expiries: Expiries
    tiling: Tiling

    def add(
        self,
        total: Float[Array, " options"],
        term: Callable[[Any, Float[Array, "rows columns"]], Float[Array, "rows columns"]],
        data: Any,
        rows: Bool[Array, " rows"],
    ) -> Float[Array, " options"]:
        """Add `term(data, log strikes)` to the totals of some rows. `data` has rows on axis 1."""
        height, length = self.tiling.tile_rows, jnp.where(rows, self.expiries.length, 0)

        def add_band(band: Array, total: Array) -> Array:
            def rows_of(x: Array, axis: int) -> Array:
                return lax.dynamic_slice_in_dim(x, band * height, height, axis)

            part = jax.tree.map(lambda x: rows_of(x, 1), data)

            def add_tile(total: Array, index: Array, k: Array) -> Array:
                return total.at[index].add(term(part, k), mode="drop")

            return self._over_tiles(
                add_tile, total, rows_of(self.expiries.first, 0), rows_of(length, 0)
            )

        return lax.fori_loop(0, self.tiling.rows // height, add_band, total)

    def nearest(
        self, point: Float[Array, " rows"], rows: Bool[Array, " rows"]
    ) -> Float[Array, " rows"]:
        """In some rows, the distance from a point to the nearest log strike."""

        def closer(least: Array, index: Array, k: Array) -> Array:
            distance = jnp.where(index < len(self.k), jnp.abs(k - point[:, None]), jnp.inf)
            return jnp.minimum(least, distance.min(axis=1))

        length = jnp.where(rows, self.expiries.length, 0)
        return self._over_tiles(closer, jnp.full_like(point, jnp.inf), self.expiries.first, length)

    def _over_tiles(
        self,
        update: Callable[[Array, Array, Array], Array],
        state: Array,
        first: Array,
        length: Array,
    ) -> Array:
        """Fold over tiles of positions and log strikes. Past a row's end they are out of range."""
        width = self.tiling.tile_columns

        def one_tile(tile: Array, state: Array) -> Array:
            column = (tile * width + jnp.arange(width))[None]
            index = jnp.where(column < length[:, None], first[:, None] + column, len(self.k))
            return update(state, index, self.k.at[index].get(mode="clip"))

        return lax.fori_loop(0, (jnp.max(length) + width - 1) // width, one_tile, state)
