"""What only the shape of the prices can tell: the units of strikes and prices, and the types."""

import numpy as np
import pandas as pd

from calibrate.quotes.options import Remarks, flag

_PRICES = ["bid", "ask", "price"]


def settle_scales(rows: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """Bring strikes and prices to cash, and give every price a type. `rows` has no faults."""
    rows = rows.copy()
    if not rows["moneyness_of"].iloc[0]:
        _detect_ratios(rows, remarks)
    if rows["moneyness_of"].iloc[0]:
        _scale_ratios(rows, remarks)
    else:
        _scale_strikes(rows, remarks)
    if rows["price"].notna().any():
        _settle_types(rows, remarks)
        _convert_coin(rows, remarks)
    elif (spread := _vol_range(rows)) > 12:
        raise ValueError(
            f"Within an expiry these numbers differ by a factor of {spread:.0f}, so they look like "
            f"prices, not volatilities. Name a price column with {flag('column', 'price=HEADER')}, "
            "or title a grid 'Call prices'."
        )
    return rows


def _level(rows: pd.DataFrame) -> float:
    return float(rows["spot"].fillna(rows["forward"]).dropna().median())


def _slopes(rows: pd.DataFrame) -> pd.Series:
    """The change in price over the change in strike, between neighbours of one type and expiry."""
    ordered = (
        rows[rows["price"] > 0].fillna({"call": -1.0}).sort_values(["maturity", "call", "strike"])
    )
    step = ordered[["maturity", "call", "strike", "price"]].diff()
    neighbours = (step["maturity"] == 0) & (step["call"] == 0) & (step["strike"] > 0)
    return (step["price"] / step["strike"])[neighbours]


def _vol_range(rows: pd.DataFrame) -> float:
    vols = rows[rows["vol"] > 0].groupby("maturity")["vol"]
    return float((vols.quantile(0.9) / vols.quantile(0.1)).median())


def _detect_ratios(rows: pd.DataFrame, remarks: Remarks) -> None:
    """Volatilities at strikes around 1 or 100, well away from the spot, are by moneyness."""
    level, low, high = _level(rows), rows["strike"].min(), rows["strike"].max()
    if rows["price"].isna().all() and (level > 1.1 * high or level < low / 1.1):
        for unit in (1, 100):
            if unit / 20 <= low <= unit <= high <= 5 * unit:
                remarks.note(f"Strikes around {unit} were read as relative to the spot.")
                rows["strike"] /= unit
                rows["moneyness_of"] = "spot"


def _scale_ratios(rows: pd.DataFrame, remarks: Remarks) -> None:
    """Ratios to the spot become cash. Ratios to the forward must wait for it."""
    if np.isnan(_level(rows)):
        if rows["price"].notna().any():
            raise ValueError(
                f"The strikes are relative, and the file has no spot. Give {flag('spot', 'S')}."
            )
        remarks.note("The strikes are relative and no spot is stated, so the spot is taken as 100.")
        rows["spot"] = 100.0
    if rows["moneyness_of"].iloc[0] == "spot":
        rows["strike"] *= rows["spot"].fillna(_level(rows))


def _scale_strikes(rows: pd.DataFrame, remarks: Remarks) -> None:
    level, low, high = _level(rows), rows["strike"].min(), rows["strike"].max()
    if np.isnan(level):
        # A price moves by about 1 for each unit of strike in the money.
        steep = _slopes(rows).abs().quantile(0.9)
        are_round = (rows["strike"] % 10 == 0).all()
        thousandths = 5e-5 < steep < 3e-3 and are_round and rows["price"].max() > 2
    else:
        thousandths = 200 < rows["strike"].median() / level < 5000
    if thousandths:
        remarks.note("Strikes were read as thousandths.")
        rows["strike"] /= 1000
    elif level > 5 * high or level < low / 5:
        raise ValueError(
            f"The spot, {level:g}, is far from the strikes, which run from {low:g} to {high:g}. "
            f"Give the right one with {flag('spot', 'S')}, "
            f"or {flag('column', 'moneyness=HEADER')} if the strikes are relative."
        )


def _settle_types(rows: pd.DataFrame, remarks: Remarks) -> None:
    """Calls get cheaper with the strike and puts dearer, which checks types or infers them."""
    slopes = _slopes(rows)
    rising = slopes[slopes != 0] > 0
    if rows["call"].notna().any():
        wrong = rising == (rows["call"][rising.index] == 1)
        if len(wrong) >= 6 and wrong.mean() > 0.8:
            raise ValueError(
                "The calls get dearer with the strike and the puts cheaper, so they seem to be "
                "swapped. Correct the labels. Where the two stand side by side under the same "
                "headers, write Puts and Calls in a line above them."
            )
        return

    unknown = "Nothing says which prices are calls and which puts."
    remedy = f"Give {flag('column', 'type=HEADER')}"
    if rising.empty or rows.duplicated(["maturity", "strike"]).mean() > 0.2:
        raise ValueError(f"{unknown} {remedy}.")
    if not 0.1 < rising.mean() < 0.9:
        side = "puts" if rising.mean() > 0.5 else "calls"
        remarks.note(f"No types are stated. By their slope in the strike, all prices are {side}.")
        rows["call"] = float(side == "calls")
    elif (rising == (rows["strike"][rising.index] < _level(rows))).mean() >= 0.8:
        remarks.warn(
            "No types are stated. Prices peak at the money, "
            "so puts were assumed below the forward and calls above."
        )
    else:
        raise ValueError(f"{unknown} {remedy}, or {flag('spot', 'S')} if all are out of the money.")


def _convert_coin(rows: pd.DataFrame, remarks: Remarks) -> None:
    """Convert prices that are quoted in units of the underlying."""
    level, steep = _level(rows), _slopes(rows).abs().quantile(0.9)
    typical = rows["strike"].median() if np.isnan(level) else level
    central = rows["crypto"].any() or rows["strike"].min() <= level <= rows["strike"].max()
    # In coin, a price moves by about 1 / spot for each unit of strike.
    in_coin = steep < 0.02 < steep * typical < 3 and rows["price"].median() < 1
    if not (central and in_coin):
        return
    if np.isnan(level):
        raise ValueError(
            f"The prices are in coin, and the file has no index price. Give {flag('spot', 'S')}."
        )
    if rows["crypto"].any():
        remarks.note("Prices were read as quoted in the underlying coin, and converted to cash.")
    else:
        remarks.warn(
            "These prices are too small to be cash, and were read as fractions of the underlying. "
            f"If they are volatilities, name them as in {flag('column', 'bid_vol=HEADER')}."
        )
    if rows["forward"].isna().all():
        worth = rows["spot"].fillna(level)
    else:
        # A price in coin is the undiscounted price over the forward, whatever the rate.
        forward = rows.groupby("maturity")["forward"].transform("median")
        rows["discount"] = np.exp(-rows["rate"].fillna(0.0) * rows["maturity"])
        worth = forward * rows["discount"]
    rows[_PRICES] = rows[_PRICES].mul(worth, axis=0)
