"""How long each option has to run."""

import numpy as np
import pandas as pd

from calibrate.quotes.formats.tables import map_text
from calibrate.quotes.layouts.cells import Cells
from calibrate.quotes.notation.dates import DAYS_PER_YEAR, AmbiguousDateError, tenor_years
from calibrate.quotes.notation.vocabulary import MORNING_ROOTS, TIMES
from calibrate.quotes.options import flag, quoted
from calibrate.quotes.values.snapshots import day_of

_DAY = np.timedelta64(1, "D")
_MORNING_DAYS = 6.5 / 24
_PER_YEAR = {"years": 1, "months": 12, "days": DAYS_PER_YEAR}
_DAY_COUNT = f"Maturities are calendar days over {DAYS_PER_YEAR}."
_TENORS = f"In tenors, a month is a twelfth of a year and a day is 1/{DAYS_PER_YEAR}."
# Larger numbers are dates, as a spreadsheet or a computer counts them.
_LARGEST_COUNT = 20_000
_MONTHLY_TENORS = (1, 2, 3, 4, 5, 6, 9, *range(12, 121, 3))
_SATURDAY_EXPIRIES_ENDED = np.datetime64("2015-02-01")


def read_maturities(
    cells: Cells, times: np.ndarray, symbols: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Years to expiry, and the expiry's date if it is known."""
    expiry = _expiry_dates(cells, symbols["expiry"].to_numpy())
    has_expiries, has_date = not np.isnat(expiry).all(), not np.isnat(times).all()
    stated, unit = _durations(cells, required=not has_expiries)
    if has_expiries and has_date:
        counted = _days_between(cells, times, expiry, symbols) / DAYS_PER_YEAR
        # A file's own year fractions go with its volatilities, unless they have been rounded.
        if unit != "years" or _is_rounded(stated, counted):
            cells.remarks.note(_DAY_COUNT)
            return np.where(np.isnan(counted), stated, counted), day_of(expiry)
        stated = np.where(np.isnan(stated), counted, stated)
    if not unit:
        raise ValueError(_what_is_missing(cells, has_expiries, has_date))
    if unit in ("days", "tenors"):
        cells.remarks.note(_DAY_COUNT if unit == "days" else _TENORS)
    return stated, day_of(expiry)


def _is_rounded(stated: np.ndarray, counted: np.ndarray) -> bool:
    """Whether years are labels with two decimals, or the counted ones to four."""
    is_precise = np.abs(stated - stated.round(2)) > 1e-12
    return not (is_precise & (np.abs(stated - counted) > 1e-4)).any()


def _what_is_missing(cells: Cells, has_expiries: bool, has_date: bool) -> str:
    date = flag("date", "YYYY-MM-DD")
    if has_expiries:
        trades = pd.Series(cells.dates("last_trade")).max()
        hint = "" if pd.isna(trades) else f" Its latest trade was on {trades:%Y-%m-%d}."
        return f"The file does not say on what date its quotes were taken.{hint} Give {date}."
    for meaning in filter(cells.__contains__, TIMES):
        column = cells.column(meaning)
        return (
            f"{quoted(column.cells[0])} in {quoted(column.header.text)}, "
            f"line {cells.records.line[0]}, is not a full date, a tenor such as 3M, "
            "or a number of days or years."
        )
    return (
        f"The file has no expiries. For a single one give {flag('expiry', 'YYYY-MM-DD')}"
        f"{'' if has_date else f' and {date}'}, "
        f"or name their column with {flag('column', 'expiry=HEADER')}."
    )


def _expiry_dates(cells: Cells, from_symbols: np.ndarray) -> np.ndarray:
    for meaning in filter(cells.__contains__, ("expiry", "maturity", "tenor", "days", "years")):
        if meaning != "expiry" and (cells.numbers(meaning) < _LARGEST_COUNT).all():
            continue
        if meaning in _PER_YEAR and np.isfinite(cells.numbers(meaning)).any():
            continue
        try:
            dates = cells.dates(meaning)
        except AmbiguousDateError:
            if np.isnat(from_symbols).all():
                raise
            return from_symbols
        if not np.isnat(dates).all():
            dates = np.where(np.isnat(dates), from_symbols, dates)
            return _carried_down(cells, meaning, dates)
    return from_symbols


def _carried_down(cells: Cells, meaning: str, values: np.ndarray) -> np.ndarray:
    """Fill in an expiry that is written only on the first line of its group."""
    blank = pd.isna(values)
    blank[blank] = map_text(lambda text: not text, cells.column(meaning).cells[blank], bool)
    if blank.mean() <= 0.5 or blank[0]:
        return values
    cells.remarks.note("An empty expiry was taken from the line above.")
    return values[np.maximum.accumulate(np.where(blank, 0, np.arange(len(values))))]


def _durations(cells: Cells, required: bool) -> tuple[np.ndarray, str]:
    """Years from the first column of numbers or tenors, and its unit: empty if there is none."""
    for meaning in filter(cells.__contains__, TIMES):
        counts, unit = cells.numbers(meaning), ""
        years, is_count = np.full(len(cells), np.nan), counts < _LARGEST_COUNT
        years[~is_count] = map_text(tenor_years, cells.column(meaning).cells[~is_count], float)
        if np.isfinite(years).any():
            unit = "tenors"
        if is_count.any():
            counted_in = _unit(cells, meaning, counts[is_count], required)
            years[is_count] = counts[is_count] / _PER_YEAR.get(counted_in, np.nan)
            unit = unit or counted_in
        if unit:
            return _carried_down(cells, meaning, years), unit
    return np.full(len(cells), np.nan), ""


def _unit(cells: Cells, meaning: str, counts: np.ndarray, required: bool) -> str:
    """What a column's numbers count. Under a header that does not say, their sizes may."""
    if meaning in _PER_YEAR:
        return meaning
    (column, header), longest = cells.column(meaning), counts.max()
    # This is the header that `quotes --csv` writes, with a decimal point even in whole years.
    is_own_output = header.text == "maturity" and "discount" in cells and "." in str(column[0])
    if is_own_output and longest <= 100:
        return "years"
    has_fractions = bool((counts != counts.round()).any())
    could_be_months = 12 in counts and np.isin(counts, _MONTHLY_TENORS).all()
    # Whole years run 1, 2, 3, 5, 10, where months run 1, 3, 6, 9 and days 1, 7.
    like_years = meaning == "maturity" and (longest <= 5 or 5 in counts)
    few_years = longest <= 10 and (has_fractions or like_years)
    if few_years or (longest <= 50 and 0 < counts.min() < 1):
        unit = "years"
    elif longest > 50 and not could_be_months:
        unit = "days"
    elif required:
        raise ValueError(
            f"{quoted(header.text)} runs up to {longest:g}, which could be days, months or years. "
            f"Say which with {flag('column', 'days=HEADER')}, or months, or years. "
            "In a grid, write the unit in the corner cell."
        )
    else:
        return ""
    cells.remarks.note(f"{quoted(header.text)} was read as {unit}.")
    return unit


def _days_between(
    cells: Cells, times: np.ndarray, expiry: np.ndarray, symbols: pd.DataFrame
) -> np.ndarray:
    """Whole days, unless both ends have a time of day or two roots share a date."""
    expiry_day, quote_day = day_of(expiry), day_of(times)
    if (times != quote_day).any() and (expiry != expiry_day)[~np.isnat(expiry)].all():
        return (expiry - times.max()) / _DAY

    # Listed options used to carry the date of the Saturday after their last day.
    dates, listed = pd.DatetimeIndex(expiry_day), symbols["root"].ne("").to_numpy()
    saturday = (dates.day_of_week == 5) & dates.day.isin(range(16, 23))
    saturday &= listed & (expiry_day < _SATURDAY_EXPIRIES_ENDED)
    if saturday.any():
        cells.remarks.note("Expiries on the Saturday after a third Friday count as that Friday.")
    days = (expiry_day - quote_day) / _DAY - saturday

    morning = symbols["root"].isin(MORNING_ROOTS).to_numpy()
    twinned = morning & np.isin(days, np.unique(days[listed & ~morning]))
    if twinned.any():
        cells.remarks.note(
            "Where morning and afternoon roots share a date, the first expires 6.5 hours earlier."
        )
    return days - twinned * _MORNING_DAYS
