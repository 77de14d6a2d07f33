"""What the engines that step backwards share: two resolutions, and the error that they show."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.contracts.base import Contract
from diffprice.contracts.exercise import ExercisableAnyTime
from diffprice.contracts.induction import Inductive, Stage
from diffprice.engines.base import Engine, Result, clipped
from diffprice.engines.batching import Rows
from diffprice.fields import Numbers
from diffprice.market import Market
from diffprice.models.base import Model

PROBES = np.array([0.0, -0.3, 0.3])
"""Where values are read, in deviations from the spot. Errors can cancel at one, but not at all."""

LEAST_DEVIATION = 1e-3
"""On a narrower grid, rounding would swamp gamma."""

Probed = Float[Array, "probes *strikes"]


class Estimate(NamedTuple):
    """A value, its error, and the value on one grid with no extrapolation."""

    value: Array
    error: Array
    plain: Array

    @classmethod
    def extrapolated(cls, coarse: Probed, fine: Probed, order: int) -> "Estimate":
        """Richardson's, from a grid and one twice as fine. The error is the gap between them."""
        gap = fine - coarse
        return cls(
            fine[0] + gap[0] / (2**order - 1), jnp.abs(lax.stop_gradient(gap)).max(0), fine[0]
        )


class BackwardEngine(Engine[Any, Any]):
    """Prices options in turn, each on grids of its own.

    A grid is laid around today's spot but does not move with it, so delta and gamma are those of a
    polynomial through the nearest values.
    """

    side_by_side: ClassVar[int | None] = 1

    tolerance: eqx.AbstractVar[Numbers]

    @abc.abstractmethod
    def estimate(self, contract: Any, model: Any, market: Market) -> Estimate:
        """For one option, or one of its parts."""

    def shares_work(self, contract: Contract) -> bool:
        return False

    def evaluate(self, contract: Any, model: Model, market: Market, prepared: None) -> Result:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def one(contract: Contract) -> Estimate:
            return self.estimate(contract, model, market)

        def if_needed(part: Contract, weight: Array) -> Estimate:
            return lax.cond(weight != 0, one, lambda _: Estimate(*jnp.zeros(3)), part)

        if isinstance(contract, Inductive) and (split := contract.parts()) is not None:
            each = Rows.of(split[0]).map(if_needed, split[1], side_by_side=1)
            value, error, plain = each.value @ split[1], each.error.sum(), each.plain @ split[1]
        else:
            value, error, plain = one(contract)
        return self.judged(contract, market, Estimate(value, error, plain))

    def judged(self, contract: Any, market: Market, estimate: Estimate) -> Result:
        """One option's result, from what the grids gave."""
        value, error, plain = estimate
        if isinstance(contract, Inductive):
            value, error = _settled(contract, market, value, plain), error * (contract.maturity > 0)
        size = contract.size(market.spot)
        if contract.never_negative():
            # The grid is wrong by at least as much as it falls below 0.
            value, error = clipped(value, 0.0), jnp.maximum(error, -lax.stop_gradient(value))
        return Result.judged(value, error + 1e-13 * size, self.tolerance * size)


def stage_at(contract: Contract, market: Market, spots: Array, time: Array, blur: float) -> Stage:
    """For a contract's methods."""
    final = market.forward(contract.maturity), market.discount(contract.maturity)
    return Stage(spots[None], time, market.discount(time), market.spot, *final, blur)


def _settled(contract: Inductive, market: Market, value: Array, plain: Array) -> Array:
    """The value, unless the option is exercised today or has no time left."""
    sharp = stage_at(contract, market, jnp.full(4, market.spot), jnp.zeros(()), 0.0)
    now = contract.value_if_over(sharp)
    over = contract.maturity == 0
    if isinstance(contract, ExercisableAnyTime):
        # Extrapolation must not lift a price off the exercise value: its gamma would be noise.
        over |= (now > 0) & (jnp.minimum(value, plain) <= now + 1e-11 * market.spot)
    return jnp.where(over, now, value)
