"""The generalised method of moments, with exact conditional moments and optimal instruments.

The conditions say that each monomial of a step's change has its conditional mean. The best
instruments are those means' gradients over the monomials' conditional covariance, and a polynomial
process gives both exactly. That is least squares, reweighted until the weights settle.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

import diffprice as dp
from calibrate.estimation.conditional import (
    Steps,
    conditional_covariances,
    conditional_means,
    monomials,
)
from calibrate.estimation.estimate import Estimate
from calibrate.fitting.coordinates import (
    Bounds,
    Coordinates,
    build_model,
    element_names,
    make_coordinates,
    parameter_values,
)
from calibrate.fitting.starts import typical_range
from diffprice.fields import POSITIVE, REAL, as_float64, check_count, check_domain
from diffprice.numerics.symbolic import variables

_Vector = Float[np.ndarray, " parameters"]

_MOST_ROUNDS, _DAMPING = 50, 0.7
# This share of the sample's covariance joins each step's, so that no one step rules the rest.
_OVERALL_SHARE = 0.02
# The weights have settled when a round moves the estimate by this many standard errors.
_SETTLED = 1e-3


def gmm(
    process: type[dp.PolynomialProcess] | dp.PolynomialProcess,
    series: Any,
    step: Any,
    *,
    order: int | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
) -> Estimate:
    """Estimate a polynomial process from observations of its whole state.

    Args:
        process: A class, or an instance to start from.
        series: A row for each date and a column for each coordinate, or a flat series.
        step: The years between rows: one number, or one for each gap.
        order: The highest degree among the moments. It is 2 without jumps; with them, 4 for one
            coordinate and 3 for more.
        fixed: Values by parameter name. A model's present state is fixed at the last row.
        bounds: `(lower, upper)` by parameter name.
    """
    kind = process if isinstance(process, type) else type(process)
    if not issubclass(kind, dp.PolynomialProcess):
        raise TypeError(f"`process` must be a polynomial process such as CIR, got {process!r}.")
    states, steps = _checked(series, step)
    template, known = _template(process, states)
    coordinates = make_coordinates(
        template, known | dict(fixed or {}), bounds or {}, np.abs(parameter_values(template)) + 1e-8
    )
    size, free = states.shape[1], coordinates.free
    if template.dimension() not in (None, size):
        raise ValueError(
            f"{kind.__name__} has {template.dimension()} coordinates, but series has {size} "
            "column(s). A model needs its log price and each of its factors."
        )
    if order is None:
        order = (4 if size == 1 else 3) if template.characteristics(*variables(size)).jumps else 2
    check_count(order, "order", 1, 6)
    observed = np.prod(np.diff(states, axis=0)[:, None] ** monomials(size, order), axis=-1)
    if len(observed) < 5 * max(observed.shape[1], free.sum()):
        raise ValueError(f"{len(states)} observations are too few to estimate {kind.__name__}.")

    values = np.clip(parameter_values(template), coordinates.lower, coordinates.upper)
    _check_state_space(build_model(template, values), states)
    # The first round knows nothing of how the noise depends on the state.
    overall = covariances = np.atleast_2d(np.cov(observed.T))[None]
    converged = False
    for count in range(_MOST_ROUNDS):
        before, whitening = values, _whitening(covariances + _OVERALL_SHARE * overall)
        values, errors, slopes = _solve(
            template, coordinates, values, steps, observed, whitening, order
        )
        moved = np.linalg.norm(slopes @ (values - before)[free])
        if converged := bool(count and moved < _SETTLED):
            break
        # With jumps, whole changes of the weights can swing back and forth.
        latest = np.asarray(conditional_covariances(build_model(template, values), steps, order))
        covariances = covariances + _DAMPING * (latest - covariances)
    covariance, warnings = _uncertainty(template, coordinates, values, errors, slopes)  # pyright: ignore
    return Estimate(build_model(template, values), covariance, converged, len(states), warnings)


def _checked(series: Any, step: Any) -> tuple[np.ndarray, Steps]:
    states, gaps = np.asarray(as_float64(series, "series")), np.asarray(as_float64(step, "step"))
    check_domain(states, REAL, "series")
    check_domain(gaps, POSITIVE, "step")
    if states.ndim not in (1, 2) or len(states) < 2:
        raise ValueError(
            f"series must have a row for each of many dates, got shape {states.shape}."
        )
    if gaps.shape not in ((), (len(states) - 1,)):
        raise ValueError(
            f"step must be one number or {len(states) - 1}, one for each gap between rows, got "
            f"shape {gaps.shape}."
        )
    states, gaps = states.reshape(len(states), -1), np.broadcast_to(gaps, len(states) - 1)
    return states, Steps.of(states[:-1], gaps)


def _template(process: Any, states: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """A process to start from, and the parameters that only say where its factors are now."""
    declared, now = process.parameters(), states[-1, 1:]
    known = {
        name: now if parameter.ndim else now[0]
        for name, parameter in declared.items()
        if len(now) and parameter.role in ("spot_vol", "spot_variance")
    }
    if not isinstance(process, type):
        return process, known
    levels = {}
    if len(now):
        factors = states[:, 1:]
        levels = dict.fromkeys(("long_vol", "long_variance"), float(np.abs(factors).mean()))
        levels |= {"variance_floor": factors.min() / 2, "variance_cap": factors.max() * 2}
    middles = {name: np.mean(typical_range(p, levels), axis=0) for name, p in declared.items()}
    sized = {name: np.full(now.shape * declared[name].ndim, x) for name, x in middles.items()}
    return process(**sized | known), known


def _check_state_space(process: Any, states: np.ndarray) -> None:
    name, covariance = type(process).__name__, process.characteristics(*states.T).covariance
    for i, column in enumerate(states.T):
        if np.ptp(np.diff(column)) == 0:
            raise ValueError(
                f"Column {i} of series changes alike at each step, so it has no noise."
            )
        if (outside := np.broadcast_to(covariance[i][i], column.shape) < 0).any():
            row = int(np.argmax(outside))
            raise ValueError(
                f"series is {states[row].squeeze()} at row {row}, where {name} cannot be: its "
                "variance would be negative."
            )


def _whitening(covariances: Float[np.ndarray, "steps n n"]) -> Float[np.ndarray, "steps n n"]:
    scale = np.diagonal(covariances, axis1=1, axis2=2) ** -0.5
    sizes, axes = np.linalg.eigh(covariances * scale[:, None] * scale[:, :, None])
    return (axes * np.maximum(sizes, 1e-10)[:, None] ** -0.5).swapaxes(1, 2) * scale[:, None]


def _solve(
    template: Any,
    coordinates: Coordinates,
    values: _Vector,
    steps: Steps,
    observed: np.ndarray,
    whitening: np.ndarray,
    order: int,
) -> tuple[_Vector, np.ndarray, np.ndarray]:
    """Least squares with fixed weights: the parameters, and each step's errors and their slopes."""
    free, values = coordinates.free, values.copy()

    @functools.lru_cache(maxsize=1)
    def at(point: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        values[free] = point
        slopes, means = map(np.asarray, conditional_means(template, values, steps, order))
        return (whitening @ (means - observed)[..., None])[..., 0], whitening @ slopes[..., free]

    best = values[free]
    if free.any():
        best = least_squares(
            lambda x: at(tuple(x))[0].ravel(),
            best,
            lambda x: at(tuple(x))[1].reshape(-1, len(x)),  # pyright: ignore[reportArgumentType]
            bounds=(coordinates.lower[free], coordinates.upper[free]),
            x_scale="jac",  # pyright: ignore[reportArgumentType]
            ftol=1e-12,
            max_nfev=200,
        ).x
    errors, slopes = at(tuple(best))
    return values, errors, slopes


def _uncertainty(
    template: Any, coordinates: Coordinates, values: _Vector, errors: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sandwich covariance, which holds even if the higher moments are wrongly specified."""
    free, names = coordinates.free, np.array(list(element_names(template)))
    scale = np.linalg.norm(slopes, axis=(0, 1)) + 1e-300
    sizes, axes = np.linalg.eigh(np.einsum("tmp,tmq->pq", slopes / scale, slopes / scale))
    solid = sizes > 1e-12
    inverse = (axes[:, solid] / sizes[solid]) @ axes[:, solid].T
    influence = np.einsum("tm,tmp->tp", errors, slopes / scale) @ inverse / scale
    covariance = np.zeros((len(values),) * 2)
    covariance[np.ix_(free, free)] = influence.T @ influence

    vague = np.flatnonzero(free)[np.sum(axes[:, ~solid] ** 2, axis=1) > 1e-6]
    covariance[vague, vague] = np.inf
    warnings = [f"{name} is not identified. Fix it, or raise `order`." for name in names[vague]]
    warnings += [
        f"{name} ended on its bound, where the standard errors do not hold."
        for name in names[coordinates.on_bound(values)]
    ]
    return covariance, tuple(warnings)
