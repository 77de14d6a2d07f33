"""The verb `read_quotes`."""

import dataclasses
import datetime as dt
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from calibrate.quotes.checking.choice import checked_reading
from calibrate.quotes.cleaning.sieve import Sieve
from calibrate.quotes.layouts.cells import Cells
from calibrate.quotes.layouts.detection import read_cells
from calibrate.quotes.options import Options, Remarks, on_sheet
from calibrate.surface import Origin, Surface, market_through

SAMPLE = Path(__file__).with_name("ftse100_2003-07-21.csv")

_COLUMNS = ["maturity", "strike", "type", "price", "implied_vol", "forward", "discount", "spot"]
_IF_PRESENT = ["bid", "ask", "bid_vol", "ask_vol", "expiry"]


def read_quotes(
    source: str | os.PathLike[str] | pd.DataFrame | Any = SAMPLE,
    *,
    spot: float | None = None,
    date: Any = None,
    rate: float | None = None,
    dividend: float | None = None,
    expiry: Any = None,
    american: bool = False,
    underlying: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    expiry_time: str | dt.time | None = None,
    delta: Literal["spot", "forward", "spot-pa", "forward-pa"] | None = None,
    atm: Literal["delta-neutral", "forward", "spot"] | None = None,
    min_maturity: float = 0.0,
    max_maturity: float = math.inf,
    min_moneyness: float = 0.0,
    max_moneyness: float = math.inf,
    max_spread: float = math.inf,
) -> Surface:
    """Read one day's option quotes, find the forwards, and keep the quotes that can be fitted.

    The reading is checked against whatever else the file says, such as the vendor's volatilities.
    What was assumed is in the surface's `notes`, what looked wrong in its `warnings`, and each
    quote that was left out in `dropped`.

    Args:
        source: A path, an open file or a DataFrame. The default is the bundled FTSE 100 sample.
        spot, rate, dividend: Replace what the file says, or say what it does not.
        date: When the quotes were taken; in a file of many days, the one to read.
        expiry: A date or a tenor, for a file of one expiry that does not state it.
        american: Convert the prices of American options, such as a stock's, to European ones.
        underlying: The one to read, in a file of several.
        columns: Headers by meaning, such as `{"strike": "Basis"}`, where they are not recognised.
        sheet: The one to read, in a workbook with options on several.
        date_order, decimal: How to read `01/02/2024` and `1,234`, where the file does not show it.
        encoding: Of a text file that is not Unicode, such as `"gbk"`, if it is detected wrongly.
        expiry_time: When on their day the options expire, on the quotes' clock, such as `"16:00"`.
        delta: The convention of volatilities that are quoted by delta; `pa` is premium-adjusted.
        atm: Which strike those mean by at the money. The default is the delta-neutral one.
        min_maturity, max_maturity: Keep these maturities, in years.
        min_moneyness, max_moneyness: Keep these ratios of strike to forward.
        max_spread: Keep quotes whose ask less bid is at most this share of their middle.

    Raises:
        ValueError: If the file is ambiguous or damaged, or contradicts itself. The message names
            the cause, and the option that settles it.

    Example:
        >>> import pandas as pd
        >>> smile = pd.DataFrame({"tenor": "6M", "strike": [90, 100, 110], "iv": [23, 20, 18.5]})
        >>> read_quotes(smile, spot=100, rate=0.03).implied_vol.tolist()
        [0.23, 0.2, 0.185]
    """
    given: dict[str, Any] = locals() | {"columns": columns or {}}
    options = Options(**{field.name: given[field.name] for field in dataclasses.fields(Options)})
    return surface_from(read_cells(source, options, Remarks()), name_of(source))


def name_of(source: Any) -> str:
    """A file's name, and nothing for any other source."""
    return Path(source).name if isinstance(source, str | os.PathLike) else ""


def surface_from(cells: Cells, name: str, *, tables: bool = True) -> Surface:
    """From a named file's cells, with or without the tables of kept and dropped quotes."""
    try:
        reading = checked_reading(cells)
    except ValueError as error:
        raise ValueError(on_sheet(cells.sheet, error)) from None
    _, day, spot, _, sieve = reading
    remarks = reading.cells.remarks
    origin = Origin(name, day, tuple(remarks.notes), tuple(remarks.warnings))
    return _surface(sieve.rows, spot, _with_tables(origin, sieve, spot) if tables else origin)


def _surface(kept: pd.DataFrame, spot: float, origin: Origin) -> Surface:
    def column(name: str) -> np.ndarray:
        return kept[name].to_numpy(float)

    return Surface(
        strike=column("strike"),
        maturity=column("maturity"),
        implied_vol=column("vol"),
        market=market_through(spot, column("maturity"), column("forward"), column("discount")),
        bid_vol=column("bid_vol"),
        ask_vol=column("ask_vol"),
        origin=origin,
    )


def _with_tables(origin: Origin, sieve: Sieve, spot: float) -> Origin:
    kept = _for_users(sieve.rows).assign(spot=spot).reset_index(drop=True)
    shown = [*_COLUMNS, *(name for name in _IF_PRESENT if kept[name].notna().any()), "line"]
    return dataclasses.replace(origin, quotes=kept[shown], dropped=_for_users(sieve.dropped))


def _for_users(rows: pd.DataFrame) -> pd.DataFrame:
    """With types and dates as text."""
    codes, dates = pd.factorize(rows["expiry"])
    expiry = np.array([*pd.DatetimeIndex(dates).strftime("%Y-%m-%d"), None], object)[codes]
    readable = rows.assign(call=rows["call"].map({1.0: "call", 0.0: "put"}), expiry=expiry)
    return readable.rename(columns={"call": "type", "vol": "implied_vol"})
