"""Which option each record is: its strike, maturity and type."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from calibrate.quotes.layouts.cells import Cells
from calibrate.quotes.layouts.records import constant
from calibrate.quotes.notation.dates import date_readings, tenor_years
from calibrate.quotes.notation.headers import side_of, words
from calibrate.quotes.notation.symbols import read_symbols
from calibrate.quotes.notation.vocabulary import MORNING_ROOTS, TIMES, TRUTHS
from calibrate.quotes.options import flag, listed, quoted
from calibrate.quotes.values.maturities import read_maturities
from calibrate.quotes.values.snapshots import as_date, given_date, on_one_day


def read_contracts(cells: Cells) -> tuple[Cells, pd.DataFrame, dt.date | None]:
    """One underlying's records on one day, a row for each, and that day.

    The columns are `line, time, root, crypto, expiry, maturity, strike, call`, with NaN where a
    cell says nothing. The strike is not yet checked against the spot.
    """
    cells, times = on_one_day(_with_given_expiry(cells))
    symbols = read_symbols(cells.column("symbol").cells)
    if "root" in cells:
        symbols["root"] = cells.mapped("root", str.upper)
    keep = _one_underlying(cells, symbols["root"])
    cells, times, symbols = cells.select(keep), times[keep], symbols[keep].reset_index(drop=True)

    maturity, expiry = read_maturities(cells, times, symbols)
    strike = cells.numbers("strike")
    # A symbol is exact, where a column may hold the strike times 1000.
    use_symbol = np.isnan(strike) | np.isclose(strike, 1000 * symbols["strike"])
    rows = symbols.assign(
        line=cells.records.line,
        time=times,
        expiry=expiry,
        maturity=maturity,
        strike=np.where(use_symbol, symbols["strike"], strike),
        call=symbols["call"].fillna(pd.Series(_types(cells))),
    )
    return cells, rows, as_date(times)


def _with_given_expiry(cells: Cells) -> Cells:
    """The user's expiry, as a column of a file that has none."""
    expiry = cells.options.expiry
    if expiry is None:
        return cells
    if any(meaning in cells.records.columns for meaning in (*TIMES, "symbol")):
        raise ValueError(
            f"{flag('expiry')} is for files that do not state their expiries, and this one does. "
            "To keep some of them, give --min-maturity and --max-maturity."
        )
    if np.isnan(tenor_years(expiry)):
        if not date_readings(expiry):
            raise ValueError(
                f"{flag('expiry')} must be a date, or a tenor such as 30d, got {quoted(expiry)}."
            )
        expiry = given_date(cells, expiry, "expiry").item()
    column = constant("expiry", expiry, len(cells))
    return cells.with_records(columns=cells.records.columns | {"expiry": column})


def _one_underlying(cells: Cells, roots: pd.Series) -> np.ndarray:
    """Which records to keep."""
    if "underlying" in cells:
        roots = pd.Series(cells.mapped("underlying", str.upper))
    names = {root: _family(root) for root in roots.unique()}
    found, wanted = sorted(set(names.values()) - {""}), cells.options.underlying
    if wanted is None and len(found) < 2:
        return np.ones(len(cells), bool)
    if wanted is None or (wanted := _family(wanted)) not in found:
        raise ValueError(
            f"The file has options on: {listed(found) or 'no named underlying'}. "
            f"Choose with {flag('underlying', 'NAME')}."
        )
    return (roots.map(names) == wanted).to_numpy()


def _family(root: str) -> str:
    """An index's weekly, quarterly and afternoon roots belong with it."""
    root = root.upper().strip("^$._")
    base = re.sub("(W|PM|P|Q)$", "", root)
    return base if base in MORNING_ROOTS else root


def _types(cells: Cells) -> np.ndarray:
    """1 for a call, 0 for a put."""

    def read(text: str) -> float:
        named = {side_of(word) for word in words(text)} - {""}
        return float(named == {"call"}) if len(named) == 1 else TRUTHS.get(text.lower(), np.nan)

    if "type" in cells:
        return cells.mapped("type", read, float)
    return 1 - cells.mapped("is_put", lambda text: TRUTHS.get(text.lower(), np.nan), float)
