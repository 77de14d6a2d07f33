"""The verb `fit`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np
from jax.core import Tracer

from calibrate.fitting.adapter import Optimizer
from calibrate.fitting.coordinates import (
    Bounds,
    build_model,
    make_coordinates,
    parameter_values,
)
from calibrate.fitting.defaults import DEFAULT_HUBER_WIDTH, DEFAULT_LOSS, Unstated
from calibrate.fitting.implicit import tied_to_quotes
from calibrate.fitting.losses import Kind, Loss, Target
from calibrate.fitting.problem import Problem
from calibrate.fitting.robust import (
    levelled,
    negligible_loss,
    robust_weights,
    robust_width,
    within_plausible_bounds,
)
from calibrate.fitting.search import Search
from calibrate.fitting.starts import require_model, template_and_ranges, typical_sizes
from calibrate.fitting.typical import TypicalValues
from calibrate.fitting.verdict import conclude
from calibrate.result import Fit
from calibrate.surface import Surface
from diffprice.engines.base import Engine
from diffprice.guards import require
from diffprice.models.base import Model


def fit(
    model: type[Model] | Model,
    surface: Surface,
    *,
    robust: bool = False,
    optimizer: Optimizer | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    loss: Kind = DEFAULT_LOSS,
    on: Target = "vol",
    weights: Literal["spread", "vega"] | Any = None,
    huber_width: float = DEFAULT_HUBER_WIDTH,
    feller: float = 0.0,
    prior: Model | None = None,
    prior_weight: float = 1e-4,
    max_steps: int | None = None,
    tolerance: float | None = None,
    engine: Engine[Any, Any] | None = None,
    on_stage: Callable[[str], None] = lambda _: None,
) -> Fit:
    """Fit a model to a surface. The default loss is the mean squared error of implied vols.

    Under `jax.grad` or `jax.jvp` to the surface, `.model` is differentiated implicitly.

    Args:
        model: A class, for which starts are chosen, or an instance to start from.
        surface: The quotes.
        robust: For chains as they are downloaded: weights by spread and moneyness, the Huber loss,
            plausible bounds, and typical values for parameters that the quotes do not identify.
            `weights`, `loss`, `huber_width`, `bounds`, `fixed` and `prior` each replace their part.
        optimizer: An optax optimiser. The default is L-BFGS with Levenberg-Marquardt steps.
        fixed: Values by parameter name.
        bounds: `(lower, upper)` by parameter name; `None` leaves a side at the domain's end.
        loss: `"squared"`, `"relative"` (squared, over the quote), `"absolute"` or `"huber"`.
        on: Whether errors are in `"vol"` or `"price"`.
        weights: `"spread"`, `"vega"`, or a number for each quote.
        huber_width: The error, as a volatility, beyond which the Huber loss is linear.
        feller: The weight of `max(sigma**2 - 2 kappa theta, 0)**2`.
        prior: A model to pull toward, such as yesterday's.
        prior_weight: The weight of each parameter's squared distance from it, in typical sizes.
        max_steps: The limit for one run: 500, or 5,000 with an optimiser of your own.
        tolerance: Stop when the loss has this share of itself left to fall: 1e-10, or 1e-6 with
            an optimiser of your own.
        engine: The pricing engine, if not the default.
        on_stage: Called with a line of text as each stage begins.

    Returns:
        The fit. It is not `converged` if the search stopped short or the parameters are absurd, and
        its `message` then says what to try. A poor fit is converged, and has `warnings`.

    Example:
        >>> import calibrate as cal
        >>> import diffprice as dp
        >>> fit = cal.fit(dp.Heston, cal.read_quotes(), robust=True)
        >>> fit.converged and fit.atm_rmse < 0.01
        True
    """
    require_model(model)
    require(surface, Surface, "surface", "read_quotes(path)")
    _refuse_tracers(model)
    traced, surface = surface, _concrete(surface)
    if not isinstance(robust, bool | np.bool_):
        raise TypeError(f"`robust` must be True or False, got {robust!r}.")
    if robust:
        weights = robust_weights(surface) if weights is None else weights
        loss = "huber" if isinstance(loss, Unstated) else loss
        huber_width = robust_width(surface) if isinstance(huber_width, Unstated) else huber_width
    template, ranges = template_and_ranges(model, levelled(surface) if robust else surface)
    chosen = Loss(loss, on, weights, huber_width, feller, prior, prior_weight).checked(
        template, surface
    )

    unit = typical_sizes(template, ranges, prior)
    coordinates = make_coordinates(template, fixed or {}, bounds or {}, unit)
    search = Search.of(coordinates, optimizer, max_steps, tolerance, on_stage)
    if robust:
        coordinates = within_plausible_bounds(coordinates, template, ranges, surface)
        search = dataclasses.replace(
            search, coordinates=coordinates, negligible=negligible_loss(surface)
        )
    problem = Problem(template, surface, chosen, unit, engine)
    # A prior already says where the parameters that the quotes leave open belong.
    typical = TypicalValues(problem, search, ranges) if robust and prior is None else None
    search = typical.first_search() if typical else search

    if isinstance(model, Model):
        model.check()
        starts = [search.coordinates.release(parameter_values(model))]
    else:
        starts = problem.starts(search, ranges)
    solution = problem.solve(search, starts)
    solution = typical.settle(solution) if typical else solution

    result = Fit(**vars(conclude(solution, problem, ranges, robust)))
    if traced is surface:
        return result
    return dataclasses.replace(
        result, model=build_model(template, tied_to_quotes(result.model, traced, *result.setup))
    )


def _concrete(surface: Surface) -> Surface:
    """The surface's values on the host, also while it is being differentiated."""
    if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(surface)):
        return surface
    values = jax.lax.stop_gradient(surface)
    _refuse_tracers(values)
    return jax.tree.map(np.asarray, values)


def _refuse_tracers(tree: Any) -> None:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            "`fit` chooses among starts in Python, so it cannot run under `jit` or `vmap`, and has "
            "derivatives to the surface alone. Its loop is compiled already. For a loop of your "
            "own, use `residuals`."
        )
