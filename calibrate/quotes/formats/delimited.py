"""Text in any common encoding, and the table in it under any common separator."""

import codecs
import csv
import io
import re

import pandas as pd

from calibrate.quotes.formats.limits import check_size
from calibrate.quotes.formats.tables import HEAD_ROWS, Score, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOCUMENT = re.compile(r"\s*(%PDF|<!doctype|<html|<table|<\?xml)", re.IGNORECASE)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def decode(data: bytes) -> str:
    """The text, with plain line ends."""
    encoding = _encoding(data[:4096])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and on English headers, which is all that is read.
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    text = text.rstrip("\x00\x1a")
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    head = text[:4096]
    if _DOCUMENT.match(head) or len(_CONTROL.findall(head)) > len(head) / 25:
        raise ValueError(
            "The file is not a table: it is a web page, a document or binary data. "
            "The formats read are delimited text, Excel, Parquet and JSON."
        )
    text = text.replace("\x00", "")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8-sig"


def from_delimited(text: str, score: Score) -> Table:
    """Every line as a row of text cells, padded to the widest."""
    rows = text.count("\n")
    check_size(rows=rows)
    separator = _separator(text[:1_000_000].split("\n")[:HEAD_ROWS], score)
    if separator == " ":
        text = "\n".join(" ".join(line.removeprefix("#").split()) for line in text.split("\n"))
    file, mark = io.BytesIO(text.encode()), separator.encode()
    widths = [1 + line.count(mark) for line in file]
    check_size(rows=rows, columns=max(widths))
    file.seek(0)
    try:
        frame = pd.read_csv(
            file,
            sep=separator,
            header=None,
            names=range(max(widths)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        detail = str(error).split("error:")[-1].strip()
        raise ValueError(
            f"The file is not valid CSV; a quote may be left open: {detail}."
        ) from None
    cut_short = not text.endswith("\n") and widths[-1] < min(widths[-6:-1], default=0)
    return Table(frame.to_numpy(), separator=separator, cut_short=cut_short)


def _separator(lines: list[str], score: Score) -> str:
    """The separator that gives the best header or, in a bare grid, splits the most lines."""
    if declared := re.fullmatch(r'"?sep=([!-~\t])"?\s*', lines[0], re.IGNORECASE):
        return declared[1]

    def merit(separator: str) -> tuple[int, bool]:
        rows = [
            next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            for line in lines
            if line.strip()
        ]
        splits_most = sum(len(row) > 1 for row in rows) >= len(rows) / 2
        best = max(map(score, rows), default=0)
        # Titles have spaces too, so spaces are a last resort.
        return (best if best > 2 and separator != " " else 0), splits_most

    return max("\t;|, ", key=merit)
