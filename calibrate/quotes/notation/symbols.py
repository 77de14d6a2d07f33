"""Option symbols, which hold the root, expiry, type and strike."""

import datetime as dt
import functools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibrate.quotes.formats.tables import cell_text, distinct, sample
from calibrate.quotes.notation.dates import date_readings

# SPXW240105C04700000, with or without padding and prefixes; brokers drop the strike's zeros.
_OCC = re.compile(r"(?:^|[ .:(-])([A-Z][A-Z0-9]{0,5}) *(\d{6}) ?([CP]) ?(\d+(?:\.\d+)?)\)?$")
# (SPX1119B1300-E): year, day, and a letter for the month, A to L for calls and M to X for puts.
_CBOE = re.compile(r"(?:^|\()([A-Z]+)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-[A-Z0-9]+)?\)?$")
# BTC-27MAR26-61000-C, in which a `d` is a decimal point. Other exchanges write the date as 260327.
_CRYPTO = re.compile(
    r"([A-Z]+(?:[_-]USD[CT]?)?)-(\d{1,2}[A-Z]{3}\d\d|\d{6})-(\d+(?:[D.]\d+)?)-([CP])(?:-USD[CT])?$"
)
# SPX US 06/21/24 C4700 Index, from Bloomberg, and SPX 21JUN24 4700 C, from brokers' statements.
_BLOOMBERG = re.compile(r"([A-Z0-9]+) (?:[A-Z]{2} )?(\d\d?/\d\d?/\d\d) ([CP])(\d+(?:\.\d+)?)\b")
_SPELLED = re.compile(
    r"([A-Z0-9]+) (\d\d? ?[A-Z]{3} ?\d\d|[A-Z]{3} ?\d\d?[ ']+\d{2,4}) "
    r"(\d+(?:\.\d+)?) (C|P|CALL|PUT)$"
)


class _Symbol(NamedTuple):
    root: str = ""
    expiry: dt.datetime | None = None
    call: float = np.nan
    strike: float = np.nan
    crypto: bool = False


def read_symbols(cells: np.ndarray) -> pd.DataFrame:
    """`root`, `expiry`, `call` (1, 0 or NaN), `strike` and `crypto` for each cell."""
    codes, unique = distinct(cells)
    found = [_symbol(cell) for cell in unique]
    kinds = object, "datetime64[s]", float, float, bool
    columns = zip(_Symbol._fields, kinds, strict=True)
    return pd.DataFrame(
        {name: np.array([getattr(x, name) for x in found], kind)[codes] for name, kind in columns}
    )


def holds_symbols(cells: np.ndarray) -> bool:
    """Whether a column has any option symbols, judged by a sample."""
    return any(_symbol(cell).root for cell in sample(cells))


def _symbol(cell: Any) -> _Symbol:
    try:
        return _parsed(cell_text(cell)[:100].upper())
    except (ValueError, KeyError):  # Its date does not exist.
        return _Symbol()


def _parsed(text: str) -> _Symbol:
    if match := _OCC.search(text):
        root, day, side, strike = match.groups()
        scale = 1000 if len(strike) == 8 and strike.isdigit() else 1
        return _Symbol(root, _date(day), side == "C", float(strike) / scale)
    if match := _CBOE.search(text):
        root, year, day, letter, strike = match.groups()
        is_put, month = divmod(ord(letter) - ord("A"), 12)
        return _Symbol(root, _date(f"{year}{month + 1:02}{day}"), not is_put, float(strike))
    if match := _CRYPTO.match(text):
        root, day, strike, side = match.groups()
        expiry = _date(day).replace(hour=8)  # These exchanges settle at 08:00 UTC.
        return _Symbol(root, expiry, side == "C", float(strike.replace("D", ".")), crypto=True)
    if match := _BLOOMBERG.match(text):
        root, day, side, strike = match.groups()
        return _Symbol(root, _date(day), side == "C", float(strike))
    if match := _SPELLED.match(text):
        root, day, strike, side = match.groups()
        return _Symbol(root, _date(day), side[0] == "C", float(strike))
    return _Symbol()


@functools.lru_cache(maxsize=4096)
def _date(text: str) -> dt.datetime:
    return date_readings(f"20{text}" if text.isdigit() else text)["mdy"]
