"""The holder's choices, by Longstaff and Schwartz's (2001) rule.

The rule is fitted on paths of its own, so the price that follows it is a true lower bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffprice.contracts.machine import Moment, Outcome, State, opening
from diffprice.engines.montecarlo.law import Path
from diffprice.engines.montecarlo.regression import Regression, variables_of
from diffprice.engines.montecarlo.returns import Table, Values
from diffprice.engines.montecarlo.terms import Observation, Terms, on_each_path
from diffprice.engines.montecarlo.timetable import split_last
from diffprice.engines.scripts.axes import States, Trials
from diffprice.engines.scripts.traits import Variable

_Choices = Int[Array, " paths"]
_ByState = Float[Array, "states paths"]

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


class Holder(NamedTuple):
    """A contract with choices. Nothing here has derivatives."""

    terms: Terms
    states: States
    """Axes for the variables that choices change. The path gives the others."""

    @classmethod
    def of(cls, terms: Terms) -> "Holder":
        """For one option."""
        terms = lax.stop_gradient(terms)
        traits, contract, spot = terms.traits(), terms.contract, terms.spot
        pairs = zip(traits.variables, traits.chosen, strict=True)
        variables, trials = tuple(x if chosen else Variable.FIXED for x, chosen in pairs), None
        if Variable.COUNT in variables and not contract.state_counts():
            carries = jnp.zeros((contract.date_count() or 0) + 1)
            trials = Trials.of(contract, traits, spot, carries, jnp.array(_USUAL_DEVIATION))
        return cls(terms, States.of(contract, variables, opening(contract, spot).state, trials))

    def choose(self, date: Observation, state: State, rule: Rule | None) -> _Choices:
        """By a date's rule. The last date needs none."""
        date, state = lax.stop_gradient((date, state))
        if rule is None:
            return jnp.argmax(self._outcomes(date.row.last_moment(), date, state).paid, axis=0)
        found = first = self._outcomes(date.row.moment(), date, state)
        if self.states.size() > 1:  # The variables are those that the rule was fitted on.
            node = jax.tree.map(lambda x: x[0], self.states.map(lambda x: x, 0))
            first = self._outcomes(date.row.moment(), date, self._at_node(node, state))
        return self._by_rule(date, found, first, rule)

    def fit(self, path: Path, variance: Table, weight: Values) -> Rule:
        """Go back through the dates, regressing what each state went on to pay."""
        dates, today = self.terms.observations(path, variance)
        (usual, last), waiting = split_last(dates), jnp.zeros(len(weight), int)

        def forward(state: State, date: Observation) -> tuple[State, State]:
            return self.terms.on_paths(date.row.moment(), date.prices, state, waiting).state, state

        def in_each_state(moment: Moment, date: Observation, seen: State) -> Outcome:
            return self.states.map(
                lambda x: self._outcomes(moment, date, self._at_node(x, seen)), 0
            )

        def back(later: _ByState, inputs: Any) -> tuple[_ByState, Rule]:
            date, seen = inputs
            found = in_each_state(date.row.moment(), date, seen)
            first = jax.tree.map(lambda x: x[0], found)
            needs_gain = ~found.alive[:, 1:].any() & (later.min() >= 0) & (self.states.size() == 1)
            counts = jnp.where(needs_gain, (_gain(first) > 0) & first.alive[0], True)
            # One asset's paths in the money all lie on one side of the payoff's kink.
            variables, smooth = self._variables(date, first), needs_gain & (len(date.prices) == 1)
            regression = Regression.of(variables, later, counts * weight, smooth)
            rule = Rule(regression, needs_gain, counts.sum() < _FEWEST)

            def realised(found: Outcome) -> Values:
                choice = self._by_rule(date, found, first, rule)
                return _taken(self._worth(date, found, later), choice)

            return _across(date, jax.vmap(realised)(found)), rule

        final, seen = lax.scan(forward, on_each_path(today.state, len(weight)), usual)
        paid = in_each_state(last.row.last_moment(), last, final).paid.max(axis=1)
        later = _across(last, last.row.discount * paid)
        return lax.scan(back, later, (usual, seen), reverse=True)[1]

    def _outcomes(self, moment: Moment, date: Observation, state: State) -> Outcome:
        """By choice and path."""
        count = self.terms.traits().form(moment).alternatives
        choices = np.broadcast_to(np.arange(count)[:, None], (count, date.prices.shape[-1]))
        return jax.vmap(lambda x: self.terms.on_paths(moment, date.prices, state, x))(choices)

    def _at_node(self, node: State, state: State) -> State:
        """The paths' state, with a node's values for the variables that choices change."""
        leaves = zip(self.terms.traits().chosen, *map(jax.tree.leaves, (node, state)), strict=True)
        own = [jnp.broadcast_to(x, y.shape) if chosen else y for chosen, x, y in leaves]
        return self.states.structure.unflatten(own)

    def _by_rule(self, date: Observation, found: Outcome, first: Outcome, rule: Rule) -> _Choices:
        expected = rule.regression.at(self._variables(date, first))
        best = jnp.argmax(self._worth(date, found, expected), axis=0)
        return jnp.where(rule.waits | (rule.needs_gain & (_gain(found) <= 0)), 0, best)

    def _worth(self, date: Observation, found: Outcome, later: _ByState) -> Array:
        """Of each choice on each path, given the values of the states that it leads to."""
        read = jax.vmap(lambda column, state: self.states.read(column, state, 0), (-1, 0))
        going_on = jax.vmap(read, (None, 0), axis_size=len(found.paid))(later, found.state)
        return date.row.discount * found.paid + found.alive * going_on

    def _variables(self, date: Observation, first: Outcome) -> Array:
        traits, leaves = self.terms.traits(), jax.tree.leaves(first.state)
        others = [
            column.astype(float)
            for leaf, variable, chosen in zip(leaves, traits.variables, traits.chosen, strict=True)
            if not chosen and variable is not Variable.FIXED
            for column in leaf[0].reshape(leaf.shape[1], -1).T
        ]
        growth = date.prices / jnp.reshape(self.terms.spot, (-1, 1))
        prices = growth if len(growth) > 1 else date.prices
        return variables_of(prices, date.vols, _gain(first), others)


def _gain(found: Outcome) -> Values:
    """What acting pays at once, beyond what waiting does."""
    return found.paid[1:].max(axis=0, initial=-1e30 * (len(found.paid) > 1)) - found.paid[0]


def _taken(worth: Float[Array, "choices paths"], choice: _Choices) -> Values:
    return jnp.sum(jnp.where(np.arange(len(worth))[:, None] == choice[None], worth, 0.0), axis=0)


def _across(date: Observation, values: _ByState) -> _ByState:
    """From the values at a step's end, those before any barrier is crossed in it."""
    if date.crossing is None:
        return values
    return date.crossing.paid[None] + date.crossing.survival[None] * values
