"""The verb `greeks`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffprice.contracts.base import Contract
from diffprice.engines.base import Engine, standard_error
from diffprice.market import Market
from diffprice.models.base import Model, MultiAssetModel
from diffprice.pricing import Problem, answer, solve

_Options = Float[Array, "*options"]


class Greeks(eqx.Module):
    """Each option's price and its derivatives, per unit of each input.

    Attributes:
        price: Today's value.
        delta: To the spot.
        gamma: To the spot, twice.
        theta: To calendar time, per year, with curves keeping their shape.
        rho: To a parallel shift of the interest rate.
        vega: To today's volatility: `vol`, `vol0`, the square root of `v0`, or a Levy model's
            deviation over a year. NaN for a model that marks none.
        vanna: To the spot and today's volatility.
        volga: To today's volatility, twice.
        model: A model whose fields hold the derivative to each parameter.
        error: Under Monte Carlo, `Greeks` that hold each one's standard error.

    With several assets, delta and vega have a last axis for them, and gamma, vanna (spot by
    volatility) and volga have two.
    """

    price: _Options
    delta: _Options
    gamma: _Options
    theta: _Options
    rho: _Options
    vega: _Options
    vanna: _Options
    volga: _Options
    model: Any
    error: "Greeks | None" = None

    def __repr__(self) -> str:
        names = (f.name for f in dataclasses.fields(self) if f.name != "error")
        lines = (f"  {name}={getattr(self, name)},\n" for name in names)
        return f"Greeks(\n{''.join(lines)})"


def greeks(
    contract: Contract, model: Model, market: Market, engine: Engine[Any, Any] | None = None
) -> Greeks:
    """Every Greek of each option, by automatic differentiation. It fails as `price` does."""
    return answer(_greeks, contract, model, market, engine, heavy=True)


@jax.jit
def _greeks(problem: Problem) -> tuple[Greeks, Int[Array, "*options"]]:
    # Each option depends on its own inputs alone, so one shift of a whole field gives all of their
    # derivatives at once.
    contract, model, market = problem[:3]
    has_vol = model.with_vol_shift(0.0) is not None
    assets = (model.assets(),) if isinstance(model, MultiAssetModel) else ()

    def estimates(problem: Problem) -> tuple[Array, Array]:
        """Independent ones along the first axis, or just the price, and the status."""
        result = solve(problem)
        each = result.value[..., None] if result.replicates is None else result.replicates
        return jnp.moveaxis(
            each * jnp.where(result.ok, 1.0, jnp.nan)[..., None], -1, 0
        ), result.status

    def spot_and_vol_shifted(spot: Array, vol: Array) -> Array:
        moved = model.with_vol_shift(vol) if has_vol else model
        return estimates(problem._replace(model=moved, market=market.shifted(spot=spot)))[0]

    def slopes(*shifts: Array) -> tuple[Any, Any]:
        return (jax.jacfwd(spot_and_vol_shifted, (0, 1))(*shifts),) * 2

    def rest_shifted(time: Array, rate: Array, parameters: Model) -> tuple[Array, Any]:
        moved = problem._replace(
            contract=contract.aged(time),
            model=jax.tree.map(
                lambda x, shift: x + jnp.broadcast_to(shift, jnp.shape(x)), model, parameters
            ),
            market=market.shifted(rate=rate).aged(time),
        )
        value, status = estimates(moved)
        return value, (value, status)

    ((gamma, vanna), (_, volga)), (delta, vega) = jax.jacfwd(slopes, (0, 1), has_aux=True)(
        jnp.zeros(assets), jnp.zeros(assets)
    )
    (theta, rho, to_model), (value, status) = jax.jacfwd(rest_shifted, (0, 1, 2), has_aux=True)(
        0.0, 0.0, _no_shift(model)
    )
    vega, vanna, volga = (x * (1.0 if has_vol else jnp.nan) for x in (vega, vanna, volga))
    each = Greeks(value, delta, gamma, theta, rho, vega, vanna, volga, to_model)
    means = jax.tree.map(lambda x: x.mean(axis=0), each)
    if len(value) == 1:
        return means, status
    errors = jax.tree.map(lambda x: standard_error(x, 0), each)
    return dataclasses.replace(means, error=errors), status


def _no_shift(model: Model) -> Model:
    """A 0 for each number that one option depends on."""
    shapes = {name: model.own_shape(name) for name in model.field_shapes()}
    return jax.tree.map_with_path(lambda path, _: jnp.zeros(shapes.get(path[0].name, ())), model)
