"""A price as a sum of payoff coefficients times likelihood coefficients, and its error."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffprice.engines.base import Status
from diffprice.engines.polynomial.hermite import Gaussian
from diffprice.engines.polynomial.weights import Mixture
from diffprice.numerics.orthogonal import Recurrence, mixture_recurrence

_Options = Float[Array, "*options"]

TWO_ROUNDINGS = np.array([1.0, np.pi / 3])
"""Moments are computed at two scales, whose results differ by rounding alone."""

# A derivative's series settles more slowly than its price's, whose swing counts twice.
_GREEK_SWING = 3


class Series(eqx.Module):
    """An expansion, term by term.

    Attributes:
        payoff: Each option's discounted payoff coefficients, along the last axis.
        likelihood: The expected value of each polynomial.
        degrees: Each polynomial's degree in each period's return.
        weight: The weight, in the quantity's own units; with several dates, one in each row.
    """

    payoff: Float[Array, "*options terms"]
    likelihood: Float[Array, " terms"]
    degrees: Int[Array, "terms dates"]
    weight: Any

    @property
    def prices(self) -> Float[Array, "*options orders"]:
        """The series cut off at each order from 0."""
        degree = np.asarray(self.degrees).sum(axis=1)
        within = degree[:, None] <= np.arange(degree.max() + 1)
        return self.payoff @ (self.likelihood[:, None] * within)


class Basis(NamedTuple):
    """A weight and its polynomials."""

    weight: Mixture
    polynomials: Recurrence
    in_components: Float[Array, "terms components terms"]

    @classmethod
    def of(cls, weight: Mixture, order: int) -> "Basis":
        """Up to a degree."""
        return cls(weight, *mixture_recurrence(weight.share, weight.components(order + 1)))

    def widest(self) -> Gaussian:
        """The Gaussian for the moments. In its polynomials, the mixture's have small terms."""
        a, b = self.weight.components(1)
        place = jnp.argmax(jnp.abs(b[:, 0]))
        return Gaussian(a[place, 0], jnp.abs(b[place, 0]))

    def mixed(self, own: Float[Array, "terms components payoffs"]) -> Float[Array, "terms payoffs"]:
        """Payoff coefficients, from those for each component (proposition 2.3)."""
        matrix = (self.in_components * self.weight.share[None, :, None]).swapaxes(1, 2)
        return matrix.reshape(len(own), -1) @ own.reshape(-1, own.shape[-1])

    def from_hermite(self, gaussian: Gaussian, shift: Any = 0.0) -> Float[Array, "terms terms"]:
        """The matrix from Hermite moments to the expected polynomials of `quantity + shift`."""
        hermite = Recurrence.hermite(len(self.polynomials.a))
        return self.polynomials.in_terms_of(
            hermite.moved(gaussian.mean + shift, gaussian.deviation)
        )


class Estimate(NamedTuple):
    """A series' sum, and three parts of its error."""

    value: _Options
    swing: _Options
    """How far the partial sums stray from it, over the second half of the orders."""
    early_swing: _Options
    """Likewise for the sum of the first half, which says whether they are settling."""
    shape: _Options
    """How much it changes with the weight's shape, which a series of heavy tails never forgets."""
    rounding: _Options
    gaps: Float[Array, "*options trials"]
    """The signed differences behind the swing and the shape's error, with their derivatives."""

    @classmethod
    def of(
        cls,
        terms: Float[Array, " orders *options"],
        shape: Array,
        rounding: Array,
        other_gaps: Float[Array, " gaps *options"],
    ) -> "Estimate":
        """From the terms of each order."""
        sums, half = jnp.cumsum(terms, axis=0), (len(terms) - 1) // 2
        gaps = jnp.concatenate([_GREEK_SWING * (sums[half:-1] - sums[-1:]), other_gaps])
        sums = lax.stop_gradient(sums)
        swing = jnp.abs(sums[half:] - sums[-1:]).max(axis=0)
        early = jnp.abs(sums[half // 2 : half + 1] - sums[half : half + 1]).max(axis=0)
        return cls(
            terms.sum(axis=0),
            swing,
            early,
            *lax.stop_gradient((shape, rounding)),
            jnp.moveaxis(gaps, 0, -1),
        )

    def error(self) -> _Options:
        """The factors were set on sweeps against the Fourier engine."""
        return 2 * self.swing + self.shape + 10 * self.rounding

    def status(self, allowed: _Options) -> Int[Array, "*options"]:
        """OK, or the main reason why not."""
        reasons = {
            Status.OK: self.error() <= allowed,
            Status.PRECISION_LOST: ~(100 * self.rounding < self.error()),
            Status.DIVERGED: self.swing > jnp.maximum(2 * self.early_swing, self.shape),
        }
        codes = list(map(int, reasons))
        return jnp.select(list(reasons.values()), codes, Status.TOLERANCE_NOT_MET.value)
