"""How well the quotes determine the fitted parameters.

The least-squares covariance takes the quotes' errors to be independent. On a real chain they are
mostly the model's own misfit, which is smooth along a smile, so an expiry counts for far less than
its number of quotes. The delete-half jackknife over expiries allows for that: it is the scatter of
refits to random halves of them. Leaving out one at a time would miss most of it, because the misfit
is smooth across expiries too. Each parameter gets the larger of the two standard errors.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from calibrate.fitting.coordinates import Coordinates
from calibrate.fitting.losses import Cost
from calibrate.fitting.objective import ByQuote

_Vector = Float[np.ndarray, " parameters"]
_Matrix = Float[np.ndarray, "parameters parameters"]
_Column = Float[np.ndarray, " quotes"]
_Jacobian = Float[np.ndarray, "quotes parameters"]

# Whether a parameter is identified is judged as if quotes had at least this error, a tenth of a
# vol point. An exact fit to noiseless quotes would otherwise claim to know everything.
_LEAST_QUOTE_ERROR = 1e-3
# With fewer expiries than the first, a half has no term structure. With fewer than the
# second, the jackknife overstates independent errors, so it waits for evidence against those.
_FEWEST_EXPIRIES, _MANY_EXPIRIES = 3, 10
# That evidence: a correlation of neighbouring errors this many standard errors above 0.
_SIGNIFICANT = 2.5
_HALF_SAMPLES = 200
# In a parameter's own size. A half that does not identify it would otherwise send it anywhere.
_LONGEST_STEP = 3.0


class Uncertainty(NamedTuple):
    """The parameters' standard errors and correlations."""

    standard_errors: _Vector
    correlation: _Matrix
    unidentified: Bool[np.ndarray, " parameters"]
    """Which have a standard error above their size."""


def assess(
    values: _Vector,
    coordinates: Coordinates,
    quotes: ByQuote,
    weights: _Column,
    maturity: _Column,
    cost: Cost,
) -> Uncertainty:
    """From quotes sorted by maturity and strike.

    A parameter on a bound is treated as fixed there, and has no standard error.
    """
    active = np.flatnonzero(coordinates.free & ~coordinates.on_bound(values))
    standard_errors = np.where(coordinates.free, np.nan, 0.0)
    correlation = np.full((len(values),) * 2, np.nan)
    unidentified = np.zeros(len(values), bool)

    size, used = np.maximum(np.abs(values), coordinates.unit)[active], weights > 0
    errors, weights, maturity = quotes.error[used], weights[used], maturity[used]
    jacobian = quotes.jacobian[used][:, active] * size
    information = (jacobian.T * weights) @ jacobian
    if not len(active) or not np.isfinite(information).all():
        return Uncertainty(standard_errors, correlation, unidentified)

    inverse = _inverse(information)
    per_quote_error = np.sqrt(np.diag(inverse))
    covariance, relative = inverse, np.full(len(active), np.nan)
    if len(errors) > len(active) and np.isfinite(errors).all():
        width, share = _quadratic_zone(errors, cost, len(active))
        pull = np.clip(errors, -width, width)
        # Huber's formula, which for the squared loss is the usual one.
        variance = np.sum(weights * pull**2) / (len(errors) - len(active)) / share**2
        relative = math.sqrt(variance) * per_quote_error

        expiries = len(np.unique(maturity))
        serial = _serial_correlation(np.sqrt(weights) * pull, maturity)
        if expiries < _FEWEST_EXPIRIES:
            relative *= math.sqrt(_variance_inflation(serial, len(errors) / expiries))
        elif serial > 0 or expiries >= _MANY_EXPIRIES:
            # A smooth stand-in for the loss's curvature, which drops from 1 to 0 at the width.
            bending = (width / np.maximum(np.abs(errors), width)) ** 2 if width < np.inf else 1.0
            steps = _half_sample_steps(jacobian, weights * pull, weights * bending, maturity)
            room = ((bound - values)[active] / size for bound in coordinates[:2])
            steps = np.clip(steps, *room).clip(-_LONGEST_STEP, _LONGEST_STEP)
            # The jackknife's factor is the number kept over the number left out.
            jackknife = (expiries + 1) // 2 / (expiries // 2) * steps.T @ steps / len(steps)
            if (np.diag(jackknife) > relative**2).any():
                covariance = jackknife + np.diag(np.maximum(relative**2 - np.diag(jackknife), 0))
                relative = np.sqrt(np.diag(covariance))

    deviation = np.sqrt(np.diag(covariance))
    standard_errors[active] = relative * size
    correlation[np.ix_(active, active)] = np.clip(
        covariance / np.outer(deviation, deviation), -1, 1
    )
    unidentified[active] = np.fmax(relative, _LEAST_QUOTE_ERROR * per_quote_error) > 1
    return Uncertainty(standard_errors, correlation, unidentified)


def _inverse(matrix: _Matrix) -> _Matrix:
    """Of a symmetric matrix, and very large in the directions in which it is singular."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors / np.maximum(eigenvalues, 1e-15 * eigenvalues[-1] + 1e-100)) @ vectors.T


def _quadratic_zone(errors: _Column, cost: Cost, fitted: int) -> tuple[float, float]:
    """The width within which the loss is a square, and the share of errors that lie there."""
    sizes, least = np.abs(errors), 0.25 + fitted / len(errors)
    share = float(np.mean(sizes <= cost.width))
    if share < least < 1:
        # The absolute loss has almost no quadratic zone in which to count errors, so widen it. The
        # errors that it fits exactly, one for each parameter, say little of their density.
        return float(np.quantile(sizes, least)), 0.25 + 0.5 * fitted / len(errors)
    return cost.width, max(share, 1 / len(errors))


def _serial_correlation(errors: _Column, maturity: _Column) -> float:
    """Between errors at neighbouring strikes of one expiry, or 0 if chance could explain it."""
    paired = maturity[1:] == maturity[:-1]
    left, right = errors[:-1][paired], errors[1:][paired]
    products = left * right
    if not products.sum() > _SIGNIFICANT * np.linalg.norm(products):
        return 0.0
    return float(products.sum() / (np.linalg.norm(left) * np.linalg.norm(right)))


def _variance_inflation(serial: float, length: float) -> float:
    """Of the mean of an autoregressive series, which at worst counts as one observation."""
    return min((1 + serial) / max(1 - serial, 1e-12), length)


def _half_sample_steps(
    jacobian: _Jacobian, pull: _Column, bending: _Column, maturity: _Column
) -> Float[np.ndarray, "samples parameters"]:
    """How the parameters move in refits to half of the expiries, each one Gauss-Newton step."""
    first, size = np.unique(maturity, return_index=True)[1], jacobian.shape[1]
    scores = np.add.reduceat(jacobian * pull[:, None], first)
    parts = zip(*(np.split(x, first[1:]) for x in (jacobian, bending)), strict=True)
    curvatures = np.array([((part.T * weight) @ part).ravel() for part, weight in parts])
    kept = _halves(len(first))
    curvature = (kept @ curvatures).reshape(-1, size, size)
    ridge = (1e-14 * np.trace(curvature, axis1=1, axis2=2) + 1e-100)[:, None, None] * np.eye(size)
    return -np.linalg.solve(curvature + ridge, (kept @ scores)[..., None])[..., 0]


@functools.lru_cache(maxsize=16)
def _halves(count: int) -> Float[np.ndarray, "samples count"]:
    """Rows of 1 for the expiries that are kept, and 0 for the rest. The same in every run."""
    half = np.arange(count) < (count + 1) // 2
    return np.random.default_rng(0).permuted(np.tile(1.0 * half, (_HALF_SAMPLES, 1)), axis=1)
