"""Two ways to differentiate a function of returns that is not smooth, neither with any bias."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from diffprice.engines.montecarlo.paths import Returns, Table, Values


def by_likelihood(
    payoff: Callable[[Table], Values], returns: Returns, normals: Table
) -> tuple[Values, Values]:
    """For any payoff: its values on fixed paths, and the likelihood ratio that moves instead."""
    fixed = lax.stop_gradient(returns)
    return payoff(fixed.at(normals)), 1 + _vanishing(_ratio_less_one, returns, normals)


def by_slopes(
    payoff: Callable[[Any, Table], Values], terms: Any, returns: Returns, normals: Table
) -> Values:
    """For a payoff with kinks in the returns, but no jumps, and that is smooth in `terms`.

    The change in its mean is its pathwise slope integrated from the old law to the new. The
    midpoint rule for that is exact to second order, and the midpoint's law enters as a likelihood
    ratio. So first derivatives are pathwise, and second ones do not lose the kinks.
    """
    correction = _vanishing(functools.partial(_midpoint_change, payoff), terms, returns, normals)
    return payoff(terms, lax.stop_gradient(returns).at(normals)) + correction


def _ratio_less_one(returns: Returns, normals: Table) -> Values:
    return returns.ratio(lax.stop_gradient(returns), normals) - 1


def _midpoint_change(
    payoff: Callable[[Any, Table], Values], terms: Any, returns: Returns, normals: Table
) -> Values:
    fixed = lax.stop_gradient(returns)
    change, drawn = jax.tree.map(jnp.subtract, returns, fixed), fixed.at(normals)
    middle = jax.tree.map(lambda x, step: x + 0.5 * step, fixed, change)
    there = middle._replace(mean=0.5 * change.mean).normals(fixed._replace(mean=0.0).at(normals))
    _, velocity = jax.jvp(lambda law: law.at(there), (middle,), (change,))
    _, slope = jax.jvp(functools.partial(payoff, terms), (drawn,), (velocity,))
    return middle.ratio(fixed, normals) * slope


def _vanishing(function: Callable[..., Values], *arguments: Any) -> Values:
    """For a function whose value is 0: it is run only when a derivative is asked for."""

    @jax.custom_jvp
    def nothing(*arguments: Any) -> Values:
        return jnp.zeros(arguments[-1].shape[-1])

    nothing.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return nothing(*arguments)
