"""The normal law of each period's log returns."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

Table = Float[Array, "dates assets paths"]
Values = Float[Array, " paths"]

LEAST_VARIANCE = 1e-24
"""Keeps a period of no length from dividing by 0."""

_FEW_ASSETS = 6


class Period(NamedTuple):
    """A normal law of log returns."""

    mean: Array
    deviation: Array
    diffusion: Array
    """The variance between jumps, for Brownian bridges."""


class Held(NamedTuple):
    """A path that stays where it is while its law moves."""

    normals: Table
    """Those that the moved law needs to draw it."""
    ratio: Values
    """The moved law's density there, over the fixed one's."""
    drawn: Any


class Returns(NamedTuple):
    """The law of the log returns, given the factors' paths and the jumps."""

    mean: Table
    deviation: Table
    root: Float[Array, "assets assets"]
    """The Cholesky factor of the assets' correlation."""

    def draw(self, normals: Table) -> Table:
        """The returns for these independent normals."""
        return self.mean + self.deviation * correlated(self.root, normals)

    def normals(self, returns: Table) -> Table:
        """The inverse of `draw`."""
        inverse = solve_triangular(self.root, jnp.eye(len(self.root)), lower=True)
        return correlated(inverse, (returns - self.mean) / self.deviation)

    def is_certain(self) -> Bool[Array, "dates assets paths"]:
        """Where a return has no noise of its own, and so no density."""
        return self.deviation**2 < 2 * LEAST_VARIANCE

    def held(self, fixed: "Returns", normals: Table) -> Held:
        """How this law comes to the returns that the fixed one draws."""
        # Differences are taken first, as a deviation can be far below the mean's rounding.
        offset = self._replace(mean=self.mean - fixed.mean)
        own = offset.normals(fixed.deviation * correlated(fixed.root, normals))
        volume = len(normals) * jnp.log(jnp.diag(self.root) / jnp.diag(fixed.root)).sum()
        exponent = 0.5 * (normals**2 - own**2) - jnp.log(self.deviation / fixed.deviation)
        exponent = exponent.sum(axis=(0, 1)) - volume
        return Held(own, jnp.exp(exponent - lax.stop_gradient(exponent)), fixed.draw(normals))


def correlated(matrix: Array, table: Table) -> Table:
    """The product along the assets' axis."""
    if len(matrix) > _FEW_ASSETS:
        return jnp.einsum("ij,djp->dip", matrix, table)
    # A matrix product this small spends its time transposing.
    columns = (matrix[None, :, j, None] * table[:, j, None] for j in range(len(matrix)))
    return functools.reduce(jnp.add, columns)
