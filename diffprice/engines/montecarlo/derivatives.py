"""Two ways to differentiate a function of returns that is not smooth, neither with any bias."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffprice.engines.montecarlo.paths import Returns, Table, Values
from diffprice.numerics.autodiff import without_slope

# Log returns that differ by less than this between paths are the same but for the least variance.
_SAME = 1e-9


def by_likelihood(
    payoff: Callable[[Table], Values], returns: Returns, normals: Table
) -> tuple[Values, Values]:
    """For any payoff: its values on fixed paths, and the likelihood ratio that moves instead."""
    fixed = lax.stop_gradient(returns)
    values = payoff(fixed.at(normals))
    unknown, change = _vanishing(_likelihood_terms, (2, normals.shape[-1]), returns, normals)
    return values + jnp.broadcast_to(unknown, values.shape), 1 + change


def by_slopes(
    payoff: Callable[[Any, Table], Values], terms: Any, returns: Returns, normals: Table
) -> Values:
    """For a payoff with kinks in the returns, but no jumps, and that is smooth in `terms`.

    The change in its mean is its pathwise slope integrated from the old law to the new. The
    midpoint rule for that is exact to second order, and the midpoint's law enters as a likelihood
    ratio. So first derivatives are pathwise, and second ones do not lose the kinks.
    """
    values = payoff(terms, lax.stop_gradient(returns).at(normals))
    change = functools.partial(_midpoint_change, payoff)
    return values + _vanishing(change, values.shape, terms, returns, normals)


@jax.custom_jvp
def first_order_only(values: Array) -> Array:
    """The same values and derivatives, with second derivatives that are not finite."""
    return values


first_order_only.defjvps(lambda slope, values, _: slope * (1 + without_slope(values)))


def refusing_derivatives(values: Array, message: str) -> Array:
    """The same values. Differentiating them raises `ValueError`."""

    def refuse(*_: Any) -> Any:
        raise ValueError(message)

    same = jax.custom_jvp(lambda x: x)
    same.defjvp(refuse)
    return same(values)


def _likelihood_terms(returns: Returns, normals: Table) -> Array:
    """A term with no derivative if the first return has no density, and the ratio less 1.

    The ratio would then multiply the noise of all else by 1e12. With no other noise, as at a
    maturity of 0, it is a harmless finite difference.
    """
    noisy = jnp.ptp(lax.stop_gradient(returns).at(normals), axis=-1).max() > _SAME
    certain = jnp.where(noisy & returns.is_certain()[0], returns.mean[0], 0.0)
    change = returns.ratio(lax.stop_gradient(returns), normals) - 1
    return jnp.stack([without_slope(certain).sum(axis=0), change])


def _midpoint_change(
    payoff: Callable[[Any, Table], Values], terms: Any, returns: Returns, normals: Table
) -> Values:
    fixed = lax.stop_gradient(returns)
    change, drawn = jax.tree.map(jnp.subtract, returns, fixed), fixed.at(normals)
    middle = jax.tree.map(lambda x, step: x + 0.5 * step, fixed, change)
    there = middle._replace(mean=0.5 * change.mean).normals(fixed._replace(mean=0.0).at(normals))
    _, velocity = jax.jvp(lambda law: law.at(there), (middle,), (change,))
    _, slope = jax.jvp(functools.partial(payoff, terms), (drawn,), (velocity,))
    return jnp.broadcast_to(middle.ratio(fixed, normals), slope.shape) * slope


def _vanishing(function: Callable[..., Array], shape: tuple[int, ...], *arguments: Any) -> Array:
    """For a function whose value is 0: it is run only when a derivative is asked for."""

    def zeros(arguments: tuple[Any, ...]) -> Array:
        # Under `vmap`, a function and its rule must be batched alike, so both read every argument.
        firsts = [jnp.ravel(x)[0] for x in jax.tree.leaves(arguments) if jnp.size(x)]
        return jnp.broadcast_to(jnp.where(False, lax.stop_gradient(sum(firsts)), 0.0), shape)

    @jax.custom_jvp
    def nothing(*arguments: Any) -> Array:
        return zeros(arguments)

    nothing.defjvp(lambda x, slopes: jax.jvp(lambda *x: function(*x) + zeros(x), x, slopes))
    return nothing(*arguments)
