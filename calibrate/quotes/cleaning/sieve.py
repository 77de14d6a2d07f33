"""Choosing the quotes to fit. Each one that is dropped gets a reason."""

from typing import Any

import numpy as np
import pandas as pd

from calibrate.quotes.cleaning.black import black_prices, black_vols
from calibrate.quotes.cleaning.stale import find_stale
from calibrate.quotes.options import Options, Remarks
from calibrate.surface import HIGHEST_VOL

_KEY = ["maturity", "strike"]
_SHOWN = ["line", "expiry", "maturity", "strike", "call", "bid", "ask", "price", "vol"]
_LONGEST_MATURITY = 100.0
_LOWEST_VOL = 1e-4


class Sieve:
    """The quotes that are still in, and those that have been dropped."""

    def __init__(self, rows: pd.DataFrame):
        self.rows = rows
        self._dropped: list[pd.DataFrame] = []

    def drop(self, condition: Any, reason: Any) -> None:
        """Drop the rows where a condition holds; raise if that is all of them."""
        if not condition.any():
            return
        self._dropped.append(self.rows.loc[condition, _SHOWN].assign(reason=reason))
        self.rows = self.rows[~condition]
        if self.rows.empty:
            counts = self.dropped["reason"].value_counts()
            listed = "; ".join(f"{count:,} {reason}" for reason, count in counts.items())
            hint = " Check the date." if counts.index[0] == "expired" else ""
            raise ValueError(f"No quote is left to fit. Dropped: {listed}.{hint}")

    @property
    def dropped(self) -> pd.DataFrame:
        """In the order of the file."""
        parts = self._dropped or [self.rows.iloc[:0][_SHOWN].assign(reason="")]
        return pd.concat(parts).sort_values("line", kind="stable").reset_index(drop=True)


def drop_unreadable(sieve: Sieve, remarks: Remarks) -> None:
    """Drop the records that do not describe an option, and warn, since the file may be damaged."""
    rows = sieve.rows
    no_strike, no_type = ~(rows["strike"] > 0), rows["call"].isna()
    needs_type = bool(rows["call"].notna().any() and rows["price"].notna().any())
    fault = rows["fault"]
    for condition, reason in (
        (rows["maturity"].isna(), "unreadable expiry"),
        (no_strike & no_type & needs_type, "not an option"),
        (no_strike, "unreadable strike"),
        (no_type & needs_type, "unreadable type"),
    ):
        fault = fault.mask(fault.eq("") & condition, reason) if condition.any() else fault
    damaged = ~fault.isin(["", "not an option", "not traded that day"])
    if damaged.any():
        lines = rows["line"][damaged]
        remarks.warn(
            f"{lines.nunique():,} of the lines could not be read. "
            f"The first is line {lines.min()}: {fault[damaged].iloc[lines.argmin()]}."
        )
    sieve.drop(fault.ne(""), fault)
    sieve.drop(sieve.rows["maturity"] <= 0, "expired")
    sieve.drop(
        sieve.rows["maturity"] > _LONGEST_MATURITY, f"maturity above {_LONGEST_MATURITY:g} years"
    )


def drop_unquoted(sieve: Sieve, remarks: Remarks) -> None:
    """Drop empty, one-sided, crossed and repeated quotes."""
    rows = sieve.rows
    # Noted first, so that an option in the money is not fitted just because its twin has no bid.
    sieve.rows = rows.assign(twinned=rows.groupby(_KEY)["call"].transform("nunique") > 1)
    if rows["bid"].notna().any():
        sieve.drop(~(sieve.rows["bid"] > 0), "no bid")
        sieve.drop(~(sieve.rows["ask"] > 0), "no ask")
        sieve.drop(sieve.rows["bid"] > sieve.rows["ask"], "crossed")
    # Beside a quoted volatility, its bid and ask may be left empty.
    sieve.drop(sieve.rows["bid_vol"].to_numpy() <= 0, "no bid")
    sieve.drop(sieve.rows["ask_vol"].to_numpy() <= 0, "no ask")
    sieve.drop(sieve.rows["bid_vol"].to_numpy() > sieve.rows["ask_vol"].to_numpy(), "crossed")
    sieve.drop(~((sieve.rows["price"] > 0) | (sieve.rows["vol"] > 0)), "no price or volatility")

    key = [*_KEY, "call"]
    if (repeated := sieve.rows.duplicated(key, keep=False)).any():
        rows = sieve.rows[repeated]
        ranked = rows.assign(spread=rows["ask"] - rows["bid"]).sort_values(
            ["time", "spread"], ascending=[False, True], kind="stable"
        )
        if rows.drop_duplicates([*key, "price", "vol"]).duplicated([*key, "time"]).any():
            remarks.warn(
                "Some options are quoted twice at different prices. "
                "The narrowest, or else the first, is used."
            )
        sieve.drop(ranked.duplicated(key).reindex(sieve.rows.index, fill_value=False), "duplicate")


def drop_unfit(sieve: Sieve, options: Options, remarks: Remarks) -> None:
    """With forwards known, keep one quote for each strike, and give it a price and a volatility."""
    _drop_in_the_money(sieve)
    wanted = sieve.rows["maturity"].between(options.min_maturity, options.max_maturity)
    sieve.drop(~wanted, "outside the maturity filter")
    moneyness = sieve.rows["strike"] / sieve.rows["forward"]
    wanted = moneyness.between(options.min_moneyness, options.max_moneyness)
    sieve.drop(~wanted, "outside the moneyness filter")
    if sieve.rows["price"].notna().any():
        _drop_outside_bounds(sieve, remarks)
        _sift_prices(sieve, options.max_spread)
    else:
        _sift_vols(sieve, options.max_spread)


def _drop_in_the_money(sieve: Sieve) -> None:
    """Of a call and a put at one strike, the one out of the money is the better quoted."""
    rows = sieve.rows.sort_values(_KEY, kind="stable")
    above = rows["strike"] >= rows["forward"]
    sieve.rows = rows = rows.assign(call=rows["call"].fillna(above.astype(float)))
    has_twin = rows["twinned"] | rows.duplicated(_KEY, keep=False)
    sieve.drop(has_twin & ((rows["call"] == 1) != above), "in the money")


def _sift_prices(sieve: Sieve, max_spread: float) -> None:
    for vol, price in (("vol", "price"), ("bid_vol", "bid"), ("ask_vol", "ask")):
        sieve.rows = sieve.rows.assign(**{vol: black_vols(sieve.rows, price)})
    sieve.drop(~sieve.rows["vol"].between(_LOWEST_VOL, HIGHEST_VOL), "implausible volatility")
    spread = sieve.rows["ask"] - sieve.rows["bid"]
    sieve.drop(spread > max_spread * sieve.rows["price"], "outside the spread filter")
    sieve.drop(find_stale(sieve.rows), "stale: arbitrage against neighbouring strikes")


def _sift_vols(sieve: Sieve, max_spread: float) -> None:
    sieve.drop(~sieve.rows["vol"].between(_LOWEST_VOL, HIGHEST_VOL), "implausible volatility")
    sieve.rows = rows = sieve.rows.assign(price=black_prices(sieve.rows, "vol"))
    if max_spread < np.inf:
        spread = black_prices(rows, "ask_vol") - black_prices(rows, "bid_vol")
        sieve.drop(spread / rows["price"] > max_spread, "outside the spread filter")


def _drop_outside_bounds(sieve: Sieve, remarks: Remarks) -> None:
    rows = sieve.rows
    sign = np.where(rows["call"] == 1, 1, -1)
    intrinsic = rows["discount"] * np.maximum(sign * (rows["forward"] - rows["strike"]), 0)
    ceiling = rows["discount"] * rows["forward"].where(rows["call"] == 1, rows["strike"])
    reasons = pd.Series("", rows.index)
    # Deep in the money, time value below the last few digits of the price is rounding.
    reasons[rows["bid"].fillna(rows["price"]) <= intrinsic * (1 + 1e-10)] = (
        "no bid above intrinsic value"
    )
    reasons[rows["price"] < intrinsic] = "arbitrage: below intrinsic value"
    reasons[rows["price"] >= ceiling] = "arbitrage: above the upper bound"
    impossible = reasons.str.startswith("arbitrage")
    if impossible.sum() > max(2, len(rows) / 10):
        remarks.warn(
            f"{impossible.mean():.0%} of the prices are outside their arbitrage bounds. "
            "Check the spot, the rate and the dividend yield."
        )
    sieve.drop(reasons.ne(""), reasons)
