"""Turning prices of American options into those of European ones.

Each price loses the worth of early exercise under Black-Scholes, at its strike's own volatility.
That needs the rate and the forward, which parity gives only from European prices, so the two steps
take turns.
"""

import numpy as np
import pandas as pd
from jaxtyping import Array

import diffprice as dp
from calibrate.quotes.cleaning.black import black_vols, where_present
from calibrate.quotes.cleaning.forwards import find_forwards, with_forwards
from calibrate.quotes.cleaning.sieve import Sieve
from calibrate.quotes.options import Remarks, flag

_MOST_ROUNDS = 16
# Of the spot: premiums that move by less have settled, and by more than the second have not.
_SETTLED, _UNSETTLED = 2e-5, 5e-4
_PRICES = ["price", "bid", "ask"]


def remove_early_exercise(sieve: Sieve, remarks: Remarks) -> None:
    """Lower each price, bid and ask by the premium, and drop those that have no time value."""
    quoted = sieve.rows
    if quoted["price"].isna().all():
        remarks.note("Volatilities of American options need no conversion, and are used as given.")
        return
    premium, rounds = pd.Series(0.0, quoted.index), 0
    settled = unknown = premium * np.nan
    while True:
        spot, by_maturity = find_forwards(_less(quoted, premium.fillna(0.0)), Remarks())
        rows = with_forwards(quoted, by_maturity)
        vols = black_vols(_less(rows, premium), "price")
        last, premium = premium, _premiums(rows, spot, vols, settled)
        moves = (premium - last).abs() / spot
        # The first round may have no rate, and so no premiums. After it, each moves them less.
        settled = premium.where(moves < 0.05 * _SETTLED) if rounds else unknown
        change = moves.quantile(0.95)
        if not change > _SETTLED or (rounds := rounds + 1) == _MOST_ROUNDS:
            break
    if change > _UNSETTLED:
        remarks.warn(
            f"The rate and the worth of early exercise did not settle. Give {flag('rate', 'R')}."
        )
    remarks.note(
        "Prices are American ones less the worth of early exercise, with dividends as a yield."
    )

    # In the money those rounds settle slowly, so the last volatilities are solved for.
    premium = _premiums(rows, spot, _american_vols(rows, spot), unknown)
    sieve.drop(premium.isna() & quoted["price"].notna(), "no time value as an American option")
    sieve.rows = _less(sieve.rows, premium)


def _less(rows: pd.DataFrame, premium: pd.Series) -> pd.DataFrame:
    return rows.assign(**{name: rows[name] - premium for name in _PRICES})


def _cheapest(rows: pd.DataFrame) -> pd.Series:
    """Which are their strike's option that is further out of the money."""
    return rows["price"] == rows.groupby(["maturity", "strike"])["price"].transform("min")


def _terms(rows: pd.DataFrame, spot: float) -> list[pd.Series]:
    """The strike, the maturity, the type, the rate and the dividend yield."""
    time = rows["maturity"]
    rate = -rows["discount"].transform(np.log) / time
    dividend = rate - (rows["forward"] / spot).transform(np.log) / time
    # Two negative rates can give two boundaries, which only a far slower engine has.
    lift = (-rate).clip(upper=-dividend).clip(lower=0)
    return [rows["strike"], time, rows["call"].eq(1), rate + lift, dividend + lift]


def _american_vols(rows: pd.DataFrame, spot: float) -> np.ndarray:
    def vol(price: np.ndarray, *terms: np.ndarray) -> Array:
        return dp.implied_vol(price, dp.American(*terms[:3]), dp.Market(spot, *terms[3:]))

    prices = rows["price"].where(_cheapest(rows))
    return where_present(vol, [prices, *_terms(rows, spot)])


def _premiums(rows: pd.DataFrame, spot: float, vols: np.ndarray, settled: pd.Series) -> pd.Series:
    """Those that are not `settled`. A call and a put at one strike share the cheaper one's vol."""

    def premium(vol: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        rest = dp.BlackScholes(vol), dp.Market(spot, *terms[3:])
        early, late = (dp.evaluate(kind(*terms[:3]), *rest) for kind in (dp.American, dp.European))
        ok = np.asarray(early.status) == dp.Status.OK
        return np.where(ok, np.subtract(early.value, late.value), np.nan)

    own = rows.assign(vol=np.where(_cheapest(rows) & (vols > 0), vols, np.nan))
    shared = own.groupby(["maturity", "strike"])["vol"].transform("max")
    reused = shared.notna() & settled.notna()
    found = where_present(premium, [shared.mask(reused), *_terms(rows, spot)])
    return pd.Series(found, rows.index).mask(reused, settled)
