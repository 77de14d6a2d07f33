"""Forwards against each other and against parity, and rates that are plausible."""

import numpy as np
import pandas as pd

from calibrate.quotes.checking.verdict import Verdict
from calibrate.quotes.notation.dates import DAYS_PER_YEAR
from calibrate.quotes.options import column_flag, flag, listed, quoted
from calibrate.quotes.reading import Reading

_RATE_AGREEMENT, _RATE_DISAGREEMENT = 0.005, 0.015
_HIGH_RATE, _LOW_RATE = 0.15, -0.015
_SLOPE_AGREEMENT = 0.05
# Of a volatility: how far a call's may lie from its put's.
_PARITY_AGREEMENT = 0.1
# In logarithms, beyond the growth at the highest rate. Futures on gas and on the VIX differ from
# month to month by more than the first, but not by the second.
_FORWARD_STEP, _FORWARD_LEAP, _HIGHEST_GROWTH = 0.05, 0.4, 0.6
_AMERICAN = " American options, such as a stock's, imply too low a rate: convert them with {}."


def check_rates(reading: Reading, _: pd.DataFrame, verdict: Verdict) -> None:
    """A stated rate against parity's, and either against what markets have seen."""
    cells = reading.cells
    columns = ["forward", "discount", "parity_rate", "parity_slope", "rate", "dividend"]
    market = reading.quoted.groupby("maturity")[columns].median()
    time = market.index.to_numpy(float)
    rate = -market["discount"].transform(np.log) / time
    for name in ("rate", "dividend"):
        if (highest := market[name].abs().max()) >= _HIGH_RATE:
            verdict.warnings.append(
                f"The {name} is read as {highest:.0%} a year. If {highest:g}% was meant, "
                f"give {flag(name, f'{highest / 100:g}')}."
            )
    slopes = (market["parity_slope"].clip(lower=1e-9) / market["discount"]).transform(np.log)
    verdict.record("parity slope", slopes.dropna().abs().median() / _SLOPE_AGREEMENT)
    in_coin = bool(reading.quoted["crypto"].any())
    if not in_coin and time[-1] > 0.05:
        growth = np.log(market["forward"].iloc[-1] / reading.spot) / time[-1]
        verdict.record("yield", max(growth - rate.iloc[-1], 0.0) / -_LOW_RATE)

    gap = (market["parity_rate"] - rate).dropna()
    is_stated = market["rate"].notna().any() or "discount" in cells
    if is_stated and not in_coin:
        verdict.record("parity rate", abs(gap[gap.index > 0.05].median()) / _RATE_AGREEMENT)
    maybe_american = "" if cells.options.american or in_coin else _AMERICAN.format(flag("american"))
    if abs(away := gap[gap.index > 0.25].median()) > _RATE_DISAGREEMENT:
        verdict.warnings.append(
            f"The stated rate is used, but put-call parity implies one {away:+.1%} away from it."
            + (maybe_american if away < 0 else "")
        )
    elif not (is_stated or in_coin):
        implied = market["parity_rate"].dropna().median()
        if implied < _LOW_RATE or implied > _HIGH_RATE:
            verdict.warnings.append(
                f"Put-call parity implies an interest rate of {implied:.1%}."
                + (maybe_american if implied < 0 else "")
                + f" To state the rate, give {flag('rate', 'R')}."
            )


def check_parity(reading: Reading, near: pd.DataFrame, verdict: Verdict) -> None:
    """At the right forward, a call and a put of one strike have the same volatility."""
    if near["price"].isna().all():
        return
    vols = near.groupby(["maturity", "strike"])["vol"]
    gaps = (vols.max() / vols.min()).transform(np.log)[vols.size() == 2]
    gaps = gaps.groupby("maturity").median()
    verdict.record("parity forward", gaps.quantile(0.75) / _PARITY_AGREEMENT)
    if verdict.fails("parity forward") and "forward" in reading.cells:
        header = reading.cells.header("forward")
        verdict.warnings.append(
            f"At the forwards in {quoted(header)}, calls and puts have volatilities that differ by "
            f"{gaps.quantile(0.75):.0%} of themselves. To take the forwards from put-call parity, "
            f"give {column_flag('ignore', header)}."
        )


def check_forwards(reading: Reading, _: pd.DataFrame, verdict: Verdict) -> None:
    """Refuse a file that has several underlyings and does not say which quote is on which."""
    rows, options = reading.quoted, reading.cells.options
    rows = rows[rows["maturity"].between(options.min_maturity, options.max_maturity)]
    forward = rows.groupby("maturity")["forward"].first()
    time, level = forward.index.to_numpy(float), forward.to_numpy(float)
    steps = np.diff(np.log(level))
    excess = np.abs(steps) - _HIGHEST_GROWTH * np.diff(time)
    # One term structure does not jump and come straight back, nor zigzag.
    jumps = np.where(excess > _FORWARD_STEP, np.sign(steps), 0.0)
    turns = jumps[:-1] * jumps[1:] < 0
    is_mixed = (turns & (time[2:] - time[:-2] < 45 / DAYS_PER_YEAR)).any()
    is_mixed |= (turns[:-1] & turns[1:]).any()

    cause = _two_forwards(rows) or _two_spots(rows)
    if not cause and jumps.any():
        i = int(np.argmax(excess))
        cause = (
            f"The forward goes from {level[i]:.6g} at {DAYS_PER_YEAR * time[i]:.4g} days to "
            f"{level[i + 1]:.6g} at {DAYS_PER_YEAR * time[i + 1]:.4g} days"
        )
        if excess[i] < _FORWARD_LEAP and not is_mixed:
            verdict.warnings.append(
                f"{cause}. Unless these are options on futures, they have more than one underlying."
            )
            return
    if cause:
        roots = sorted(set(rows["root"].unique()) - {""})
        remedy = (
            f"Choose one of the roots {listed(roots)} with {flag('underlying', 'NAME')}."
            if len(roots) > 1
            else f"Split the file, or give {flag('column', 'underlying=HEADER')} if a column "
            f"tells them apart, and choose one with {flag('underlying', 'NAME')}."
        )
        verdict.refusals.append(f"{cause}, so the file has more than one underlying. {remedy}")


def _two_forwards(rows: pd.DataFrame) -> str:
    """Stale pairs scatter about their expiry's forward, where another underlying's agree."""
    priced = rows[rows["price"].notna() & rows["twinned"]]
    calls, puts = (
        priced.loc[priced["call"] == call, ["maturity", "strike", "price", "forward", "discount"]]
        for call in (1, 0)
    )
    pairs = calls.merge(puts, on=["maturity", "strike"], suffixes=("", "_put"))
    pairs["own"] = pairs["strike"] + (pairs["price"] - pairs["price_put"]) / pairs["discount"]
    strays = (pairs["own"] / pairs["forward"] - 1).abs() > _FORWARD_STEP
    for time, group in pairs[strays].groupby("maturity"):
        own, forward = group["own"].median(), group["forward"].iloc[0]
        # A second underlying has strikes near its own forward, unlike stale ones in the money.
        agree = (group["own"] - own).abs() < 0.05 * min(abs(own - forward), abs(own))
        central = (group["strike"][agree] / own - 1).abs().min() < 0.1
        share = agree.sum() / (pairs["maturity"] == time).sum()
        if agree.sum() >= 2 and agree.mean() > 0.6 and share >= 0.1 and central:
            days = DAYS_PER_YEAR * group["maturity"].iloc[0]
            return f"Parity gives two forwards at {days:.4g} days, {forward:.6g} and {own:.6g}"
    return ""


def _two_spots(rows: pd.DataFrame) -> str:
    spots = rows.dropna(subset="spot").groupby("maturity")["spot"]
    low, high = spots.quantile(0.1), spots.quantile(0.9)
    apart = high > 1.25 * low
    if not apart.any():
        return ""
    return f"One expiry has spots from {low[apart].iloc[0]:.6g} to {high[apart].iloc[0]:.6g}"
