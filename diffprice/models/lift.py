"""A Markovian lift of the fractional kernel (Abi Jaber and El Euch, 2019), and its time step.

    t**(a - 1) / Gamma(a) = sin(pi a) / pi  integral over x > 0 of  exp(-x t) x**-a dx

The trapezoidal rule in `log x` makes that a sum of exponentials. Each has a factor `Y` with
`dY = -x Y dt + kappa (theta - v) dt + sigma sqrt(v) dZ`, and `v` is `v0` plus their weighted sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffprice.models.capabilities.schemes import LEAST_OWN, TINY, qe_log_moment, qe_shock
from diffprice.models.capabilities.stepping import Factors, Move, Paths, Scalar
from diffprice.numerics.decay import decay_share, mean_decay_share

_Each = Float[Array, " factors"]

# The rule's error is about exp(-pi**2 / spacing). Its rates span times from minutes to decades.
_SPACING = 1.5
_RATES = 0.05 * np.exp(_SPACING * np.arange(10))
FACTORS = len(_RATES) + 2


class Lift(NamedTuple):
    """The kernel is the sum of `weights exp(-rates t)`."""

    weights: _Each
    rates: _Each

    @classmethod
    def of(cls, hurst: Scalar) -> "Lift":
        """A factor at each end stands for the rule's tail. At 0.5, only the first has a weight."""
        a, b, h = 0.5 + hurst, 0.5 - hurst, _SPACING
        density = h * b * jnp.sinc(b)

        def tail(power: Array) -> Array:
            return 1 / jnp.expm1(h * power)

        # The slow one keeps its tail's weight and mean rate. The fast one keeps its integral.
        slow = jnp.sinc(b) * _RATES[0] ** b * jnp.exp(-h * b) / decay_share(h * b)
        slow_rate = _RATES[0] * h * b * jnp.exp(h * b) * decay_share(h * b) * tail(1 + b)
        fast_rate = _RATES[-1] * tail(a) / tail(1 + a)
        fast = density * _RATES[-1] ** -a * tail(a) * fast_rate
        return cls(
            jnp.hstack([slow, density * _RATES**b, fast]),
            jnp.hstack([slow_rate, _RATES, fast_rate]),
        )

    def step(self, dt: Scalar) -> "Step":
        """The coefficients for a step of this length."""
        x = self.rates * dt
        share = decay_share(x)
        own = dt * self.weights @ mean_decay_share(x)
        return Step(dt, jnp.exp(-x), share, dt * self.weights * share, own)


class Step(NamedTuple):
    """A step whose increment, `kappa (theta dt - U) + sigma Z`, comes evenly over its length.

    `U` is the integrated variance, and `Z` the integral of `sqrt(v) dZ`.
    """

    dt: Scalar
    decay: _Each
    share: _Each
    """Of the increment, that each factor still has at the end."""
    loadings: _Each
    """Of `U` on the factors at the start."""
    own: Scalar
    """Of `U` on the increment."""

    def taken(
        self, y: Factors, z: Paths, v0: Array, kappa: Array, theta: Array, sigma: Array, rho: Array
    ) -> tuple[Factors, Move]:
        """`Z` is Andersen's quadratic-exponential variable, with his martingale correction.

        Its spread gives `Z` the right third cumulant, or more if the next `U` could be negative.
        """
        dt, decay, share, loadings, own = self
        implicit = 1 / (1 + kappa * own)
        level = v0 * dt + own * kappa * theta * dt
        mean = jnp.maximum(implicit * (level + loadings @ y), 0.0) + TINY
        drift, noise = kappa * (theta * dt - mean), jnp.sqrt(mean)

        onward = loadings @ share
        following = jnp.maximum(level + (loadings * decay) @ y + onward * drift, 0.1 * mean)
        spread = implicit * sigma * noise * jnp.maximum(2 * own / mean, onward / following)
        shock = qe_shock(spread, z)
        increment = implicit * sigma * noise * shock

        tied = 1 - LEAST_OWN
        integral = mean + own * increment
        power = rho * noise * (1 - 0.5 * rho * tied * own * implicit * sigma)
        variance = (1 - rho**2 * tied) * integral
        fair = power * shock - qe_log_moment(spread, power) - 0.5 * variance
        after = decay[:, None] * y + share[:, None] * (drift + increment)[None]
        return after, Move(fair, variance, integral, jnp.ones_like(variance))
