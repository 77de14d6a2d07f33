"""How far a model's variables go, and the nodes for its factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.engines.backward.engine import LEAST_DEVIATION
from diffprice.engines.backward.stage import Values
from diffprice.engines.pde.scheme import Axis
from diffprice.models.capabilities.diffusion import DiffusionModel, Factor
from diffprice.models.capabilities.tabulated import REACH, TabulatedModel, during
from diffprice.numerics.decay import decay_share
from diffprice.numerics.nodes import read_at, stretched

_Scalar = Float[Array, ""]

# In deviations: of the factor, of a typical return, and of one where the variance is highest.
_FACTOR_REACH, _REACH, _WILD_REACH = 6.0, 6.5, 2.5
FURTHEST = 25.0
"""In log price."""
_TABLE_REACH, _STRIDES = 4.5, 16
_SHARES = (np.arange(6) + 0.5) / 6


class Sizes(NamedTuple):
    """A grid's cells."""

    points: int
    factor_points: int
    levels: int = 0
    """For a contract's continuous state."""
    previous: int = 0
    """For the price on its last date."""


def _samples(time: _Scalar, breaks: Float[Array, " breaks"]) -> tuple[Array, Array]:
    """Times that miss no piece between breaks, and the length that each stands for."""
    edges = jnp.concatenate([jnp.zeros(1), jnp.sort(jnp.clip(breaks, 0, time)), time[None]])
    lengths = jnp.diff(edges)
    times = (edges[:-1, None] + lengths[:, None] * _SHARES[None]).ravel()
    lengths = jnp.repeat(lengths / len(_SHARES), len(_SHARES))
    # A piece of no length must not show coefficients from outside the option's life.
    return jnp.where(lengths > 0, times, times[jnp.argmax(lengths)]), lengths


class Span(NamedTuple):
    """Where a factor is today, where it tends to, and the ends that hold nearly all its paths."""

    today: _Scalar
    means: Float[Array, " times"]
    weights: Float[Array, " times"]
    """The share of the time that each of those stands for."""
    low: _Scalar
    high: _Scalar

    @classmethod
    def of(
        cls,
        dynamics: Callable[[Array, Array], Any],
        factor: Factor,
        time: _Scalar,
        breaks: Float[Array, " breaks"],
    ) -> "Span":
        """`dynamics(level, time)` gives the drift, which is affine, and the variance."""
        times, lengths = _samples(time, breaks)

        def advance(state: tuple[Array, Array], sample: Any) -> tuple[Any, tuple[Array, Array]]:
            (mean, memory), (when, dt) = state, sample
            (drift, _), (pull, _) = jax.jvp(lambda y: dynamics(y, when), (mean,), (jnp.ones(()),))
            memory = memory * jnp.exp(2 * pull * dt) + dt * decay_share(-2 * pull * dt)
            return ((after := mean + drift * dt * decay_share(-pull * dt)), memory), (after, memory)

        today = jnp.asarray(factor.today, float)
        means, memories = lax.scan(advance, (today, jnp.zeros(())), (times, lengths))[1]
        stride = np.array([-1, 1]) * _FACTOR_REACH * jnp.sqrt(memories.max()) / 32

        def outwards(_: int, ends: Array) -> Array:
            variance = jax.vmap(lambda when: dynamics(ends, when)[1] + 0 * ends)(times).max(axis=0)
            return jnp.clip(ends + stride * jnp.sqrt(jnp.maximum(variance, 0)), *factor[1:])

        visited = jnp.append(means, today)
        pad = 0.02 * jnp.abs(visited).max() + 0.1 * jnp.ptp(visited) + 1e-6
        start = jnp.stack([visited.min() - pad, visited.max() + pad])
        weights = jnp.append(lengths, time / len(_SHARES)) + 1e-30
        return cls(
            today,
            visited,
            weights / weights.sum(),
            *lax.fori_loop(0, 32, outwards, jnp.clip(start, *factor[1:])),
        )

    def axis(self, cells: int) -> Axis:
        """Nodes that crowd at the lower end, where the one-sided difference is of first order."""
        centre, usual, top = (
            jnp.sqrt(jnp.maximum(x - self.low, 0))
            for x in (self.today, self.weights @ self.means, self.high)
        )
        roots = stretched(0.0, top, centre, 0.6 * jnp.maximum(centre, usual) + 0.01 * top, cells)
        return Axis.of(self.low + roots**2)


class Spread(NamedTuple):
    """The size of the log return to maturity."""

    deviation: _Scalar
    """Of its diffusion, typically."""
    reach: Float[Array, "*sides"]
    """Beyond this, nothing matters. Under a table, it differs below and above."""
    span: Span | None

    @classmethod
    def of(
        cls, model: DiffusionModel, spot: _Scalar, time: _Scalar, breaks: Float[Array, " breaks"]
    ) -> "Spread":
        """With no derivatives: a grid stays where it is as the inputs move."""
        model, spot, time, breaks = lax.stop_gradient((model, spot, time, breaks))
        span, usual, weights, extreme = None, jnp.zeros(1), jnp.ones(1), jnp.zeros(1)
        times, lengths = _samples(time, breaks)
        if (factor := model.factor()) is not None:
            span = Span.of(
                lambda y, when: model.coefficients(spot, y, when)[1:3], factor, time, breaks
            )
            usual, weights, extreme = span.means, span.weights, jnp.stack([span.low, span.high])

        def variances(spots: Array, factors: Array) -> Array:
            def at(when: Array, length: Array) -> Array:
                own = during(model, when - 0.5 * length, when + 0.5 * length)
                found = own.coefficients(spots[None], factors[:, None], when).variance
                return jnp.broadcast_to(found, (len(factors), len(spots)))

            return jnp.tensordot(lengths, jax.vmap(at)(times, lengths), 1)

        typical = weights @ variances(spot[None], usual)[:, 0]
        wild = variances(spot * jnp.exp(jnp.sqrt(typical) * np.array([-3, 3])), extreme).max()
        typical += 0.01 * jnp.minimum(wild, 4 * typical + 1e-2 * wild) * (span is not None)
        jumps = model.price_jumps()
        total = typical + (0.0 if jumps is None else jumps.rate * time * jumps.log_square)
        if isinstance(model, TabulatedModel) and model.table() is not None:
            far = _reach_in_table(lambda x: weights @ variances(spot * jnp.exp(x), usual))
        else:
            far = _WILD_REACH * jnp.sqrt(wild)
        reach = jnp.maximum(_REACH * jnp.sqrt(total), far) + 0.5 * total
        deviation = jnp.sqrt(typical + 0.05 * (total - typical))
        return cls(
            jnp.clip(deviation, LEAST_DEVIATION, 2.0),
            jnp.clip(reach, _REACH * LEAST_DEVIATION, FURTHEST),
            span,
        )


def _reach_in_table(variances: Callable[[Array], Array]) -> Float[Array, "2"]:
    """Some deviations below and above the spot, each at its own level's variance.

    A short smile's wings have many times the volatility of its middle.
    """
    stride = np.array([-1, 1]) * _TABLE_REACH / _STRIDES
    ends = lax.fori_loop(
        0, _STRIDES, lambda _, x: x + stride * jnp.sqrt(variances(x)), jnp.zeros(2)
    )
    return jnp.minimum(jnp.abs(ends), REACH)


def at_todays_factor(values: Values, model: DiffusionModel, axis: Axis | None) -> Array:
    """The row of values for today's factor."""
    if axis is None or (factor := model.factor()) is None:
        return values[0]
    return read_at(axis.nodes, values.T, factor.today[None])[:, 0]
