"""Formulas in the noncentral chi-square law: constant elasticity, and options on bonds."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffprice.contracts.base import side_of
from diffprice.contracts.bonds import BondOption
from diffprice.contracts.vanilla import Digital, European
from diffprice.engines.base import Result, clipped, within_bounds
from diffprice.market import Market
from diffprice.models.capabilities.diffusion import ElasticModel, ShortRateModel
from diffprice.numerics.chi_square import chi_square_tails

_ROUNDING = 1e-13
# The law is lognormal at an exponent of 1, where its parameters are infinite.
_LEAST_SKEW, _LEAST_VARIANCE = 1e-7, 1e-20


def elastic_option(option: European | Digital, model: ElasticModel, market: Market) -> Result:
    """Schroder (1989). The forward follows the same power law, on a clock set by the carry."""
    (vol, beta), time = model.power_law(), option.maturity
    forward, skew = market.forward(time), 1 - beta
    variance = (vol * market.spot**-skew) ** 2 * market.carry_integral(time, -2 * skew)
    random, falls = variance > _LEAST_VARIANCE, skew >= 0
    skew += lax.stop_gradient(jnp.where(falls, 1, -1) * jnp.maximum(_LEAST_SKEW - abs(skew), 0))
    start = 1 / (skew**2 * jnp.where(random, variance, 1.0))
    end = start * (option.strike / forward) ** (2 * skew)
    degrees = 1 / abs(skew) + jnp.array([0.0, 2.0])
    below, above = chi_square_tails(jnp.stack([start, end]), degrees, jnp.stack([end, start]))

    # The chances of ending in the money: risk-neutral, and with the underlying as the numeraire.
    chances = jnp.where(
        (option.call > 0.5) == falls,
        jnp.stack([below[0], above[1]]),
        jnp.stack([above[0], below[1]]),
    )
    plain, weighted = jnp.where(falls, chances, chances[::-1])
    terms = jnp.stack([forward * weighted, -option.strike * plain]) if option.power else plain[None]
    expected = terms.sum() * (side_of(option.call) if option.power else 1)
    expected = jnp.where(random, within_bounds(expected, option, forward), option.payoff(forward))
    rounding = _ROUNDING * (1 + 0.01 * jnp.sqrt(start)) * jnp.abs(terms).sum()
    return Result.judged(
        market.discount(time) * expected, market.discount(time) * rounding * random
    )


def bond_option(option: BondOption, model: ShortRateModel, market: Market) -> Result:
    """Jamshidian (1989): the option is in the money on one side of one level of the rate."""
    time, rate = option.maturity, jnp.asarray(market.rate)
    times, flows = jnp.append(time, option.times), jnp.append(-option.strike, option.payments)
    constant, loading = model.bond_exponent(jnp.concatenate([times, times - time]))
    (now, then), (loading_now, loading_then) = constant.reshape(2, -1), loading.reshape(2, -1)
    level = _break_even(option.payments * jnp.exp(then[1:]), loading_then[1:], option.strike)
    below, above = model.rate_tails(level, rate, time, loading_then)
    terms = flows * jnp.exp(now + loading_now * rate)
    value = terms @ jnp.where(option.call > 0.5, below, -above)
    return Result.judged(clipped(value, 0.0), _ROUNDING * jnp.abs(terms).sum())


def _break_even(amounts: Array, loading: Array, strike: Array) -> Array:
    """The rate at which `amounts @ exp(loading rate)` is the strike, within -1 and 100."""

    def newton(rate: Array, amounts: Array, loading: Array, strike: Array) -> Array:
        def excess(rate: Array) -> Array:
            return jnp.log(amounts @ jnp.exp(loading * rate) + 1e-100) - jnp.log(strike + 1e-100)

        value, slope = jax.value_and_grad(excess)(rate)
        return jnp.clip(rate - value / (slope - 1e-30), -1.0, 100.0)

    fixed = lax.stop_gradient((amounts, loading, strike))
    root = lax.fori_loop(0, 12, lambda _, rate: newton(rate, *fixed), jnp.zeros(()))
    # The price is stationary in the level, so one more step gives it derivatives to third order.
    return newton(root, amounts, loading, strike)
