"""Barriers between two simulated prices, by the Brownian bridge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_IMAGES = np.arange(-2.0, 3.0)


class Crossing(NamedTuple):
    """What happens between two prices."""

    survival: Array
    paid: Array
    """The expected rebate."""

    @classmethod
    def of(
        cls,
        levels: Float[Array, "2"],
        rebates: Float[Array, "2"],
        ends: tuple[Array, Array],
        variance: Array,
        two_sided: bool,
    ) -> "Crossing":
        """From the barriers' logs, and the log prices at both ends. The first is inside."""
        start, end, variance = jnp.broadcast_arrays(*ends, variance + 1e-24)
        (lower, upper), inside = levels, (end > levels[0]) & (end < levels[1])

        def reflected(product: Array) -> Array:
            return jnp.exp(-2 * jnp.where(product > 0, product, 0.0) / variance)

        below, above = (reflected((start - level) * (end - level)) for level in levels)
        if not two_sided:
            return cls(1 - below - above, below * rebates[0] + above * rebates[1])
        a, b = start - lower, end - lower
        survival = sum(
            reflected(offset * (offset + b - a)) - reflected((offset + a) * (offset + b))
            for offset in (upper - lower) * _IMAGES
        )
        # Five images do not reach across a corridor much narrower than a step, which none survives.
        survival = jnp.where(inside & ((upper - lower) ** 2 > 0.4 * variance), survival, 0.0)
        rebate = rebates[1] + (rebates[0] - rebates[1]) * below / (below + above + 1e-30)
        return cls(survival, (1 - survival) * rebate)
