"""The default optimiser: optax's L-BFGS, restarted in a Levenberg-Marquardt metric.

A fresh L-BFGS steps along the gradient. In coordinates that whiten the damped Gauss-Newton matrix,
that is the Levenberg-Marquardt step, which is the best move far from the optimum. Near it the
restarts stop, and the memory learns the curvature that Gauss-Newton leaves out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from diffprice.numerics.elimination import inverse_cholesky

_Scalar = Float[Array, ""]
_Vector = Float[Array, " parameters"]
_Matrix = Float[Array, "parameters parameters"]

_MEMORY = 6
_FIRST_DAMPING = 1e-2
# A step that cuts the loss by more than this share is still far from the optimum.
_FAR = 0.01
LONGEST_STEP = 2.0
"""In any one coordinate: a factor of about 7 for a positive parameter."""
NOISE = 1e-12
"""Losses that differ by less than this share differ by rounding."""

_LBFGS = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)


class _Point(NamedTuple):
    x: _Vector
    value: _Scalar
    gradient: _Vector
    curvature: _Matrix


class _State(NamedTuple):
    anchor: _Point
    """The last point that was accepted."""
    damping: _Scalar
    predicted: _Scalar
    """The fall in the loss that the last step should have brought."""
    whitening: _Matrix
    """The inverse Cholesky factor of the metric at the last restart."""
    whitened: _Vector
    """Where the last step led, in the whitened coordinates."""
    age: Int[Array, ""]
    lbfgs: Any


def _init(x: Any) -> _State:
    identity = jnp.eye(len(x))
    anchor = _Point(x, jnp.array(jnp.inf), jnp.zeros_like(x), identity)
    damping, predicted = jnp.array(_FIRST_DAMPING), jnp.array(1.0)
    return _State(anchor, damping, predicted, identity, x, jnp.array(0), _LBFGS.init(x))


def _update(
    gradient: Any, state: Any, params: Any = None, *, value: _Scalar, curvature: _Matrix, **_: Any
) -> tuple[_Vector, _State]:
    fall = state.anchor.value - value
    accepted = fall >= -NOISE * state.anchor.value
    anchor = select(accepted, _Point(params, value, gradient, curvature), state.anchor)

    # Only a step straight after a restart says anything about the damping.
    quality = jnp.where(accepted, fall / state.predicted, -1.0)
    change = jnp.where(
        quality > 0.7, 0.2, jnp.where(quality > 0.25, 0.6, jnp.where(accepted, 2.0, 6.0))
    )
    damping = jnp.where(state.age <= 1, jnp.maximum(state.damping * change, 1e-12), state.damping)
    damping = jnp.where(accepted | (state.age > 1), damping, jnp.maximum(damping, 1e-7))

    bending = (gradient - state.anchor.gradient) @ (params - state.anchor.x)
    restart = ~accepted | (fall > _FAR * value) | (bending <= 0) | (state.age > _MEMORY)
    whitening = jnp.where(restart, inverse_cholesky(_metric(anchor, damping)), state.whitening)
    memory = select(restart, _LBFGS.init(params), state.lbfgs)
    whitened = jnp.where(restart, 0.0, state.whitened)

    update, memory = _LBFGS.update(whitening @ anchor.gradient, memory, whitened)
    direction = jnp.asarray(update)
    step = -direction @ whitening
    share = jnp.minimum(1.0, LONGEST_STEP / jnp.max(jnp.abs(step)))
    step, whitened = share * step, whitened - share * direction
    predicted = -step @ (anchor.gradient + 0.5 * anchor.curvature @ step)
    age = jnp.where(restart, 1, state.age + 1)
    following = _State(anchor, damping, predicted, whitening, whitened, age, memory)
    return anchor.x + step - params, following


def _metric(point: _Point, damping: _Scalar) -> _Matrix:
    diagonal = diagonal_of(point.curvature)
    ridge = damping * (diagonal + 0.01 * jnp.mean(diagonal))
    return point.curvature + jnp.diag(ridge + 1e-200)


def diagonal_of(matrix: _Matrix) -> _Vector:
    """As a slice, which XLA fuses where it would not fuse `jnp.diag`'s gather."""
    return matrix.ravel()[:: len(matrix) + 1]


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


DEFAULT_OPTIMIZER = optax.GradientTransformationExtraArgs(_init, _update)  # pyright: ignore[reportArgumentType]
