"""A characteristic function for any diffusion with one factor.

`E[exp(z X)]`, as a function of the time left and today's factor, solves a linear equation in that
one variable. Projected on polynomials, it is a small matrix exponential for each `z`. The
polynomials span only the range that matters for that `z` and time, so few are needed.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from diffprice.models.base import Exponent, NumericalModel, Time
from diffprice.models.capabilities.polynomial import PolynomialModel
from diffprice.numerics.spectral import Operator, evolved_one, lobatto, reading_at

_Each = Float[Array, " points"]


class _Resolution(NamedTuple):
    polynomials: int
    action: float
    """Paths that leave the polynomials' range count for less than `exp(-action)`."""
    degree: int
    """Of the polynomial that stands for the exponential in time."""
    easing: float = 0.0
    """Taken from `action` at high frequencies, which weigh little in a price and vary quickly."""


_USUAL, _FINER = _Resolution(32, 11.0, 90), _Resolution(44, 13.0, 120)
_COARSE, _COARSE_REFERENCE = _Resolution(20, 8.5, 70, 3.8), _Resolution(28, 10.5, 90, 4.0)
_MOST_PECLET = 100.0
# Where the range's ends are sought, in units of the factor's size.
_DISTANCES = np.append(0.0, np.geomspace(1e-4, 1e3, 63))


class ProjectedModel(NumericalModel, PolynomialModel):
    """Capability: one factor and no jumps. A subclass adds the factor's range."""

    noise_floor: ClassVar[float] = 1e-9

    @abc.abstractmethod
    def factor_range(self) -> tuple[Any, Any]:
        """The least and the most that the factor can be."""

    def characteristic_exponent(self, u: Exponent, maturity: Time) -> Exponent:
        return self._exponent(u, maturity, _USUAL)

    def reference_exponent(self, u: Exponent, maturity: Time) -> Exponent:
        return self._exponent(u, maturity, _FINER)

    def _exponent(self, u: Exponent, maturity: Time, resolution: _Resolution) -> Exponent:
        count, action, degree, easing = resolution
        z, time = (x.ravel() for x in jnp.broadcast_arrays(1j * u, maturity))
        (today,) = self.factors()
        decay = lax.stop_gradient(z.imag**2 * time * self._coefficients(today)[3])
        low, high = self._window(z, time, action - easing * decay / (1 + decay))

        # Points thin out away from the lower end, as `low + scale (exp(stretch (1 + s)) - 1)`.
        scale = lax.stop_gradient(self._scale(low, high))
        stretch = 0.5 * jnp.log1p((high - low) / scale)
        rise = scale[:, None] * jnp.expm1(stretch[:, None] * (1 + lobatto(count).points[None]))
        pace = 1 / (stretch[:, None] * (scale[:, None] + rise))
        drift, noise, shared, variance = self._coefficients(low[:, None] + rise)

        z, time, diffusion = z[:, None], time[:, None], 0.5 * noise * pace**2
        operator = Operator(
            diffusion=time * diffusion + 0j,
            drift=time * ((drift + z * shared) * pace - stretch[:, None] * diffusion),
            growth=time * 0.5 * variance * z * (z - 1),
            reading=reading_at(jnp.log1p((today - low) / scale) / stretch - 1, count) + 0j,
        )
        shape = jnp.broadcast_shapes(u.shape, jnp.shape(maturity))
        return jnp.log(evolved_one(degree, operator).reshape(shape) + 1e-150)

    def _coefficients(self, y: Array) -> list[Array]:
        """The factor's drift and variance, then the log price's covariance and variance."""
        variance, drift, noise, shared = self.coefficients(None, y, None)
        return jnp.broadcast_arrays(drift, noise, shared, variance, y)[:4]

    def _scale(self, low: _Each, high: _Each) -> _Each:
        """How far above `low` the noise begins to grow in proportion to the factor."""
        (today,), width = self.factors(), high - low
        first, middle, last = self._coefficients(jnp.stack([low, low + 0.5 * width, high]))[1]
        curvature = jnp.maximum(2 * (first - 2 * middle + last), 1e-3 * jnp.abs(middle) + 1e-100)
        share = (jnp.abs(last - first - curvature) + 2e-100) / curvature
        return (
            0.3 * share * width
            + 0.1 * (today - low)
            + 1e-3 * jnp.minimum(width, self._size(jnp.ones(())))
        )

    def _size(self, time: _Each) -> _Each:
        """Of the factor, or of its early moves if it starts near 0."""
        (today,) = self.factors()
        drift, noise, *_ = self._coefficients(today)
        return (
            jnp.abs(today) + 0.01 * (jnp.abs(drift) * time + jnp.sqrt(jnp.abs(noise) * time)) + 1e-6
        )

    def _window(
        self, z: Complex[Array, " points"], time: _Each, action: _Each
    ) -> tuple[_Each, _Each]:
        """How far the factor goes down and up, on paths whose payoff has not died out.

        By Chernoff's bound, getting somewhere in time costs the integral of `q`, less `action`,
        where `noise q**2 / 2 + drift q` is the rate of dying out plus `action / time`.
        """
        model, z, time, action = lax.stop_gradient((self, z[None], time[None], action[None]))
        (today,), distance = model.factors(), _DISTANCES[:, None] * model._size(time)

        def reach(side: int) -> _Each:
            y = jnp.clip(today + side * distance, *model.factor_range())
            drift, noise, shared, variance = model._coefficients(y)
            noise = jnp.maximum(noise, 1e-30)
            own = jnp.maximum(variance - shared**2 / noise, 0)
            dying = 0.5 * (z.imag**2 * own + variance * z.real * (1 - z.real))
            rate = jnp.maximum(dying, 0) + action / (time + 1e-30)
            onward = side * (drift + z.real * shared)
            root = jnp.sqrt(onward**2 + 2 * noise * rate)
            q = jnp.where(onward > 0, 2 * rate / (root + onward), (root - onward) / noise)
            costs = jnp.minimum(q[1:], q[:-1]) * jnp.abs(jnp.diff(y, axis=0)) + 1e-300
            budget = 2 * action - np.tri(len(costs), k=-1) @ costs
            covered = jnp.sum(jnp.clip(budget / costs, 0, 1) * jnp.diff(distance, axis=0), axis=0)
            return today + side * (covered + 0.1 * distance[1])

        ends = jnp.stack([reach(-1), reach(1)])
        # Without noise, nothing turns a drift back at an end, so go on to where the drift stops.
        (drift, noise, *_), (pull, *_) = model._coefficients(ends), model._coefficients(today)
        carried = np.array([[-1], [1]]) * drift * (ends[1:] - ends[:1]) > _MOST_PECLET * noise
        carried &= ends == jnp.clip(ends, *model.factor_range())
        ends = jnp.where(carried, today + (ends - today) * pull / (pull - drift), ends)

        # An end at the factor's own bound moves with the parameters.
        least, most = self.factor_range()
        return jnp.maximum(ends[0], least), jnp.minimum(ends[1], most)


class CoarselyProjected(NumericalModel):
    """With fewer polynomials. A subclass says which moments they hold."""

    noise_floor: ClassVar[float] = 1e-8

    model: Any

    def characteristic_exponent(self, u: Exponent, maturity: Time) -> Exponent:
        return self.model._exponent(u, maturity, _COARSE)

    def reference_exponent(self, u: Exponent, maturity: Time) -> Exponent:
        return self.model._exponent(u, maturity, _COARSE_REFERENCE)
