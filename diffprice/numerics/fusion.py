"""Keeping XLA from repeating work.

It fuses cheap operations into every loop that uses their result, however many they are.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

_Numbers = Inexact[Array, "*shape"]

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For `x.at[index].get`: the usual checks on an index are loops of their own."""


def _kept(x: _Numbers) -> _Numbers:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(x)
    # Earlier versions drop a barrier before they fuse, but never repeat a quotient.
    return x / jnp.where(x.real < jnp.inf, 1, 2).astype(x.dtype)


@jax.custom_jvp
def stored(x: _Numbers) -> _Numbers:
    """`x`, computed once."""
    return _kept(x)


stored.defjvps(lambda slope, *_: slope)


@jax.custom_jvp
def stored_with_slopes(x: _Numbers) -> _Numbers:
    """Likewise for its derivatives, which must be taken in forward mode."""
    return _kept(x)


stored_with_slopes.defjvp(lambda x, slope: (stored_with_slopes(*x), stored_with_slopes(*slope)))
