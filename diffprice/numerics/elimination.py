"""Gaussian elimination without pivoting, for small matrices that can spare it.

It compiles to one short loop and vectorises over a batch, where LAPACK does neither.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_Matrix = Float[Array, "n n"]


def inverse(matrix: _Matrix) -> _Matrix:
    """By Gauss-Jordan."""

    def eliminate(k: Array, a: Array) -> Array:
        unit = jnp.arange(len(a)) == k
        row = jnp.where(unit, 1.0, a[k]) / a[k, k]
        rest = jnp.where(unit[None], 0.0, a) - a[:, k, None] * row[None]
        return jnp.where(unit[:, None], row[None], rest)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def inverse_cholesky(matrix: _Matrix) -> _Matrix:
    """The lower triangle `W` with `W matrix W^T = 1`. It has NaN unless the matrix is positive."""
    n = len(matrix)

    def eliminate(k: Array, a: Array) -> Array:
        row = lax.dynamic_slice_in_dim(a, k, 1)
        column, place = lax.dynamic_slice_in_dim(a, k, 1, 1), jnp.arange(n)[:, None]
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1)
        below = jnp.where(place > k, a - column * row / pivot, a)
        return jnp.where(place == k, row / jnp.sqrt(pivot), below)

    return lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n)]))[:, n:]
