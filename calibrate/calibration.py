"""The verb `fit`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np
import optax
from jax.core import Tracer

from calibrate.fitting.coordinates import (
    Bounds,
    build_model,
    make_coordinates,
    parameter_values,
)
from calibrate.fitting.evidence import Setup
from calibrate.fitting.implicit import tied_to_quotes
from calibrate.fitting.losses import Kind, Loss, Target, Terms
from calibrate.fitting.objective import ANY_OPTION, Columns, Objective, pack
from calibrate.fitting.search import Search
from calibrate.fitting.starts import require_model, template_and_ranges, thinned, typical_sizes
from calibrate.fitting.verdict import conclude
from calibrate.result import Fit
from calibrate.surface import Surface
from diffprice.engines.base import Engine
from diffprice.guards import require
from diffprice.models.base import Model
from diffprice.pricing import pose


def fit(
    model: type[Model] | Model,
    surface: Surface,
    *,
    optimizer: optax.GradientTransformation | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    loss: Kind = "squared",
    on: Target = "vol",
    weights: Literal["spread", "vega"] | Any = None,
    huber_width: float = 0.01,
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
        optimizer: Any optax optimiser. The default is L-BFGS with Levenberg-Marquardt steps.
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
    """
    require_model(model)
    require(surface, Surface, "surface", "read_quotes(path)")
    _refuse_tracers(model)
    traced, surface = surface, _concrete(surface)
    template, ranges = template_and_ranges(model, surface)
    chosen = Loss(loss, on, weights, huber_width, feller, prior, prior_weight).checked(
        template, surface
    )

    unit = typical_sizes(template, ranges, prior)
    coordinates = make_coordinates(template, fixed or {}, bounds or {}, unit)
    setup = Setup(chosen, coordinates, engine)
    search = Search.of(coordinates, optimizer, max_steps, tolerance, on_stage)

    order = np.lexsort((surface.strike, surface.maturity))
    terms = Terms(*map(np.asarray, chosen.terms(surface)))
    pricer = pose(ANY_OPTION, template, surface.market, engine).engine
    columns = Columns.of(surface, terms, on)

    def objective(quotes: np.ndarray) -> Objective:
        packed = pack(Columns(*(column[quotes] for column in columns)), pricer, len(surface))
        market = None if template.scale_free else surface.market
        return Objective(*packed, chosen.cost, chosen.penalty(unit), pricer, template, market, on)

    if isinstance(model, Model):
        model.check()
        starts = [coordinates.release(parameter_values(model))]
    else:
        weighted = order[terms.weight[order] > 0]
        thin = weighted[thinned(surface.maturity[weighted])]
        starts = search.best_starts(objective(thin), ranges)
        if len(thin) == len(weighted):
            starts = starts[:1]

    run = search.finish(objective(order), starts)
    result = Fit(**vars(conclude(run, template, surface, order, terms, setup)))
    if traced is surface:
        return result
    return dataclasses.replace(
        result, model=build_model(template, tied_to_quotes(result.model, traced, *setup))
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
