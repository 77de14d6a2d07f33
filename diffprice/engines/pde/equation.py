"""A pricing equation on a grid, and the march from maturity to today."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffprice.contracts.induction import Values
from diffprice.engines.backward.engine import Probed
from diffprice.engines.backward.timeline import Timeline
from diffprice.engines.pde import scheme
from diffprice.engines.pde.scheme import Axis, Operator
from diffprice.numerics.loops import repeat

_Scalar = Float[Array, ""]

BLUR = 0.9
"""The cells over which a kink is spread."""


class Equation(eqx.Module):
    """One option's equation, in whichever variable makes it Markov."""

    @abc.abstractmethod
    def timeline(self, steps: int) -> Timeline:
        """Steps that land on its events."""

    @abc.abstractmethod
    def final(self) -> Values:
        """The values at maturity."""

    @abc.abstractmethod
    def operator(self, begin: _Scalar, end: _Scalar) -> Operator:
        """The generator, integrated over a step."""

    @abc.abstractmethod
    def today(self, values: Values) -> Probed:
        """The price, and those of nearby states."""

    def damps(self, end: _Scalar) -> Any:
        """Whether the period that ends then starts from a kink."""
        return True

    def on_event(self, values: Values, event: Int[Array, ""], time: _Scalar) -> Values:
        """The values just before an event, from those just after it."""
        return values

    def floor(self, time: _Scalar) -> Values | None:
        """What exercise would give, if it is allowed at any time."""
        return None


def march(equation: Equation, timeline: Timeline) -> Probed:
    """Solve it. A floor is kept by Ikonen and Toivanen's (2004) splitting.

    That carries the rate at which exercise gains on holding into the next step, as a source.
    """

    def back(index: Array, state: tuple[Values, Any]) -> tuple[Values, Any]:
        (values, gain), (begin, end, is_first, event) = state, timeline.step(index)
        push = gain * (end - begin)
        damped = is_first & equation.damps(end)
        values = scheme.step(equation.operator(begin, end), values, damped, push)
        if (floor := equation.floor(begin)) is not None:
            values, push = _kept_above(values - push, floor)
            moved = end - begin > 1e-14
            gain = jnp.where(moved, push / jnp.where(moved, end - begin, 1.0), gain)
        if len(timeline.events) > 1:
            values = lax.cond(event >= 0, equation.on_event, lambda x, *_: x, values, event, begin)
        return values, gain

    final = equation.final()
    gain = jnp.zeros(() if equation.floor(jnp.zeros(())) is None else final.shape)
    return equation.today(repeat(back, timeline.counts.sum(), timeline.most, (final, gain))[0])


def coupled(
    along: Axis, across: Axis, factor: tuple[Any, Any], covariance: Array
) -> tuple[Any, Any]:
    """The factor's generator from its drift and variance, and the mixed derivative's term."""
    inner = jnp.pad(jnp.ones((len(across.nodes) - 2, len(along.nodes) - 2)), 1)

    def mixed(values: Values) -> Values:
        twist = across.slope.times(along.slope.times(values).mT).mT
        return jnp.broadcast_to(covariance * inner, values.shape) * twist

    return across.generator(*(jnp.transpose(x) for x in factor)), mixed


def _kept_above(held: Values, floor: Values) -> tuple[Values, Values]:
    """The larger of the two, and by how much that raises `held`."""
    exercised = held < floor
    premium = jnp.where(exercised, 0.0, held - floor)
    values = jnp.where(exercised, floor + _edge_curvature(premium), held)
    return values, values - held


@jax.custom_jvp
def _edge_curvature(premium: Values) -> Float[Array, "factors 1"]:
    """0, with the second derivatives that the premium has on the exercise boundary.

    Near a boundary at `b` the premium is `gamma (x - b)**2 / 2`, so its second derivative there is
    `gamma db**2`. A grid, on which the boundary moves by whole nodes, would give 0.
    """
    return jnp.zeros((len(premium), 1))


@_edge_curvature.defjvp
def _(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Array, Array]:
    (premium,), (tangent,) = primals, tangents
    fixed = lax.stop_gradient(premium)
    left, middle, right = fixed[:, :-2], fixed[:, 1:-1], fixed[:, 2:]
    gamma = left + right - 2 * middle
    edge = (middle > 0) & ((left == 0) != (right == 0)) & (gamma > 0.5 * middle)
    weight = jnp.where(edge, 1 / jnp.where(edge, gamma, 1.0), 0.0)
    weight /= jnp.maximum(edge.sum(axis=1, keepdims=True), 1)
    change = ((premium - fixed) * tangent)[:, 1:-1]
    return _edge_curvature(premium), jnp.sum(weight * change, axis=1, keepdims=True)
