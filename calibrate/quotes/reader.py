"""The verb `read_quotes`."""

import dataclasses
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from calibrate.quotes.cleaning.american import remove_early_exercise
from calibrate.quotes.cleaning.forwards import find_forwards
from calibrate.quotes.cleaning.selection import drop_unfit
from calibrate.quotes.cleaning.sieve import Sieve, drop_unquoted, drop_unreadable
from calibrate.quotes.layouts.cells import Cells
from calibrate.quotes.layouts.detection import read_cells
from calibrate.quotes.options import Options, Remarks
from calibrate.quotes.values.contracts import read_contracts
from calibrate.quotes.values.quantities import add_quantities
from calibrate.quotes.values.scales import settle_scales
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
    min_maturity: float = 0.0,
    max_maturity: float = math.inf,
    min_moneyness: float = 0.0,
    max_moneyness: float = math.inf,
    max_spread: float = math.inf,
) -> Surface:
    """Read one day's option quotes, find the forwards, and keep the quotes that can be fitted.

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
        min_maturity, max_maturity: Keep these maturities, in years.
        min_moneyness, max_moneyness: Keep these ratios of strike to forward.
        max_spread: Keep quotes whose ask less bid is at most this share of their middle.

    Raises:
        ValueError: If the file is ambiguous or damaged, with the option that settles it.
    """
    given: dict[str, Any] = locals() | {"columns": columns or {}}
    options = Options(**{field.name: given[field.name] for field in dataclasses.fields(Options)})
    return surface_from(read_cells(source, options, Remarks()), name_of(source))


def name_of(source: Any) -> str:
    """A file's name, and nothing for any other source."""
    return Path(source).name if isinstance(source, str | os.PathLike) else ""


def surface_from(cells: Cells, name: str, *, tables: bool = True) -> Surface:
    """From a named file's cells, with or without the tables of kept and dropped quotes."""
    options, remarks = cells.options, cells.remarks
    cells, rows, day = read_contracts(cells)
    sieve = Sieve(add_quantities(cells, rows))
    del cells, rows  # The file's text is most of the memory in use.

    drop_unreadable(sieve, remarks)
    sieve.rows = settle_scales(sieve.rows, remarks)
    drop_unquoted(sieve, remarks)
    if options.american:
        remove_early_exercise(sieve, remarks)
    spot, by_maturity = find_forwards(sieve.rows, remarks)
    rows = sieve.rows.drop(columns=by_maturity.columns).join(by_maturity, on="maturity")
    if rows["moneyness_of"].iloc[0] == "forward":
        rows["strike"] *= rows["forward"]
    sieve.rows = rows
    drop_unfit(sieve, options, remarks)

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
