"""A shortcut for a `Lookback` on dates, which needs no axis for the extreme.

If returns are scale invariant, a new extreme can be paid for at once. What is left is then the same
option at the money, scaled.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffprice.contracts.lookback import Lookback
from diffprice.engines.backward.induction import Induction
from diffprice.engines.backward.stage import Stage, Values


class Renewal(Induction):
    """Its values are those of passing today's level."""

    contract: Lookback

    def at_maturity(self, stage: Stage) -> Values:
        return jnp.zeros_like(stage.spots)[None]

    def on_date(self, held: Values, stage: Stage, date: Int[Array, ""]) -> Values:
        level, side, spots = self.landmarks(stage.market.spot)[0], self.contract.side(), stage.spots
        banked = stage.market.discount(self.contract.maturity) * side * (spots - level)
        renewed = banked[None] + (spots / level)[None] * stage.at(held, level)
        beyond = stage.below(side * jnp.log(spots / level), stage.widths())
        # Today's spot is in the level already.
        return held + (renewed - held) * (beyond * (stage.time > 0))[None]

    def today(self, values: Values, stage: Stage) -> Values:
        market, option = stage.market, self.contract
        settled = option.settled(option.level_today(market.spot), market.forward(option.maturity))
        return values + market.discount(option.maturity) * settled

    def landmarks(self, spot: Float[Array, ""]) -> Float[Array, "1"]:
        return jnp.reshape(self.contract.level_today(spot), 1)
