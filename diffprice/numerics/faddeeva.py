"""Gaussian integrals over a half-line, for complex coefficients.

Faddeeva's function comes from the rational series of Weideman (1994).
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from diffprice.numerics.complex_math import exp, reciprocal

_Complex = Complex[Array, "*shape"]

# This many terms reach 1e-14 on the whole half-plane.
_TERMS = 40
_SCALE = math.sqrt(_TERMS / math.sqrt(2))
_ANGLES = np.pi * np.arange(1 - 2 * _TERMS, 2 * _TERMS) / (2 * _TERMS)
_SQUARES = (_SCALE * np.tan(_ANGLES / 2)) ** 2
_SERIES = (
    np.cos(np.outer(np.arange(_TERMS, 0, -1), _ANGLES))
    @ (np.exp(-_SQUARES) * (_SCALE**2 + _SQUARES))
    / (4 * _TERMS)
)


def half_gaussian(constant: _Complex, linear: _Complex, root: _Complex) -> _Complex:
    """The integral of `exp(constant - linear x - (root x)**2)` over `x` above 0.

    The real part of `root` is at least 0, and `root` may be 0.
    """
    y = 2 * root * reciprocal(linear)
    # The series is for a peak below 0. Otherwise, the other half is taken from the whole line.
    beyond = y.real < 0
    y = jnp.where(beyond, -y, y)
    share = reciprocal(_SCALE * y + 1)
    series = jnp.polyval(jnp.asarray(_SERIES), (_SCALE * y - 1) * share, unroll=4)
    half = exp(constant) * share * (1 + 2 * math.sqrt(math.pi) * y * series * share)
    x = reciprocal(jnp.where(beyond, y, 1.0))
    whole = 2 * math.sqrt(math.pi) * x * exp(jnp.where(beyond, constant + x * x, 0.0))
    return (half - jnp.where(beyond, whole, 0.0)) * reciprocal(linear)
