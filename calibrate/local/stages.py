"""From a first guess to the smoothest local volatility that meets the quotes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import median_filter
from threadpoolctl import threadpool_limits

from calibrate.fitting.loop import Stop
from calibrate.fitting.spreads import has_spread, is_met
from calibrate.local.arbitrage import with_arbitrage
from calibrate.local.descent import Descent, Goal
from calibrate.local.mesh import FURTHEST, Coefficients, Mesh, distances
from calibrate.local.objective import Objective
from calibrate.local.targets import Misfit, Order, Targets
from calibrate.quotes.cleaning.moneyness import at_the_money_vols
from calibrate.surface import Surface

_Flags = Bool[np.ndarray, " quotes"]

MISFIT = Misfit(force=30.0, softness=0.08)
"""The last stage's, whose optimum the fit is."""

_PULL = Misfit(force=0.0, softness=1.0)
# Earlier stages widen each spread to a share of its volatility. The first two know of no arbitrage.
_BEFORE = ((0.3, _PULL), (0.03, _PULL))
_AFTER = ((0.003, _PULL), (0.0, Misfit(force=5.0, softness=0.2)))
_EARLY_TOLERANCE, _EARLY_STEPS = 0.1, 10
# The last stage goes this far before its misses are counted.
_TRIAL_TOLERANCE, _TRIAL_STEPS, _AGAIN_STEPS = 1e-3, 60, 200
# Knots and the weight of the roughness. Each is tried if the one before misses too many quotes.
_DETAIL = ((32, 1.0), (64, 0.1), (96, 0.01))
# That is more than this share of the quotes with a spread, or any without one. More detail must
# meet a tenth of those to be worth its roughness, and stops at this many coefficients.
_MOST_MISSED, _LEAST_GAIN, _MOST_COEFFICIENTS = 0.007, 0.1, 8000
# Quotes without a spread hold arbitrage if their rounding does not explain it.
_ROUNDING = 5e-5
# A quote is suspect by its error in this share of its volatility, or in its half spread if that is
# more. An expiry's own departure from its neighbours counts this many times.
_UNIT, _EXPIRY_WEIGHT = 0.01, 3.0


class Solution(NamedTuple):
    """A fit's last stage. Its quotes are sorted."""

    objective: Objective
    logs: Coefficients
    vols: Float[np.ndarray, " quotes"]
    counted: _Flags
    stop: Stop
    history: list[float]


def solve(
    surface: Surface, tolerance: float, most_steps: int, on_stage: Callable[[str], None]
) -> Solution:
    """With the least detail that meets the quotes."""
    order = Order.of(surface)
    targets, spread = Targets.of(surface, order.places), has_spread(surface)[order.places]
    mesh = Mesh.of(targets, order, *_DETAIL[0])
    descent = Descent(Objective(mesh, order), _first_guess(mesh, targets, order))

    on_stage("Fitting the local volatility roughly")
    counted = distances(targets, order) <= FURTHEST
    rough = _early(descent, targets, counted, _BEFORE)
    strict = targets._replace(
        low=np.where(spread, targets.low, targets.middle - _ROUNDING),
        high=np.where(spread, targets.high, targets.middle + _ROUNDING),
    )
    errors = abs(rough - targets.middle) / targets.widened(_UNIT).half_spread()
    counted &= ~with_arbitrage(
        strict, order, np.where(counted, np.nan_to_num(errors), np.inf), _oddness(targets, order)
    )

    def missed_by(descent: Descent) -> _Flags:
        _early(descent, targets, counted, _AFTER)
        point = descent.run(
            Goal(targets, counted, MISFIT, _TRIAL_TOLERANCE, min(most_steps, _TRIAL_STEPS))
        )[0]
        return counted & ~is_met(surface, order.restored(point.vols))[order.places]

    on_stage("Fitting the local volatility inside the spreads")
    missed = missed_by(descent)
    for knots, smoothing in _DETAIL[1:]:
        enough = missed.mean() <= _MOST_MISSED and not (missed & ~spread).any()
        if enough or knots * len(order.times) > _MOST_COEFFICIENTS:
            break
        on_stage(f"Fitting it with {knots} knots, as {missed.sum()} quotes were missed")
        mesh, last = Mesh.of(targets, order, knots, smoothing), descent.objective.mesh
        start = np.array([np.interp(mesh.knots, last.knots, row) for row in descent.logs])
        left = missed_by(finer := Descent(Objective(mesh, order), start))
        if left.sum() > (1 - _LEAST_GAIN) * missed.sum():
            break
        descent, missed = finer, left
    point, stop = descent.run(Goal(targets, counted, MISFIT, tolerance, most_steps, is_last=True))
    return Solution(descent.objective, point.logs, point.vols, counted, stop, descent.history)


def solve_again(
    surface: Surface, mesh: Mesh, logs: Coefficients, counted: _Flags
) -> tuple[Coefficients, bool]:
    """From an earlier optimum, with its mesh and its quotes. It says whether it converged."""
    order = Order.of(surface)
    targets, counted = Targets.of(surface, order.places), counted[order.places]
    descent = Descent(Objective(mesh, order), logs)
    with threadpool_limits(1, "blas"):
        _early(descent, targets, counted, _BEFORE + _AFTER)
        point, stop = descent.run(Goal(targets, counted, MISFIT, _TRIAL_TOLERANCE, _AGAIN_STEPS))
    return point.logs, stop in (Stop.CONVERGED, Stop.FLAT)


def _early(
    descent: Descent, targets: Targets, counted: _Flags, stages: tuple[tuple[float, Misfit], ...]
) -> Float[np.ndarray, " quotes"]:
    """Run some stages, none to its end, and give the last one's volatilities."""
    goals = (
        Goal(targets.widened(share), counted, misfit, _EARLY_TOLERANCE, _EARLY_STEPS)
        for share, misfit in stages
    )
    return [descent.run(goal)[0] for goal in goals][-1].vols


def _oddness(targets: Targets, order: Order) -> Float[np.ndarray, " quotes"]:
    """How far each quote's expiry lies from the median of five around it, at the money."""
    maturity = order.times[order.expiry]
    levels = np.log(at_the_money_vols(targets.logs, maturity, targets.middle))[order.firsts]
    departures = abs(levels - median_filter(levels, 5, mode="mirror"))
    return _EXPIRY_WEIGHT / _UNIT * departures[order.expiry]


def _first_guess(mesh: Mesh, targets: Targets, order: Order) -> Coefficients:
    """Each smile, made about twice as steep. A wing that starts too low has no price to go by."""
    rows = []
    for own, width in zip(np.split(np.arange(len(order.places)), order.firsts[1:]), mesh.widths()):  # noqa: B905
        smile = targets.logs[own], 2 * np.log(targets.middle[own])
        logs, central = np.interp(width * np.sinh(mesh.knots), *smile), np.interp(0.0, *smile)
        rows.append(logs + 0.9 * np.maximum(logs - central, 0.0))
    return np.minimum(rows, 2 * np.log(2 * mesh.vol_range[1]))
