"""What every contract has, and the capabilities that engines ask of one."""

import abc
import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from diffprice.fields import Checked, broadcast_shape
from diffprice.guards import is_built_in, warn_of_units

_LONGEST_USUAL = 100


class Contract(Checked):
    """A claim with a `maturity`. Its fields broadcast, so one object is a whole book."""

    if TYPE_CHECKING:

        @property
        def maturity(self) -> Array: ...

    def check(self) -> None:
        broadcast_shape(self.field_shapes())
        super().check()
        warn_of_units(self, "maturity", _LONGEST_USUAL, "Times are in years")

    def aged(self, time: ArrayLike) -> Self:
        """The same contract after `time` years have passed."""
        return eqx.tree_at(lambda contract: contract.maturity, self, self.maturity - time)

    def size(self, spot: Float[Array, "..."]) -> Float[Array, "..."]:
        """The amount that an engine's tolerance is relative to."""
        return spot

    def never_negative(self) -> bool:
        """Whether it is known to be worth at least 0. One that a user wrote can be a liability."""
        return is_built_in(type(self))


class Legs(NamedTuple):
    """A sum of terms `weight S**tilt |S - strike|**power`, each paid on one side of its strike.

    `power` is 0 or 1. `everywhere` adds `S**tilt` with no strike.
    """

    strike: Float[Array, "*options strikes"]
    above: Bool[Array, "*options strikes"]
    weight: Float[Array, "*options strikes tilts"]
    tilts: tuple[int, ...]
    power: int
    everywhere: Float[Array, "*options tilts"] | None = None


class TerminalPayoff(Contract):
    """Capability: pays a piecewise polynomial function of the underlying at maturity."""

    @abc.abstractmethod
    def payoff(self, underlying: Float[Array, "..."]) -> Float[Array, "..."]:
        """What is paid. At a jump or a kink, it and its slope are the mean of both sides."""

    @abc.abstractmethod
    def legs(self) -> Legs:
        """The payoff in pieces that have a Fourier transform."""

    def bounds(self, forward: Float[Array, "..."]) -> tuple[Any, Any]:
        """The least and the most that the expected payoff can be."""
        return 0.0, math.inf

    def starts_at(self) -> Float[Array, "..."] | None:
        """If the payoff is `S(t) payoff(S(maturity) / S(t))`, that time `t`."""
        return None


class VariancePayoff(Contract):
    """Capability: pays a piecewise linear function of the realised variance at maturity."""

    @abc.abstractmethod
    def payoff(self, variance: Float[Array, "..."]) -> Float[Array, "..."]:
        """What is paid."""

    @abc.abstractmethod
    def legs(self) -> Legs:
        """The payoff in pieces."""

    @abc.abstractmethod
    def typical_variance(self) -> Float[Array, "..."]:
        """What an engine's tolerance is relative to, in place of the spot."""


class Monitored(Contract):
    """Depends on the underlying before maturity."""

    @abc.abstractmethod
    def date_count(self) -> int | None:
        """How many dates there are, or `None` if it is watched all the time."""

    @abc.abstractmethod
    def times(self) -> Float[Array, "*options dates"]:
        """The dates, in years."""


class PathFunction(Monitored):
    """Capability: pays, at maturity, a function of the underlying on some dates."""

    @abc.abstractmethod
    def path_payoff(self, path: Float[Array, " dates"]) -> Float[Array, ""]:
        """What one option pays on one path."""

    def scales(self, forwards: Float[Array, " dates"]) -> tuple[Array, Array]:
        """`m` and `d` such that the payoff is `m g(path / d)`, for a `g` free of the terms."""
        return jnp.ones(()), jnp.ones(())


def side_of(call: Array) -> Array:
    """1 for a call, and -1 for a put."""
    return jnp.where(call > 0.5, 1.0, -1.0)
