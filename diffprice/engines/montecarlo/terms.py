"""A contract on whole paths: each date's inputs, and what the contract does with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffprice.contracts.machine import Moment, Outcome, State, StateMachine, act, opening
from diffprice.engines.montecarlo.bridges import Crossing
from diffprice.engines.montecarlo.law import Path
from diffprice.engines.montecarlo.returns import Table, Values
from diffprice.engines.montecarlo.timetable import Row
from diffprice.engines.scripts.corridor import Corridor, exercise_value
from diffprice.engines.scripts.pieces import with_cuts
from diffprice.engines.scripts.traits import Traits, traits_of

# In log price. A barrier beyond this is one that the contract does not have.
_OUT_OF_REACH = 25.0


class Observation(NamedTuple):
    """One date, on all paths."""

    row: Row
    prices: Float[Array, "assets paths"]
    vols: Float[Array, "assets paths"]
    crossing: Crossing | None
    """What a continuously monitored barrier did since the date before."""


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

    def observations(self, path: Path, variance: Table) -> tuple[Observation, Outcome]:
        """Each date's, stacked, and what today's spot leaves."""
        later, spot = jnp.exp(path.logs + self.offset[None, :, None]), jnp.reshape(self.spot, -1)
        prices = jnp.where(self.rows.is_today[:, None, None], spot[None, :, None], later)
        vols = jnp.sqrt(jnp.abs(jnp.nan_to_num(lax.stop_gradient(variance))))
        today = opening(self.contract, self.spot)
        if self.contract.date_count() is not None or not self.traits().may_end:
            return Observation(self.rows, prices, vols, None), today
        corridor = Corridor.of(self.contract, self.spot)
        paid = today.alive * corridor.is_over * corridor.paid_today * self.worth_today
        today = today._replace(paid=paid, alive=today.alive & ~corridor.is_over)
        crossing = self._crossing(corridor, path)
        return Observation(self.rows, corridor.inside(prices), vols, crossing), today

    def on_paths(self, moment: Moment, prices: Array, state: State, choice: Array) -> Outcome:
        """A date's outcome on each path."""

        def one(price: Array, state: State, choice: Array) -> Outcome:
            return act(self.contract, moment, price.reshape(jnp.shape(self.spot)), state, choice)[0]

        return jax.vmap(one, (-1, 0, 0))(prices, state, choice)

    def with_cuts(
        self, moment: Moment, prices: Array, state: State, choice: Array
    ) -> tuple[Outcome, list[Values]]:
        """The same, and sums of the jumps' gaps, of the kinks' gaps, and of all cuts' results."""
        if self.contract.is_opaque:
            return self.on_paths(moment, prices, state, choice), [jnp.zeros(len(choice))] * 3

        def one(price: Array, state: State, choice: Array) -> tuple[Outcome, list[Array]]:
            inputs = price.reshape(jnp.shape(self.spot)), state, choice
            found, cuts = with_cuts(self.contract, self.traits(), moment, inputs)
            # Unequal weights keep two changes from cancelling.
            weighted = list(zip(np.sqrt(np.arange(len(cuts)) + 2.0), cuts, strict=True))
            return found, [
                sum((x * cut.gap for x, cut in weighted if cut.jumps), jnp.zeros(())),
                sum((x * cut.gap for x, cut in weighted if not cut.jumps), jnp.zeros(())),
                sum((x * cut.outcome for x, cut in weighted), jnp.zeros(())),
            ]

        return jax.vmap(one, (-1, 0, 0))(prices, state, choice)

    def _crossing(self, corridor: Corridor, path: Path) -> Crossing:
        rebates, logs, traits = corridor.rebates, path.logs[:, 0], self.traits()
        if traits.has_choices():  # The holder can exercise just before a touch.
            taken = exercise_value(self.contract, corridor.inside(corridor.levels))
            reached = jnp.abs(jnp.log(corridor.levels / self.spot)) < _OUT_OF_REACH
            rebates = jnp.where(reached & (taken > rebates), taken, rebates)
        ends = jnp.concatenate([jnp.log(self.spot) + 0 * logs[:1], logs[:-1]]), logs
        levels, two_sided = jnp.log(corridor.levels), sum(traits.date.jumps) > 1
        crossing = Crossing.of(levels, rebates, ends, path.diffusion[:, 0], two_sided)
        # A rebate is paid midway through its step.
        earlier = jnp.append(self.worth_today, self.rows.discount[:-1])
        return crossing._replace(
            paid=crossing.paid * jnp.sqrt(self.rows.discount * earlier)[:, None]
        )


def on_each_path(state: State, paths: int) -> State:
    """The same state for all."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (paths, *x.shape)), state)
