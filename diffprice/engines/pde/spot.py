"""The equation in the underlying itself."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffprice.contracts.exercise import ExercisableAnyTime
from diffprice.contracts.induction import Inductive, Stage, Values
from diffprice.engines.backward.engine import PROBES, Probed, stage_at
from diffprice.engines.backward.timeline import Timeline
from diffprice.engines.pde.equation import BLUR, Equation, coupled
from diffprice.engines.pde.mesh import FURTHEST, Sizes, Spread, at_todays_factor
from diffprice.engines.pde.scheme import Axis, Operator
from diffprice.market import Market
from diffprice.models.capabilities.diffusion import DiffusionModel
from diffprice.numerics.nodes import read_at, stretched

_Scalar = Float[Array, ""]

# An exercise boundary stays put, and so do the nodes, until the carry is this many deviations.
_MOST_DRIFT = 3.0
_SIDES = np.array([-1, 1])


class SpotEquation(Equation):
    """For any `Inductive` contract. Values are in today's money, so nothing is discounted.

    Differences are taken in the price and not its logarithm, so they are exact for a forward.
    """

    contract: Inductive
    model: DiffusionModel
    market: Market
    axis: Axis
    """Today's spots. They grow by a share of the carry, which leaves less drift to resolve."""
    share: _Scalar
    absorbs: Bool[Array, "2"]
    factor_axis: Axis | None
    deviation: _Scalar
    excesses: Float[Array, "nodes nodes"] | None
    """What a jump from each column's node is expected to exceed each row's by."""

    @classmethod
    def of(
        cls, contract: Inductive, model: DiffusionModel, market: Market, sizes: Sizes
    ) -> "SpotEquation":
        """Lay a grid that holds the spot and the strike, and ends on any barrier."""
        spread = Spread.of(model, market.spot, contract.maturity)
        barriers = jnp.log(
            jnp.stack(contract.corridor() or (0.0, jnp.inf)) / lax.stop_gradient(market.spot)
        )
        absorbs = jnp.abs(barriers) < FURTHEST
        share, ends, near = _extent(*lax.stop_gradient((contract, market)), spread, absorbs.any())
        # An option that is knocked out already gets any grid, and `today` gives it 0.
        ends = jnp.where(absorbs & (_SIDES * barriers > 0), barriers, ends)
        near = jnp.clip(near, *lax.stop_gradient(ends))
        core = 0.7 * spread.deviation + 0.5 * abs(near)
        levels = stretched(ends[0], ends[1], 0.5 * near, core, sizes.points)
        nodes = lax.stop_gradient(market.spot) * jnp.exp(levels)

        jumps = model.price_jumps()
        return cls(
            contract,
            model,
            market,
            Axis.of(nodes),
            share,
            absorbs,
            spread.span and spread.span.axis(sizes.factor_points),
            spread.deviation,
            jumps and nodes[None] * jumps.excess(nodes[:, None] / nodes[None]),
        )

    def timeline(self, steps: int) -> Timeline:
        # A date on which cash is paid sees the price after the drop.
        events = self._cash()[0], self.model.breaks(), self.contract.decision_times()
        return Timeline.of(self.contract.maturity, jnp.concatenate(events), steps, graded=True)

    def final(self) -> Values:
        values = self.contract.at_maturity(self._stage(self.contract.maturity))
        rows = 1 if self.factor_axis is None else len(self.factor_axis.nodes)
        return self._alive(jnp.broadcast_to(values, (*values.shape[:-2], rows, values.shape[-1])))

    def operator(self, begin: _Scalar, end: _Scalar) -> Operator:
        dt, middle, across = end - begin, 0.5 * (begin + end), self.factor_axis
        factors = jnp.zeros((1, 1)) if across is None else across.nodes[:, None]
        terms = self.model.coefficients(self._spots(middle)[None], factors, middle)
        drift = (1 - self.share) * (self.market.carry(end) - self.market.carry(begin))
        x, explicit, factor = self._alive(self.axis.nodes[None]), [], None
        if (jumps := self.model.price_jumps()) is not None:
            drift -= dt * jumps.rate * (jumps.mean - 1)
            explicit.append(self._jump_term(dt * jumps.rate, jumps.mean))
        if across is not None:
            own = dt * terms.factor_drift, dt * terms.factor_variance
            factor, mixed = coupled(self.axis, across, own, dt * terms.covariance * x)
            explicit.append(mixed)
        along = self.axis.generator(drift * x, dt * terms.variance * x * x)
        rings = (
            isinstance(self.contract, ExercisableAnyTime) or self.contract.corridor() is not None
        )
        return Operator(along, factor, tuple(explicit), rings)

    def floor(self, time: _Scalar) -> Any:
        if not isinstance(self.contract, ExercisableAnyTime):
            return None
        paid = self.contract.exercise_value(self._spots(time))
        return self.market.discount(time) * paid[None]

    def on_event(self, values: Values, event: Int[Array, ""], time: _Scalar) -> Values:
        (times, amounts), stage = self._cash(), self._stage(time)
        date = event - len(times) - len(self.model.breaks())
        if len(times):
            paid = (event < len(times)) & (times[event] <= self.contract.maturity)
            values = self._before_drop(values, stage, jnp.where(paid, amounts[event], 0.0))
            if isinstance(self.contract, ExercisableAnyTime):
                exercised = stage.larger(values, self.floor(time))
                return jnp.where(paid & (amounts[event] > 0), exercised, values)
        if len(self.contract.decision_times()):
            values = jnp.where(date >= 0, self.contract.on_date(values, stage, date), values)
        return values

    def today(self, values: Values) -> Probed:
        own = self.contract.today(values, self._stage(jnp.zeros(())))
        nodes, spot = self.axis.nodes, self.market.spot
        probes = spot * jnp.exp(self.deviation * PROBES)
        found = read_at(nodes, at_todays_factor(own, self.model, self.factor_axis), probes)
        lower, upper = self.contract.corridor() or (0.0, jnp.inf)
        alive = (probes > lower) & (probes < upper)
        return jnp.where(alive & alive[0], found, 0.0)

    def _spots(self, time: _Scalar) -> Float[Array, " nodes"]:
        return self.axis.nodes * jnp.exp(self.share * self.market.carry(time))

    def _stage(self, time: _Scalar) -> Stage:
        return stage_at(self.contract, self.market, self._spots(time), time, BLUR)

    def _cash(self) -> tuple[Array, Array]:
        cash = self.market.cash
        return (jnp.zeros(0), jnp.zeros(0)) if cash is None else (cash.times, cash.amounts)

    def _alive(self, values: Values) -> Values:
        """With 0 on each barrier."""
        if self.contract.corridor() is None:
            return values
        inside = jnp.concatenate(
            [~self.absorbs[:1], jnp.ones(values.shape[-1] - 2, bool), ~self.absorbs[1:]]
        )
        return jnp.where(jnp.broadcast_to(inside, values.shape), values, 0.0)

    def _before_drop(self, values: Values, stage: Stage, amount: _Scalar) -> Values:
        """Below the grid, values are straight, or 0 if it ends on a barrier."""
        spots = stage.spots[0]
        after = jnp.maximum(spots - amount, 0.0)
        slope = (values[..., 1:2] - values[..., :1]) / (spots[1] - spots[0]) * ~self.absorbs[0]
        below = after < spots[0]
        under = jnp.broadcast_to(jnp.where(below, after - spots[0], 0.0), values.shape)
        return self._alive(
            read_at(spots, values, jnp.where(below, spots[0], after)) + slope * under
        )

    def _jump_term(self, expected: _Scalar, mean: _Scalar) -> Callable[[Values], Any]:
        """Exact for values that are straight between nodes: a line, and a call at each node."""
        nodes = self.axis.nodes

        def term(values: Values) -> Values:
            slopes = jnp.diff(values) / jnp.broadcast_to(jnp.diff(nodes), values[..., 1:].shape)
            first, last = slopes[..., :1] * ~self.absorbs[0], slopes[..., -1:] * ~self.absorbs[1]
            kinks = jnp.diff(slopes, prepend=first, append=last)
            line = values[..., :1] + first * jnp.broadcast_to(mean * nodes - nodes[0], values.shape)
            return self._alive(expected * (line + jnp.dot(kinks, self.excesses) - values))  # pyright: ignore[reportArgumentType]

        return term


def _extent(
    contract: Inductive, market: Market, spread: Spread, walled: Array
) -> tuple[_Scalar, Float[Array, "2"], _Scalar]:
    """The share of the carry that nodes follow, their ends, and the kink if it is near, in logs."""
    carry, allowed = (
        market.carry(contract.maturity),
        isinstance(contract, ExercisableAnyTime) * _MOST_DRIFT,
    )
    share = ~walled * (1 - jnp.minimum(allowed * spread.deviation / (abs(carry) + 1e-30), 1))
    growth = jnp.maximum(market.forward(contract.maturity) / market.spot, 1e-2)
    path = jnp.stack([0.0, jnp.log(growth) - share * carry])
    marks = jnp.log(contract.landmarks(market.spot) / market.spot)
    marks = jnp.where(abs(marks) < FURTHEST, marks, 0.0)
    held = jnp.concatenate([path, marks, marks - share * carry, (1 - share) * carry[None]])
    low, high = jnp.stack([path.min(), path.max()]) + _SIDES * 2 * spread.deviation
    ends = jnp.stack([held.min(), held.max()]) + _SIDES * spread.reach
    return share, ends, jnp.clip(marks[0] - share * carry, low, high)
