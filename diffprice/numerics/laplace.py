"""Inverting a Laplace transform by Abate and Whitt's Euler summation."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

# Aliasing is exp(-_SHIFT) of the function at three times the point; rounding grows as its root.
_SHIFT, _AVERAGED = 25.0, 24


def invert_laplace(
    transform: Callable[[Complex[Array, " terms"]], Complex[Array, " terms"]],
    point: Float[Array, ""],
    terms: int,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The function at a positive point and its error, from `terms` terms and a few more."""
    k = np.arange(terms + _AVERAGED)
    series = (
        transform(jnp.asarray(0.5 * _SHIFT + 1j * np.pi * k) / point).real
        * np.exp(0.5 * _SHIFT)
        / point
    )
    signs = np.where(k, (-1.0) ** k, 0.5)
    sums = [series @ (signs * _euler_weights(k, n)) for n in (terms, terms - 1, 3 * terms // 4)]
    truncation = jnp.abs(sums[0] - sums[1]) + jnp.abs(sums[0] - sums[2])
    return sums[0], truncation + 4e-16 * jnp.abs(series).sum()


def _euler_weights(k: np.ndarray, whole: int) -> np.ndarray:
    """Those that take a binomial average of the partial sums from `whole` terms on."""
    shares = scipy.special.comb(_AVERAGED, np.arange(_AVERAGED + 1)) / 2.0**_AVERAGED
    return 1 - np.append(0.0, np.cumsum(shares))[np.clip(k - whole + 1, 0, _AVERAGED + 1)]
