"""The verb `hedge`."""

from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Float

from diffprice.black.inverse import black_vol
from diffprice.contracts.base import TerminalPayoff
from diffprice.contracts.vanilla import European
from diffprice.engines.batching import even_share, with_fields
from diffprice.engines.closed_form.lognormal import lognormal_payoff
from diffprice.engines.fourier.adaptive import Fourier
from diffprice.engines.montecarlo.engine import MonteCarlo
from diffprice.fields import (
    NON_NEGATIVE,
    POSITIVE,
    as_float64,
    check_choice,
    check_count,
    check_domain,
)
from diffprice.hedging.tables import HALF, Table
from diffprice.hedging.trading import Calls, States, trade
from diffprice.market import Market
from diffprice.models.base import CharacteristicModel, Model
from diffprice.models.diffusion import DiffusionModel
from diffprice.models.stepping import SteppedModel
from diffprice.pricing import PricingError, pose
from diffprice.simulation import simulate

Strategy = Literal["delta", "minimum_variance", "delta_vega"]
_Dates = Float[Array, " dates"]

_VOLS, _LEAST_VOL = 16, 0.005
# A trade that misses a forward start by a rounding comes just after it.
_INSTANT = 1e-12
_FEWEST_STEPS, _CHUNK = 100, 256


class Backtest(eqx.Module):
    """The outcome on each path, in today's money.

    Attributes:
        price: What the option was sold for, which is its value under the hedger's model.
        pnl: That price, less the payoff, plus the hedge's gains, less its costs.
        costs: The spreads paid on options.
    """

    price: Float[Array, ""]
    pnl: Float[Array, " paths"]
    costs: Float[Array, " paths"]


class _Rules(NamedTuple):
    limit: _Dates
    band: _Dates
    spread: _Dates


def hedge(
    contract: TerminalPayoff,
    model: Model,
    market: Market,
    key: Any,
    *,
    world: Model | None = None,
    strategy: Strategy = "delta",
    dates: Any = 250,
    paths: int = 10_000,
    spread: Any = 0.0,
    vega_limit: Any = 0.0,
    vega_band: Any = 0.0,
) -> Backtest:
    """Sell one option, and hedge it to maturity on simulated paths.

    If the hedger's model has a stochastic volatility, that follows the world's. Its other
    parameters stay as they are. The underlying trades at no cost.

    Args:
        contract: Any that `Fourier` prices.
        model: The hedger's, which gives the price and the Greeks.
        market: Today's.
        key: A JAX random key, or a whole number as a seed.
        world: The model that is simulated and at whose prices options trade, if it is another.
        strategy: `"delta"`; `"minimum_variance"`, the delta that also offsets what moves with the
            price; or `"delta_vega"`, which trades calls of the same maturity at the forward.
        dates: How many times to trade, evenly from today; or the times, starting with 0.
        paths: How many to simulate.
        spread: What each option trade pays beyond the middle, as a volatility: 0.01 is one point.
        vega_limit: Options are traded only when the net vega is beyond this, and then all of it.
        vega_band: A smooth limit: a net vega `v` is traded down to `band tanh(v / band)`.

    The last three are numbers, or have one for each date.
    """
    _check(contract, model, market, world or model, strategy)
    times = _times(dates, contract.maturity)
    rules = []
    for name, value in {"vega_limit": vega_limit, "vega_band": vega_band, "spread": spread}.items():
        check_domain(value := as_float64(value, name), NON_NEGATIVE, name)
        if value.shape not in ((), times.shape):
            raise ValueError(f"{name} must be one number or {len(times)}, got shape {value.shape}.")
        rules.append(value + np.zeros(times.shape))
    if not isinstance(rules[2], Tracer) and rules[2].max() >= 1:
        raise ValueError(f"spread is a decimal: one vol point is 0.01. Got {rules[2].max():g}.")
    engine = MonteCarlo(key, paths, max(len(times), _FEWEST_STEPS))
    result = _hedge(contract, model, world, market, times, _Rules(*rules), engine, strategy)
    if not isinstance(result.pnl, Tracer) and (failed := int(np.isnan(result.pnl).sum())):
        raise PricingError(
            f"On {failed} of {paths} paths the hedge could not be priced under {model}. The "
            "world's volatility may leave the model's domain, or a moment may be infinite."
        )
    return result


def _check(contract: Any, model: Model, market: Market, world: Model, strategy: Strategy) -> None:
    pose(contract, model, market, Fourier())
    check_choice(strategy, "strategy", get_args(Strategy))
    if not isinstance(world, SteppedModel) or not world.noises():
        raise ValueError(f"{type(world).__name__} has no simulation scheme. Give another `world`.")
    if any(any(part.field_shapes().values()) for part in (contract, model, market)):
        raise ValueError("`hedge` takes one option, model and market. For several, use `jax.vmap`.")
    check_domain(contract.maturity, POSITIVE, "The maturity")
    if strategy == "minimum_variance" and not (
        isinstance(model, DiffusionModel) and model.has_coefficients()
    ):
        raise ValueError(
            "The minimum-variance delta needs a model that the PDE engine serves, and "
            f"{type(model).__name__} is not one."
        )
    priceable = isinstance(world, CharacteristicModel) and len(world.factors()) < 2
    if strategy == "delta_vega" and not (priceable and model.with_vol_shift(0.0)):
        raise ValueError(
            "Hedging vega needs a model that has a vega, and a world with a characteristic "
            "function and at most one factor."
        )


def _times(dates: Any, maturity: Array) -> _Dates:
    if np.ndim(dates) == 0:
        check_count(dates, "dates, as a count,", 1, 10**5)
        return maturity * (np.arange(dates) / dates)
    times = as_float64(dates, "dates")
    if not any(isinstance(x, Tracer) for x in (times, maturity)) and not (
        times.ndim == 1
        and len(times)
        and times[0] == 0
        and np.all(np.diff(np.append(times, maturity)) > 0)
    ):
        raise ValueError(f"dates must rise from 0 and end before the maturity, got {dates}.")
    return times


@eqx.filter_jit
def _hedge(
    contract: TerminalPayoff,
    model: Model,
    world: Any,
    market: Market,
    times: _Dates,
    rules: _Rules,
    engine: MonteCarlo,
    strategy: Strategy,
) -> Backtest:
    states, shifts, origin, payoff = _simulated(contract, world or model, market, times, engine)
    spread = lax.stop_gradient(jnp.log(states.next_forward[-1]).std()) + 0.01
    discount = market.discount(contract.maturity)

    def on_date(inputs: tuple[Array, Array, _Rules]) -> tuple[Table, Calls | None]:
        time, shifts, rules = inputs
        hedger, option, own = model.aged(time), _aged(contract, time), _followed(model, shifts)
        sold = Table.of(option, hedger, own, origin, 2 * spread)
        if strategy != "delta_vega":
            least = strategy == "minimum_variance"
            return sold.with_least_variance(hedger, own) if least else sold, None  # pyright: ignore[reportArgumentType]
        call, width = (
            European(1.0, option.maturity),
            2 * spread * (1 - time / contract.maturity) ** 0.5,
        )
        table = quoted = Table.of(call, hedger, own, jnp.ones(()), lax.stop_gradient(width))
        if world is not None:
            quoted = Table.of(
                call, world.aged(time), _followed(world, shifts), jnp.ones(()), table.width
            )
        price = quoted.value[:, HALF]
        dearer = (black_vol(price, call, Market(1.0)) + rules.spread) ** 2 * option.maturity
        cost = jnp.where(
            rules.spread > 0, lognormal_payoff(call, jnp.ones_like(price), dearer)[0] - price, 0.0
        )
        return sold, Calls(table, price, cost, rules.limit, rules.band)

    sold, calls = lax.map(on_date, (times, shifts, rules))
    size = even_share(engine.paths, _CHUNK)
    places = np.resize(np.arange(engine.paths), (-(-engine.paths // size), size))
    chunks = jax.tree.map(lambda x: jnp.moveaxis(x[:, places], 1, 0), states)
    found = lax.map(jax.checkpoint(lambda chunk: trade(sold, calls, chunk)), chunks)  # pyright: ignore[reportPrivateImportUsage]
    gains, costs = (discount * x.ravel()[: engine.paths] for x in found)
    price = discount * states.unit[0, 0] * sold.value[0, 0, HALF]
    return Backtest(price, price - discount * payoff + gains - costs, costs)


def _simulated(
    contract: TerminalPayoff, world: Any, market: Market, times: _Dates, engine: MonteCarlo
) -> tuple[States, Float[Array, "dates vols"], Array, Array]:
    """The paths, each date's shifts of volatility, the tables' middle forward, and the payoff."""
    maturity, start = contract.maturity, contract.starts_at()
    dates = jnp.concatenate(
        [times[1:], maturity[None], jnp.zeros(0) if start is None else start[None]]
    )
    order = jnp.argsort(lax.stop_gradient(dates))
    paths = simulate(
        world, market, dates[order], engine.key, paths=engine.paths, steps=engine.steps
    )
    spots, variances = (x.T[jnp.argsort(order)] for x in paths)

    count, origin = len(times), market.forward(maturity)
    growth = jnp.exp(market.carry(maturity) - market.carry(dates[:count]))
    forwards = jnp.concatenate(
        [jnp.full((1, engine.paths), origin), spots[:count] * growth[:, None]]
    )
    unit, payoff = jnp.ones_like(forwards[1:]), contract.payoff(forwards[-1])
    if start is not None:
        unit = jnp.where(times[:, None] < start - _INSTANT, market.forward(start), spots[-1:])
        origin, payoff = (
            origin / market.forward(start),
            spots[-1] * contract.payoff(forwards[-1] / spots[-1]),
        )

    shifts, row = jnp.zeros((count, 1)), jnp.zeros_like(unit)
    if world.factors():
        moved = jnp.pad(jnp.sqrt(variances[: count - 1] + 1e-12) - _vol(world), [(1, 0), (0, 0)])
        low, high = lax.stop_gradient((moved.min(axis=1)[:, None], moved.max(axis=1)[:, None]))
        shifts = low + (high - low) * np.linspace(0, 1, _VOLS)[None]
        row = (_VOLS - 1) * (moved - low) / (high - low + 1e-12)
    level = jnp.log(forwards[:-1] / (unit * origin))
    return States(forwards[:-1], forwards[1:], level, unit, row), shifts, origin, payoff


def _vol(model: SteppedModel) -> Array:
    return jnp.sqrt(jnp.ravel(model.spot_variance(jnp.array(model.factors())[:, None]))[0] + 1e-12)


def _followed(model: Model, shifts: Array) -> Array:
    """How far a model's volatility moves with the world's. At 0 it would have no vega."""
    if not isinstance(model, SteppedModel) or not model.factors():
        return jnp.zeros(1)
    return jnp.maximum(shifts, _LEAST_VOL - _vol(model))


def _aged(contract: TerminalPayoff, time: Array) -> TerminalPayoff:
    older = contract.aged(time)
    start = older.starts_at()
    return older if start is None else with_fields(older, start=start * (start > _INSTANT))
