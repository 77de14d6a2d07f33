"""A shortcut for a `VarianceSwap` on dates, which needs no axis for the last date's price.

With `x` the log price on a date, `y` that on the next, and `V` the squares that are still to come:

    V(x) = E[y**2 + V(y)] - 2 x E[y] + x**2

So two functions of the price are carried back over each period, whatever the model.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffprice.contracts.variance import VarianceSwap
from diffprice.engines.backward.induction import Induction
from diffprice.engines.backward.stage import Stage, Values


class SquaredReturns(Induction):
    """Its values are those two expectations, with no discounting."""

    contract: VarianceSwap

    def at_maturity(self, stage: Stage) -> Values:
        return jnp.zeros((2, 1, len(stage.spots)))

    def on_date(self, held: Values, stage: Stage, date: Int[Array, ""]) -> Values:
        x = jnp.broadcast_to(_level(stage.spots, stage), held.shape[1:])
        to_come = jnp.where(date + 1 < len(self.contract.times()), _squares(held, x), 0.0)
        return jnp.stack([x * x + to_come, x])

    def today(self, values: Values, stage: Stage) -> Values:
        swap, market = self.contract, stage.market
        start, fixed = swap.initial_state(market.spot)
        squares = fixed + _squares(values, _level(start, stage))
        return market.discount(swap.maturity) * swap.paid_for(squares)

    def landmarks(self, spot: Float[Array, ""]) -> Float[Array, "1"]:
        return jnp.reshape(spot, 1)


def _level(price: Array, stage: Stage) -> Array:
    """Near 0 where the price is likely to be, so that little cancels."""
    return jnp.log(price / lax.stop_gradient(stage.market.spot))


def _squares(values: Values, start: Array) -> Values:
    return values[0] - 2 * start * values[1] + start * start
