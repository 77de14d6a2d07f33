"""The history's CSV file, to which each day is added as soon as it is fitted."""

import csv
import datetime as dt
import io
import os
from pathlib import Path
from typing import Any

import pandas as pd

from calibrate.files import inert, write_atomically

VERSION = 1
"""Raise this, and teach `Ledger` the old form, whenever a column's meaning changes."""

_AFTER = ["rmse", "converged", "quotes", "source", "message", "model", "settings", "version"]


class Ledger:
    """The rows so far, by date. With no path they are only in memory."""

    def __init__(
        self, path: str | os.PathLike[str] | None, parameters: list[str], model: str, settings: str
    ):
        self._path = None if path is None else Path(path).expanduser()
        self._columns = ["date", *parameters, *_AFTER]
        self._numbers = [*parameters, "rmse"]
        self._stamp = {"model": model, "settings": settings, "version": VERSION}
        self.rows: dict[Any, dict[str, Any]] = {}
        if self._path is not None and self._path.exists() and self._path.stat().st_size:
            self.rows = {_key(row): row for row in self._stored(self._path)}

    def add(self, row: dict[str, Any]) -> None:
        """Record a day, on the disk too."""
        row = row | {name: _cell(row[name]) for name in ("source", "message")} | self._stamp
        self.rows[_key(row)] = row
        if self._path is not None:
            with self._path.open("a", encoding="utf-8", newline="") as file:
                csv.DictWriter(file, self._columns, lineterminator="\n").writerow(row)
                file.flush()
                os.fsync(file.fileno())

    def fitted(self) -> set[dt.date]:
        """The days that need not be read again."""
        return {row["date"] for row in self.rows.values() if row["quotes"]}

    def forget_undated(self, sources: list[str]) -> None:
        """Remove the failures of some files that no later row would replace."""
        names = set(map(_cell, sources))
        self.rows = {
            key: row for key, row in self.rows.items() if row["date"] or row["source"] not in names
        }
        self.tidy()

    def tidy(self) -> pd.DataFrame:
        """Put the file in order of date, and return its table."""
        table = pd.DataFrame(list(self.rows.values()), columns=self._columns)
        table["date"] = pd.to_datetime(table["date"])
        numbers = dict.fromkeys(self._numbers, float)
        table = table.astype(numbers | {"converged": bool, "quotes": int, "version": int})
        table = table.sort_values("date", kind="stable", ignore_index=True)
        if self._path is not None:
            write_atomically(self._path, table.to_csv(index=False, lineterminator="\n"))
        return table

    def _stored(self, path: Path) -> list[dict[str, Any]]:
        """All but a last line that was cut short."""
        text = path.read_bytes().decode("utf-8-sig", "replace")
        reader = csv.DictReader(io.StringIO(text, newline=""))
        try:
            rows, header = list(reader), list(reader.fieldnames or [])
        except csv.Error:
            rows, header = [], []
        if header[:1] != ["date"] or header[-len(_AFTER) :] != _AFTER:
            raise ValueError(f"{path} exists and is not a history table. Choose another name.")
        if rows and not text.endswith("\n") and not rows[-1]["version"]:
            rows.pop()
        try:
            if (newest := max((int(row["version"]) for row in rows), default=0)) > VERSION:
                raise LookupError(
                    f"has format version {newest}, which is newer than this release reads. "
                    "Upgrade diffprice"
                )
            for name in ("model", "settings"):
                if other := {row[name] for row in rows} - {self._stamp[name]}:
                    raise LookupError(
                        f"was made with {name} {other.pop()!r}, not {self._stamp[name]!r}. "
                        "Choose another name"
                    )
            return [self._typed(row) for row in rows]
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                f"{path} is damaged ({error}). Mend it, or choose another name."
            ) from None
        except LookupError as error:
            raise ValueError(f"{path} {error}.") from None

    def _typed(self, row: dict[str, Any]) -> dict[str, Any]:
        return (
            row
            | {name: float(row[name] or "nan") for name in self._numbers}
            | {
                "date": dt.date.fromisoformat(row["date"]) if row["date"] else None,
                "converged": {"true": True, "false": False}[row["converged"].lower()],
                "quotes": int(row["quotes"]),
            }
        )


def _key(row: dict[str, Any]) -> Any:
    return row["date"] or (row["source"], row["message"])


def _cell(text: str) -> str:
    return inert(" ".join(text.split()))
