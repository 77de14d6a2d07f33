"""The optimisation loop, compiled whole."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from calibrate.fitting.coordinates import Coordinates
from calibrate.fitting.objective import Evaluation, Objective
from calibrate.fitting.optimizer import DEFAULT_OPTIMIZER, LONGEST_STEP, NOISE, diagonal_of, select
from diffprice.numerics.elimination import inverse_cholesky

_Scalar = Float[Array, ""]
_Vector = Float[Array, " parameters"]
_Matrix = Float[Array, "parameters parameters"]

# The square of the least error in a volatility that an engine can be expected to resolve.
_EXACT_LOSS = 1e-21
# Steps without any progress after which the default optimiser is stuck.
_PATIENCE = 12
# What is left to gain, as a share of the loss, when being stuck still counts as being there.
_STUCK_TOLERANCE = 1e-6
# Likewise as an amount: the square of the tolerance to which engines give volatilities. An engine
# that reports a larger error cannot steer closer than that.
_STUCK_LOSS = 1e-14
# In a valley so flat that this many steps gain less than this share, the quotes have had their say.
_FLAT_STEPS = 30
FLAT_TOLERANCE = 1e-4


class Stop(enum.IntEnum):
    """Why a loop ended."""

    RUNNING = 0
    CONVERGED = 1
    STEP_LIMIT = 2
    STUCK = 3
    NOT_FINITE = 4
    FLAT = 5


class Point(NamedTuple):
    """A place that the loop has been."""

    x: _Vector
    values: _Vector
    loss: _Scalar
    remaining: _Scalar
    """How much further the loss is predicted to fall."""
    blur: _Scalar
    """The loss that the engine's own errors would make."""


class Run(NamedTuple):
    """The best point that a loop found, and the last evaluation that it made."""

    best: Point
    stop: Int[Array, ""]
    steps: Int[Array, ""]
    idle: Int[Array, ""]
    """Steps since the last progress."""
    history: Float[Array, " capacity"]
    last: Evaluation
    ended_on_best: Bool[Array, ""]


def minimise(
    objective: Objective,
    coordinates: Coordinates,
    start: _Vector,
    max_steps: int,
    tolerance: float,
    flat: float,
    *,
    optimizer: optax.GradientTransformationExtraArgs,
    capacity: int,
) -> Run:
    """Step until the loss has less than `tolerance` of itself left to fall.

    It also stops in a valley where many steps gain less than a share `flat`. The objective has one
    call site, since each would be compiled again, and there are no host callbacks, which would keep
    the program from being stored.
    """
    is_default = optimizer is DEFAULT_OPTIMIZER
    blank = objective.blank(len(start))

    @jax.custom_jvp
    def loss_at(x: Array) -> Array:
        """For line searches: the loop over blocks cannot be differentiated in reverse."""
        return _evaluate(objective, coordinates, x, blank)[0].loss

    @loss_at.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        point, gradient, _, _ = _evaluate(objective, coordinates, *primals, blank)
        return point.loss, gradient @ tangents[0]

    def step(state: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        run, x, memory = state
        point, gradient, curvature, found = _evaluate(objective, coordinates, x, run.last)
        run = _record(run._replace(last=found), point, is_default)
        run = run._replace(stop=_judge(run, point, max_steps, (tolerance, flat), is_default))
        extra = {"value": point.loss, "value_fn": loss_at, "curvature": curvature}
        updates, memory = optimizer.update(gradient, memory, x, **extra)
        return run, optax.apply_updates(x, updates), memory

    infinity, zero = jnp.array(jnp.inf), jnp.array(0)
    nowhere = Point(start, start, infinity, infinity, jnp.zeros(()))
    run = Run(nowhere, zero, zero, zero, jnp.zeros(capacity), blank, jnp.array(True))
    state = run, start, optimizer.init(start)
    return lax.while_loop(lambda state: state[0].stop == Stop.RUNNING.value, step, state)[0]


def _evaluate(
    objective: Objective, coordinates: Coordinates, x: _Vector, previous: Evaluation
) -> tuple[Point, _Vector, _Matrix, Evaluation]:
    """The loss, gradient and curvature in the optimiser's numbers, and the evaluation itself."""
    values, slope = jax.jvp(coordinates.constrain, (x,), (jnp.ones_like(x),))
    found = objective.evaluate(values, previous.quotes)
    # A fixed parameter may sit where the derivatives to it do not exist.
    free = jnp.asarray(coordinates.free)
    gradient = jnp.where(free, slope * found.gradient, 0.0)
    curvature = jnp.where(jnp.outer(free, free), jnp.outer(slope, slope) * found.curvature, 0.0)
    loss = jnp.where(jnp.isfinite(found.loss + jnp.sum(curvature)), found.loss, jnp.inf)

    # What a Gauss-Newton step of bounded length would gain. It does not depend on any scale.
    ridge = jnp.abs(gradient) / LONGEST_STEP + 1e-13 * diagonal_of(curvature) + 1e-200
    remaining = 0.5 * jnp.sum((inverse_cholesky(curvature + jnp.diag(ridge)) @ gradient) ** 2)
    return Point(x, values, loss, remaining, found.blur), gradient, curvature, found


def _record(run: Run, point: Point, is_default: bool) -> Run:
    """Count a step, and keep its point if it is the best."""
    old = run.best
    is_best = (point.loss <= old.loss * (1 + NOISE)) & (point.loss < jnp.inf) | (run.steps == 0)
    progress = (point.loss < old.loss * (1 - NOISE)) | (point.remaining < 0.5 * old.remaining)
    best = select(is_best, point, old)
    # The default optimiser goes back from a point that is worse, and others carry on from it.
    reached = best.loss if is_default else point.loss
    return run._replace(
        best=best,
        steps=run.steps + 1,
        idle=jnp.where(is_best & progress, 0, run.idle + 1),
        history=lax.dynamic_update_index_in_dim(run.history, reached, run.steps, 0),
        ended_on_best=is_best,
    )


def _judge(
    run: Run, point: Point, max_steps: int, tolerances: tuple[float, float], is_default: bool
) -> Array:
    """The first reason to stop that holds."""
    tolerance, flat = tolerances
    loss, stuck = run.best.loss, is_default & (run.idle >= _PATIENCE)
    allowed = jnp.where(
        stuck, _STUCK_TOLERANCE * loss + _STUCK_LOSS + run.best.blur, tolerance * loss + _EXACT_LOSS
    )
    earlier = run.history[jnp.maximum(run.steps - 1 - _FLAT_STEPS, 0)]
    slight = flat * jnp.minimum(1.0, 1e10 * tolerance)
    reasons = {
        Stop.NOT_FINITE: ~jnp.isfinite(loss if is_default else point.loss),
        Stop.CONVERGED: run.best.remaining <= allowed,
        Stop.STUCK: stuck,
        Stop.FLAT: is_default & (run.steps > _FLAT_STEPS) & (earlier <= loss * (1 + slight)),
        Stop.STEP_LIMIT: run.steps > max_steps,
    }
    stop = jnp.array(Stop.RUNNING.value)
    for reason, holds in reversed(reasons.items()):
        stop = jnp.where(holds, reason.value, stop)
    return stop
