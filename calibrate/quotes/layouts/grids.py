"""Grids of volatilities, strikes one way and expiries the other, alone or stacked by date."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calibrate.quotes.formats.tables import HEAD_ROWS, Table
from calibrate.quotes.layouts import axes
from calibrate.quotes.layouts.records import Column, Records, constant, filled, joined
from calibrate.quotes.layouts.titles import read_titles
from calibrate.quotes.notation.headers import Glossary, Header, plain, recognise, side_of, words
from calibrate.quotes.notation.numbers import rough_value
from calibrate.quotes.notation.vocabulary import MISSING, STRIKES, TIMES
from calibrate.quotes.options import Remarks, quoted

_MARKET = ("spot", "forward", "discount", "rate", "dividend")
_BY_DELTA = re.compile(r"\d\d ?(d|\u03b4|delta)? ?(put|call|rr|bf)|\d\d ?[d\u03b4] ?[pc]")
_OF_PRICES = re.compile(r"\b(calls?|puts?|option) (prices?|premi)")


class _Grid(NamedTuple):
    """The rows down to the one with the labels, the rows under it, and where those stand."""

    head: list[list[str]]
    body: np.ndarray
    line: np.ndarray
    axis: list[int]


def read_grids(
    table: Table, glossary: Glossary, spot: float | None, remarks: Remarks
) -> Records | None:
    """The records of every grid in the table, or `None` if it has none."""
    rows = [table.text(row) for row in range(min(len(table.cells), HEAD_ROWS))]
    has_labels, texts = any(map(_axis, rows)), {plain(cell) for row in rows for cell in row}
    names_delta = any("delta" in words(text) for text in texts)
    if any(map(_BY_DELTA.fullmatch, texts)) or (has_labels and names_delta):
        raise ValueError("This grid is by delta. Convert its deltas to strikes or moneyness first.")
    if not has_labels:
        return None
    rows += [table.text(row) for row in range(len(rows), len(table.cells))]
    parts = [_records(grid, glossary, spot, remarks) for grid in _find_grids(rows)]
    if not parts:
        return None
    records = joined(parts)
    if table.cut_short:
        records.fault[records.line == len(rows)] = "cut short"
    return records


def _axis(row: list[str]) -> list[int]:
    """Where a row has labels for columns, if it has no label of its own in front of them."""
    places = [i for i, cell in enumerate(row) if axes.is_label(cell)]
    return places if len(places) > 1 and places[0] > 0 else []


def _find_grids(rows: list[list[str]]) -> Iterator[_Grid]:
    start = top = 0
    while top < len(rows):
        axis = _axis(rows[top])
        body = _body(rows, top, axis) if axis else []
        if body:
            cells = np.array([rows[row] for row in body], object)
            yield _Grid(rows[start : top + 1], cells, np.array(body) + 1, axis)
            start = body[-1] + 1
        top = max(top + 1, start)


def _body(rows: list[list[str]], top: int, axis: list[int]) -> list[int]:
    """The rows of numbers under the labels in row `top`, across empty rows and damaged cells."""
    body: list[int] = []
    for row in range(top + 1, len(rows)):
        cells = rows[row]
        if not any(cells):
            continue
        front = next(filter(None, cells[: axis[0]]), "")
        values = [cells[i] for i in axis if cells[i].lower() not in MISSING]
        numbers = sum(value[0].isdigit() or rough_value(value) >= 0 for value in values)
        if 2 * numbers < len(values):
            break
        # A row with a damaged label must not be taken for the labels of another grid.
        adjoins = body[-1:] == [row - 1] and cells[: axis[0]] != rows[top][: axis[0]]
        is_full = 2 * numbers > len(axis)
        if not (axes.is_label(front) or (is_full and (adjoins or _market_header(front)))):
            break
        body.append(row)
    return body


def _market_header(text: str) -> Header | None:
    header = recognise(text)
    return header if header and header.meaning in _MARKET else None


def _records(grid: _Grid, glossary: Glossary, spot: float | None, remarks: Remarks) -> Records:
    head, body, line, axis = grid
    front = next(i for i in range(axis[0]) if body[:, i].any())
    beside = _headers_beside(grid, front, glossary, remarks)
    # Where expiries run across, rows may give their forwards or rates.
    market = {row: h for row, text in enumerate(body[:, front]) if (h := _market_header(text))}
    cells, line = np.delete(body, list(market), axis=0), np.delete(line, list(market))
    across = np.array([axes.label(head[-1][i]) for i in axis], object)
    down = np.array([axes.label(cell) for cell in cells[:, front]], object)

    titles = read_titles(head[:-1])
    around = plain(" ".join(cell for row in head[-4:] for cell in row if not cell[:1].isdigit()))
    said, own = set(re.findall("[a-z]+", around)), beside.pop(front, None)
    corner = [own] if own and own.meaning in STRIKES + TIMES else axes.corner_names(head[-1][front])
    level = spot or (rough_value(titles["spot"]) if "spot" in titles else None)
    strikes_across = axes.strikes_run_across(across, down, corner, level)
    remarks.note(
        f"The grid was read with a strike in each {'column' if strikes_across else 'row'}."
    )
    headers = axes.time_header(corner, said), axes.strike_header(corner, said)
    down_header, across_header = headers if strikes_across else headers[::-1]

    values = cells[:, axis]
    by_row = [(header, cells[:, i]) for i, header in beside.items()] + [(down_header, down)]
    by_column = [(h, body[row, axis]) for row, h in market.items()] + [(across_header, across)]
    # Each grid of a stack has its own date and spot.
    facts = {
        "date" if fact == "stamp" else fact: cell for fact, cell in sorted(titles.items())[::-1]
    }
    columns = {meaning: constant(meaning, cell, values.size) for meaning, cell in facts.items()}
    columns |= {h.meaning: Column(np.repeat(part, len(axis)), h) for h, part in by_row}
    columns |= {h.meaning: Column(np.tile(part, len(cells)), h) for h, part in by_column}
    columns |= _quotes(values, around, strikes_across)
    return Records(np.repeat(line, len(axis)), columns, {}, filled("", values.size))


def _headers_beside(
    grid: _Grid, front: int, glossary: Glossary, remarks: Remarks
) -> dict[int, Header]:
    """Columns other than the grid's own. Those to its right may be headed further up."""
    head, body, _, axis = grid
    others = [i for i in range(body.shape[1]) if i not in axis and body[:, i].any()]
    upper = {i: h for row in head[-3:] for i, h in glossary.read(row).items() if i > axis[-1]}
    headers = {i: h for i, h in (upper | glossary.read(head[-1])).items() if i in others}
    for i in others:
        text = next(filter(None, (row[i] for row in reversed(head[-3:]))), "")
        is_named = re.fullmatch(r"[^\d#]{4,}", text) and not axis[0] < i < axis[-1]
        if i != front and i not in headers and not is_named:
            remarks.warn(f"Column {i + 1}, headed {quoted(head[-1][i])}, could not be read.")
    return headers


def _quotes(values: np.ndarray, around: str, strikes_across: bool) -> dict[str, Column]:
    """Volatilities, unless the titles say prices."""
    if "vol" in around or not _OF_PRICES.search(around):
        if "vol" not in around and _look_like_prices(values if strikes_across else values.T):
            raise ValueError(
                "The numbers in this grid look like prices, not volatilities. Put a line above it "
                "that says 'Call prices', 'Put prices' or 'Implied volatilities'."
            )
        return {"implied_vol": Column(values.ravel(), Header("the grid", "implied_vol"))}
    columns = {"price": Column(values.ravel(), Header("the grid", "price"))}
    if side := next(filter(None, map(side_of, around.split())), ""):
        columns["type"] = constant("type", side, values.size)
    return columns


def _look_like_prices(by_expiry: np.ndarray) -> bool:
    """Whether most expiries' numbers go one way with the strike, and further than a skew does."""

    def is_steep(cells: np.ndarray) -> bool:
        values = np.array([value for value in map(rough_value, cells) if value > 0])
        steps = np.diff(values)
        one_way = (steps >= 0).all() or (steps <= 0).all()
        return bool(len(values) > 1 and one_way and values.max() > 5 * values.min())

    some = by_expiry[:20]
    return sum(map(is_steep, some)) > len(some) / 2
