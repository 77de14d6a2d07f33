"""Invented books of positions and their fixings, of any size."""

import datetime as dt

import numpy as np
import pandas as pd

_BARRIERS = ("up-and-out call", "down-and-out put", "down-and-in put", "down-and-out call")
_LONGEST_PAST = 270


def fixings(today: dt.date, spot: float) -> pd.DataFrame:
    """A random walk on business days, which ends at the spot."""
    days = pd.bdate_range(end=today, periods=_LONGEST_PAST)
    logs = 0.007 * np.random.default_rng(1).normal(size=len(days)).cumsum()
    return pd.DataFrame({"date": days, "close": spot * np.exp(logs - logs[-1])})


def europeans(count: int, today: dt.date, spot: float) -> pd.DataFrame:
    """They expire on any business day of the next two years."""
    random = np.random.default_rng(count)
    return pd.DataFrame(
        {
            "name": [f"trade {x}" for x in range(count)],
            "type": random.choice(["call", "put"], count),
            "strike": np.round(spot * random.uniform(0.8, 1.2, count)),
            "expiry": random.choice(pd.bdate_range(today, periods=520)[5:], count),
            "quantity": random.choice([-1, 1], count) * random.integers(1, 100, count),
        }
    )


def mixed(count: int, today: dt.date, spot: float) -> pd.DataFrame:
    """Ten kinds in equal numbers. Those that depend on the path began up to a year ago."""
    book, random = europeans(count, today, spot), np.random.default_rng(0)
    starts = random.choice(fixings(today, spot)["date"][10:], count)
    rows = []
    for place, (row, start) in enumerate(zip(book.to_dict("records"), starts, strict=True)):
        barrier = _BARRIERS[place // 10 % 4]
        level = f"{random.uniform(*(115, 135) if 'up' in barrier else (70, 85)):.0f}%"
        begun, no_side = {"start": start}, {"start": start, "type": None, "strike": None}
        kinds = {
            "european": {},
            "digital": {},
            "american": {},
            "bermudan": {"dates": "quarterly"},
            barrier: begun | {"type": None, "barrier": level},
            "one-touch": no_side | {"barrier": level},
            "asian": begun | {"dates": random.choice(["monthly", "weekly"])},
            "lookback": begun | {"dates": "monthly"},
            "cliquet": no_side | {"dates": "quarterly", "local_cap": 0.05, "global_floor": 0.0},
            "autocallable": no_side | {"dates": "quarterly", "coupon": 0.02, "autocall": 1.15},
        }
        if place // 40 % 2:
            kinds[barrier]["dates"] = "monthly"
        name = list(kinds)[place % len(kinds)]
        per_notional = name in ("digital", "one-touch", "cliquet", "autocallable")
        rows.append(
            row | {"contract": name, "multiplier": 1000 if per_notional else 1} | kinds[name]
        )
    return pd.DataFrame(rows)
