"""What the user says about a file, and what the reader says back."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

from diffprice.fields import NON_NEGATIVE, POSITIVE, REAL, as_float64, check_domain


def flag(name: str, value: str = "") -> str:
    """How a message names an option, for the command line and for Python."""
    keyword = "columns" if name == "column" else name
    return f"--{name.replace('_', '-')}{' ' if value else ''}{value} ({keyword}= in Python)"


def quoted(cell: object) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(cells: Iterable[str]) -> str:
    """Several texts for a message."""
    shown = [quoted(text) for text in cells if text]
    return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")


@dataclasses.dataclass
class Remarks:
    """What was assumed, and what looked wrong."""

    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def note(self, text: str) -> None:
        """Record an assumption, once."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Record a doubt, once."""
        if text not in self.warnings:
            self.warnings.append(text)


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_quotes`, checked."""

    spot: float | None = None
    date: Any = None
    rate: float | None = None
    dividend: float | None = None
    expiry: Any = None
    american: bool = False
    underlying: str | None = None
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    sheet: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    min_maturity: float = 0.0
    max_maturity: float = math.inf
    min_moneyness: float = 0.0
    max_moneyness: float = math.inf
    max_spread: float = math.inf

    def __post_init__(self) -> None:
        for name, domain in (("spot", POSITIVE), ("rate", REAL), ("dividend", REAL)):
            if (value := getattr(self, name)) is None:
                continue
            if as_float64(value, name).ndim:
                raise ValueError(f"{name} must be one number, got {value!r}.")
            check_domain(value, domain, name)
            if name != "spot" and abs(value) >= 1:
                raise ValueError(
                    f"{name} is {value:g}, which means {100 * value:g}% a year. Rates are "
                    f"decimals between -1 and 1: for {value:g} percent, "
                    f"give {flag(name, f'{value / 100:g}')}."
                )
        for name, choices in (("date_order", ("dmy", "mdy")), ("decimal", (".", ","))):
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{name} must be {choices[0]!r} or {choices[1]!r}, got {value!r}.")
        for name in ("maturity", "moneyness", "spread"):
            least, most = getattr(self, f"min_{name}", 0.0), getattr(self, f"max_{name}")
            check_domain(least, NON_NEGATIVE, f"min_{name}")
            if not most >= least:
                raise ValueError(f"max_{name} must be at least {least:g}, got {most:g}.")
