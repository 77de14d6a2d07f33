"""Turning prices of American options into those of European ones.

Each price loses the worth of early exercise under Black-Scholes, at its strike's own volatility.
That needs the rate and the forward, which parity gives only from European prices, so the two steps
take turns.
"""

import numpy as np
import pandas as pd
from jaxtyping import Array

import diffprice as dp
from calibrate.quotes.blocks import in_blocks
from calibrate.quotes.cleaning import Sieve
from calibrate.quotes.forwards import find_forwards
from calibrate.quotes.options import Remarks, flag

_BLOCK, _MOST_ROUNDS = 512, 12
# Of the spot: premiums that move by less have settled, and by more than the second have not.
_SETTLED, _UNSETTLED = 2e-5, 5e-4
_PRICES = ["price", "bid", "ask"]


def remove_early_exercise(sieve: Sieve, remarks: Remarks) -> None:
    """Lower each price, bid and ask by the premium, and drop those that have no time value."""
    rows = sieve.rows
    if rows["price"].isna().all():
        remarks.note("Volatilities of American options need no conversion, and are used as given.")
        return
    premium, change = pd.Series(0.0, rows.index), np.inf
    for _ in range(_MOST_ROUNDS):
        spot, by_maturity = find_forwards(_less(rows, premium).dropna(subset="price"), Remarks())
        market = rows.drop(columns=by_maturity.columns).join(by_maturity, on="maturity")
        last, premium = premium, _premiums(market, spot)
        if not (change := (premium - last).abs().quantile(0.95) / spot) > _SETTLED:
            break
    if change > _UNSETTLED:
        remarks.warn(
            f"The rate and the worth of early exercise did not settle. Give {flag('rate', 'R')}."
        )
    remarks.note(
        "Prices are American ones less the worth of early exercise, with dividends as a yield."
    )
    sieve.drop(premium.isna() & rows["price"].notna(), "no time value as an American option")
    sieve.rows = _less(sieve.rows, premium)


def _less(rows: pd.DataFrame, premium: pd.Series) -> pd.DataFrame:
    return rows.assign(**{name: rows[name] - premium for name in _PRICES})


def _premiums(rows: pd.DataFrame, spot: float) -> pd.Series:
    """At the volatility of the strike's option that is further out of the money."""
    time, call = rows["maturity"], rows["call"] == 1
    rate = -np.log(rows["discount"]) / time
    dividend = rate - np.log(rows["forward"] / spot) / time
    # Two negative rates can give two boundaries, which only a far slower engine has.
    lift = np.maximum(-np.maximum(rate, dividend), 0)
    terms = [rows["strike"], time, call, rate + lift, dividend + lift]

    def vol(price: np.ndarray, *terms: np.ndarray) -> Array:
        return dp.implied_vol(price, dp.American(*terms[:3]), dp.Market(spot, *terms[3:]))

    def premium(vol: np.ndarray, *terms: np.ndarray) -> Array:
        rest = dp.BlackScholes(vol), dp.Market(spot, *terms[3:])
        early = dp.evaluate(dp.American(*terms[:3]), *rest)
        return np.where(early.ok, early.value - dp.price(dp.European(*terms[:3]), *rest), np.nan)  # pyright: ignore[reportReturnType]

    key = [time, rows["strike"]]
    cheapest = rows["price"].where(rows["price"] == rows["price"].groupby(key).transform("min"))
    vols = pd.Series(in_blocks(vol, np.array([cheapest, *terms], float), _BLOCK), rows.index)
    shared = vols.where(vols > 0).groupby(key).transform("max")
    return pd.Series(in_blocks(premium, np.array([shared, *terms], float), _BLOCK), rows.index)
