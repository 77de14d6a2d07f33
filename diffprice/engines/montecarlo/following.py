"""Running a contract along whole paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from diffprice.engines.montecarlo.exercise import Holder, Rule
from diffprice.engines.montecarlo.law import Path
from diffprice.engines.montecarlo.returns import Table, Values
from diffprice.engines.montecarlo.terms import Terms, on_each_path
from diffprice.engines.montecarlo.timetable import split_last


class Followed(NamedTuple):
    """What some paths came to."""

    value: Values
    """At maturity, of all that is paid."""
    jumps: Values
    kinks: Values
    """Sums of the cuts' gaps. A derivative that moves them is not known on held paths."""
    results: Values
    """A sum that changes if any cut's result does."""


def follow(terms: Terms, path: Path, variance: Table, rule: Rule | None) -> Followed:
    """The `rule` makes the holder's choices, if there are any."""
    dates, today = terms.observations(path, variance)
    holder, ones = None if rule is None else Holder.of(terms), jnp.ones(path.logs.shape[-1])

    def advance(last: Any, inputs: Any) -> tuple[Any, None]:
        (weight, state, sums), (date, own, moment) = last, inputs
        choice = jnp.zeros(len(ones), int) if holder is None else holder.choose(date, state, own)
        found, cuts = terms.with_cuts(moment, date.prices, state, choice)
        paid, kept = date.row.discount * found.paid, found.alive
        if (crossing := date.crossing) is not None:
            paid, kept = crossing.paid + crossing.survival * paid, kept * crossing.survival
        moved = (weight > 0) & ~date.row.is_today
        added = weight * paid, *(jnp.where(moved, x, 0.0) for x in cuts)
        return (weight * kept, found.state, jax.tree.map(jnp.add, sums, added)), None

    usual, last = split_last(dates)
    sums = today.paid * ones, *[0 * ones] * 3
    first = today.alive * ones, on_each_path(today.state, len(ones)), sums
    before = lax.scan(advance, first, (usual, rule, usual.row.moment()))[0]
    value, *rest = advance(before, (last, None, last.row.last_moment()))[0][2]
    return Followed(value * jnp.where(holder is None or holder.states.fits, 1.0, jnp.nan), *rest)
