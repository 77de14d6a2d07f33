"""Keeping values above what exercise gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from diffprice.engines.backward.edge import edge_curvature
from diffprice.numerics.tridiagonal import Tridiagonal

_Table = Float[Array, "factors nodes"]

_MOST_ROUNDS = 100


class Obstacle(NamedTuple):
    """The state of a step's complementarity problem."""

    least: _Table
    """The smallest change that the step may make."""
    exercised: Bool[Array, "factors nodes"]
    push: _Table
    """What exercise adds over the step. The factor's direction takes it as a source."""
    noise: Float[Array, "1 nodes"]
    """Differences below this are rounding."""

    @classmethod
    def of(
        cls, values: _Table, floors: tuple[Array, Array], exercised: Array, push: _Table
    ) -> "Obstacle":
        """From the exercise values at both ends of the step, and the last step's outcome."""
        edge = edge_curvature(jnp.where(exercised, 0.0, values - floors[1]))
        noise = 1e-13 * lax.stop_gradient(jnp.abs(floors[0]) + jnp.abs(floors[0][0, 0]))
        return cls(floors[0] + edge - values, exercised, push, noise)

    def solve(self, along: Tridiagonal, theta: Array, free: _Table) -> tuple[_Table, "Obstacle"]:
        """The implicit solve, exactly, by policy iteration from the last region of exercise.

        Only the solve on the final region is differentiated.
        """

        def given(exercised: Array, inputs: tuple) -> tuple[_Table, _Table]:
            along, theta, free, least = inputs
            change = along.implicit(theta, jnp.where(exercised, least, free), exercised)
            return change, jnp.where(exercised, change - theta * along.times(change) - free, 0.0)

        inputs = along, theta, free, self.least
        fixed = lax.stop_gradient(inputs)

        def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            before, _, rounds = state
            change, push = given(before, fixed)
            after = jnp.where(before, push > -self.noise, change < fixed[3] - self.noise)
            return after, jnp.any(after != before), rounds + 1

        exercised, *_ = lax.while_loop(
            lambda state: state[1] & (state[2] < _MOST_ROUNDS),
            improve,
            (self.exercised, jnp.array(True), 0),
        )
        change, push = given(exercised, inputs)
        return change, self._replace(exercised=exercised, push=push)
