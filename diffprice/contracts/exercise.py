"""Calls and puts that can be exercised early."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffprice.contracts.base import side_of
from diffprice.contracts.induction import Inductive, Stage, Values, vanilla_payoff
from diffprice.contracts.paths import Decided
from diffprice.fields import FLAG, NON_NEGATIVE, POSITIVE, Numbers, field


class Exercisable(Inductive):
    """Its holder may take the exercise value in place of holding on."""

    strike: Numbers = field(POSITIVE)
    maturity: Numbers = field(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]

    def exercise_value(self, underlying: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """For one option. It is negative out of the money."""
        return side_of(self.call) * (underlying - self.strike)  # pyright: ignore[reportAttributeAccessIssue]

    def homogeneity(self) -> int:
        return 1

    def at_maturity(self, stage: Stage) -> Values:
        return vanilla_payoff(stage, self.strike, self.call)  # pyright: ignore[reportAttributeAccessIssue]


class ExercisableAnyTime(Exercisable):
    """Capability: its value never falls below the exercise value."""


class American(ExercisableAnyTime):
    """`American(strike, maturity, call=True)` can be exercised at any time."""

    call: Numbers = field(FLAG, default=True)


class Bermudan(Decided, Exercisable):
    """`Bermudan(strike, maturity, dates, call=True)`: on any of `dates`, and at maturity."""

    dates: Any = field(POSITIVE, ndim=1)
    call: Numbers = field(FLAG, default=True)

    def constraints(self) -> dict[str, Any]:
        return {"dates": self.dates is not None} | super().constraints()

    def on_date(self, held: Values, stage: Stage, date: Int[Array, ""]) -> Values:
        better = stage.larger(held, stage.discount * self.exercise_value(stage.spots))
        # At maturity the choice has been made, and blurring it twice would bias it.
        return jnp.where(stage.time < self.maturity * (1 - 1e-12), better, held)
