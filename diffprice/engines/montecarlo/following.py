"""Running a contract along whole paths, with the holder's choices made by a fitted rule.

The rule is fitted on paths of its own, so the price that follows it is a true lower bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from diffprice.contracts.machine import Moment, Outcome, State, StateMachine, act, opening
from diffprice.engines.montecarlo.bridges import Crossing
from diffprice.engines.montecarlo.law import Path
from diffprice.engines.montecarlo.regression import Regression, variables_of
from diffprice.engines.montecarlo.returns import Table, Values
from diffprice.engines.montecarlo.timetable import Row, split_last
from diffprice.engines.scripts.axes import States, Trials
from diffprice.engines.scripts.corridor import Corridor, exercise_value
from diffprice.engines.scripts.pieces import with_cuts
from diffprice.engines.scripts.traits import Traits, Variable, traits_of

# With fewer paths than this to judge by, the holder waits.
_FEWEST = 50
# For the trial paths that find the range of a count.
_USUAL_DEVIATION = 0.4


class Rule(NamedTuple):
    """For each date but the last: the value of going on in each state, and when to ask it."""

    regression: Regression
    needs_gain: Bool[Array, " dates"]
    """Whether acting is known to be wrong unless it pays at once."""
    waits: Bool[Array, " dates"]


class Followed(NamedTuple):
    """What some paths came to."""

    value: Values
    jumps: Values
    kinks: Values
    """Sums of the cuts' gaps. A derivative that moves them is not known on held paths."""
    results: Float[Array, " paths"]
    """A sum that changes if any cut's result does."""


class _Date(NamedTuple):
    row: Row
    prices: Float[Array, "assets paths"]
    vols: Float[Array, "assets paths"]
    crossing: Crossing | None


class Terms(NamedTuple):
    """All that a payoff depends on but for the path."""

    contract: StateMachine
    spot: Array
    rows: Row
    worth_today: Array
    """At maturity, of 1 paid today."""
    offset: Float[Array, " assets"]
    """As the law has it."""

    def traits(self) -> Traits:
        """The contract's."""
        return traits_of(self.contract, jnp.shape(self.spot))

    def prices(self, path: Path) -> Table:
        """A date that falls today sees the spot itself."""
        later = jnp.exp(path.logs + self.offset[None, :, None])
        return jnp.where(
            self.rows.is_today[:, None, None], jnp.reshape(self.spot, (1, -1, 1)), later
        )

    def follow(self, path: Path, variance: Table, rule: Rule | None) -> Followed:
        """The value at maturity of all that is paid."""
        dates, today = self._dates(path, variance)
        states = None if rule is None else self._states()

        def advance(last: Any, inputs: Any, is_last: bool = False) -> tuple[Any, None]:
            (weight, state, sums), (date, own) = last, inputs
            moment = date.row.last_moment() if is_last else date.row.moment()
            choice = jnp.zeros(len(weight), int)
            if states is not None:
                fixed = lax.stop_gradient((self, date, state))
                choice = Terms._best(*fixed, states, None if is_last else own)
            found, cuts = self._on_paths(moment, date.prices, state, choice, with_gaps=True)
            paid = date.row.discount * found.paid
            if date.crossing is not None:
                paid = date.crossing.paid + date.crossing.survival * paid
            kept = found.alive if date.crossing is None else found.alive * date.crossing.survival
            moved = (weight > 0) & ~date.row.is_today
            added = weight * paid, *(jnp.where(moved, x, 0.0) for x in cuts)
            return (weight * kept, found.state, jax.tree.map(jnp.add, sums, added)), None

        ones, (usual, last) = jnp.ones(path.logs.shape[-1]), split_last(dates)
        first = (
            today.alive * ones,
            self._spread(today.state, ones),
            (today.paid * ones, *[0 * ones] * 3),
        )
        before = lax.scan(advance, first, (usual, rule))[0]
        value, *rest = advance(before, (last, None), is_last=True)[0][2]
        return Followed(value * jnp.where(states is None or states.fits, 1.0, jnp.nan), *rest)

    def fit_rule(self, path: Path, variance: Table, weight: Values) -> Rule:
        """Go back through the dates, regressing what each state went on to pay."""
        (dates, today), states = self._dates(path, variance), self._states()
        usual, last = split_last(dates)

        def forward(state: State, date: _Date) -> tuple[State, State]:
            found = self._on_paths(
                date.row.moment(), date.prices, state, jnp.zeros(len(weight), int)
            )
            return found[0].state, state

        final, seen = lax.scan(forward, self._spread(today.state, weight), usual)

        def options(date: _Date, moment: Moment, seen: State) -> Outcome:
            """By state, choice and path."""

            def in_state(nodes: State) -> Outcome:
                leaves = zip(
                    self.traits().chosen, *map(jax.tree.leaves, (nodes, seen)), strict=True
                )
                own = [jnp.broadcast_to(x, y.shape) if chosen else y for chosen, x, y in leaves]
                return self._options(moment, date.prices, states.structure.unflatten(own))

            return jax.vmap(in_state, axis_size=states.size())(states.before(0))

        def back(later: Array, inputs: Any) -> tuple[Array, Rule]:
            date, seen = inputs
            found = options(date, date.row.moment(), seen)
            first = jax.tree.map(lambda x: x[0], found)
            needs_gain = ~found.alive[:, 1:].any() & (later.min() >= 0) & (states.size() == 1)
            counts = jnp.where(needs_gain, (_gain(first) > 0) & first.alive[0], True)
            regression = Regression.of(self._variables(date, first), later, counts * weight)
            rule = Rule(regression, needs_gain, counts.sum() < _FEWEST)

            def realised(found: Outcome) -> Values:
                choice = self._choice(date, found, first, states, rule)
                return _taken(_worth(date, found, states, later), choice)

            return _across(date, jax.vmap(realised)(found)), rule

        paid = options(last, last.row.last_moment(), final).paid.max(axis=1)
        later = _across(last, last.row.discount * paid)
        return lax.scan(back, later, (usual, seen), reverse=True)[1]

    def _dates(self, path: Path, variance: Table) -> tuple[_Date, Outcome]:
        """Each date's inputs, and what today's spot leaves."""
        prices, today, crossing = self.prices(path), opening(self.contract, self.spot), None
        if self.contract.date_count() is None and self.traits().may_end:
            corridor = Corridor.of(self.contract, self.spot)
            rebates, logs = corridor.rebates, path.logs[:, 0]
            if self.traits().has_choices():  # The holder can exercise just before a touch.
                taken = exercise_value(self.contract, corridor.inside(corridor.levels))
                reached = jnp.abs(jnp.log(corridor.levels / self.spot)) < 25
                rebates = jnp.where(reached & (taken > rebates), taken, rebates)
            ends = jnp.concatenate([jnp.log(self.spot) + 0 * logs[:1], logs[:-1]]), logs
            two_sided = sum(self.traits().date.jumps) > 1
            crossing = Crossing.of(
                jnp.log(corridor.levels), rebates, ends, path.diffusion[:, 0], two_sided
            )
            midway = jnp.sqrt(
                self.rows.discount * jnp.append(self.worth_today, self.rows.discount[:-1])
            )
            crossing = crossing._replace(paid=crossing.paid * midway[:, None])
            paid = today.alive * corridor.is_over * corridor.paid_today * self.worth_today
            today = today._replace(paid=paid, alive=today.alive & ~corridor.is_over)
            prices = corridor.inside(prices)
        vols = jnp.sqrt(jnp.abs(jnp.nan_to_num(lax.stop_gradient(variance))))
        return _Date(self.rows, prices, vols, crossing), today

    def _states(self) -> States:
        """Axes for the variables that choices change. The path gives the others."""
        traits, (contract, spot) = self.traits(), lax.stop_gradient((self.contract, self.spot))
        pairs = zip(traits.variables, traits.chosen, strict=True)
        variables, trials = tuple(x if chosen else Variable.FIXED for x, chosen in pairs), None
        if Variable.COUNT in variables and not contract.state_counts():
            carries = jnp.zeros((contract.date_count() or 0) + 1)
            trials = Trials.of(contract, traits, spot, carries, jnp.array(_USUAL_DEVIATION))
        return States.of(contract, variables, opening(contract, spot).state, trials)

    def _on_paths(
        self, moment: Moment, prices: Array, state: State, choice: Array, with_gaps: bool = False
    ) -> tuple[Outcome, list[Values]]:
        def one(price: Array, state: State, choice: Array) -> tuple[Outcome, list[Array]]:
            inputs = price.reshape(jnp.shape(self.spot)), state, choice
            if self.contract.is_opaque or not with_gaps:
                return act(self.contract, moment, *inputs)[0], [jnp.zeros(())] * 3
            found, cuts = with_cuts(self.contract, self.traits(), moment, inputs)
            # Unequal weights keep two changes from cancelling.
            weighted = list(zip(np.sqrt(np.arange(len(cuts)) + 2.0), cuts, strict=True))
            sums = [
                sum((x * cut.gap for x, cut in weighted if cut.jumps), jnp.zeros(())),
                sum((x * cut.gap for x, cut in weighted if not cut.jumps), jnp.zeros(())),
                sum((x * cut.outcome for x, cut in weighted), jnp.zeros(())),
            ]
            return found, sums

        return jax.vmap(one, (-1, 0, 0))(prices, state, choice)

    def _options(self, moment: Moment, prices: Array, state: State) -> Outcome:
        """By choice and path."""
        count = self.traits().form(moment).alternatives
        choices = np.broadcast_to(np.arange(count)[:, None], (count, prices.shape[-1]))
        return jax.vmap(lambda choice: self._on_paths(moment, prices, state, choice)[0])(choices)

    def _best(self, date: _Date, state: State, states: States, rule: Rule | None) -> Array:
        if rule is None:
            return jnp.argmax(
                self._options(date.row.last_moment(), date.prices, state).paid, axis=0
            )
        found = self._options(date.row.moment(), date.prices, state)
        first = found
        if states.size() > 1:  # The variables are those that the rule was fitted on.
            nodes = jax.tree.map(lambda x: x[0], states.before(0))
            leaves = zip(self.traits().chosen, *map(jax.tree.leaves, (nodes, state)), strict=True)
            own = [jnp.broadcast_to(x, y.shape) if chosen else y for chosen, x, y in leaves]
            first = self._options(date.row.moment(), date.prices, states.structure.unflatten(own))
        return self._choice(date, found, first, states, rule)

    def _choice(
        self, date: _Date, found: Outcome, first: Outcome, states: States, rule: Rule
    ) -> Array:
        expected = rule.regression.at(self._variables(date, first))
        best = jnp.argmax(_worth(date, found, states, expected), axis=0)
        return jnp.where(rule.waits | (rule.needs_gain & (_gain(found) <= 0)), 0, best)

    def _variables(self, date: _Date, first: Outcome) -> Array:
        traits, leaves = self.traits(), jax.tree.leaves(first.state)
        others = [
            column.astype(float)
            for leaf, variable, chosen in zip(leaves, traits.variables, traits.chosen, strict=True)
            if not chosen and variable is not Variable.FIXED
            for column in leaf[0].reshape(leaf.shape[1], -1).T
        ]
        growth = date.prices / jnp.reshape(self.spot, (-1, 1))
        return variables_of(
            growth if len(growth) > 1 else date.prices, date.vols, _gain(first), others
        )

    @staticmethod
    def _spread(state: State, paths: Values) -> State:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(paths), *x.shape)), state)


def _gain(options: Outcome) -> Values:
    """What acting pays at once, beyond what waiting does."""
    return options.paid[1:].max(axis=0, initial=-1e30 * (len(options.paid) > 1)) - options.paid[0]


def _worth(date: _Date, options: Outcome, states: States, later: Array) -> Array:
    """Of each choice on each path, given the values of the states that it leads to."""
    read = jax.vmap(lambda column, state: states.read(column, state, 0), (-1, 0))
    going_on = jax.vmap(read, (None, 0), axis_size=len(options.paid))(later, options.state)
    return date.row.discount * options.paid + options.alive * going_on


def _taken(worth: Float[Array, "choices paths"], choice: Array) -> Values:
    return jnp.sum(jnp.where(np.arange(len(worth))[:, None] == choice[None], worth, 0.0), axis=0)


def _across(date: _Date, values: Float[Array, "states paths"]) -> Array:
    """From the values at a step's end, those before any barrier is crossed in it."""
    if date.crossing is None:
        return values
    return date.crossing.paid[None] + date.crossing.survival[None] * values
