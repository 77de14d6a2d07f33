"""Capability: a contract whose value follows backwards in time, from the underlying alone."""

import abc
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffprice.contracts.base import Contract, side_of
from diffprice.numerics.nodes import blurred_step, read_at

Values = Float[Array, "*states factors nodes"]
"""In today's money. A contract adds the leading axes, if it has states of its own."""

_Scalar = Float[Array, ""]


class Stage(NamedTuple):
    """An engine's nodes at one time, and what a contract may do with values on them.

    Kinks and jumps are blurred over a cell or so. The error then falls evenly as cells shrink, and
    derivatives of every order see a kink move.
    """

    spots: Float[Array, "1 nodes"]
    time: _Scalar
    discount: _Scalar
    spot: _Scalar
    """Today's."""
    final_forward: _Scalar
    final_discount: _Scalar
    blur: float
    """In cells. At 0, steps are sharp."""

    def where_positive(self, y: Values) -> Values:
        """1 where `y` is positive, and 0 where it is negative."""
        if not self.blur:
            return 0.5 * (1 + jnp.sign(y))
        # The floor keeps a `y` that is nothing but rounding from having a sharp root.
        return blurred_step(y / (self.blur * jnp.sqrt(jnp.gradient(y, axis=-1) ** 2 + 1e-18)))  # pyright: ignore[reportOperatorIssue]

    def beyond(self, level: Any, side: Any) -> Values:
        """1 above a level if `side` is 1, and below it if `side` is -1."""
        return self.where_positive(side * (jnp.log(self.spots) - jnp.log(level)))

    def larger(self, first: Values, second: Values) -> Values:
        """The larger of two amounts."""
        first, second = jnp.broadcast_arrays(first, second)
        return first + (second - first) * self.where_positive((second - first) / self.spot)

    def at(self, values: Values, level: _Scalar) -> Values:
        """The values at one level, with a last axis of length 1."""
        inside = jnp.clip(level, self.spots[0, 0], self.spots[0, -1])
        return read_at(self.spots[0], values, inside[None])


class Inductive(Contract):
    """Every engine that steps backwards prices it from these methods, one option at a time."""

    def is_inductive(self, scale_free: bool) -> bool:
        """Whether these terms allow it, given whether returns ignore the underlying's level."""
        return True

    @abc.abstractmethod
    def at_maturity(self, stage: Stage) -> Values:
        """What is paid, before anything that happens on a date at maturity."""

    def decision_times(self) -> Float[Array, " dates"]:
        """When `on_date` applies."""
        return jnp.zeros(0)

    def on_date(self, held: Values, stage: Stage, date: Int[Array, ""]) -> Values:
        """The value just before a date, from the value just after it."""
        return held

    def today(self, values: Values, stage: Stage) -> Float[Array, "factors nodes"]:
        """The contract's own value, from all that was carried."""
        return values

    def value_if_over(self, stage: Stage) -> _Scalar:
        """The value with no time left, on a sharp stage whose nodes are all at the spot."""
        return self.at_maturity(stage)[0, 0]

    def landmarks(self, spot: _Scalar) -> Float[Array, " levels"]:
        """The levels that a grid must hold. The first is where the payoff has its kink."""
        return jnp.reshape(self.strike, 1)  # pyright: ignore[reportAttributeAccessIssue]

    def homogeneity(self) -> int | None:
        """If scaling the spot and the strike by `c` scales the payoff by `c**n`, that `n`."""
        return None

    def corridor(self) -> tuple[Any, Any] | None:
        """The levels on touching which, at any time, it dies."""
        return None

    def parts(self) -> tuple[Self, Float[Array, " parts"]] | None:
        """If it is priced as a weighted sum: a vector of contracts, and their weights."""
        return None


def vanilla_payoff(stage: Stage, strike: _Scalar, call: _Scalar) -> Values:
    """A call's or a put's."""
    side = side_of(call)
    return stage.discount * side * (stage.spots - strike) * stage.beyond(strike, side)
