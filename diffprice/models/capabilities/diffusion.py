"""Capabilities: the coefficients of a pricing equation, for an asset or for the short rate."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffprice.models.base import Model

_Scalar = Float[Array, ""]


class Coefficients(NamedTuple):
    """Per year: the return's variance, the factor's drift and variance, and their covariance."""

    variance: Any
    factor_drift: Any = 0.0
    factor_variance: Any = 0.0
    covariance: Any = 0.0


class Factor(NamedTuple):
    """Today's value, and the ends that it cannot cross."""

    today: Any
    low: Any = -jnp.inf
    high: Any = jnp.inf


class PriceJumps(NamedTuple):
    """Poisson jumps that multiply the price by `Y`."""

    rate: _Scalar
    mean: _Scalar
    """`E[Y]`."""
    log_square: _Scalar
    """`E[log(Y)**2]`."""
    excess: Callable[[Array], Array]
    """`E[max(Y - level, 0)]`."""


class DiffusionModel(Model):
    """Capability: a diffusion with at most one factor, and perhaps independent jumps."""

    @abc.abstractmethod
    def coefficients(self, spot: Array, factor: Array, time: _Scalar) -> Coefficients:
        """At levels and factors of one rank. The factor's own must ignore the level."""

    def has_coefficients(self) -> bool:
        """Whether these methods describe the whole model."""
        return True

    def factor(self) -> Factor | None:
        """The one factor, if there is any."""
        return None

    def price_jumps(self) -> PriceJumps | None:
        """The jumps, if there are any."""
        return None


class ElasticModel(Model):
    """Capability: the diffusion term is a power of the underlying."""

    @abc.abstractmethod
    def power_law(self) -> tuple[Array, Array]:
        """Its factor and its exponent."""


class ShortRateModel(Model):
    """Capability: a short rate that stays above 0, starting from the market's rate."""

    @abc.abstractmethod
    def rate_coefficients(self, rate: Array) -> tuple[Array, Array]:
        """Its drift and its variance, per year."""

    @abc.abstractmethod
    def bond_exponent(self, term: Float[Array, " bonds"]) -> tuple[Array, Array]:
        """`a` and `b` such that 1 paid after `term` is worth `exp(a + b rate)`."""

    @abc.abstractmethod
    def rate_tails(
        self, level: _Scalar, today: _Scalar, time: _Scalar, loading: Float[Array, " bonds"]
    ) -> tuple[Array, Array]:
        """The chances of being below and above a level then, with bonds as the numeraire.

        `loading` is each bond's `b` at that time.
        """
