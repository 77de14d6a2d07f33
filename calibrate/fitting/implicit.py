"""A fitted model as a differentiable function of the quotes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from calibrate.fitting.coordinates import Coordinates, build_model, parameter_values
from calibrate.fitting.losses import Cost, Loss, Penalty, Terms, model_quotes
from calibrate.surface import Origin, Surface, out_of_the_money
from diffprice.engines.base import Engine
from diffprice.models.base import Model

_Vector = Float[Array, " parameters"]
_NO_ORIGIN = Origin()


def tied_to_quotes(
    model: Model,
    surface: Surface,
    loss: Loss,
    coordinates: Coordinates,
    engine: Engine[Any, Any] | None,
) -> _Vector:
    """The parameters of `model`, the optimum for `surface`, with the derivatives of refitting.

    The loss's gradient is 0 at the optimum and stays 0 as the quotes move, which determines how
    the parameters move. Those that are fixed or on a bound stay where they are.
    """
    optimum = parameter_values(model)
    moving = coordinates.free & ~coordinates.on_bound(optimum)
    settings = loss.cost, loss.penalty(coordinates.unit)
    # A surface's origin is static, and would make each new surface a new program.
    bare = dataclasses.replace(surface, origin=_NO_ORIGIN)
    leaves, structure = jax.tree.flatten((bare, loss.terms(surface)))
    # Only what is being differentiated is an argument, so the pricer is not differentiated to more.
    traced, still = eqx.partition(leaves, lambda leaf: isinstance(leaf, Tracer))

    def total(values: Array, traced: list[Any]) -> Array:
        surface, terms = structure.unflatten(eqx.combine(traced, still))
        option = out_of_the_money(surface.strike, surface.maturity, surface.market)
        quotes = model_quotes(build_model(model, values), option, surface.market, loss.on, engine)
        return _loss(quotes, terms, model, values, *settings)

    @jax.custom_jvp
    def solution(traced: list[Any]) -> _Vector:
        return jnp.asarray(optimum)

    @solution.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[_Vector, _Vector]:
        values = solution(*primals)
        # One linearisation serves both derivatives, so the pricer's second order is taken once.
        _, linear = jax.linearize(jax.grad(total), values, *primals)
        return values, _response(linear, *tangents, moving)

    return solution(traced)


@jax.jit
def _loss(
    quotes: Array, terms: Terms, model: Model, values: _Vector, cost: Cost, penalty: Penalty
) -> Array:
    errors = terms.scale * (quotes - terms.quoted)
    return jnp.mean(terms.weight * cost(errors)) + jnp.sum(penalty(model, values) ** 2)


@jax.jit
def _response(linear: Any, change: Any, moving: Bool[Array, " parameters"]) -> _Vector:
    """How the optimum moves, given the linear map from moves of it and the data to the gradient."""
    still, identity = jax.tree.map(jnp.zeros_like, change), jnp.eye(len(moving))
    hessian = jax.vmap(lambda direction: linear(direction, still))(identity)
    hessian = jnp.where(jnp.outer(moving, moving), hessian, identity)
    moved = jnp.where(moving, linear(jnp.zeros(len(moving)), change), 0.0)
    return -jnp.linalg.inv(hessian) @ moved
