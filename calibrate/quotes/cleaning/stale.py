"""Stale quotes: those that give an arbitrage against their neighbours, and break the smile."""

import numpy as np
import pandas as pd

# A price without a spread is stale only if removing it smooths the smile by this much volatility.
_LEAST_GAIN_WITHOUT_SPREAD = 0.02
_MOST_ROUNDS = 50


def find_stale(quotes: pd.DataFrame) -> pd.Series:
    """Which quotes to drop, among one for each strike, sorted by maturity and strike.

    No model is involved: a quote is never stale because a model cannot fit it.
    """
    as_call = np.where(
        quotes["call"] == 1, 0, quotes["discount"] * (quotes["forward"] - quotes["strike"])
    )
    bid, ask = (quotes[side].fillna(quotes["price"]) + as_call for side in ("bid", "ask"))
    least_gain = np.where(quotes["bid"].isna(), _LEAST_GAIN_WITHOUT_SPREAD, 0.0)
    table = np.array(
        [
            quotes["maturity"],
            quotes["strike"],
            quotes["vol"],
            bid,
            ask,
            quotes["discount"],
            least_gain,
        ]
    )
    alive = np.arange(len(quotes))
    for _ in range(_MOST_ROUNDS):
        culprits = _culprits(*table[:, alive])
        if not culprits.any():
            break
        alive = alive[~culprits]
    return pd.Series(~np.isin(np.arange(len(quotes)), alive), quotes.index)


def _culprits(
    maturity: np.ndarray,
    strike: np.ndarray,
    vol: np.ndarray,
    bid: np.ndarray,
    ask: np.ndarray,
    discount: np.ndarray,
    least_gain: np.ndarray,
) -> np.ndarray:
    """Near each arbitrage, the one quote whose removal does most to smooth the smile."""

    def at(values: np.ndarray, offset: int) -> np.ndarray:
        """A neighbour's value, or NaN beyond the ends of the expiry."""
        place = np.arange(len(values)) + offset
        inside = (place >= 0) & (place < len(values))
        place = place.clip(0, len(values) - 1)
        return np.where(inside & (maturity[place] == maturity), values[place], np.nan)

    def between(values: np.ndarray, left: int, middle: int, right: int) -> np.ndarray:
        share = (at(strike, middle) - at(strike, left)) / (at(strike, right) - at(strike, left))
        return at(values, left) + share * (at(values, right) - at(values, left))

    def kink(left: int, middle: int, right: int) -> np.ndarray:
        return np.nan_to_num(np.abs(at(vol, middle) - between(vol, left, middle, right)))

    slack = 1e-9 * strike
    butterfly = bid > between(ask, -1, 0, 1) + slack
    call_spread = at(bid, 1) > ask + slack
    put_spread = bid > at(ask, 1) + discount * (at(strike, 1) - strike) + slack
    vertical = call_spread | put_spread
    involved = (
        butterfly
        | (at(butterfly, -1) == 1)
        | (at(butterfly, 1) == 1)
        | vertical
        | (at(vertical, -1) == 1)
    )

    gain = kink(-2, -1, 0) + kink(-1, 0, 1) + kink(0, 1, 2) - kink(-2, -1, 1) - kink(-1, 1, 2)
    gain = np.where(involved & (gain > least_gain), gain, -np.inf)
    rivals = [~(at(gain, -n) >= gain) & ~(at(gain, n) > gain) for n in (1, 2)]
    return np.isfinite(gain) & rivals[0] & rivals[1]
