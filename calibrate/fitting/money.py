"""Where each of a surface's quotes lies against the money."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from calibrate.quotes.cleaning.moneyness import at_the_money_vols
from calibrate.surface import Surface

_Column = Float[np.ndarray, " quotes"]


class Moneyness(NamedTuple):
    """Each quote's log of strike over forward, its maturity, and its expiry's central vol."""

    logs: _Column
    maturity: _Column
    level: _Column

    @classmethod
    def of(cls, surface: Surface) -> "Moneyness":
        """In the surface's order."""
        maturity = surface.maturity
        logs = np.log(surface.strike / np.asarray(surface.market.forward(maturity)))
        return cls(logs, maturity, at_the_money_vols(logs, maturity, surface.implied_vol))

    def deviations(self) -> _Column:
        """Each strike's distance above the forward, in standard deviations."""
        return self.logs / (self.level * np.sqrt(self.maturity))

    def at_the_forward(
        self, values: Float[np.ndarray, "*columns quotes"]
    ) -> Float[np.ndarray, "*columns expiries"]:
        """Per expiry, values interpolated at the forward.

        Where all strikes lie on one side of it, this is the nearest one's value if that is within
        half a standard deviation, and otherwise NaN.
        """
        order = np.lexsort((self.logs, self.maturity))
        place, values = self.deviations()[order], values[..., order]
        _, first, count = np.unique(self.maturity[order], return_index=True, return_counts=True)
        above = first + np.add.reduceat((place < 0).astype(int), first)
        left, right = np.maximum(above - 1, first), np.minimum(above, first + count - 1)
        share = -place[left] / np.where(left < right, place[right] - place[left], np.inf)
        found = values[..., left] + share * (values[..., right] - values[..., left])
        return np.where((left < right) | (abs(place[left]) <= 0.5), found, np.nan)

    def central_rms(self, *columns: _Column) -> list[float]:
        """For each column, the root mean square of those, over the expiries that have one."""
        known = (x[~np.isnan(x)] for x in self.at_the_forward(np.array(columns)))
        return [math.sqrt(x @ x / len(x)) if len(x) else math.nan for x in known]
