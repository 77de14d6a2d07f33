"""The noncentral chi-square law, differentiable in all of its parameters.

With `w = 1 - 2 s`, inverting the moment generating function is an integral around the negative
axis. Along a path near that of steepest descent (Temme 1993) the midpoint rule converges
exponentially, and the integrand is elementary.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.numerics.complex_math import exp, reciprocal
from diffprice.numerics.trigonometry import sin_cos

_Real = Float[Array, "*shape"]

_NODES, _WIDTHS = 64, 10.0
# The path is that of a law with more degrees of freedom, as few leave its ends decaying slowly.
_EXTRA_SHAPE = 4.0


def chi_square_tails(x: _Real, degrees: _Real, centre: _Real) -> tuple[_Real, _Real]:
    """The probabilities below and above `x`, to about 1e-14. `centre` is the noncentrality."""
    y, shape, a = (
        0.5 * part[..., None]
        for part in jnp.broadcast_arrays(jnp.maximum(x, 1e-100), degrees, centre)
    )
    radius, angle, slope, outside = _path(*lax.stop_gradient((y, shape + _EXTRA_SHAPE, a)))
    sine, cosine = sin_cos(0.5 * angle)
    # w - 1, which is tiny where the parameters are huge.
    rise = jnp.expm1(radius) + 2 * jnp.exp(radius) * sine * lax.complex(-sine, cosine)
    inverse = exp(-lax.complex(radius, angle))
    exponent = rise * (y - a * inverse) - shape * lax.complex(radius, angle)
    tail = -jnp.sum((exp(exponent) * slope * reciprocal(rise * inverse)).imag, axis=-1) / np.pi
    return jnp.where(outside, -tail, 1 - tail), jnp.where(outside, 1 + tail, tail)


def _path(y: Array, shape: Array, a: Array) -> tuple[Array, Array, Array, Array]:
    """`log w` in two parts, its step, and whether the path goes outside the pole at 1."""
    root = jnp.sqrt(shape**2 + 4 * a * y)
    saddle, width, bend = jnp.log((shape + root) / (2 * y)), root**-0.5, shape / root
    start = jnp.where(saddle > 0, jnp.maximum(saddle, width), jnp.minimum(saddle, -width))
    step = jnp.minimum(_WIDTHS * width, np.pi) / _NODES
    angle = step * (np.arange(_NODES) + 0.5).reshape((1,) * (y.ndim - 1) + (-1,))
    sine, cosine = sin_cos(angle)
    widening = bend * (angle / sine - 1)
    slope = bend * (sine - angle * cosine) / (sine**2 * (1 + widening))
    return start + jnp.log1p(widening), angle, step * (slope + 1j), saddle[..., 0] > 0
