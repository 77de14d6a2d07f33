"""Finding the quotes in a source, whichever layout they have."""

import dataclasses
from typing import Any

from calibrate.quotes.formats.sources import read_tables
from calibrate.quotes.formats.tables import Table
from calibrate.quotes.layouts.cells import Cells
from calibrate.quotes.layouts.chains import read_chain
from calibrate.quotes.layouts.columns import find_header
from calibrate.quotes.layouts.grids import read_grids
from calibrate.quotes.layouts.records import Records, constant, joined
from calibrate.quotes.notation.headers import Glossary, side_of
from calibrate.quotes.notation.vocabulary import QUOTES, STRIKES
from calibrate.quotes.options import Options, Remarks, flag, listed


class _NoQuotesError(ValueError):
    """A table holds no options, which is no fault if another sheet does."""


def read_cells(source: Any, options: Options, remarks: Remarks, *, priced: bool = True) -> Cells:
    """The one sheet that has options on it. Unless `priced`, they need no prices."""
    glossary = Glossary(options.columns)
    found: list[tuple[Table, Records]] = []
    failures: list[str] = []
    for table in read_tables(source, options.sheet, glossary.score):
        try:
            found.append((table, _records(table, glossary, options, remarks, priced)))
        except _NoQuotesError as error:
            failures.append(str(error))
    if not found:
        raise ValueError(failures[0] if failures else "The workbook is empty.")
    sheets = [table.sheet for table, _ in found]
    if len(found) > 1 and sorted(map(side_of, sheets)) != ["call", "put"]:
        raise ValueError(
            f"Several sheets hold options: {listed(sheets)}. "
            f"Choose one with {flag('sheet', 'NAME')}."
        )
    records = joined([_typed(records, side_of(table.sheet)) for table, records in found])
    return Cells.of(records, found[0][0].separator, options, remarks)


def _typed(records: Records, side: str) -> Records:
    """A sheet named `Calls` or `Puts` needs no column of types."""
    if not side:
        return records
    columns = {"type": constant("type", side, len(records.line))} | records.columns
    return dataclasses.replace(records, columns=columns)


def _records(
    table: Table, glossary: Glossary, options: Options, remarks: Remarks, priced: bool
) -> Records:
    if table.cells.size == 0:
        raise _NoQuotesError("The table is empty.")
    top, names = find_header(table, glossary)
    meanings = {header.meaning for header in glossary.read(names).values()}
    if "unnamed" in meanings or not _missing(meanings, priced):
        if absent := glossary.absent_from(names):
            raise _NoQuotesError(absent)
        has_body = top + 1 < len(table.cells)
        records = read_chain(table, top, names, glossary, remarks) if has_body else None
        if records is None or not len(records.line):
            raise _NoQuotesError("The table has a header, but no rows under it.")
        meanings = set(records.columns)
        if not _missing(meanings, priced):
            return records
    could_be_grid = priced and meanings.isdisjoint(("bid", "ask", "type"))
    if could_be_grid and (grids := read_grids(table, glossary, options.spot, remarks)):
        return grids

    name = _missing(meanings, priced)
    shown = next(filter(any, map(table.text, range(top, len(table.cells)))), [])
    raise _NoQuotesError(
        glossary.absent_from(names)
        or f"No column of {'strikes' if name == 'strike' else 'prices or volatilities'} was found. "
        f"The header was taken to be: {listed(shown)}. "
        f"Name the column with {flag('column', f'{name}=HEADER')}."
    )


def _missing(meanings: set[str], priced: bool) -> str:
    """The first thing that a table of options needs and these columns lack."""
    if meanings.isdisjoint((*STRIKES, "symbol")):
        return "strike"
    return "price" if priced and meanings.isdisjoint(QUOTES) else ""
