"""Where a polynomial is positive on the positive axis."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from diffprice.numerics.polynomial import horner


def values_at(
    coefficients: Float[Array, "*batch terms"], x: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Polynomials, constant term first, whose batch broadcasts against `x`."""
    x, *terms = jnp.broadcast_arrays(x, *jnp.unstack(jnp.asarray(coefficients), axis=-1))
    return horner(terms, x) if len(terms) > 1 else terms[0]


def positive_intervals(
    coefficients: Float[Array, " terms"],
) -> tuple[Float[Array, " points"], Bool[Array, " points+1"]]:
    """Increasing points that include every change of sign, and whether it is positive between them.

    The points are the real parts of all roots. Those of complex roots are harmless extras, so no
    threshold has to say which roots are real, and repeated roots need no special case.
    """
    fixed = lax.stop_gradient(coefficients)
    if len(fixed) == 1:
        return jnp.ones(1), jnp.repeat(fixed > 0, 2)
    # Each leading zero gives a NaN root.
    roots = jnp.roots(fixed[::-1], strip_zeros=False).real
    points = jnp.sort(jnp.where(jnp.isfinite(roots) & (roots > 0), roots, 1.0))
    between = jnp.concatenate([0.5 * points[:1], 0.5 * (points[1:] + points[:-1]), 2 * points[-1:]])
    positive = values_at(fixed, between) > 0

    # Newton's steps from a simple root leave it in place and give its derivatives, to third order.
    # A repeated root has none, and the payoff is too flat there for its movement to matter.
    slopes = coefficients[1:] * jnp.arange(1, len(fixed))
    size = values_at(jnp.abs(fixed), points)
    steep = jnp.abs(points * values_at(lax.stop_gradient(slopes), points)) > 1e-6 * size
    simple = steep & (positive[:-1] != positive[1:])
    for _ in range(2):
        slope = jnp.where(simple, values_at(slopes, points), 1.0)
        points = points - jnp.where(simple, values_at(coefficients, points), 0.0) / slope
    return points, positive
