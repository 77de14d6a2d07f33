"""Barrier options by one-step survival (Glasserman and Staum 2001).

Each return is drawn given that the path survives it, and the path is weighted by the chance of
that. No path dies, so the value is smooth in every input.

A down-and-out call is unbounded. Its forward is the one that is sold when the option knocks out,
or ends out of the money. By optional stopping that has a known mean, and the rest is bounded but
for the one step in which the barrier is crossed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffprice.contracts.base import side_of
from diffprice.contracts.extremes import Barrier
from diffprice.engines.closed_form.lognormal import lognormal_payoff
from diffprice.engines.montecarlo.parity import Split
from diffprice.engines.montecarlo.paths import Sample, Values
from diffprice.market import Market
from diffprice.numerics.mills import normal_quantile, upper_tail

# A log level that no price reaches.
_NEVER = 100.0
_IMAGES = np.arange(-2.0, 3.0)[:, None]
_TINY = 1e-100


def barrier(option: Barrier, sample: Sample, market: Market) -> Split:
    """The undiscounted value on each path. A knock-in is the vanilla less the knock-out."""
    lower, upper = (
        jnp.asarray(far) if level is None else jnp.log(level / market.spot)
        for level, far in ((option.lower, -_NEVER), (option.upper, _NEVER))
    )
    dates, watched = len(sample.times), option.date_count()
    # The last period may end after the last date that is watched.
    free = np.arange(dates) >= (watched or dates)
    lows, highs = jnp.where(free, -_NEVER, lower), jnp.where(free, _NEVER, upper)
    # Drawing the last price in the money takes the kink away too.
    k, call = jnp.log(option.strike / market.spot), option.call > 0.5
    last = sample.times >= sample.times[-1] * (1 - 1e-12)
    lows = jnp.where(last & call & (k > lows), k, lows)
    highs = jnp.where(last & ~call & (k < highs), k, highs)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def period(state: tuple[Values, ...], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        (x, alive, sold), (mean, deviation, z, diffusion, low, high, carry) = state, inputs
        floor = (low - x - mean) / deviation
        chance, step = _truncated(floor, (high - x - mean) / deviation, z)
        following, between = x + mean + deviation * step, 1.0
        if watched is None:
            between = _bridge_survival(option, x, following, diffusion + 1e-24, lower, upper)
        if option.upper is None:
            below = jnp.exp(x + mean + 0.5 * deviation**2 - carry) * upper_tail(deviation - floor)
            sold += alive * (below + chance * (1 - between) * jnp.exp(following - carry))
        return (following, alive * (chance * between), sold), None

    mean, deviation = (x[:, 0] for x in sample.returns[:2])
    alive = jnp.ones_like(mean[0]) * (watched is not None or (lower < 0) & (upper > 0))
    carries = market.carry(sample.times)
    inputs = mean, deviation, sample.normals[:, 0], sample.diffusion[:, 0], lows, highs, carries
    (x, alive, sold), _ = lax.scan(period, (jnp.zeros_like(alive), alive, 1 - alive), inputs)
    out = alive * side_of(option.call) * (market.spot * jnp.exp(x) - option.strike)
    exact, unbounded = market.forward(sample.times[-1]), float(option.upper is None)
    stopped = unbounded * (alive * market.spot * jnp.exp(x) + sold * exact)

    # Half of the vanilla's variance is drawn, so that it moves with the knock-out.
    variance = jnp.sum(deviation**2, axis=0)
    drawn = jnp.sum(mean + 0.5**0.5 * deviation * sample.normals[:, 0], axis=0)
    forward = market.spot * jnp.exp(drawn + 0.25 * variance)
    vanilla = lognormal_payoff(option.vanilla(), forward, 0.5 * variance)[0]
    knock_in = option.knock_in > 0.5
    return Split(
        jnp.where(knock_in, vanilla - out, out),
        option.call * jnp.where(knock_in, forward - stopped, stopped),
        option.call * jnp.where(knock_in, 1 - unbounded, unbounded) * exact,
    )


def _truncated(low: Values, high: Values, z: Values) -> tuple[Values, Values]:
    """The chance that a normal lies in a range, and the quantile in it that `z` has overall."""
    # Tail probabilities keep their digits only on the far side.
    side = jnp.where(low + high > 0, 1.0, -1.0)
    near, far = (
        upper_tail(side * jnp.where(side > 0, a, b)) for a, b in ((low, high), (high, low))
    )
    chance = jnp.where(high > low, near - far, 0.0)
    tail = jnp.where(chance > _TINY, far + chance * upper_tail(side * z), 0.5)
    return jnp.where(chance > _TINY, chance, 0.0), -side * normal_quantile(tail)


def _bridge_survival(
    option: Barrier, start: Values, end: Values, variance: Values, lower: Array, upper: Array
) -> Values:
    """The chance that a Brownian bridge stays between the barriers, by the method of images."""

    def reflected(product: Array) -> Array:
        return jnp.exp(-2 * jnp.maximum(product, 0.0) / jnp.broadcast_to(variance, product.shape))

    if option.lower is None or option.upper is None:
        level = lower if option.upper is None else upper
        return 1 - reflected((start - level) * (end - level))
    offset, a, b = (upper - lower) * _IMAGES, (start - lower)[None], (end - lower)[None]
    terms = reflected(offset * (offset + b - a)) - reflected((offset + a) * (offset + b))
    # Five images do not reach across a corridor much narrower than a step, which no path survives.
    return jnp.where((upper - lower) ** 2 > 0.4 * variance, terms.sum(axis=0), 0.0)
