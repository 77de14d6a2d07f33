"""The probability that correlated normals all exceed their levels."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffprice.numerics.mills import normal_quantile, upper_tail

_TINY = 1e-100


def orthant_given(
    levels: Float[Array, "size points"],
    root: Float[Array, "size size"],
    uniform: Float[Array, "size-1 points"],
) -> Float[Array, " points"]:
    """A smooth function whose mean over uniform points is that probability (Genz 1992).

    Each normal is drawn given that it passes, and the chances of passing multiply.
    """
    chance, rest = jnp.ones(levels.shape[1]), levels
    for i in range(len(root)):
        passing = upper_tail(rest[i] / root[i, i])
        chance *= passing
        if i < len(root) - 1:
            rest += (
                root[:, i, None] * normal_quantile(jnp.maximum(passing * uniform[i], _TINY))[None]
            )
    return chance


def orthant(
    levels: Float[Array, " size"], root: Float[Array, "size size"], nodes: int
) -> Float[Array, ""]:
    """By a product of tanh-sinh rules, which suit the singularities at the ends."""
    t = np.linspace(-3.1, 3.1, nodes)
    inner = 0.5 * np.pi * np.sinh(t)
    points, weights = 1 / (1 + np.exp(-2 * inner)), np.cosh(t) / np.cosh(inner) ** 2
    grid = np.indices((nodes,) * (len(root) - 1)).reshape(len(root) - 1, nodes ** (len(root) - 1))
    tiled = jnp.broadcast_to(levels[:, None], (len(root), grid.shape[1]))
    uniform = jnp.asarray(np.minimum(points, 1 - 1e-15)[grid])
    return orthant_given(tiled, root, uniform) @ (weights / weights.sum())[grid].prod(axis=0)
