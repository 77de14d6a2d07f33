"""Options on whether, or how far, the underlying gets somewhere."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffprice.contracts.base import side_of
from diffprice.contracts.induction import Stage, Values, vanilla_payoff
from diffprice.contracts.paths import Decided, Scheduled
from diffprice.contracts.vanilla import European
from diffprice.fields import FLAG, NON_NEGATIVE, POSITIVE, Numbers, array_module, field

# Levels that no path reaches.
_NO_LOWER, _NO_UPPER = 1e-100, 1e100


class Barrier(Decided):
    """A European option that dies on touching `lower` or `upper`, or with `knock_in` is born then.

    It is watched on `dates`, or all the time. Today's spot counts only in the second case.
    """

    nested: ClassVar[dict[str, Any]] = Scheduled.nested | dict.fromkeys(
        ("lower", "upper"), type(None)
    )

    strike: Numbers = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    lower: Any = field(POSITIVE, default=None)
    upper: Any = field(POSITIVE, default=None)
    dates: Any = field(POSITIVE, default=None, ndim=1)
    call: Numbers = field(FLAG, default=True)
    knock_in: Numbers = field(FLAG, default=False)

    def constraints(self) -> dict[str, Any]:
        own: dict[str, Any] = {"a lower or an upper level": not (self.lower is self.upper is None)}
        if self.lower is not None and self.upper is not None:
            lower, upper = array_module(self).broadcast_arrays(self.lower, self.upper)
            own["lower < upper"] = lower < upper
        return own | super().constraints()

    def vanilla(self) -> European:
        """The option without its barriers."""
        return European(self.strike, self.maturity, self.call)

    def levels(self) -> tuple[Any, Any]:
        """Both barriers. One that is missing is out of reach."""
        return (
            _NO_LOWER if self.lower is None else self.lower,
            _NO_UPPER if self.upper is None else self.upper,
        )

    def at_maturity(self, stage: Stage) -> Values:
        return vanilla_payoff(stage, self.strike, self.call)

    def on_date(self, held: Values, stage: Stage, date: Int[Array, ""]) -> Values:
        for level, side in ((self.lower, 1), (self.upper, -1)):
            held = held if level is None else held * stage.beyond(level, side)
        return held

    def value_if_over(self, stage: Stage) -> Array:
        lower, upper = self.levels()
        inside = (stage.spot > lower) & (stage.spot < upper)
        return jnp.where(inside != (self.knock_in > 0.5), super().value_if_over(stage), 0.0)

    def landmarks(self, spot: Float[Array, ""]) -> Float[Array, "3"]:
        return jnp.stack([self.strike, *self.levels()])

    def corridor(self) -> tuple[Any, Any] | None:
        return self.levels() if self.dates is None else None

    def parts(self) -> tuple[Self, Float[Array, "2"]]:
        """The knock-out, and the vanilla, of which a knock-in is the rest."""
        lower, upper = (
            None if level is None else jnp.stack([level, far])
            for level, far in ((self.lower, _NO_LOWER), (self.upper, _NO_UPPER))
        )
        pair = eqx.tree_at(
            lambda option: (option.lower, option.upper), self, (lower, upper), is_leaf=_is_none
        )
        return pair, jnp.where(self.knock_in > 0.5, jnp.array([-1.0, 1.0]), jnp.array([1.0, 0.0]))


def _is_none(x: object) -> bool:
    return x is None


class Lookback(Decided):
    """A call on the highest price, or a put on the lowest. Today's spot is among the prices.

    With a `strike` of `None`, a call pays the last price less the lowest, and a put the highest
    less the last.
    """

    nested: ClassVar[dict[str, Any]] = Scheduled.nested | {"strike": type(None)}

    strike: Any = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    dates: Any = field(POSITIVE, default=None, ndim=1)
    call: Numbers = field(FLAG, default=True)

    def side(self) -> Array:
        """1 if the highest price counts, and -1 if the lowest does."""
        return side_of(self.call) * (-1 if self.strike is None else 1)

    def landmark(self, spot: Float[Array, ""]) -> Array:
        """The level beyond which a new extreme adds to the payoff."""
        if self.strike is None:
            return spot
        return self.side() * jnp.maximum(self.side() * self.strike, self.side() * spot)

    def landmarks(self, spot: Float[Array, ""]) -> Float[Array, "1"]:
        return jnp.reshape(self.landmark(spot), 1)

    def settled(self, spot: Array, forward: Array) -> Array:
        """The expected payoff if no price ever passes the landmark."""
        other = forward if self.strike is None else self.strike
        return self.side() * (self.landmark(spot) - other)

    def is_inductive(self, scale_free: bool) -> bool:
        return scale_free and self.dates is not None

    def at_maturity(self, stage: Stage) -> Values:
        return jnp.zeros_like(stage.spots)

    def on_date(self, held: Values, stage: Stage, date: Int[Array, ""]) -> Values:
        """A new extreme is banked, and what is left is this option at the money, scaled."""
        level, side = self.landmark(stage.spot), self.side()
        banked = stage.final_discount * side * (stage.spots - level)
        renewed = banked + stage.spots / level * stage.at(held, level)
        return held + (renewed - held) * stage.beyond(level, side)

    def today(self, values: Values, stage: Stage) -> Values:
        return values + stage.final_discount * self.settled(stage.spot, stage.final_forward)

    def value_if_over(self, stage: Stage) -> Array:
        return self.settled(stage.spot, stage.spot)
