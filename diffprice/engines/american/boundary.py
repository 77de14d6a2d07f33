"""The exercise boundary of a put, by collocation (Andersen, Lake and Offengenden 2016).

The strike and the maturity are 1. The unknowns are the boundary's depths, `log(limit / boundary)`,
at Chebyshev nodes in the fourth root of the time left. The paper interpolates their squares in its
square root, which can dip below 0 when the dividend yield is just above the rate.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffprice.numerics import elimination
from diffprice.numerics.fusion import stored
from diffprice.numerics.logarithm import log
from diffprice.numerics.mills import upper_tail

_Scalar = Float[Array, ""]
Depths = Float[Array, " nodes"]

_SWEEPS, _NEWTON_STEPS = 3, 2
_TINY = 1e-300


class Put(NamedTuple):
    """Rates and volatility for a maturity of 1, at which early exercise can pay."""

    rate: _Scalar
    dividend: _Scalar
    vol: _Scalar

    def log_limit(self) -> _Scalar:
        """Of the boundary just before maturity."""
        lower = self.dividend > self.rate
        return jnp.log(jnp.where(lower, self.rate, 1.0) / jnp.where(lower, self.dividend, 1.0))

    def drift(self) -> _Scalar:
        """Of the log price."""
        return self.rate - self.dividend - 0.5 * self.vol**2

    def deepest(self) -> _Scalar:
        """The perpetual option's depth."""
        drift, variance = self.drift(), self.vol**2
        root = jnp.sqrt(drift**2 + 2 * self.rate * variance)
        ratio = jnp.where(
            drift > 0, variance / (root + drift), (root - drift) / (2 * self.rate + 1e-30)
        )
        return jnp.log1p(ratio) + self.log_limit()

    def pace(self) -> _Scalar:
        """One over the root of the time in which the boundary settles, to shape the nodes."""
        return lax.stop_gradient(
            0.7 * jnp.sqrt(self.rate + 0.5 * (self.drift() / self.vol) ** 2 + 1e-4)
        )

    def root_time(self, share: ArrayLike, whole: Array) -> tuple[Array, Array]:
        """A share of the way to the root time `whole`, slowly at first, and its slope."""
        stretch = _asinh(self.pace() * whole)
        growth, half = jnp.exp(stretch * share), 0.5 / self.pace()
        return half * (growth - 1 / growth), half * stretch * (growth + 1 / growth)

    def place(self, root_time: Array) -> Array:
        """Where a time left falls among the nodes, from -1 to 1."""
        return 2 * jnp.sqrt(_asinh(self.pace() * root_time) / _asinh(self.pace())) - 1


def _asinh(x: Array) -> Array:
    return log(x + jnp.sqrt(1 + x * x))


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares from 0 to 1, less the first, and the matrix from values there to coefficients."""
    points = -np.cos(np.pi * np.arange(count + 1) / count)
    matrix = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, count))
    return (1 + points[1:]) / 2, matrix[:, 1:]


def depth_at(depths: Depths, place: Array) -> Array:
    """Interpolate, by Clenshaw's recurrence."""
    coefficients = _chebyshev(len(depths))[1] @ depths
    last = before = jnp.zeros_like(place)
    for coefficient in jnp.unstack(coefficients)[:0:-1]:
        last, before = coefficient + 2 * place * last - before, last
    return coefficients[0] + place * last - before


class _Integrals(NamedTuple):
    """For each of some times left, a rule for integrating over the times to come."""

    left: Float[Array, "times 1"]
    roots: Float[Array, "times points"]
    """Of the times from now."""
    weights: Float[Array, "times points"]
    places: Float[Array, "times points"]

    @classmethod
    def of(cls, put: Put, shares: np.ndarray, points: int) -> "_Integrals":
        """Gauss's rule in an angle, which straightens the square roots at both ends."""
        nodes, weights = np.polynomial.legendre.leggauss(points)
        angle = np.pi / 4 * (1 + nodes[None])
        left = put.root_time(shares[:, None] ** 2, jnp.ones(()))[0]
        roots, slopes = put.root_time(np.sin(angle), left)
        weights = 2 * roots * slopes * (np.pi / 4 * weights[None] * np.cos(angle))
        places = put.place(jnp.sqrt((left - roots) * (left + roots)))
        return cls(left, stored(roots), stored(weights), stored(places))

    def total(self, terms: Array) -> Array:
        return (self.weights * terms) @ jnp.ones(terms.shape[1])

    def score(self, put: Put, own: Array, others: Array) -> tuple[Array, Array]:
        """Black's `d2` from the boundary now: to the strike at maturity, and to the boundary."""
        final = (put.log_limit() - own + put.drift() * self.left[:, 0] ** 2) / self.left[:, 0]
        between = (others - own[:, None]) / self.roots + put.drift() * self.roots
        return final / put.vol, between / put.vol

    def held(self, put: Put, rate: _Scalar, final: Array, between: Array) -> Array:
        """The worth of a flow at `rate`, and of 1 at maturity, while the put is not exercised.

        Where the price drifts away it is 1 less the rest, whose integrand dies out quickly.
        """
        side = jnp.where(put.drift() > put.vol, 1.0, -1.0)
        flow = rate * self.total(jnp.exp(-rate * self.roots**2) * upper_tail(side * between))
        last = jnp.exp(-rate * self.left[:, 0] ** 2) * upper_tail(side * final)
        return (side > 0) - side * (flow + last)

    def in_shares(self, put: Put, final: Array, between: Array) -> Array:
        """`held`, for the underlying and its dividends."""
        return self.held(
            put, put.dividend, final + put.vol * self.left[:, 0], between + put.vol * self.roots
        )

    def sides(self, put: Put, own: Array, others: Array) -> tuple[Array, Array]:
        """The value is the exercise value where the boundary is the ratio of these."""
        scores = self.score(put, own, others)
        return self.held(put, put.rate, *scores), self.in_shares(put, *scores)

    def residual(self, put: Put, scale: Depths, own: Array, others: Array) -> Array:
        """0 where the value meets the exercise value, and does so smoothly.

        Either condition would do. The first is ill-conditioned if the price mostly diffuses, and
        the second if it mostly drifts; their sum is neither.
        """
        (money, stock), between = self.sides(put, own, others), self.score(put, own, others)[1]
        gain = put.rate - put.dividend * jnp.exp(put.log_limit() - others)
        density = jnp.exp(-put.rate * self.roots**2 - 0.5 * between**2) / math.sqrt(2 * math.pi)
        pull = self.total(gain * density / self.roots) / put.vol
        misses = [_log_ratio(stock, other) + put.log_limit() - own for other in (money, pull)]
        return misses[0] + scale * misses[1]


def _log_ratio(first: Array, second: Array) -> Array:
    return log((jnp.abs(first) + _TINY) / (jnp.abs(second) + _TINY))


def solve_boundary(put: Put, nodes: int) -> Depths:
    """Fixed-point sweeps, then Newton's steps.

    Only the last two steps are differentiated. From the solution they stay put, and give the
    implicit function theorem's first and second derivatives.
    """
    fixed, shares = lax.stop_gradient(put), _chebyshev(nodes)[0]
    rule, deepest = _Integrals.of(fixed, shares, nodes + 4), fixed.deepest()
    guess = _first_guess(fixed, rule.left[:, 0])

    def sweep(_: int, depths: Depths) -> Depths:
        money, stock = rule.sides(fixed, depths, depth_at(depths, rule.places))
        return jnp.clip(fixed.log_limit() + _log_ratio(stock, money), 0.3 * depths, deepest)

    def newton(_: int, state: tuple[Depths, Array]) -> tuple[Depths, Array]:
        depths = state[0]
        others = stored(depth_at(depths, rule.places))
        residual, pull_back = jax.vjp(
            functools.partial(rule.residual, fixed, guess), depths, others
        )
        direct, through = pull_back(jnp.ones(nodes))
        # A bad pivot would show in `mismatch`.
        inverse = elimination.inverse(
            jnp.diag(direct) + _through_interpolation(through, rule.places)
        )
        return jnp.clip(depths - inverse @ residual, 0.5 * depths, 1.5 * depths), inverse

    depths = lax.fori_loop(0, _SWEEPS, sweep, guess)
    depths, inverse = lax.fori_loop(0, _NEWTON_STEPS, newton, (depths, jnp.zeros((nodes, nodes))))

    def settle(_: int, depths: Depths) -> Depths:
        return depths - inverse @ rule.residual(put, guess, depths, depth_at(depths, rule.places))

    return lax.fori_loop(0, 2, settle, depths)


def mismatch(put: Put, depths: Depths) -> _Scalar:
    """The most by which the value misses the exercise value on the boundary, between the nodes.

    By the maximum principle, that bounds the price's error.
    """
    put, depths = lax.stop_gradient((put, depths))
    shares = (1 - np.cos(np.pi * (np.arange(len(depths)) + 0.7) / len(depths)))[1::2] / 2
    rule = _Integrals.of(put, shares, len(depths) + 12)
    own = depth_at(depths, jnp.asarray(2 * shares - 1))
    money, stock = rule.sides(put, own, depth_at(depths, rule.places))
    return jnp.abs(money - jnp.exp(put.log_limit() - own) * stock).max()


def _first_guess(put: Put, root_time: Depths) -> Depths:
    """The boundary's law near maturity, bent to end at the perpetual one."""
    spread, time = put.vol * root_time, root_time**2
    gain = (
        jnp.maximum(put.rate - put.dividend, 0) * time
        + jnp.maximum(put.dividend, 0) * time * spread
    )
    scores = jnp.sqrt(0.41 + jnp.log1p((spread / (5 * gain + 1e-30)) ** 2))
    early = jnp.maximum(0.64 * spread, spread * scores + put.log_limit()) + 0.25 * spread**2
    return -put.deepest() * jnp.expm1(-early / put.deepest())


def _through_interpolation(slopes: Array, places: Array) -> Array:
    """The part of the Jacobian that comes through `depth_at`, given the slopes to its values."""
    terms = [jnp.ones_like(places), places]
    for _ in range(len(places) - 1):
        terms.append(2 * places * terms[-1] - terms[-2])
    moments = jnp.stack([(slopes * term).sum(axis=1) for term in terms], axis=1)
    return moments @ _chebyshev(len(places))[1]
