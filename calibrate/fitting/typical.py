"""Typical values for the parameters that the quotes do not identify, in a robust fit."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from calibrate.fitting.coordinates import Coordinates, element_names
from calibrate.fitting.problem import Problem, Solution
from calibrate.fitting.search import Search

_Mask = Bool[np.ndarray, " parameters"]

_TODAY, _LONG_RUN = ("spot_vol", "spot_variance", "activity"), ("long_vol", "long_variance")
# In years. Beyond it, at a typical mean reversion, the long-run level weighs more than today's.
_LONG_DATED = 0.7
# The most that typical values may cost, in negligible losses, so that a poor fit gets no worse.
_DEAREST = 16
# Enough to tell whether a costly model's loss comes back to within that.
_BRIEF_STEPS, _BRIEF_TOLERANCE = 15, 1e-3


class TypicalValues:
    """The middle of each parameter's typical range, and the rules for holding it there."""

    def __init__(self, problem: Problem, search: Search, ranges: Float[np.ndarray, "parameters 2"]):
        self._problem, self._search = problem, search
        (low, high), (lower, upper, _) = ranges.T, search.coordinates
        geometric = np.sign(low) * np.sqrt(abs(low * high))
        self._values = np.where(low * high > 0, geometric, (low + high) / 2)
        self._expiries = np.unique(problem.surface.maturity[problem.terms.weight > 0])

        declared = problem.template.parameters()
        names = [name for name, _ in element_names(problem.template).values()]
        today, long_run = (
            np.array([declared[name].role in roles for name in names])
            for roles in (_TODAY, _LONG_RUN)
        )
        # The level that these expiries depend on most is always left to the quotes.
        level = long_run if long_run.any() and self._expiries[0] > _LONG_DATED else today
        self._may_hold = ~level & (lower < self._values) & (self._values < upper)
        self._term_structure = np.array(names) == "kappa"
        if (level & search.coordinates.free).any():
            self._term_structure |= today | long_run

    def first_search(self) -> Search:
        """One expiry says nothing of the term structure, though bending it would fit a smile."""
        alone = len(self._expiries) == 1
        return self._holding(
            self._search.coordinates, self._may_hold & self._term_structure & alone
        )

    def settle(self, solution: Solution) -> Solution:
        """Hold, one at a time, each parameter that is loose or on a bound, if that costs little."""
        if not self._problem.is_costly():
            solution = self._held_in_turn(solution, self._trial)
        elif (self._may_hold & _is_doubtful(solution)).any():
            solution = self._settled_on_few_quotes(solution)
        held = self._search.coordinates.free & ~solution.coordinates.free
        return solution._replace(held=tuple(np.flatnonzero(held).tolist()))

    def _held_in_turn(
        self, solution: Solution, trial: Callable[[Search, Solution], Solution | None]
    ) -> Solution:
        allowed, doubtful = self._allowed(solution), np.zeros_like(self._may_hold)
        for i in np.flatnonzero(self._may_hold):
            doubtful |= _is_doubtful(solution)
            if doubtful[i]:
                search = self._holding(solution.coordinates, np.arange(len(doubtful)) == i)
                found = trial(search, solution)
                solution = found if found and found.run.best.loss <= allowed else solution
        return solution

    def _trial(self, search: Search, solution: Solution) -> Solution | None:
        starts = [search.coordinates.release(x) for x in (solution.values, self._values)]
        found = self._problem.solve(search, starts)
        return found if found.is_optimum else None

    def _settled_on_few_quotes(self, solution: Solution) -> Solution:
        """Short runs on few quotes choose what to hold, and one run on all of them confirms it."""
        few = self._problem.on_few_quotes()

        def briefly(search: Search, start: Solution) -> Solution:
            steps, tolerance = min(search.max_steps, _BRIEF_STEPS), _BRIEF_TOLERANCE
            brief = dataclasses.replace(search, max_steps=steps, tolerance=tolerance)
            found = few.solve(brief, [search.coordinates.release(start.values)])
            # What is identified is a matter for all the quotes.
            return found._replace(uncertainty=solution.uncertainty)

        search = dataclasses.replace(self._search, coordinates=solution.coordinates)
        chosen = self._held_in_turn(briefly(search, solution), briefly)
        if (chosen.coordinates.free == solution.coordinates.free).all():
            return solution
        search = dataclasses.replace(search, coordinates=chosen.coordinates)
        found = self._problem.solve(search, [search.coordinates.release(chosen.values)])
        confirmed = found.is_optimum and found.run.best.loss <= self._allowed(solution)
        return found if confirmed else solution

    def _allowed(self, solution: Solution) -> float:
        """An expiry's errors move together, so the loss is known to about one expiry's share."""
        loss, negligible = solution.run.best.loss, self._search.negligible
        return float(loss + np.clip(loss / len(self._expiries), negligible, _DEAREST * negligible))

    def _holding(self, coordinates: Coordinates, chosen: _Mask) -> Search:
        lower, upper = (np.where(chosen, self._values, end) for end in coordinates[:2])
        held = coordinates._replace(lower=lower, upper=upper)
        return dataclasses.replace(self._search, coordinates=held)


def _is_doubtful(solution: Solution) -> _Mask:
    return solution.uncertainty.unidentified | solution.coordinates.on_bound(solution.values)
