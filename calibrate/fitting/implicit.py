"""A fitted model as a differentiable function of the quotes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from calibrate.fitting.coordinates import Coordinates, build_model, parameter_values
from calibrate.fitting.losses import Cost, Loss, Penalty, Terms, model_quotes
from calibrate.surface import Origin, Surface, out_of_the_money
from diffprice.engines.base import Engine
from diffprice.models.base import Model

_Vector = Float[Array, " parameters"]
_NO_ORIGIN = Origin()


class ParametricSetup(NamedTuple):
    """What a fit of a few parameters minimised."""

    loss: Loss
    coordinates: Coordinates
    engine: Engine[Any, Any] | None

    def reasons(self, surface: Surface) -> Any:
        return "the model cannot fit it"

    def response(self, model: Model, surface: Surface) -> "ParametricResponse":
        return ParametricResponse(self, model, surface)


@dataclasses.dataclass(frozen=True, eq=False)
class ParametricResponse:
    """How those parameters move with the quotes."""

    setup: ParametricSetup
    model: Model
    surface: Surface

    def tied(self, traced: Surface) -> Model:
        return build_model(self.model, _tied_to_quotes(self.model, traced, *self.setup))

    def to_quotes(self, gradient: Model) -> Float[np.ndarray, " quotes"]:
        return parameter_values(gradient) @ self.by_quote

    def to_spot(self, gradient: Model) -> float:
        return float(parameter_values(gradient) @ self.by_spot)

    @functools.cached_property
    def by_quote(self) -> Float[np.ndarray, "parameters quotes"]:
        """The derivatives to each quoted volatility."""
        return self._derivatives(lambda surface: surface.implied_vol)

    @functools.cached_property
    def by_spot(self) -> Float[np.ndarray, " parameters"]:
        """Those to the spot, with every strike keeping its volatility."""
        return self._derivatives(lambda surface: surface.market.spot)

    def _derivatives(self, where: Callable[[Surface], Any]) -> np.ndarray:
        def refitted(values: Array) -> _Vector:
            return _tied_to_quotes(
                self.model, eqx.tree_at(where, self.surface, values), *self.setup
            )

        return np.asarray(jax.jacrev(refitted)(where(self.surface)))


def _tied_to_quotes(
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
