"""One expiry's forward and discount factor, from `call - put = discount (forward - strike)`."""

from typing import NamedTuple

import numpy as np

# More pairs than this add time, and those far from the money add little else.
_MOST_PAIRS = 120
# Tukey's constant for 95% efficiency, and a normal law's deviation over its median error.
_TUKEY, _MAD_TO_DEVIATION = 4.685, 1.4826


class Pairs(NamedTuple):
    """Strikes with both a call and a put: the difference in their prices, and its half spread."""

    strike: np.ndarray
    difference: np.ndarray
    noise: np.ndarray

    def near_the_money(self) -> "Pairs":
        """The pairs to rely on: those in the half nearer the money, thinned if there are many."""
        nearest = np.argsort(np.abs(self.difference))[: max(12, len(self.strike) // 2)]
        kept = np.sort(nearest)[:: -(-len(nearest) // _MOST_PAIRS)]
        return Pairs(*(column[kept] for column in self))


def fit_discount(pairs: Pairs) -> tuple[float, float]:
    """The discount factor and its standard error, unmoved by a minority of stale pairs."""
    strike, difference, noise = pairs
    if len(strike) < 2:
        return np.nan, np.nan
    # Siegel's repeated median gives a start that outliers cannot reach.
    others = ~np.eye(len(strike), dtype=bool)
    slopes = (
        np.subtract.outer(difference, difference)[others]
        / np.subtract.outer(strike, strike)[others]
    )
    slope = np.median(np.median(slopes.reshape(len(strike), -1), axis=1))
    miss = difference - slope * strike
    miss -= np.median(miss)
    weight, leverage = np.ones(len(strike)), np.nan
    for _ in range(5):
        weight = _robust_weights(miss, noise)
        offset = strike - np.average(strike, weights=weight)
        leverage = weight @ offset**2
        if leverage <= 0:
            return np.nan, np.nan
        slope = weight @ (offset * difference) / leverage
        miss = difference - np.average(difference, weights=weight) - slope * offset
    # Two pairs fit exactly, so only their spreads can say how well.
    variance = (
        weight @ miss**2 / (len(strike) - 2) if len(strike) > 2 else np.mean(weight * noise**2)
    )
    return float(-slope), float(np.sqrt(variance / leverage))


def fit_forward(pairs: Pairs, discount: float) -> float:
    """The robust mean of the forwards that the pairs give one by one."""
    forwards = pairs.strike + pairs.difference / discount
    forward = np.median(forwards)
    for _ in range(3):
        forward = np.average(forwards, weights=_robust_weights(forwards - forward, pairs.noise))
    return float(forward)


def bridged_pair(puts: np.ndarray, calls: np.ndarray) -> Pairs | None:
    """A pair made by extending the puts and the calls to where they meet, if they nearly do.

    Both are rows of `strike, price, half spread` in order of strike. The errors of extending two
    straight lines cancel, because a call and a put have the same convexity.
    """
    if len(puts) < 2 or len(calls) < 2:
        return None
    middle, gap = 0.5 * (puts[-1, 0] + calls[0, 0]), calls[0, 0] - puts[-1, 0]
    if not 0 < gap < min(puts[-1, 1], calls[0, 1]):
        return None

    def extended(near: np.ndarray, far: np.ndarray) -> float:
        return near[1] + (middle - near[0]) * (near[1] - far[1]) / (near[0] - far[0])

    difference = extended(calls[0], calls[1]) - extended(puts[-1], puts[-2])
    noise = puts[-1, 2] + calls[0, 2] + 0.05 * gap
    return Pairs(np.array([middle]), np.array([difference]), np.array([noise]))


def _robust_weights(miss: np.ndarray, noise: np.ndarray) -> np.ndarray:
    scaled = miss / noise
    limit = _TUKEY * max(_MAD_TO_DEVIATION * float(np.median(np.abs(scaled))), 1e-6)
    return np.clip(1 - (scaled / limit) ** 2, 0, None) ** 2 / noise**2
