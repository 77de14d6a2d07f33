"""Maximising a likelihood, given each observation's score."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from calibrate.fitting.coordinates import Coordinates
from diffprice.programs.program import Program

_Vector = Float[np.ndarray, " parameters"]

# A step that would move the estimate by less than this many standard errors is not needed.
_SETTLED = 1e-2
_MOST_STEPS = 300


def maximise(
    scores_at: Callable[[_Vector], tuple[Any, Any]], coordinates: Coordinates, start: _Vector
) -> tuple[_Vector, Float[np.ndarray, "observations free"], bool]:
    """The best values, the scores of the free ones there, and whether that is a maximum.

    `scores_at(values)` gives each observation's slopes, and its log likelihood. The sum of the
    slopes' outer products stands in for the Hessian (Berndt, Hall, Hall and Hausman 1974).
    """
    free, whole = coordinates.free, coordinates.release(start)

    @functools.lru_cache(maxsize=2)
    def at(point: tuple[float, ...]) -> tuple[_Vector, np.ndarray, np.ndarray, float]:
        whole[free] = point
        values, stretch = map(np.asarray, _constrained(coordinates, whole))
        scores, logs = map(np.asarray, scores_at(values))
        finite = np.isfinite(logs).all() and np.isfinite(scores[:, free]).all()
        scores = scores[:, free] if finite else np.zeros((len(logs), free.sum()))
        return values, scores, scores * stretch[free], -logs.sum() if finite else np.inf

    def remaining(point: np.ndarray) -> float:
        """The length of a Newton step in standard errors, short of any bound in its way."""
        slopes = at(tuple(point))[2]
        pull = slopes.sum(axis=0)
        return (
            float(pull @ np.linalg.solve(slopes.T @ slopes + np.diag(abs(pull) + 1e-12), pull))
            ** 0.5
        )

    def stop_if_settled(intermediate_result: Any) -> None:
        if remaining(intermediate_result.x) < 0.1 * _SETTLED:
            raise StopIteration

    best = whole[free]
    if at(tuple(best))[3] == np.inf:
        raise ValueError("The likelihood is 0 at the start. Give an instance nearer to the data.")
    if free.any():
        best = minimize(
            lambda x: at(tuple(x))[3],
            best,
            method="trust-ncg",
            jac=lambda x: -at(tuple(x))[2].sum(axis=0),
            hess=lambda x: at(tuple(x))[2].T @ at(tuple(x))[2],
            callback=stop_if_settled,
            options={"maxiter": _MOST_STEPS, "max_trust_radius": 2.0, "gtol": 1e-9},
        ).x
    values, scores, *_ = at(tuple(best))
    return values, scores, remaining(best) < _SETTLED


@Program
def _constrained(coordinates: Coordinates, x: _Vector) -> tuple[Any, Any]:
    return jax.jvp(coordinates.constrain, (x,), (np.ones(len(x)),))
