"""One element of the exponential of each of many small, stiff, complex matrices.

With the Cayley transform `W = (s + M) / (s - M)`, which maps the left half-plane to the unit disc,
`exp(M)` is close to a polynomial in `W`. That takes one inverse, and then only products with a
vector. The derivative takes as many again, from the other side.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from diffprice.numerics.parts import Parts

_Matrices = Complex[Array, "batch n n"]
_Vectors = Complex[Array, "batch n"]
_Blocks = Float[Array, "batch 2*n 2*n"]
_Stacked = Float[Array, "*terms batch 2*n"]

# The polynomial is fitted where eigenvalues lie: within `_HEIGHT` of the real axis, or else within
# `_ANGLE` of the negative one. A correlation of `rho` spreads them over `arcsin(rho)`.
_HEIGHT, _ANGLE = 12.0, np.radians(70)
# `s` over the degree. This gave the least error among those from 0.5 to 0.9.
_POLE = 0.9


def exponential_form(
    left: _Vectors, matrix: _Matrices, right: _Vectors, degree: int
) -> Complex[Array, " batch"]:
    """`left @ exp(matrix) @ right`, to about 1e-11 at a degree of 90.

    The norm can be anything. Eigenvalues that do not decay must be below about 10 in size.
    """
    whole = _horner(_cayley(matrix, degree), right, degree)[0]
    return jnp.sum(left * _complex(whole), axis=-1)


def exponential_form_derivatives(
    left: _Vectors, matrix: _Matrices, right: _Vectors, degree: int
) -> tuple[_Vectors, Parts]:
    """To `left`, which is `exp(matrix) @ right`, and to the matrix."""
    cayley, series = _cayley(matrix, degree), _series(degree)
    whole, tails = _horner(cayley, right, degree)

    def advance(power: _Stacked, _: None) -> tuple[_Stacked, _Stacked]:
        return jnp.einsum("bi,bij->bj", power, cayley), power

    # In real blocks, the transpose is the conjugate's.
    powers = lax.scan(advance, _stacked(left.conj()), length=degree + 1)[1]
    # `dW = (1 + W) dM (1 + W) / (2 s)` stands between each power and the tail that follows it.
    moved = (
        jnp.concatenate([whole[None], tails[:-1]]) - series[:-1, None, None] * _stacked(right)[None]
    )
    products = jnp.einsum("kbi,kbj->bij", powers[:-1] + powers[1:], tails + moved)
    (a, b), (c, d) = (jnp.split(x, 2, axis=2) for x in jnp.split(products, 2, axis=1))
    return _complex(whole), Parts(a + d, b - c) * (0.5 / (_POLE * degree))


@functools.cache
def _series(degree: int) -> Float[np.ndarray, " degree+1"]:
    """By least squares on the region's edge. It vanishes at infinity, and is held small beyond."""
    distances = np.geomspace(1e-2, 1e7, 1000)
    edge = 1j * np.linspace(0, _HEIGHT, 150), 1j * _HEIGHT - distances * np.exp(-1j * _ANGLE)
    x = np.concatenate([*edge, 1j * np.geomspace(_HEIGHT, 1e5, 400)])
    w, weight = (_POLE * degree + x) / (_POLE * degree - x), np.where(x.real == 0, 1e-12, 1.0)
    weight[: len(edge[0])] = 1.0
    rows = (weight * (1 + w))[:, None] * np.vander(w, degree, increasing=True)
    wanted = np.exp(x) * (weight == 1)
    found = np.linalg.lstsq(
        np.vstack([rows.real, rows.imag]), np.append(wanted.real, wanted.imag), 1e-15
    )
    return np.convolve(found[0], [1.0, 1.0])


def _cayley(matrix: _Matrices, degree: int) -> _Blocks:
    """As a real matrix of twice the size, whose products are several times quicker."""
    identity = np.eye(matrix.shape[-1])[None]
    w = 2 * _inverse(identity - matrix / (_POLE * degree)) - identity
    return jnp.block([[w.real, -w.imag], [w.imag, w.real]])


def _horner(cayley: _Blocks, right: _Vectors, degree: int) -> tuple[_Stacked, _Stacked]:
    """The polynomial's product with a vector, and what each power of `W` leaves to multiply."""
    series, vector = _series(degree), _stacked(right)

    def advance(tail: _Stacked, coefficient: Array) -> tuple[_Stacked, _Stacked]:
        return jnp.einsum("bij,bj->bi", cayley, tail) + coefficient * vector, tail

    return lax.scan(advance, series[-1] * vector, jnp.asarray(series[:-1]), reverse=True)


def _stacked(z: _Vectors) -> _Stacked:
    return jnp.concatenate([z.real, z.imag], axis=-1)


def _complex(x: _Stacked) -> _Vectors:
    return lax.complex(*jnp.split(x, 2, axis=-1))


@jax.custom_jvp
def _inverse(matrix: _Matrices) -> _Matrices:
    """Gauss-Jordan without pivoting, which a matrix near the identity or dissipative can spare.

    LAPACK's threads spin on each small matrix, and are 100 times slower on a busy machine.
    """
    index = np.arange(matrix.shape[-1])

    def eliminate(k: Array, table: Parts) -> Parts:
        def at(parts: Parts, axis: int) -> Parts:
            return parts.map(lambda x: lax.dynamic_slice_in_dim(x, k, 1, axis))

        on_row, on_column = 1.0 * (index == k)[:, None, None], 1.0 * (index == k)[None, :, None]
        row, column = at(table, 0), (at(table, 1) * (1 - on_row) - on_row).stored()
        row = (row * (1 - on_column) + on_column) / at(row, 1)
        return table * ((1 - on_row) * (1 - on_column)) - column * row

    # Only the last axis vectorises.
    moved = Parts.of(jnp.moveaxis(matrix, 0, -1))
    return jnp.moveaxis(lax.fori_loop(0, len(index), eliminate, moved).joined(), -1, 0)


_inverse.defjvps(lambda tangent, inverse, _: -inverse @ tangent @ inverse)
