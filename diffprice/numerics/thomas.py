"""Many tridiagonal systems at once, by Thomas's algorithm along the first axis.

LAPACK solves one system after another, and each row waits for the one before. Here every row is a
vector operation over all the systems, which is about ten times quicker for a few hundred of them.
There is no pivoting, so the matrices must be near to diagonally dominant.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_Rows = Float[Array, "rows *systems"]


def shifted(values: _Rows, places: int, axis: int = 0) -> _Rows:
    """Each row's neighbour so many places further on, and 0 beyond the ends."""
    widths = [(-places, places, 0) if i == axis else (0, 0, 0) for i in range(values.ndim)]
    return lax.pad(values, 0.0, widths)


def solver(lower: _Rows, middle: _Rows, upper: _Rows) -> Callable[[_Rows], _Rows]:
    """Factor the matrices once. Their diagonals broadcast against each right side."""
    below, own, above = lax.stop_gradient((lower, middle, upper))

    def eliminate(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = 1 / (row[0] - row[1] * before)
        return inverse, inverse

    pivots = lax.scan(eliminate, jnp.zeros_like(own[0]), (own, below * shifted(above, -1)))[1]

    def times(x: _Rows) -> _Rows:
        return lower * shifted(x, -1) + middle * x + upper * shifted(x, 1)

    def solve(_: object, side: _Rows) -> _Rows:
        return _swept(above * pivots, _swept(below * pivots, side * pivots), reverse=True)

    def solve_transposed(_: object, side: _Rows) -> _Rows:
        halfway = _swept(shifted(above * pivots, -1), side)
        return pivots * _swept(shifted(below * pivots, 1), halfway, reverse=True)

    return lambda side: lax.custom_linear_solve(times, side, solve, solve_transposed)


def _swept(factors: _Rows, sides: _Rows, reverse: bool = False) -> _Rows:
    """The recurrence `x = side - factor * x_before`."""

    def advance(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (found := row[1] - row[0] * before), found

    return lax.scan(advance, jnp.zeros_like(sides[0]), (factors, sides), reverse=reverse)[1]
