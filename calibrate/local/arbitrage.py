"""Finding the quotes that no arbitrage-free surface can meet, with no model.

In units of the discounted forward, a call is convex and falling in its strike, is 1 at a strike of
0, and rises with its maturity (Davis and Hobson 2007). The highest such prices below the asks are,
for each expiry, the lower convex hull of its own asks and all later ones. So the quotes can be met
exactly if no bid lies above that hull.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from calibrate.local.targets import Order, Targets

_Column = Float[np.ndarray, " quotes"]

# Strikes and prices that differ by less are equal.
_SAME_STRIKE, _ROUNDING = 1e-12, 1e-14
# The strikes and prices of two calls that every expiry has.
_ENDS = np.array([[0.0, 1e9], [1.0, 0.0]])


def with_arbitrage(
    targets: Targets, order: Order, suspicion: _Column, of_expiry: _Column
) -> Bool[np.ndarray, " quotes"]:
    """Quotes without which the rest hold none. Of each conflict, the most suspect one goes.

    Conflicts within an expiry come first. Between two, the suspicion `of_expiry` counts too.
    """
    count, roots = len(suspicion), np.sqrt(order.times[order.expiry])
    strikes = np.append(np.exp(targets.logs), _ENDS[0])
    bids, asks = (_call(targets.logs, vols * roots) for vols in (targets.low, targets.high))
    expiries, removed = np.split(np.arange(count), order.firsts[1:]), np.zeros(count, bool)

    def conflicts(groups: list[list[np.ndarray]]) -> Int[np.ndarray, "conflicts 3"]:
        prices = strikes, bids, np.append(asks, _ENDS[1])
        return np.concatenate(
            [_conflicts(*prices, [x[~removed[x]] for x in own]) for own in groups]
        )

    if len(conflicts([expiries])):
        for groups, scores in (
            ([[x] for x in expiries], suspicion),
            ([expiries], suspicion + of_expiry),
        ):
            while len(found := conflicts(groups)):
                removed[_blamed(found, np.append(scores, [-1.0, -1.0]))] = True
    return removed


def _blamed(conflicts: Int[np.ndarray, "conflicts 3"], suspicion: np.ndarray) -> list[int]:
    """The most suspect quote of each conflict that a more suspect one does not end."""
    worst, chosen = conflicts[np.arange(len(conflicts)), suspicion[conflicts].argmax(axis=1)], set()
    for place in np.argsort(-suspicion[worst]):
        if chosen.isdisjoint(conflicts[place]):
            chosen.add(worst[place])
    return list(chosen)


def _call(logs: _Column, deviations: _Column) -> _Column:
    deviations = np.maximum(deviations, 1e-12)
    d = 0.5 * deviations - logs / deviations
    return ndtr(d) - np.exp(logs) * ndtr(d - deviations)


def _conflicts(
    strikes: np.ndarray, bids: _Column, asks: np.ndarray, expiries: list[np.ndarray]
) -> Int[np.ndarray, "conflicts 3"]:
    """Each bid above the hull, with the two asks that make the hull there."""
    hull, found = np.array([len(bids), len(bids) + 1]), []
    for own in reversed(expiries):
        points = np.append(hull, own)
        points = points[np.argsort(strikes[points])]
        # Of the asks at one strike, only the lowest counts.
        group = np.cumsum(np.diff(strikes[points], prepend=-1.0) > _SAME_STRIKE)
        points = points[np.lexsort((asks[points], group))][np.diff(group, prepend=0) > 0]
        # A convex hull's slopes are the isotonic regression of the points' own.
        gaps = np.diff(strikes[points])
        hull = points[isotonic_regression(np.diff(asks[points]) / gaps, weights=gaps).blocks]
        above = own[bids[own] > np.interp(strikes[own], strikes[hull], asks[hull]) + _ROUNDING]
        right = np.searchsorted(strikes[hull], strikes[above] - _SAME_STRIKE)
        on_point = strikes[hull[right]] <= strikes[above] + _SAME_STRIKE
        found.append(np.stack([above, hull[right - 1 + on_point], hull[right]], axis=1))
    return np.concatenate(found)
