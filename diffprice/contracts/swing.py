"""The right to take more, or less, of a commodity on some of a set of dates."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from diffprice.contracts.induction import Stage, Values
from diffprice.contracts.paths import Decided, Evenly
from diffprice.fields import FLAG, NON_NEGATIVE, POSITIVE, Numbers, check_count, field


class Swing(Decided):
    """On each date the holder may use one right, or none (Fusai and Roncoroni 2008, chapter 20).

    Args:
        strike: The price of a unit.
        maturity: When the penalty is paid.
        dates: A count, or times. A time of 0 is a choice today.
        ups: How many rights to buy `load` units. Each pays `load (S - strike)`, of either sign.
        downs: Likewise to sell.
        load: The units that one right is for.
        penalty: For each unit by which the net volume, bought or sold, exceeds `threshold`.
        threshold: In units.
        last_is_free: Whether a right used on the last date is left out of the net volume.
    """

    strike: Numbers = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    dates: Any = field(NON_NEGATIVE, ndim=1)
    ups: int = eqx.field(default=1, static=True)
    downs: int = eqx.field(default=0, static=True)
    load: Numbers = field(POSITIVE, default=1.0)
    penalty: Numbers = field(NON_NEGATIVE, default=0.0)
    threshold: Numbers = field(NON_NEGATIVE, default=0.0)
    last_is_free: Numbers = field(FLAG, default=False, kw_only=True)

    def check(self) -> None:
        check_count(self.ups, "Swing.ups", 0, 400)
        check_count(self.downs, "Swing.downs", 0, 400)
        super().check()

    def constraints(self) -> dict[str, Any]:
        return {"dates": self.dates is not None} | super().constraints()

    def aged(self, time: ArrayLike) -> Self:
        older = super().aged(time)
        if isinstance(self.dates, Evenly):
            return older
        return eqx.tree_at(lambda x: x.dates, older, jnp.where(self.times() > 0, older.dates, 0.0))

    def size(self, spot: Float[Array, "..."]) -> Float[Array, "..."]:
        return spot * self.load * max(self.ups + self.downs, 1)

    def at_maturity(self, stage: Stage) -> Values:
        return -stage.discount * self._fines() * jnp.ones_like(stage.spots)[None, None]

    def on_date(self, held: Values, stage: Stage, date: Int[Array, ""]) -> Values:
        free = (self.last_is_free > 0.5) & (date == len(self.times()) - 1)
        waived = jnp.where(free, stage.final_discount, 0.0) * self._fines()
        gain = stage.discount * self.load * (stage.spots - self.strike)[None, None]
        best = held
        for axis, sign, rights in ((0, 1, self.ups), (1, -1, self.downs)):
            if rights:
                used = jnp.roll(held + waived, -1, axis) - waived + sign * gain
                left = np.expand_dims(np.arange(rights + 1) < rights, (1 - axis, 2, 3))
                best = jnp.where(left, stage.larger(best, used), best)
        return best

    def today(self, values: Values, stage: Stage) -> Values:
        return values[0, 0]

    def value_if_over(self, stage: Stage) -> Array:
        def decide(date: Array, held: Values) -> Values:
            return self.on_date(held, stage, len(self.times()) - 1 - date)

        return lax.fori_loop(0, len(self.times()), decide, self.at_maturity(stage))[0, 0, 0, 0]

    def _fines(self) -> Float[Array, "ups downs 1 1"]:
        """By the rights of each kind that have been used."""
        net = abs(np.arange(self.ups + 1)[:, None] - np.arange(self.downs + 1))[..., None, None]
        return self.penalty * jnp.maximum(self.load * net - self.threshold, 0.0)
