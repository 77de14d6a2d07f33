"""The mean of a decaying exponential."""

import jax.numpy as jnp
from jaxtyping import Array


def decay_share(x: Array) -> Array:
    """`(1 - exp(-x)) / x`, smooth through 0."""
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x / 2 + x * x / 6 - x * x * x / 24, -jnp.expm1(-safe) / safe)


def mean_decay_share(x: Array) -> Array:
    """`(x - 1 + exp(-x)) / x**2`, smooth through 0."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 / 2 - x / 6 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6)))
    return jnp.where(small, series, (1 - decay_share(safe)) / safe)
