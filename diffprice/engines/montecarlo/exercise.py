"""Early exercise: Longstaff and Schwartz's (2001) rule, and Rogers' (2002) upper bound.

The rule is fitted on paths of its own, so the price that follows it is a true lower bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.contracts.base import side_of
from diffprice.contracts.exercise import Bermudan
from diffprice.contracts.vanilla import European
from diffprice.engines.closed_form.lognormal import lognormal_payoff
from diffprice.engines.montecarlo.paths import Sample, Values
from diffprice.market import Market
from diffprice.numerics.autodiff import without_curvature

_ByDate = Float[Array, "dates paths"]

_DEGREE = 4
_MULTIPLES = np.linspace(0.0, 2.0, 41)


class Rule(NamedTuple):
    """For each date, the regression for the value of waiting, in standardised variables."""

    centres: Float[Array, "dates 2"]
    scales: Float[Array, "dates 2"]
    coefficients: Float[Array, "dates terms"]


def _state(option: Bermudan, sample: Sample, market: Market) -> tuple[_ByDate, Array]:
    """The exercise values, carried to maturity, and the price and volatility."""
    prices = market.spot * jnp.exp(sample.log_growth()[:, 0])
    carry = market.discount(sample.times) / market.discount(option.maturity)
    vols = jnp.sqrt(jnp.abs(lax.stop_gradient(sample.variance[:, 0])))
    return carry[:, None] * option.exercise_value(prices), jnp.stack([prices, vols], axis=1)


def _basis(state: Float[Array, "2 paths"], centres: Array, scales: Array) -> Array:
    # Beyond the fitted range, polynomials would say anything.
    price, vol = jnp.clip((state - centres[:, None]) / scales[:, None], -6, 6)
    return jnp.stack([price**n for n in range(_DEGREE + 1)] + [vol, vol * price, vol * vol])


def fit_rule(option: Bermudan, sample: Sample, market: Market) -> Rule:
    """Regress what waiting went on to pay, on the paths in the money."""

    def back(paid: Values, date: tuple[Array, Array]) -> tuple[Values, Rule]:
        value, state = date
        weight = (value > 0) * sample.weight / (jnp.sum((value > 0) * sample.weight) + 1e-300)
        centres = state @ weight
        scales = jnp.sqrt((state - centres[:, None]) ** 2 @ weight) + 1e-6 * centres + 1e-30
        basis = _basis(state, centres, scales)
        gram = (basis * weight[None]) @ basis.T + 1e-9 * np.eye(len(basis))
        coefficients = jnp.linalg.solve(gram, basis @ (weight * paid))
        # With too few paths to judge by, wait.
        coefficients = coefficients.at[0].add(jnp.where(jnp.sum(value > 0) < 50, 1e100, 0.0))
        stop = (value > 0) & (value > coefficients @ basis)
        return jnp.where(stop, value, paid), Rule(centres, scales, coefficients)

    values, states = _state(option, sample, market)
    return lax.scan(back, jnp.maximum(values[-1], 0), (values[:-1], states[:-1]), reverse=True)[1]


def follow_rule(option: Bermudan, sample: Sample, market: Market, rule: Rule) -> Values:
    """The value on each path, carried to maturity.

    At the best rule, moving it has no first-order effect, so first derivatives keep each path's
    exercise date. The rule does not depend on the spot, so a likelihood ratio gives the second
    derivatives that involve it. The others would need the rule's own response, and are infinite.
    """
    held = market.shifted(spot=lax.stop_gradient(market.spot) - market.spot)
    values, states = _state(option, sample, held)

    def back(paid: tuple[Values, Values], date: tuple) -> tuple[tuple, None]:
        value, state, (centres, scales, coefficients) = date
        waiting = coefficients @ _basis(lax.stop_gradient(state), centres, scales)
        stop = (value > 0) & (value > waiting)
        return (jnp.where(stop, value, paid[0]), jnp.where(stop, state[0], paid[1])), None

    last = jnp.maximum(values[-1], 0), states[-1, 0]
    (paid, price), _ = lax.scan(back, last, (values[:-1], states[:-1], rule), reverse=True)

    fixed, gain = lax.stop_gradient((paid, option.exercise_value(price)))
    slope = lax.stop_gradient(
        jnp.where(fixed > 0, fixed * price / gain * side_of(option.call), 0.0)
    )
    moved, z = jnp.log(market.spot / held.spot), sample.normals[0, 0]
    deviation = lax.stop_gradient(sample.returns.deviation[0, 0])

    def ratio(shift: Array) -> Values:
        return jnp.exp(shift / deviation * (z - 0.5 * shift / deviation))

    # The first normal is what the spot's move leaves of it, and the deviation multiplies that.
    widening = sample.returns.deviation[0, 0] / deviation - 1
    change, slope = paid - fixed, slope * (1 - widening)
    return (
        fixed
        + ratio(moved) * change
        + ratio(0.5 * moved) * slope * moved
        + without_curvature(change)
    )


def _dual_parts(option: Bermudan, sample: Sample, market: Market) -> tuple[_ByDate, _ByDate]:
    """The exercise values, and the European option's gains since first being in the money."""
    values, states = _state(option, sample, market)
    left = sample.diffusion[:, 0].sum(axis=0, keepdims=True) - jnp.cumsum(sample.diffusion[:, 0], 0)
    forwards = (
        states[:, 0] * (market.forward(option.maturity) / market.forward(sample.times))[:, None]
    )
    european = European(option.strike, option.maturity, option.call)
    worth = lognormal_payoff(european, forwards, jnp.maximum(left, 0.0))[0]
    today = lognormal_payoff(
        european, market.forward(option.maturity), sample.diffusion[:, 0, 0].sum()
    )[0]
    gains = jnp.diff(worth, axis=0, prepend=today)
    inside = (
        jnp.pad(values[:-1], [(1, 0), (0, 0)]).at[0].set(option.exercise_value(market.spot)) > 0
    )
    return jnp.maximum(values, 0), jnp.cumsum(gains * (jnp.cumsum(inside, axis=0) > 0), axis=0)


def fit_multiple(option: Bermudan, sample: Sample, market: Market) -> Array:
    """How much of the martingale makes the bound least."""
    values, martingale = _dual_parts(option, sample, market)
    bounds = lax.map(lambda x: jnp.max(values - x * martingale, axis=0).mean(), _MULTIPLES)
    return jnp.asarray(_MULTIPLES)[jnp.argmin(bounds)]


def dual_bound(option: Bermudan, sample: Sample, market: Market, multiple: Array) -> Values:
    """The best exercise with hindsight, less a martingale, which no rule can beat on average."""
    values, martingale = _dual_parts(option, sample, market)
    return jnp.max(values - multiple * martingale, axis=0)
