"""Rolling a contract past some of its dates, by running it on their fixings."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.contracts.base import Contract
from diffprice.contracts.machine import (
    Moment,
    Outcome,
    Past,
    StateMachine,
    act,
    dates_passed,
    opening,
)
from diffprice.fields import NON_NEGATIVE, POSITIVE, as_float64, check_domain, with_fields

# In years. A date that is this near to the time has passed.
_ROUNDING = 1e-10


class _Passed(NamedTuple):
    dates: int
    maturity: bool
    fixings: int
    """One more than the dates if the maturity needs a price of its own."""


def rolled(contract: Any, time: Any, fixings: Any, spot: Any, choices: Any) -> tuple[Any, Array]:
    """See `Contract.rolled`."""
    time, prices = as_float64(time, "time"), np.atleast_1d(as_float64(fixings, "fixings"))
    if time.ndim or prices.ndim > 2:
        raise ValueError("`rolled` takes one time, and a price or a row of them for each date.")
    check_domain(time, NON_NEGATIVE, "time")
    check_domain(prices, POSITIVE, "fixings")
    if not isinstance(contract, StateMachine):
        return _without_state(contract, float(time))
    start = _start(contract, prices, spot)
    prices = prices.reshape(len(prices), *start.shape)
    book = contract.on_assets(len(start) if start.ndim else None)
    passed = _passed(book, float(time), len(prices))
    chosen = np.zeros(len(prices), int) if choices is None else np.asarray(choices, int)
    if chosen.shape != (len(prices),):
        raise ValueError(f"`choices` needs one number for each of the {len(prices)} fixings.")
    if spot is None and book.past_dates() is None and _starts_from_spot(book, start):
        raise ValueError(
            f"{type(contract).__name__} starts from the spot. Give `rolled` its first `spot`."
        )

    last, paid = _run(book, passed, Past(float(time), start, prices, chosen, None))
    if passed.maturity or not np.any(last.alive):
        return None, paid
    started = spot is not None or len(prices) > 0
    past = Past(float(time), start if started else None, prices, chosen, last.state)
    return contract.remaining(past), paid


def _without_state(contract: Contract, time: float) -> tuple[Contract, Array]:
    if time and (not contract.only_ages or np.any(time >= contract.maturity)):
        raise ValueError(
            f"{type(contract).__name__} does not depend on the underlying's fixings alone, so it "
            f"cannot be rolled by {time:g} years."
        )
    return contract.aged(time), jnp.zeros((*_shape(contract), 0))


def _start(contract: StateMachine, prices: np.ndarray, spot: Any) -> np.ndarray:
    """The price that the contract started from. If it is not known, any will do, or none."""
    if spot is not None:
        start = as_float64(spot, "spot")
        check_domain(start, POSITIVE, "spot")
    elif (rows := contract.past_dates()) is not None and not len(prices):
        return np.squeeze(rows[0, 1:])
    else:
        start = prices[0] if len(prices) else np.ones(contract.asset_shape())
    if len(prices) and start.shape != prices.shape[1:]:
        raise ValueError(f"`spot` has shape {start.shape}, but a fixing has {prices.shape[1:]}.")
    if start.ndim and not contract.takes_several_assets:
        raise ValueError(f"{type(contract).__name__} is on one asset, so a fixing is one number.")
    return start


def _starts_from_spot(contract: StateMachine, start: np.ndarray) -> bool:
    states = _each(lambda option: option.initial_state(start * jnp.nan), contract)
    return any(np.isnan(x).any() for x in jax.tree.leaves(states))


def _passed(contract: StateMachine, time: float, given: int) -> _Passed:
    name, continuous = type(contract).__name__, contract.date_count() is None
    times, maturity = np.asarray(contract.times()), np.asarray(contract.maturity)
    counts, over = np.sum(times <= time + _ROUNDING, axis=-1), maturity <= time + _ROUNDING
    last = times[..., -1] if times.shape[-1] else -1.0
    own_price = over & (last < maturity - _ROUNDING) & (not contract.ends_on_last_date())
    if any(np.ptp(np.asarray(x, int)) for x in (counts, over, own_price)):
        raise ValueError(
            f"The options of this {name} have passed different dates. Roll each alone."
        )
    count, is_over = int(counts.max()), bool(over.any())
    if continuous:
        if time and not given and (is_over or contract.needs_monitoring):
            raise ValueError(f"{name} is continuously monitored. Give `rolled` the prices seen.")
        return _Passed(given, is_over, given)
    if given != (needed := count + bool(own_price.any())):
        dates = np.append(times.reshape(-1, times.shape[-1])[0, :count] if count else [], maturity)
        raise ValueError(
            f"{name} needs {needed} fixings after {time:g} years, at times "
            f"{dates[:needed].round(6).tolist()}, got {given}."
        )
    return _Passed(count, is_over, needed)


def _run(book: StateMachine, passed: _Passed, past: Past) -> tuple[Outcome, Array]:
    """The last outcome, and the payments."""
    count, first = passed.fixings, dates_passed(book)
    period, alternatives = past.time / max(count, 1), []

    def one(option: StateMachine) -> tuple[Outcome, Float[Array, " fixings"]]:
        def advance(last: Outcome, row: Any, deferral: Any = None) -> tuple[Outcome, Array]:
            place, price, choice = row
            moment = Moment(first + place, period, place < passed.dates, deferral)
            found, date = act(option, moment, price, last.state, choice)
            alternatives.append(date.alternatives)
            return found._replace(alive=found.alive & last.alive), found.paid * last.alive

        rows = np.arange(count), past.prices, past.choices
        usual = count - (passed.maturity and count > 0)
        today = opening(option, jnp.asarray(past.spot))
        last, paid = lax.scan(advance, today, tuple(x[:usual] for x in rows))
        if not passed.maturity:
            return last, paid
        # With no date left, the price at maturity does not matter.
        final = [x[-1] for x in rows] if count else [0, past.spot, 0]
        return last, jnp.append(paid, advance(last, final, 1.0)[1])

    found = _each(one, book)
    if np.any((past.choices < 0) | (past.choices >= max(alternatives))):
        raise ValueError(
            f"`choices` must be from 0 to {max(alternatives) - 1}, got {past.choices}."
        )
    return found


def _shape(contract: Contract) -> tuple[int, ...]:
    return np.broadcast_shapes(*contract.field_shapes().values())


def _each(function: Any, contract: StateMachine) -> Any:
    """For each option of a book."""
    contract = jax.tree.map(jnp.asarray, contract)
    if not (shape := _shape(contract)):
        return function(contract)
    columns = {
        name: jnp.broadcast_to(getattr(contract, name), shape + contract.own_shape(name)).reshape(
            math.prod(shape), *contract.own_shape(name)
        )
        for name, own in contract.field_shapes().items()
        if own
    }
    found = jax.vmap(lambda terms: function(with_fields(contract, **terms)))(columns)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)
