"""Strikes from deltas, once the forwards are known (Reiswich and Wystup, 2010).

With `w` = 1 for a call and -1 for a put, and `s = vol sqrt(T)`, a forward delta is `w N(w d1)`, or
`w (K / F) N(w d2)` if it is premium-adjusted. A spot delta is that times `exp(-dividend T)`.
"""

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use, and most files have no deltas.
from jaxtyping import Float

from calibrate.quotes.cleaning.sieve import Sieve

_Column = Float[np.ndarray, " quotes"]
# Beyond this many deviations a normal probability is not a delta that anyone quotes.
_FAR = 12.0


def add_strikes(sieve: Sieve, spot: float, convention: str) -> None:
    """Replace each quote's delta by its strike, and drop those that no strike has."""
    rows = sieve.rows
    has_both = bool(rows["delta"].min() < 0 < rows["delta"].max())
    twin = pd.MultiIndex.from_arrays([rows["maturity"], (rows["delta"].abs() - 1).abs().round(6)])
    own = pd.MultiIndex.from_arrays([rows["maturity"], rows["delta"].abs().round(6)])
    in_the_money = has_both & (rows["delta"].abs() > 0.5) & twin.isin(own)

    delta, forward = rows["delta"].to_numpy(), rows["forward"].to_numpy()
    deviation = (rows["vol"] * np.sqrt(rows["maturity"])).to_numpy()
    adjusted = convention.endswith("-pa")
    if convention.startswith("spot"):
        delta = delta / (rows["discount"].to_numpy() * forward / spot)
    wing = (_premium_adjusted if adjusted else _unadjusted)(delta, deviation)
    at_the_money = np.select(
        [rows["atm"] == "forward", rows["atm"] == "spot"],
        [0.0, np.log(spot / forward)],
        (-0.5 if adjusted else 0.5) * deviation**2,
    )
    log_moneyness = np.where(delta == 0, at_the_money, wing).clip(-100, 100)
    sieve.rows = rows.assign(strike=forward * np.exp(log_moneyness))
    sieve.drop(in_the_money, "in the money")
    sieve.drop(sieve.rows["strike"].isna(), "no strike has this delta")


def _unadjusted(delta: _Column, deviation: _Column) -> _Column:
    """`log(K / F)` at a forward delta."""
    d1 = np.sign(delta) * scipy.special.ndtri(
        np.where((delta != 0) & (abs(delta) < 1), abs(delta), np.nan)
    )
    return deviation * (0.5 * deviation - d1)


def _premium_adjusted(delta: _Column, deviation: _Column) -> _Column:
    """The same. A call's delta peaks, and the market means the strike above the peak."""
    from scipy.optimize import elementwise

    def slope(d2: _Column, deviation: _Column) -> _Column:
        return np.exp(-0.5 * d2**2 - scipy.special.log_ndtr(d2)) / np.sqrt(2 * np.pi) - deviation

    def miss(d2: _Column, deviation: _Column, delta: _Column) -> _Column:
        size = scipy.special.log_ndtr(np.sign(delta) * d2) - deviation * (d2 + 0.5 * deviation)
        return size - np.log(abs(delta))

    delta = np.where(delta == 0, np.nan, delta)
    peak = elementwise.find_root(slope, (-_FAR, _FAR), args=(deviation,)).x
    bracket = -_FAR / np.minimum(deviation, 1.0), np.where(delta > 0, peak, _FAR)
    d2 = elementwise.find_root(miss, bracket, args=(deviation, delta))
    return np.where(d2.success, -deviation * (d2.x + 0.5 * deviation), np.nan)
