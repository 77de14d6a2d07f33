"""Minimising the loss: L-BFGS on top of damped Gauss-Newton steps.

Prices are nearly linear in the variances, and far from it in their logs. So a step is taken in the
variances, as a relative change. The roughness of the logs keeps them positive, as a barrier would.
"""

from typing import NamedTuple

import numpy as np

from calibrate.fitting.loop import Stop
from calibrate.local.mesh import Coefficients
from calibrate.local.objective import Data, Objective, Point
from calibrate.local.preconditioner import Linearisation, Preconditioner
from calibrate.local.targets import Misfit, Targets

_FIRST_DAMPING, _SLIGHT_DAMPING, _LEAST_DAMPING = 10.0, 0.1, 1e-5
# The loss is flat if so many steps gain less than this multiple of the tolerance.
_FLAT_STEPS, _FLAT_GAIN = 25, 1e4
# The largest change in a log, summed over steps, after which the prices are linearised again.
_STALE = 0.5
# L-BFGS keeps this many steps. It forgets them after a longer one, and skips any whose curvature is
# below the last share of what was expected.
_MEMORY, _LONGEST_REMEMBERED, _LEAST_CURVATURE = 8, 0.2, 0.05
_MOST_TRIALS, _ARMIJO = 12, 1e-4


class Goal(NamedTuple):
    """One loss, and when to stop on it."""

    targets: Targets
    counted: np.ndarray
    misfit: Misfit
    tolerance: float
    """Of the loss that is left to fall, relative to the loss plus 1."""
    most_steps: int
    is_last: bool = False


class Descent:
    """Goes on from one goal to the next, keeping its damping and its linearisation."""

    def __init__(self, objective: Objective, logs: Coefficients):
        self.objective, self.logs, self.history = objective, logs, []
        self._damping, self._moved = _FIRST_DAMPING, np.inf
        self._linearisation: Linearisation | None = None

    def run(self, goal: Goal) -> tuple[Point, Stop]:
        """From where the last run ended."""
        data = self.objective.data(*goal[:3])
        point, memory, stop = self.objective.at(self.logs, data), [], Stop.STEP_LIMIT
        self.history = [point.loss]
        if not np.isfinite(point.loss + point.gradient.sum()):
            return point, Stop.NOT_FINITE
        for _ in range(goal.most_steps):
            inverse = self._preconditioner(point, goal)
            step = -_two_loops(point.gradient, memory, inverse)
            expected = -float(np.vdot(step, point.gradient))
            if expected < goal.tolerance * (1 + point.loss):
                # The damping alone may have made the step short.
                if goal.is_last and self._damping > _SLIGHT_DAMPING:
                    self._damping *= 0.01
                    continue
                stop = Stop.CONVERGED
                break
            after, share = self._search(point, step, expected, inverse, data)
            if after is None:
                if not memory and not self._moved:
                    stop = Stop.STUCK
                    break
                memory, self._moved = [], np.inf
                continue
            gain = (point.loss - after.loss) / (0.5 * expected)
            factor = 0.3 if gain > 0.5 else 1.0 if share == 1 else 3.0
            self._damping = max(self._damping * factor, _LEAST_DAMPING)
            self._moved += float(abs(after.logs - point.logs).max())
            memory, point = _remembered(memory, point, after, share), after
            self.history.append(point.loss)
            recent = self.history[-_FLAT_STEPS - 1 :]
            is_flat = recent[0] - point.loss < _FLAT_GAIN * goal.tolerance * point.loss
            if goal.is_last and len(recent) > _FLAT_STEPS and is_flat:
                stop = Stop.FLAT
                break
        self.logs = point.logs
        return point, stop

    def _preconditioner(self, point: Point, goal: Goal) -> Preconditioner:
        if self._linearisation is None or self._moved > _STALE:
            self._linearisation = Linearisation.of(self.objective, point, goal.targets)
            self._moved = 0.0
        weights = goal.counted * goal.misfit.weights(point.vols, goal.targets)
        damping = self._damping * np.sqrt(self.objective.mesh.shares())[:, None]
        return self._linearisation.factored(point, weights, damping)

    def _search(
        self, point: Point, step: Coefficients, expected: float, inverse: Preconditioner, data: Data
    ) -> tuple[Point | None, float]:
        """A lower point, and the share of the step that led to it."""
        share = 1.0
        for trial in range(_MOST_TRIALS):
            after = self.objective.at(_stepped(point.logs, share * step), data)
            if _is_lower(after, point.loss - _ARMIJO * share * expected):
                return after, share
            if not trial and np.isfinite(after.loss):
                # A second-order correction, since tight spreads make a narrow and curved valley.
                surprise = after.vols - point.vols - inverse.linearisation.moves(step)
                bent = self.objective.at(
                    _stepped(point.logs, step + inverse.undoing(surprise)), data
                )
                if _is_lower(bent, point.loss - _ARMIJO * expected):
                    return bent, share
            parabola = 0.5 * share * expected / (after.loss - point.loss + share * expected)
            share *= min(parabola, 0.5) if parabola > 0.1 else 0.1
        return None, share


def _is_lower(point: Point, loss: float) -> bool:
    return point.loss < loss and bool(np.isfinite(point.gradient).all())


def _stepped(logs: Coefficients, step: Coefficients) -> Coefficients:
    """Each variance times `1 + step`, which bends smoothly from 0.4 so as to stay above 0.2."""
    bent = 0.2 + 0.2 * np.exp(np.minimum(step + 0.6, 0.0) / 0.2)
    return logs + np.log(np.where(step > -0.6, 1 + np.minimum(step, 30.0), bent))


def _remembered(memory: list, before: Point, after: Point, share: float) -> list:
    """With this step and the change in the gradient, both relative to the variances midway."""
    change = after.logs - before.logs
    if abs(change).max() > _LONGEST_REMEMBERED:
        return []
    step, half = 2 * np.tanh(0.5 * change), np.exp(0.5 * change)
    turn = after.gradient / half - before.gradient * half
    if np.vdot(step, turn) <= _LEAST_CURVATURE * share * abs(np.vdot(step, before.gradient)):
        return memory
    return [*memory[1 - _MEMORY :], (step, turn)]


def _two_loops(gradient: Coefficients, memory: list, inverse: Preconditioner) -> Coefficients:
    """Nocedal's (1980) recursion. optax's starts from a multiple of the identity."""
    multiples = []
    for step, turn in reversed(memory):
        multiples.append(np.vdot(step, gradient) / np.vdot(step, turn))
        gradient = gradient - multiples[-1] * turn
    found = inverse(gradient)
    for (step, turn), multiple in zip(memory, reversed(multiples), strict=True):
        found += step * (multiple - np.vdot(turn, found) / np.vdot(step, turn))
    return found
