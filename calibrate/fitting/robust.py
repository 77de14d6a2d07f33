"""What `robust=True` chooses: weights, a width for the Huber loss, and bounds.

Each choice becomes an ordinary setting, so the fit is saved and differentiated like any other. They
depend on the quoted volatilities only through the levels at the money, which are rounded. A small
move in a quote therefore changes none of them, and the derivatives of the fit, which hold them
still, are those of fitting again.
"""

import dataclasses
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from calibrate.fitting.coordinates import Coordinates, element_names
from calibrate.fitting.money import Moneyness
from calibrate.fitting.plausibility import LEVEL_POWERS
from calibrate.surface import Surface
from diffprice.models.base import Model

_Column = Float[np.ndarray, " quotes"]
_Ranges = Float[np.ndarray, "parameters 2"]

_LEVELS_PER_DOUBLING = 4
# A quote loses weight if its spread is wider than is usual near the money in its expiry. As a share
# of the volatility, no model fits closer than the first, and the second is wide in any market.
_USUAL_SPREADS = 0.02, 0.1
# As shares of the volatility at the money: an error that counts only linearly, and one that is well
# inside any spread.
_OUTLIER, _NEGLIGIBLE = 0.1, 0.005
# Vega underflows in far wings, and a quote of weight 0 would leave the fit altogether.
_LEAST_WEIGHT = 1e-6
# A volatility may lie this factor beyond those at the money, and any other parameter this factor
# beyond its typical range. Heston's kappa is then at most 80, and its sigma at most 20.
_VOL_ROOM, _ROOM = 4.0, 8.0
# The share of a finite domain that is cut off at each end: a correlation stays within 0.99.
_EDGE = 0.005
# A floor on the variance, over the lowest at the money. A higher one would run into today's.
_HIGHEST_FLOOR = 0.5


def levelled(surface: Surface) -> Surface:
    """With each volatility replaced by its expiry's rounded one at the money."""
    steps = np.round(_LEVELS_PER_DOUBLING * np.log2(Moneyness.of(surface).level))
    return dataclasses.replace(surface, implied_vol=2 ** (steps / _LEVELS_PER_DOUBLING))


def robust_weights(surface: Surface) -> _Column:
    """By spread and moneyness, or by vega in an expiry that has no spreads.

    Each expiry weighs about the same, however many strikes it lists.
    """
    level = levelled(surface).implied_vol
    distance = Moneyness.of(surface)._replace(level=level).deviations()

    def by_expiry(values: _Column, statistic: Literal["sum", "max"]) -> _Column:
        return pd.Series(values).groupby(surface.maturity).transform(statistic).to_numpy()

    # Beside quotes that have a spread, a missing one is a bad sign.
    spread = (surface.ask_vol - surface.bid_vol) / level
    spread = np.where(np.isnan(spread), by_expiry(spread, "max"), spread)
    nearness = np.where(np.isnan(spread), np.exp(-0.5 * distance**2), (1 + distance**2) ** -3.0)
    nearness, spread = np.maximum(nearness, _LEAST_WEIGHT), np.nan_to_num(spread)
    total = by_expiry(nearness, "sum")
    usual = np.clip(by_expiry(nearness * spread, "sum") / total, *_USUAL_SPREADS)
    return nearness / np.maximum(total, 1) * 2 / (1 + np.maximum(spread / usual, 1) ** 2)


def robust_width(surface: Surface) -> float:
    """Of the Huber loss. A vol point is a large error in a currency, and a small one in a crash."""
    return _OUTLIER * _median_level(surface)


def negligible_loss(surface: Surface) -> float:
    """A gain that is worth neither another start nor a parameter far from its typical value."""
    return (_NEGLIGIBLE * _median_level(surface)) ** 2


def within_plausible_bounds(
    coordinates: Coordinates, model: Model, ranges: _Ranges, surface: Surface
) -> Coordinates:
    """Bound each side that the user has left at the end of its domain."""
    level, declared = levelled(surface).implied_vol, model.parameters()
    lower, upper = coordinates.lower.copy(), coordinates.upper.copy()
    for i, (name, _) in enumerate(element_names(model).values()):
        parameter, (low, high) = declared[name], ranges[i]
        domain = parameter.domain
        if np.isfinite(width := domain.upper - domain.lower):
            low, high = domain.lower + _EDGE * width, domain.upper - _EDGE * width
        elif (power := LEVEL_POWERS.get(parameter.role)) and model.scale_free:
            low, high = (level.min() / _VOL_ROOM) ** power, (level.max() * _VOL_ROOM) ** power
        elif parameter.role == "variance_floor":
            low, high = domain.lower, _HIGHEST_FLOOR * level.min() ** 2
        elif parameter.typical is not None and power is None:
            high = _ROOM * max(abs(low), abs(high))
            low = low / _ROOM if domain.lower == 0 else -high
        else:
            continue
        if lower[i] == domain.lower and lower[i] < low < upper[i]:
            lower[i] = low
        if upper[i] == domain.upper and lower[i] < high < upper[i]:
            upper[i] = high
    return coordinates._replace(lower=lower, upper=upper)


def _median_level(surface: Surface) -> float:
    return float(np.median(levelled(surface).implied_vol))
