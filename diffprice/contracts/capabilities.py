"""Capabilities that let an engine take a shortcut past a contract's state machine."""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffprice.contracts.base import Contract
from diffprice.contracts.date import Date
from diffprice.contracts.machine import State, StateMachine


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


class TerminalPayoff(StateMachine):
    """Capability: pays a piecewise polynomial function of the underlying at maturity."""

    @abc.abstractmethod
    def payoff(self, underlying: Float[Array, "..."]) -> Float[Array, "..."]:
        """What is paid. At a jump or a kink, it and its slope are the mean of both sides."""

    @abc.abstractmethod
    def legs(self) -> Legs:
        """The payoff in pieces that have a Fourier transform."""

    def at_maturity(self, date: Date, state: State) -> None:
        date.pay(self.payoff(date.price))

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


class PathFunction(StateMachine):
    """Capability: pays, at maturity, a function of the underlying on some dates."""

    @abc.abstractmethod
    def path_payoff(self, path: Float[Array, " dates"]) -> Float[Array, ""]:
        """What one option pays on one path."""

    def is_path_function(self) -> bool:
        """Whether `path_payoff` is all that these terms pay."""
        return True

    def scales(self, forwards: Float[Array, " dates"]) -> tuple[Array, Array]:
        """`m` and `d` such that the payoff is `m g(path / d)`, for a `g` free of the terms."""
        return jnp.ones(()), jnp.ones(())
