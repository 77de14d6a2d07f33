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
    element_names,
    make_coordinates,
    parameter_values,
)
from calibrate.fitting.evidence import Setup
from calibrate.fitting.implicit import tied_to_quotes
from calibrate.fitting.loop import Run, Stop
from calibrate.fitting.losses import Kind, Loss, Target, Terms
from calibrate.fitting.objective import ANY_OPTION, Columns, Objective, pack, unpack
from calibrate.fitting.optimizer import DEFAULT_OPTIMIZER
from calibrate.fitting.search import Search
from calibrate.fitting.starts import template_and_ranges, thinned
from calibrate.fitting.uncertainty import assess
from calibrate.result import Fit
from calibrate.surface import Surface
from diffprice.engines.base import Engine
from diffprice.models.base import Model
from diffprice.pricing import pose, require

_MESSAGES = {
    Stop.CONVERGED: "Converged: no step would lower the loss further.",
    Stop.FLAT: "Converged: the loss has stopped falling, in a valley of nearly equal fits.",
    Stop.STEP_LIMIT: "Stopped at the step limit. Raise `max_steps`, or fit again from this model.",
    Stop.STUCK: "Stopped: no step lowered the loss. Try another start, or fix a parameter.",
    Stop.NOT_FINITE: "Stopped: the loss was not finite. Try another start, or smaller steps.",
}
# A model volatility is reported as unresolved if its error may exceed a hundredth of a vol point.
_VOL_RESOLUTION = 1e-4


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
    progress: Callable[[str], None] = lambda _: None,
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
        progress: Called with a line of text as each stage begins.
    """
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, Model):
        raise TypeError(f"`model` must be a model such as Heston, or an instance, got {model!r}.")
    require(surface, Surface, "surface", "read_quotes(path)")
    traced, surface = surface, _concrete(surface)
    template, ranges = template_and_ranges(model, surface)
    chosen = Loss(loss, on, weights, huber_width, feller, prior, prior_weight).checked(
        template, surface
    )

    low, high = ranges.T
    unit = np.where(low * high > 0, np.sqrt(np.abs(low * high)), 0.5 * (high - low))
    if prior is not None:
        # Sizes taken from the quotes would make the penalty depend on them.
        roles = [
            kind.parameters()[name].role is not None for name, _ in element_names(template).values()
        ]
        unit = np.where(roles, np.maximum(parameter_values(prior), 1e-3), unit)
    coordinates = make_coordinates(template, fixed or {}, bounds or {}, unit)
    setup = Setup(chosen, coordinates, engine)

    own = optimizer is not None
    max_steps = (5000 if own else 500) if max_steps is None else max_steps
    tolerance = (1e-6 if own else 1e-10) if tolerance is None else tolerance
    if max_steps < 0 or not tolerance >= 0:
        raise ValueError(
            f"max_steps and tolerance must be at least 0, got {max_steps} and {tolerance}."
        )
    search = Search(coordinates, optimizer or DEFAULT_OPTIMIZER, max_steps, tolerance, progress)

    order = np.lexsort((surface.strike, surface.maturity))
    terms = Terms(*map(np.asarray, chosen.terms(surface)))
    pricer = pose(ANY_OPTION, template, surface.market, engine).engine
    columns = _columns(surface, terms, on)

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
        starts = search.best_starts(objective(thin), ranges)[
            : 1 if len(thin) == len(weighted) else None
        ]

    result = _conclude(
        search.finish(objective(order), starts), template, surface, order, terms, setup
    )
    if traced is surface:
        return result
    return dataclasses.replace(
        result, model=build_model(template, tied_to_quotes(result.model, traced, *setup))
    )


def _columns(surface: Surface, terms: Terms, on: Target) -> Columns:
    forward = surface.market.forward(surface.maturity)
    discount = surface.market.discount(surface.maturity) if on == "price" else 1.0
    quoted, scale = terms.quoted / discount, terms.scale * discount
    return Columns(surface.strike, surface.maturity, forward, quoted, scale, terms.weight)


def _concrete(surface: Surface) -> Surface:
    """The surface's values on the host, also while it is being differentiated."""
    if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(surface)):
        return surface
    values = jax.lax.stop_gradient(surface)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values)):
        raise TypeError(
            "`fit` chooses among starts in Python, so it cannot run under `jit` or `vmap`; its "
            "loop is compiled already. For a loop of your own, use `residuals`."
        )
    return jax.tree.map(np.asarray, values)


def _conclude(
    run: Run, model: Model, surface: Surface, order: np.ndarray, terms: Terms, setup: Setup
) -> Fit:
    """Put a run's results back in the surface's order, and judge them."""
    vols, vol_errors, errors = unpack(np.asarray(run.last.quotes), len(surface))[
        :, np.argsort(order)
    ]
    values, information = np.asarray(run.best.values), np.asarray(run.last.information)
    uncertainty = assess(
        list(element_names(model)),
        values,
        setup.coordinates,
        information,
        errors,
        terms.weight,
        setup.loss.cost,
    )

    stop, warnings = Stop(int(run.stop)), uncertainty.warnings
    converged, message = stop in (Stop.CONVERGED, Stop.FLAT), _MESSAGES[stop]
    if failed := np.count_nonzero(~np.isfinite(vol_errors)):
        converged, message = False, f"The engine could not price {failed} quotes at the last model."
    elif floored := np.count_nonzero(vol_errors >= vols):
        warnings.append(
            f"The model's price is too small to resolve for {floored} far-wing quotes. Their "
            "volatilities are upper bounds, so their errors may be larger than shown."
        )
    if vague := np.count_nonzero((vol_errors > _VOL_RESOLUTION) & (vol_errors < vols)):
        warnings.append(
            f"The engine may be off by more than 0.01 vol points on {vague} quotes, and by up to "
            f"{100 * vol_errors[vol_errors < vols].max():.2g}."
        )
    return Fit(
        model=build_model(model, values),
        surface=surface,
        residuals=vols - surface.implied_vol,
        converged=converged,
        message=message,
        loss_history=np.asarray(run.history)[: int(run.steps)],
        standard_errors=dict(
            zip(element_names(model), uncertainty.standard_errors.tolist(), strict=True)
        ),
        correlation_matrix=uncertainty.correlation,
        warnings=tuple(warnings),
        setup=setup,
    )
