"""Time steps that land on every date."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# The fewest steps that resolve what a date leaves behind.
_AFTER_A_KINK = 4


class Step(NamedTuple):
    """One step. It is taken backwards, from `end` to `begin`."""

    begin: Float[Array, ""]
    end: Float[Array, ""]
    is_early: Bool[Array, ""]
    """Whether it is among the first few taken in its period."""
    event: Int[Array, ""]
    """The one at `begin`, by its place among those given, or -1."""


class Timeline(NamedTuple):
    """Periods between events, from maturity back to today, and each one's count of steps."""

    knots: Float[Array, " periods+1"]
    events: Int[Array, " periods"]
    counts: Int[Array, " periods"]
    most: int
    """A bound on their sum."""
    graded: bool

    @classmethod
    def of(
        cls, maturity: Array, events: Float[Array, " events"], steps: int, graded: bool
    ) -> "Timeline":
        """About `steps` even steps in all, with later events at maturity and ties in their order.

        If `graded`, each event is taken to leave a kink. A period then gets steps by the root of
        its length, and they are shortest at its ends.
        """
        order = jnp.argsort(lax.stop_gradient(events), stable=True)[::-1]
        inner = jnp.where(events < maturity, events, maturity)[order]
        knots = jnp.concatenate([maturity[None], inner, jnp.zeros(1)])
        shares = lax.stop_gradient(-jnp.diff(knots) / (maturity + 1e-300))
        periods, least = len(shares), _AFTER_A_KINK if graded else 1
        wanted = jnp.round(steps * (jnp.sqrt(shares) if graded else shares)).astype(int)
        counts = jnp.where(shares > 1e-12, jnp.maximum(wanted, least), 1)
        most = math.ceil(steps * periods ** (0.5 * graded)) + least * (periods > 1) * periods
        return cls(knots, jnp.append(order, -1), counts, max(most, least), graded)

    def refined(self, factor: int) -> "Timeline":
        """With each step cut in that many."""
        return self._replace(counts=factor * self.counts, most=factor * self.most)

    def step(self, index: Int[Array, ""]) -> Step:
        """Counted from maturity. One past the last has no length and no event."""
        done = jnp.cumsum(self.counts)
        period = jnp.minimum(jnp.sum(done <= index), len(done) - 1)
        count = self.counts[period]
        place = index - done[period] + count
        shares = jnp.minimum((place + jnp.arange(2)) / count, 1.0)
        if self.graded:
            shares = jnp.sin(0.5 * jnp.pi * shares) ** 2
        end, begin = self.knots[period] * (1 - shares) + self.knots[period + 1] * shares
        early = place < (jnp.minimum(1 + count // 12, 4) if self.graded else 1)
        return Step(begin, end, early, jnp.where(place == count - 1, self.events[period], -1))
