"""An engine's nodes at one time, and payoff smoothing on them.

Kinks and jumps are smoothed over a cell or so. The error then falls evenly as cells shrink, and
derivatives of every order see a kink move.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffprice.engines.scripts.pieces import FAR, Side, intersection
from diffprice.market import Market
from diffprice.numerics.nodes import blurred_step, read_at

Values = Float[Array, "*states factors nodes"]
"""In today's money."""

_Scalar = Float[Array, ""]


class Stage(NamedTuple):
    """The nodes at one time."""

    spots: Float[Array, " nodes"]
    time: _Scalar
    market: Market
    smoothing: float
    """In cells. At 0, steps are sharp."""
    is_strip: bool = False
    """Whether today's values are wanted at other prices than the spot too."""

    def discount(self) -> _Scalar:
        """Today's value of 1 paid now."""
        return self.market.discount(self.time)

    def widths(self) -> Float[Array, " nodes"]:
        """Of the cells, in log price."""
        return jnp.asarray(jnp.gradient(jnp.log(self.spots))) + 1e-30

    def share(self, low: Array, high: Array, width: Array) -> Array:
        """A node's weight in a range whose ends are log ratios to its price."""
        if not self.smoothing:
            return 0.5 * (jnp.sign(high) - jnp.sign(low))
        scale = 1 / (self.smoothing * width)
        return blurred_step(scale * high) - blurred_step(scale * low)

    def largest(self, values: Sequence[Values], low: Any = -FAR, high: Any = FAR) -> Values:
        """The largest of some values, times the nodes' weights in a range."""
        values = jnp.broadcast_arrays(*values)
        low, high, width, spots, steps = (
            jnp.broadcast_to(x, values[0].shape)
            for x in (low, high, self.widths(), self.spots, jnp.gradient(self.spots))
        )
        sides: list[list[Side]] = [[] for _ in values]
        for later, earlier in ((i, j) for i in range(len(values)) for j in range(i)):
            gap = values[later] - values[earlier]
            slope = jnp.asarray(jnp.gradient(gap, axis=-1)) * spots / (steps + 1e-300)
            # The floor keeps a gap that is nothing but rounding from having a sharp root.
            size = jnp.sqrt(slope**2 + (1e-7 * self.market.spot) ** 2)
            side = Side.of(gap, jnp.where(slope < 0, -size, size), True)
            sides[later].append(side)
            sides[earlier].append(side._replace(is_above=~side.is_above))
        total = values[0] * self.share(low, high, width)
        for value, own in zip(values[1:], sides[1:], strict=True):
            total += (value - values[0]) * self.share(*intersection(own, low, high), width)
        return total

    def best_at_spot(self, choices: Float[Array, "choices *states factors nodes"]) -> Values:
        """The values of the choice that is best today. They have no kink to smooth."""
        best = jnp.argmax(self.at(choices, self.market.spot), axis=0)
        return jnp.take_along_axis(choices, best[None], axis=0)[0]

    def at(self, values: Values, level: _Scalar) -> Values:
        """The values at one price, with a last axis of length 1."""
        inside = jnp.clip(level, self.spots[0], self.spots[-1])
        return read_at(self.spots, values, inside[None])
