"""Barriers and lookbacks that are watched all the time, by the reflection principle."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffprice.contracts.base import side_of
from diffprice.contracts.extremes import Barrier, Lookback
from diffprice.engines.base import Result, clipped
from diffprice.engines.closed_form.lognormal import black
from diffprice.market import Market
from diffprice.models.base import LognormalModel
from diffprice.numerics.mills import mills_ratio_and_drop

_ROUNDING = 8 * float(jnp.finfo(jnp.float64).eps)
_LEAST_VARIANCE = 1e-20
# In a corridor narrower than a third of a deviation, under exp(-44) of the paths survive.
_NARROWEST, _IMAGES = 1 / 3, np.arange(-14.0, 15.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class _Motion(NamedTuple):
    """The log return's mean and deviation at maturity."""

    mean: Array
    deviation: Array

    @classmethod
    def of(cls, time: Array, model: LognormalModel, market: Market) -> "_Motion":
        variance = model.average_vol(time) ** 2 * time
        return cls(market.carry(time) - 0.5 * variance, jnp.sqrt(variance + _LEAST_VARIANCE))


def barrier(option: Barrier, model: LognormalModel, market: Market) -> Result:
    """The surviving density is a sum of shifted normal ones (Kunitomo and Ikeda 1992)."""
    mean, deviation = _Motion.of(option.maturity, model, market)
    low, high = (jnp.log(level / market.spot) for level in option.levels())
    alive = (low < 0) & (high > 0) & (high - low > _NARROWEST * deviation)
    low, high = jnp.where(alive, low, -1.0), jnp.where(alive, high, 1.0)
    if option.lower is None or option.upper is None:
        shifts, mirror = jnp.zeros(1), high if option.lower is None else low
    else:
        shifts, mirror = 2 * (high - low) * _IMAGES, high
    centres = jnp.concatenate([shifts, 2 * mirror + shifts])[None]
    signs = np.repeat([1.0, -1.0], len(shifts))[None]

    k, call = jnp.log(option.strike / market.spot), option.call > 0.5
    k = jnp.where(k < low, low, jnp.where(k > high, high, k))
    # One row for the strike's part of the payoff, and one for the underlying's.
    tilt = np.array([[0.0], [1.0]])
    weight = centres * (mean / deviation**2 + tilt) + tilt * (mean + 0.5 * deviation**2)
    start, end = (
        (x - centres - mean) / deviation - tilt * deviation
        for x in (jnp.where(call, k, low), jnp.where(call, high, k))
    )
    # Take the tails on the side where they are small, so that a huge weight meets no rounding.
    flip = start + end < 0
    near, far = jnp.where(flip, -end, start), jnp.where(flip, -start, end)
    terms = signs * (_weighted_tail(weight, near) - _weighted_tail(weight, far))
    terms *= jnp.stack([-option.strike, market.spot])[:, None] * market.discount(option.maturity)
    out = jnp.where(alive, side_of(option.call) * terms.sum(), 0.0)

    vanilla, knock_in = black(option.vanilla(), model, market), option.knock_in > 0.5
    value = clipped(jnp.where(knock_in, vanilla.value - out, out), 0.0, vanilla.value)
    rounding = _ROUNDING * (jnp.sum(jnp.abs(terms) * (1 + jnp.abs(weight))) + market.spot)
    return Result.judged(value, rounding + vanilla.error)


def lookback(option: Lookback, model: LognormalModel, market: Market) -> Result:
    """The integral, over levels beyond the landmark, of the chance that the extreme passes them."""
    side, time = option.side(), option.maturity
    mean, deviation = _Motion.of(time, model, market)
    k = side * jnp.log(option.landmark(market.spot) / market.spot)
    mean = side * mean

    def excess(power: Array) -> Array:
        """`power` times the integral of `exp(power y) P(Z > (y + mean) / deviation)` from `k`."""
        z = (k + mean) / deviation
        moment = power * (0.5 * power * deviation**2 - mean)
        return _weighted_tail(moment, z - power * deviation) - _weighted_tail(power * k, z)

    # With no carry the power is 0, and the quotient is a mean of slopes.
    power = side + 2 * mean / deviation**2
    small = jnp.abs(power) * (deviation + deviation**2 + k) < 0.05
    nodes = jnp.where(small, power, 0.0) * (1 + _NODES) / 2
    slopes = jax.jvp(excess, (nodes,), (jnp.ones_like(nodes),))[1]
    safe = jnp.where(small, 1.0, power)
    reflected = jnp.where(small, slopes @ _WEIGHTS / 2, excess(safe) / safe)

    z, growth = (k - mean) / deviation, side * mean + 0.5 * deviation**2
    direct = side * (_weighted_tail(growth, z - side * deviation) - _weighted_tail(side * k, z))
    beyond = jnp.where(time > 0, market.spot * clipped(direct + reflected, 0.0), 0.0)
    value = beyond + option.settled(market.spot, market.forward(time))
    rounding = 100 * _ROUNDING * (market.spot + jnp.abs(value))
    return Result.judged(market.discount(time) * value, market.discount(time) * rounding)


def _weighted_tail(log_weight: Array, z: Array) -> Array:
    """`exp(log_weight) P(Z > z)`, where the weight alone may overflow."""
    upper = z >= 0
    ratio = mills_ratio_and_drop(jnp.where(upper, z, -z), jnp.zeros(()))[0]
    smaller = ratio * jnp.exp(log_weight - 0.5 * z * z - 0.5 * math.log(2 * math.pi))
    return jnp.where(upper, smaller, jnp.exp(jnp.where(upper, 0.0, log_weight)) - smaller)
