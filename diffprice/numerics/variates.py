"""Random variates from normal ones, with derivatives that are right in expectation.

A discrete choice has no derivative of its own. It comes with a *ratio*: its probability under the
moving parameters over that under today's. Multiplying a payoff by it carries the derivative.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from diffprice.numerics.logarithm import log
from diffprice.numerics.mills import rough_mills_ratio, upper_tail

_Paths = Float[Array, "*paths"]

# Andersen's switch: above this variance over squared mean, a squared normal cannot match both.
_SWITCH = 1.5


def poisson(expected: Array, z: _Paths, least: ArrayLike = 0.0) -> tuple[_Paths, _Paths]:
    """A count by inversion, and its ratio.

    It is drawn with a mean of at least `least`, so that a rate of 0 has a derivative too.
    """
    drawn = lax.stop_gradient(jnp.maximum(expected, least)) + 1e-300
    first = jnp.floor(jnp.maximum(drawn - 9 * jnp.sqrt(drawn), 0.0))
    mass = jnp.exp(first * jnp.log(drawn) - drawn - gammaln(first + 1))

    def open_ended(state: tuple[Array, Array, Array]) -> Array:
        count, mass, left = state
        return (left > mass) & ((mass > 1e-17) | (count < drawn))

    def next_count(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (count, mass, left), more = state, open_ended(state)
        return count + more, jnp.where(more, mass * drawn / (count + 1), mass), left - more * mass

    first, mass, uniform = jnp.broadcast_arrays(first, mass, upper_tail(-lax.stop_gradient(z)))
    begun = first, mass, uniform
    count = lax.while_loop(lambda state: open_ended(state).any(), next_count, begun)[0]

    # The power is written out up to 2, where its derivatives at a share of 0 count.
    share = jnp.where(drawn > 1e-200, expected / drawn, 1.0)
    high = jnp.where(share > 0, jnp.exp(count * jnp.log(jnp.where(share > 0, share, 1.0))), 0.0)
    power = jnp.where(
        count > 2, high, jnp.where(count > 0, share, 1) * jnp.where(count > 1, share, 1)
    )
    return count, power * jnp.exp(drawn - expected)


def gamma(shape: Array, z: _Paths, key: PRNGKeyArray) -> tuple[_Paths, _Paths]:
    """A Gamma variate of unit scale, which is 0 for a shape of 0, and its ratio.

    This is Marsaglia and Tsang's method. `z` is its first try, which nearly always succeeds.
    """
    fixed = jnp.broadcast_to(lax.stop_gradient(shape), z.shape)
    positive, boost_key = jnp.where(fixed > 0, fixed, 1.0), jax.random.fold_in(key, 0)
    d = positive + (positive < 1) - 1 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, z, value = state
        uniform, other = jax.random.uniform(jax.random.fold_in(key, index), (2, *z.shape))
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = jnp.log(uniform) < 0.5 * z * z + d * (1 - cube + jnp.log(cube))
        value = jnp.where((value == 0) & accepted, d * cube, value)
        return index + 1, jax.scipy.special.ndtri(other), value

    begun = jnp.array(1), lax.stop_gradient(z), jnp.zeros(z.shape)
    value = lax.while_loop(lambda s: (s[2] == 0).any() & (s[0] < 50), attempt, begun)[2]
    boost = jnp.log1p(-jax.random.uniform(boost_key, z.shape)) / positive
    logarithm = jnp.log(value) + jnp.where(positive < 1, boost, 0.0)

    moving = jnp.where(fixed > 0, shape, 1.0)
    ratio = jnp.exp((moving - positive) * logarithm - gammaln(moving) + gammaln(positive))
    return jnp.where(fixed > 0, jnp.exp(logarithm), 0.0), ratio


def inverse_gaussian(mean: Array, spread: Array, z: _Paths, other: _Paths) -> tuple[_Paths, _Paths]:
    """With a deviation of `spread * mean`, by Michael, Schucany and Haas, and its ratio."""
    share = jnp.exp(2 * jnp.arcsinh(0.5 * spread * z))
    kept = upper_tail(other) < 1 / (1 + share)
    chance = jnp.where(kept, 1, share) / (1 + share)
    return mean * jnp.where(kept, share, 1 / share), chance / lax.stop_gradient(chance)


class QuadraticExponential(NamedTuple):
    """Andersen's (2008) variable that is never negative, standardised to mean 0 and variance 1.

    `spread` is its deviation over its mean. Below the switch it is a squared normal, and above it
    an exponential with an atom at 0.
    """

    spread: _Paths

    def _quadratic(self) -> tuple[Array, Array, Array]:
        """Where it applies, and the factors of `z` and `z**2 - 1`."""
        small = self.spread**2 <= _SWITCH
        root = jnp.sqrt(1 - 0.5 * jnp.where(small, self.spread**2, 0.0))
        half = 0.5 / (1 + root)
        return small, jnp.sqrt(4 * root * half), self.spread * half

    def _exponential(self) -> tuple[Array, Array]:
        """One over the spread, and the probability of not being 0."""
        spread = jnp.where(self.spread**2 <= _SWITCH, 2.0, self.spread)
        return 1 / spread, 2 / (1 + spread**2)

    def draw(self, z: _Paths) -> _Paths:
        """It rises with `z`, apart from the far left tail."""
        (small, linear, square), (inverse, alive) = self._quadratic(), self._exponential()
        # The logarithm of `alive / upper_tail(z)`. Below -1, `z` is always in the atom.
        right, fixed = jnp.maximum(z, -1.0), lax.stop_gradient(alive)
        excess = log(alive * (2 * math.pi) ** 0.5 / rough_mills_ratio(right)) + 0.5 * right * right
        # This is 0. It restores the second derivative that the corner at the atom hides.
        corner = (alive - fixed) ** 2 / (2 * fixed * (1 - fixed))
        exponential = (jnp.where(excess > 0, excess, corner) / alive - 1) * inverse
        return jnp.where(small, linear * z + square * (z * z - 1), exponential)

    def log_moment(self, power: _Paths) -> _Paths:
        """`log E[exp(power * draw)]`, which is NaN where that is infinite."""
        (small, linear, square), (inverse, alive) = self._quadratic(), self._exponential()
        room = jnp.where(small, 1 - 2 * power * square, 1 - power * inverse / alive)
        scale = 1 / jnp.where(room > 0, room, jnp.nan)
        logarithm = log(jnp.where(small, scale, 1 + power * inverse * scale))
        quadratic = 0.5 * (logarithm + (power * linear) ** 2 * scale) - power * square
        return jnp.where(small, quadratic, logarithm - power * inverse)
