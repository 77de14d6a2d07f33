"""The verb `greeks`."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffprice.books.problem import Problem, Verb
from diffprice.contracts.base import Contract
from diffprice.engines.base import Engine, standard_error
from diffprice.fields import check_count
from diffprice.market import Market
from diffprice.models.base import Model, MultiAssetModel
from diffprice.pricing import answer, solve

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
    contract: Contract,
    model: Model,
    market: Market,
    engine: Engine[Any, Any] | None = None,
    *,
    order: Literal[1, 2] = 2,
) -> Greeks:
    """Every Greek of each option, by automatic differentiation.

    Args:
        contract: One option, or a book of them.
        model: The model to price under.
        market: The spot, rates and dividends.
        engine: The pricing engine, if not the default.
        order: With 1, only first derivatives are taken, which compiles sooner and takes about
            half the time. `gamma`, `vanna` and `volga` are then NaN.

    Returns:
        The price and its derivatives, each with the broadcast shape of the inputs.

    Raises:
        PricingError: Where `price` would.

    Example:
        >>> option, market = dp.European(100.0, 1.0), dp.Market(100.0)
        >>> round(float(dp.greeks(option, dp.BlackScholes(0.2), market, order=1).delta), 4)
        0.5398
    """
    check_count(order, "order", 1, 2)
    verb = _first_order if order == 1 else _second_order
    return answer(verb, contract, model, market, engine)


class _Shifts(NamedTuple):
    """Of whole fields. Each option depends on its own inputs alone, so one serves them all."""

    spot: Array
    vol: Array
    time: Array
    rate: Array
    model: Any

    @classmethod
    def none(cls, model: Model) -> "_Shifts":
        """A 0 for each number that one option depends on."""
        assets = jnp.zeros((model.assets(),) if isinstance(model, MultiAssetModel) else ())
        shapes = {name: model.own_shape(name) for name in model.field_shapes()}
        parameters = jax.tree.map_with_path(
            lambda path, _: jnp.zeros(shapes.get(path[0].name, ())), model
        )
        return cls(assets, assets, jnp.zeros(()), jnp.zeros(()), parameters)

    def applied(self, problem: Problem) -> Problem:
        # The volatility moves first, since its root has no derivative at a variance of 0.
        model = problem.model.with_vol_shift(self.vol) or problem.model
        contract = problem.contract.aged(self.time)
        if not isinstance(model, MultiAssetModel):
            contract = contract.accrued(self.time, problem.market.spot)
        return problem._replace(
            contract=contract,
            model=jax.tree.map(
                lambda x, y: x + jnp.broadcast_to(y, jnp.shape(x)), model, self.model
            ),
            market=problem.market.shifted(spot=self.spot, rate=self.rate).aged(self.time),
        )


def _derivatives(problem: Problem, shifts: _Shifts) -> tuple[_Shifts, tuple[Array, Array]]:
    """Of independent estimates along the first axis, or of the price; then those and the status."""

    def estimates(shifts: _Shifts) -> tuple[Array, tuple[Array, Array]]:
        result = solve(shifts.applied(problem))
        each = result.value[..., None] if result.replicates is None else result.replicates
        value = jnp.moveaxis(each * jnp.where(result.ok, 1.0, jnp.nan)[..., None], -1, 0)
        return value, (value, result.status)

    return jax.jacfwd(estimates, has_aux=True)(shifts)


@functools.partial(Verb, heavy=True)
@jax.jit
def _first_order(problem: Problem) -> tuple[Greeks, Int[Array, "*options"]]:
    first, (value, status) = _derivatives(problem, _Shifts.none(problem.model))
    unknown = jnp.full(first.spot.shape + first.spot.shape[value.ndim :], jnp.nan)
    return _summarised(problem.model, value, first, (unknown,) * 3), status


@functools.partial(Verb, heavy=True)
@jax.jit
def _second_order(problem: Problem) -> tuple[Greeks, Int[Array, "*options"]]:
    none = _Shifts.none(problem.model)

    def delta_and_vega(spot: Array, vol: Array) -> tuple[Any, Any]:
        first, rest = _derivatives(problem, none._replace(spot=spot, vol=vol))
        return (first.spot, first.vol), (first, *rest)

    ((gamma, vanna), (_, volga)), (first, value, status) = jax.jacfwd(
        delta_and_vega, (0, 1), has_aux=True
    )(none.spot, none.vol)
    return _summarised(problem.model, value, first, (gamma, vanna, volga)), status


def _summarised(model: Model, value: Array, first: _Shifts, second: tuple[Array, ...]) -> Greeks:
    """The means over independent estimates, and their standard errors if there are several."""
    has_vol = model.with_vol_shift(0.0) is not None
    vega, vanna, volga = (x * (1.0 if has_vol else jnp.nan) for x in (first.vol, *second[1:]))
    each = Greeks(
        value, first.spot, second[0], first.time, first.rate, vega, vanna, volga, first.model
    )
    means = jax.tree.map(lambda x: x.mean(axis=0), each)
    if len(value) == 1:
        return means
    return dataclasses.replace(means, error=jax.tree.map(lambda x: standard_error(x, 0), each))
