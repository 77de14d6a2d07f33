"""An approximate Gauss-Newton matrix that is banded, so its cost is linear in the expiries.

The true one is full, as a change in one period's local variance moves every later price. But that
move is close to one that the later period's own knots could make. So let `z[j]` be the change in
period `j`'s coefficients that alone would move its prices as all the changes `d` so far do:

    z[j] = d[j] + T[j] z[j - 1]

In `z` each expiry's quotes are independent, and the roughness ties only neighbouring expiries.

Prices are linearised as in Andreasen and Huge (2011), by one implicit step for each row of the
table, with the local variance that makes this step exact. That costs far less than differentiating
the solver for each knot. The gradient stays exact, so none of this moves the optimum.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve_banded, cholesky_banded, get_lapack_funcs

from calibrate.local.mesh import Coefficients
from calibrate.local.objective import Objective, Point
from calibrate.local.targets import Targets

_Column = Float[np.ndarray, " quotes"]
_Blocks = Float[np.ndarray, "expiries knots knots"]
_Responses = Float[np.ndarray, "expiries knots nodes"]

_TINY = 1e-60
# Of the table's nodes, every second one is enough here.
_STRIDE = 2
# Where prices are only rounding, a step's variance stays within this factor of the table's.
_MOST_DEPARTURE = 30.0
# The projection is by relative errors, down to this share of the price at the money, or the least
# quoted price if that is lower. Its ridge is relative to the largest response.
_LEAST_SHARE, _RIDGE = 1e-5, 1e-6

_solve_in_place: Any = get_lapack_funcs("ptsv", dtype=float)


class Linearisation(NamedTuple):
    """How the quotes' volatilities move with `z`, at one point."""

    objective: Objective
    transfers: _Blocks
    jacobian: Float[np.ndarray, "quotes knots"]
    roughness: Float[np.ndarray, "expiries 4*knots knots"]
    """Its matrix in `z`: each expiry's blocks from the diagonal down."""

    @classmethod
    def of(cls, objective: Objective, point: Point, targets: Targets) -> "Linearisation":
        """From the time values there."""
        mesh, order = objective.mesh, objective.order
        nodes, lasts = mesh.nodes()[::_STRIDE], np.searchsorted(mesh.ends, order.times)
        values = np.maximum(point.time_values[: lasts[-1] + 1, ::_STRIDE], 0.0) + _TINY
        own, inherited = _responses(objective, point.logs, values, lasts)
        values = values[lasts]

        place = np.interp(targets.logs, nodes, np.arange(len(nodes)))
        cell = np.minimum(place.astype(int), len(nodes) - 2)
        relative = (own / values[:, None]).mT.reshape(-1, own.shape[1])
        first, scale = order.expiry * len(nodes) + cell, point.prices_over_vegas
        jacobian = relative.take(first, 0) * ((1 + cell - place) * scale)[:, None]
        jacobian += relative.take(first + 1, 0) * ((place - cell) * scale)[:, None]

        least = np.minimum.reduceat(values.ravel()[first], order.firsts)
        least = np.minimum.accumulate(least[::-1])[::-1, None]
        central = values.max(axis=1, keepdims=True)
        floored = values + np.minimum(_LEAST_SHARE * central, least)
        # A vega is about the price times its squared distance in deviations.
        weighted = own / (floored * (1 + 2 * np.log1p(central / floored)))[:, None] ** 2
        normal = weighted @ own.mT
        ridge = _RIDGE * normal.diagonal(axis1=1, axis2=2).max(axis=1)
        normal += ridge[:, None, None] * np.eye(own.shape[1])
        transfers = np.linalg.solve(normal, weighted @ inherited.mT)
        return cls(objective, transfers, jacobian, _roughness_blocks(objective, transfers))

    def moves(self, step: Coefficients) -> _Column:
        """Of the quotes' volatilities."""
        z = step.copy()
        for expiry in range(1, len(z)):
            z[expiry] += self.transfers[expiry] @ z[expiry - 1]
        return np.einsum("qk,qk->q", self.jacobian, z[self.objective.order.expiry])

    def factored(self, point: Point, weights: _Column, damping: Any) -> "Preconditioner":
        """At a point, with these weights on the quotes and this added to the diagonal."""
        outside = self.objective.roughness.curvature_outside(point.logs)
        damping = damping + point.log_curvature() + outside
        blocks, (expiries, knots) = self.roughness.copy(), damping.shape
        rows = self.jacobian * np.sqrt(weights)[:, None]
        bounds = [*self.objective.order.firsts, len(rows)]
        for expiry, (begin, end) in enumerate(itertools.pairwise(bounds)):
            blocks[expiry, :knots] += rows[begin:end].T @ rows[begin:end]
        damped, diagonal = damping[1:, :, None] * self.transfers[1:], np.arange(knots)
        blocks[:-1, :knots] += self.transfers[1:].mT @ damped
        blocks[:-1, knots : 2 * knots] -= damped
        # The factor keeps rounding from making the matrix indefinite.
        blocks[:, diagonal, diagonal] = (blocks[:, diagonal, diagonal] + damping) * (1 + 1e-12)
        strides = blocks.strides[0], sum(blocks.strides[1:]), blocks.strides[1]
        band = np.lib.stride_tricks.as_strided(blocks, (expiries, knots, 3 * knots), strides)
        band = band.reshape(-1, 3 * knots).T
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        return Preconditioner(self, weights, factor)


class Preconditioner(NamedTuple):
    """The inverse of that matrix."""

    linearisation: Linearisation
    weights: _Column
    factor: Float[np.ndarray, "3*knots coefficients"]

    def __call__(self, gradient: Coefficients) -> Coefficients:
        in_z = gradient.copy()
        in_z[:-1] -= (gradient[1:, None] @ self.linearisation.transfers[1:])[:, 0]
        return self._solved(in_z)

    def undoing(self, errors: _Column) -> Coefficients:
        """The step that best takes these errors out of the quotes' volatilities."""
        objective, _, jacobian, _ = self.linearisation
        pulls = jacobian * (self.weights * errors)[:, None]
        return -self._solved(np.add.reduceat(pulls, objective.order.firsts))

    def _solved(self, in_z: Coefficients) -> Coefficients:
        z = cho_solve_banded((self.factor, True), in_z.ravel(), check_finite=False)
        z = z.reshape(in_z.shape)
        z[1:] -= (self.linearisation.transfers[1:] @ z[:-1, :, None])[..., 0]
        return z


def _responses(
    objective: Objective, logs: Coefficients, values: np.ndarray, lasts: np.ndarray
) -> tuple[_Responses, _Responses]:
    """Of each expiry's time values: to its own coefficients, and to those of the one before."""
    mesh, (expiries, knots) = objective.mesh, logs.shape
    strikes, expiry_of = np.exp(mesh.nodes()[::_STRIDE]), mesh.row_expiries()[: len(values)]
    gaps = np.pad(np.diff(strikes), 1, mode="edge")
    shares = objective.basis[..., ::_STRIDE] * np.exp(logs)[..., None]
    variances = shares.sum(axis=1)
    shares /= variances[:, None]

    gains = np.maximum(np.diff(values, axis=0, prepend=0.0), 1e-9 * values)
    bends = np.diff(np.diff(values, prepend=0.0, append=0.0) / gaps)
    bends[:, len(strikes) // 2] += 1
    lengths = np.diff(mesh.ends[: len(values)], prepend=0.0)[:, None]
    usual = (gaps[1:] + gaps[:-1]) / (variances[expiry_of] * strikes**2 * lengths)
    masses = np.clip(bends / gains, usual / _MOST_DEPARTURE, usual * _MOST_DEPARTURE)
    diagonals, beside = masses + 1 / gaps[1:] + 1 / gaps[:-1], -1 / gaps[1:-1]

    both = np.zeros((expiries, 2 * knots, len(strikes)))
    for row, expiry in enumerate(expiry_of):
        moved = both[expiry]
        moved[:knots] += shares[expiry] * gains[row]
        moved *= masses[row]
        # The first expiry inherits nothing.
        _solve_in_place(
            diagonals[row], beside, moved[: None if expiry else knots].T, overwrite_b=True
        )
        if row == lasts[expiry] and expiry + 1 < expiries:
            both[expiry + 1, knots:] = moved[:knots]
    return both[:, :knots], both[:, knots:]


def _roughness_blocks(objective: Objective, transfers: _Blocks) -> np.ndarray:
    """`E' R E`, where `d = E z`. A last block of zeros lets the band be read off by strides."""
    roughness, (count, knots, _) = objective.roughness, transfers.shape
    identity, later = np.eye(knots), np.concatenate([transfers[1:], np.zeros((2, knots, knots))])
    change = np.append(roughness.change, [0.0, 0.0])[:, None, None]
    own = np.append(roughness.own, 0.0)[:, None, None] * roughness.across
    diagonal = own + (change[:-1] + change[1:]) * identity
    # The three blocks of a column of `R E` from the diagonal down.
    first = diagonal[:-1] + change[1:-1] * later[:-1]
    second = -change[1:-1] * identity - diagonal[1:] @ later[:-1]
    third = change[2:] * later[:-1]
    blocks = first - later[:-1].mT @ second, second - later[1:].mT @ third, third
    return np.concatenate([*blocks, np.zeros((count, knots, knots))], axis=1)


def conjugate_gradients(
    matrix: Callable[[Coefficients], Coefficients],
    inverse: Preconditioner,
    side: Coefficients,
    tolerance: float,
    most: int,
) -> Coefficients | None:
    """The solution, or None if the matrix is indefinite or the tolerance is not met.

    SciPy's measures the plain residual, which here is mostly that of the stiffest directions.
    """
    found, residual = np.zeros(side.shape), side
    direction = inverse(residual)
    size = first = np.vdot(residual, direction)
    for _ in range(most):
        product = matrix(direction)
        if not (curvature := np.vdot(direction, product)) > 0:
            return None
        found, residual = (
            found + size / curvature * direction,
            residual - size / curvature * product,
        )
        scaled, last = inverse(residual), size
        if (size := np.vdot(residual, scaled)) < tolerance**2 * first:
            return found
        direction = scaled + size / last * direction
    return None
