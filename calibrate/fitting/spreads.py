"""When a model meets a quote."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from calibrate.surface import Surface

NO_SPREAD = 5e-4
"""A quote without a spread is met if it is within this, as a volatility."""


def has_spread(surface: Surface) -> Any:
    """Which quotes have a bid below an ask."""
    return surface.ask_vol > surface.bid_vol


def is_met(surface: Surface, vols: Float[np.ndarray, " quotes"]) -> Bool[np.ndarray, " quotes"]:
    """Whether each volatility is inside its quote's spread, or near a quote that has none."""
    inside = (surface.bid_vol <= vols) & (vols <= surface.ask_vol)
    return np.where(has_spread(surface), inside, abs(vols - surface.implied_vol) <= NO_SPREAD)
