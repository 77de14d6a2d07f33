"""One step under a leverage function, by Platen's explicit scheme of weak order two.

With `R` the martingale part of the return before leverage, and `[R]` its quadratic variation, the
log price moves by

    L R - L**2 [R] / 2 + L L' (R**2 - [R]) / 2

`L` is read at the start and a deviation to each side, which gives its mean over the step and its
slope (Kloeden and Platen 1992, section 15.1). The first two terms are normal given the factors. The
last is Milstein's, and is the skew that Euler's scheme misses. Terms of higher order keep the price
a martingale: exactly under a local volatility, and otherwise to second order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffprice.engines.montecarlo.returns import LEAST_VARIANCE, Period
from diffprice.numerics.fusion import stored
from diffprice.numerics.logarithm import log

_Row = Float[Array, "assets paths"]

# A step's deviation is at most this. Near 0, a constant elasticity would overflow.
_MOST_DEVIATION = 2.0
# The multiple of a squared normal stays below this, so that the price has a variance.
_MOST_BEND = 0.2


class Skew(NamedTuple):
    """Milstein's term, as a function of the step's own normal."""

    before: Period
    """The step's law before leverage."""
    level: _Row
    slope: _Row
    """`L L' / 2`."""
    expected_bend: _Row
    """That, times the variance that was expected at the start."""

    def __call__(self, normals: _Row) -> _Row:
        mean, deviation, diffusion = self.before
        shock, variance = mean + 0.5 * diffusion + deviation * normals, diffusion + LEAST_VARIANCE
        bend = _bounded(self.slope * variance)
        fair = 0.5 * log(1 - 2 * bend) - self.level**2 * diffusion * bend / (1 - 2 * bend)
        # A variance that moves with the price would otherwise give `R**2 - [R]` a drift.
        fair -= 2 * (bend - self.expected_bend) * self.level * shock
        return bend * shock**2 / variance + fair


def leveraged(
    leverage: Callable[[_Row], _Row], prices: _Row, before: Period, expected: _Row
) -> tuple[Period, Skew]:
    """The normal part of a step, and the rest. `expected` is the variance known at its start."""
    root = jnp.sqrt(expected + LEAST_VARIANCE)
    most = lax.stop_gradient(_MOST_DEVIATION / root)

    def at(prices: _Row) -> _Row:
        found = leverage(prices)
        return jnp.where(found < most, found, most)

    central = at(prices)
    stride = central * root
    down, up = (at(prices * jnp.exp(stride * (side - 0.5 * stride))) for side in (-1, 1))
    slope = stored(0.25 * (up - down) / root)
    bend = _bounded(slope * root**2)
    level = stored((0.25 * (down + up) + 0.5 * central) * (1 - bend))
    mean = level * (before.mean + 0.5 * (1 - level) * before.diffusion)
    deviation = jnp.sqrt((level * before.deviation) ** 2 + LEAST_VARIANCE)
    return Period(mean, deviation, level**2 * before.diffusion), Skew(before, level, slope, bend)


def _bounded(bend: _Row) -> _Row:
    return bend / jnp.sqrt(1 + (bend / _MOST_BEND) ** 2)
