"""Rogers' (2002) upper bound on a Bermudan option."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.contracts.exercise import Bermudan
from diffprice.contracts.vanilla import European
from diffprice.engines.closed_form.lognormal import lognormal_payoff
from diffprice.engines.montecarlo.paths import Sample
from diffprice.engines.montecarlo.returns import Values
from diffprice.market import Market

_ByDate = Float[Array, "dates paths"]

_MULTIPLES = np.linspace(0.0, 2.0, 41)


def _dual_parts(option: Bermudan, sample: Sample, market: Market) -> tuple[_ByDate, _ByDate]:
    """The exercise values, and the European option's gains since first being in the money."""
    prices = market.spot * jnp.exp(sample.log_growth()[:, 0])
    carry = market.discount(sample.times) / market.discount(option.maturity)
    values = carry[:, None] * option.exercise_value(prices)
    left = sample.diffusion[:, 0].sum(axis=0, keepdims=True) - jnp.cumsum(sample.diffusion[:, 0], 0)
    forwards = prices * (market.forward(option.maturity) / market.forward(sample.times))[:, None]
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
