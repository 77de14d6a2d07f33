"""Two ways to differentiate a function of a path that is not smooth, neither with any bias."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffprice.engines.montecarlo.returns import Held, Table, Values
from diffprice.numerics.autodiff import without_slope


class Drawn(Protocol):
    """A pytree that is the law of some paths."""

    def draw(self, normals: Table) -> Any:
        """The paths for these normals."""

    def held(self, fixed: Any, normals: Table) -> Held:
        """How it comes to the paths that a fixed law draws."""
        ...


_Payoff = Callable[[Any, Any], Values]


def likelihood_ratio(law: Drawn, normals: Table) -> Values:
    """1, with the derivatives that carry a payoff's on paths that are held. It may jump."""

    def change(law: Drawn, normals: Table) -> Values:
        return law.held(lax.stop_gradient(law), normals).ratio - 1

    return 1 + vanishing(change, normals.shape[-1:], law, normals)


def by_slopes(payoff: _Payoff, terms: Any, law: Drawn, normals: Table) -> Values:
    """For a payoff with kinks in the path, but no jumps, and that is smooth in `terms`."""
    values = payoff(terms, lax.stop_gradient(law).draw(normals))
    return values + pathwise_change(payoff, terms, law, normals, values.shape)


def pathwise_change(
    payoff: _Payoff, terms: Any, law: Drawn, normals: Table, shape: tuple[int, ...] = ()
) -> Values:
    """0, with the derivatives that such a payoff has through its law.

    The change in its mean is its pathwise derivative integrated from the old law to the new. The
    midpoint rule for that is exact to second order, and the midpoint's law enters as a likelihood
    ratio. So first derivatives are pathwise, and second ones do not lose the kinks.
    """

    def change(terms: Any, law: Drawn, normals: Table) -> Values:
        fixed = lax.stop_gradient(law)
        middle = jax.tree.map(lambda old, new: old + 0.5 * (new - old), fixed, law)
        return derivative_at(functools.partial(payoff, terms), middle, (fixed, law), normals)

    return vanishing(change, shape or normals.shape[-1:], terms, law, normals)


def derivative_at(
    payoff: Callable[[Any], Values], law: Drawn, ends: tuple[Drawn, Drawn], normals: Table
) -> Values:
    """The pathwise derivative under a law, along the line between two, on paths that are held."""
    held = law.held(lax.stop_gradient(law), normals)
    direction = jax.tree.map(jnp.subtract, ends[1], ends[0])
    _, velocity = jax.jvp(lambda law: law.draw(held.normals), (law,), (direction,))
    _, slope = jax.jvp(payoff, (held.drawn,), (velocity,))
    return jnp.broadcast_to(held.ratio, slope.shape) * slope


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


def vanishing(function: Callable[..., Array], shape: tuple[int, ...], *arguments: Any) -> Array:
    """For a function whose value is 0: it is run only when a derivative is asked for."""

    def zeros(arguments: tuple[Any, ...]) -> Array:
        # Under `vmap`, a function and its rule must be batched alike, so both read every argument.
        firsts = [1.0 * jnp.ravel(x)[0] for x in jax.tree.leaves(arguments) if jnp.size(x)]
        return jnp.broadcast_to(jnp.where(False, lax.stop_gradient(sum(firsts)), 0.0), shape)

    @jax.custom_jvp
    def nothing(*arguments: Any) -> Array:
        return zeros(arguments)

    nothing.defjvp(lambda x, slopes: jax.jvp(lambda *x: function(*x) + zeros(x), x, slopes))
    return nothing(*arguments)
