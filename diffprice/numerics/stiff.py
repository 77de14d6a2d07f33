"""One element of the exponential of each of many small, stiff, complex matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

_Matrices = Complex[Array, "batch n n"]
_Vectors = Complex[Array, "batch n"]

# With R = 1 / (1 - pole x), exp(x) is R times the sum of Laguerre(k, 1 / pole) (1 - R)**k. Nine
# terms at this pole stay within 1 on the whole left half-plane, and vanish at infinity.
_POLE = 0.2
_SERIES = np.polynomial.laguerre.lagvander(1 / _POLE, 8).reshape(3, 3)
_SQUARINGS, _PRODUCTS = 3, 4


def exponential_form(
    left: _Vectors, matrix: _Matrices, right: _Vectors
) -> Complex[Array, " batch"]:
    """`left @ exp(matrix) @ right`, to about 1e-11, in a fixed number of steps.

    The norm can be anything. Eigenvalues that do not decay must be below about 10 in size.
    """
    identity, steps = jnp.eye(matrix.shape[-1])[None], _PRODUCTS * 2**_SQUARINGS
    resolvent = _inverse(identity - _POLE / steps * matrix)
    w = identity - resolvent
    square = w @ w
    cube = square @ w
    low, middle, high = (a * identity + b * w + c * square for a, b, c in _SERIES)
    power = resolvent @ (low + cube @ (middle + cube @ high))
    for _ in range(_SQUARINGS):
        power = power @ power
    for _ in range(_PRODUCTS):
        right = jnp.einsum("bij,bj->bi", power, right)
    return jnp.einsum("bi,bi->b", left, right)


@jax.custom_jvp
def _inverse(matrix: _Matrices) -> _Matrices:
    """Gauss-Jordan without pivoting, which a matrix near the identity or dissipative can spare.

    LAPACK's threads spin on each small matrix, and are 100 times slower on a busy machine.
    """
    index = np.arange(matrix.shape[-1])

    def eliminate(k: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        on_row, on_column = (index == k)[:, None, None], (index == k)[None, :, None]
        row, column = (
            lax.complex(*(lax.dynamic_slice_in_dim(x, k, 1, axis) for x in parts))
            for axis in (0, 1)
        )
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1)
        row, column = jnp.where(on_column, 1, row) / pivot, jnp.where(on_row, -1, column)
        real, imaginary = (jnp.where(on_row | on_column, 0, x) for x in parts)
        return (
            real - column.real * row.real + column.imag * row.imag,
            imaginary - column.real * row.imag - column.imag * row.real,
        )

    # Only the last axis vectorises.
    moved = jnp.moveaxis(matrix, 0, -1)
    real, imaginary = lax.fori_loop(0, len(index), eliminate, (moved.real, moved.imag))
    return jnp.moveaxis(lax.complex(real, imaginary), -1, 0)


_inverse.defjvps(lambda tangent, inverse, _: -inverse @ tangent @ inverse)
