"""Time steps that land on every date and every break."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# The fewest steps that resolve what a date leaves behind.
_AFTER_A_KINK = 4
# The share of the steps that a period from today gets, however short: no later one smooths its
# error out of the Greeks.
_FROM_TODAY = 0.25
# A shorter period, as a share of the whole, lies between two events at one time.
_INSTANT = 1e-12


class Step(NamedTuple):
    """One step. It is taken backwards, from `end` to `begin`."""

    begin: Float[Array, ""]
    end: Float[Array, ""]
    is_early: Bool[Array, ""]
    """Whether it is among the first few taken in its period."""
    event: Int[Array, ""]
    """The one at `begin`, by its place among those given, or -1."""


class Timeline(NamedTuple):
    """Periods between events and breaks, from maturity back to today, and their steps."""

    knots: Float[Array, " periods+1"]
    events: Int[Array, " periods"]
    counts: Int[Array, " periods"]
    done: Int[Array, " periods"]
    """The running sum of the counts."""
    most: int
    """A bound on the whole sum."""
    graded: bool

    @classmethod
    def of(
        cls,
        maturity: Array,
        events: Float[Array, " events"],
        steps: int,
        graded: bool,
        breaks: Float[Array, " breaks"] | None = None,
        clock: Float[Array, " edges"] | None = None,
    ) -> "Timeline":
        """About `steps` even steps in all, with later events at maturity and ties in their order.

        Args:
            maturity: Where the first step ends.
            events: When something happens to the values. Those at an infinite time never do.
            steps: For a timeline of one period.
            graded: Whether each event is taken to leave a kink. A period then gets steps by the
                root of its length, and they are shortest at its ends.
            breaks: Further times to land on, at which nothing happens. Any outside the life cost
                no step.
            clock: Rises from 0 to 1 over equal shares of the life. If given, it measures a
                period's length.
        """
        times = events
        if breaks is not None:
            times = jnp.append(
                events, jnp.where((breaks > 0) & (breaks < maturity), breaks, jnp.inf)
            )
        order = jnp.argsort(lax.stop_gradient(times), stable=True)[::-1]
        inner = jnp.where(times < maturity, times, maturity)[order]
        knots = jnp.concatenate([maturity[None], inner, jnp.zeros(1)])

        gone = lax.stop_gradient(knots / (maturity + 1e-300))
        if clock is not None:
            gone = jnp.interp(gone, np.linspace(0, 1, len(clock)), clock)
        shares, periods = jnp.maximum(-jnp.diff(gone), 0.0), len(gone) - 1
        wanted, bound, least = shares, 1.0, 1
        if graded:
            near = _FROM_TODAY * jnp.sqrt(shares / (gone[:-1] + 1e-300))
            wanted, least = jnp.maximum(jnp.sqrt(shares), near), _AFTER_A_KINK
            # By Cauchy and Schwarz, since the squares of `near` sum to at most a logarithm.
            squares = min(periods - 1, 1 - math.log(_INSTANT))
            bound = math.sqrt(periods * (1 + _FROM_TODAY**2 * (squares + (periods > 1))))
        counts = jnp.maximum(jnp.round(steps * wanted).astype(int), least)
        counts = jnp.where(shares > _INSTANT, counts, 1) * jnp.append(times[order] != jnp.inf, True)
        most = math.ceil(steps * bound) + least * (periods > 1) * periods
        places = jnp.append(jnp.where(order < len(events), order, -1), -1)
        return cls(knots, places, counts, jnp.cumsum(counts), max(most, least), graded)

    def refined(self, factor: int) -> "Timeline":
        """With each step cut in that many."""
        counts, done = factor * self.counts, factor * self.done
        return self._replace(counts=counts, done=done, most=factor * self.most)

    def step(self, index: Int[Array, ""]) -> Step:
        """Counted from maturity. One past the last has no length and no event."""
        period = jnp.minimum(jnp.sum(self.done <= index), len(self.done) - 1)
        count = self.counts[period]
        place = index - self.done[period] + count
        shares = jnp.minimum((place + jnp.arange(2)) / count, 1.0)
        if self.graded:
            shares = jnp.sin(0.5 * jnp.pi * shares) ** 2
        end, begin = self.knots[period] * (1 - shares) + self.knots[period + 1] * shares
        early = place < (jnp.minimum(1 + count // 12, 4) if self.graded else 1)
        return Step(begin, end, early, jnp.where(place == count - 1, self.events[period], -1))
