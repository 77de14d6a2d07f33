"""The flags and messages that the commands which read files share."""

import argparse
from typing import TYPE_CHECKING, Any

from calibrate.cli.console import remark, say

if TYPE_CHECKING:
    from calibrate.surface import Surface

_FACTS = {
    "spot": (float, "S", "the underlying's price"),
    "date": (str, "DATE", "when the quotes were taken; in a file of many days, the one to read"),
    "rate": (float, "R", "the interest rate, continuous and as a decimal"),
    "dividend": (float, "Q", "the dividend yield, likewise"),
    "expiry": (str, "DATE", "the expiry of a file that has one; or a tenor such as 30d"),
    "expiry_time": (str, "HH:MM", "when on their day the options expire, on the quotes' clock"),
    "delta": (str, "KIND", "of quotes by delta: spot, forward, spot-pa or forward-pa"),
    "atm": (str, "KIND", "their strike at the money: delta-neutral (default), forward or spot"),
}
_FILTERS = {
    "min_maturity": "in years, or a tenor such as 7d",
    "max_maturity": "likewise",
    "min_moneyness": "strike over forward",
    "max_moneyness": "likewise",
    "max_spread": "ask less bid, as a share of their middle",
}


def assignment(text: str) -> tuple[str, str]:
    """Split `NAME=VALUE`."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return name.strip(), value.strip()


def number(text: str, name: str) -> float:
    """A flag's value as a number; a maturity may be a tenor."""
    from calibrate.quotes.notation.dates import tenor_years

    if "maturity" in name and (years := tenor_years(text)) >= 0:
        return years
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--{name.replace('_', '-')} needs a number, got {text!r}.") from None


def add_layout_arguments(parser: argparse.ArgumentParser) -> None:
    """Flags that say how a table is written."""
    group = parser.add_argument_group("how the file is written, where that is not clear")
    group.add_argument(
        "--column",
        action="append",
        default=[],
        type=assignment,
        metavar="NAME=HEADER",
        help="such as strike=Basis; may be repeated",
    )
    group.add_argument("--underlying", metavar="NAME", help="the one to read, in a file of several")
    group.add_argument("--sheet", metavar="NAME", help="the workbook's sheet")
    group.add_argument(
        "--date-order",
        choices=["dmy", "mdy"],
        help="whether 01/02/2024 has its day or its month first",
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,"
    )
    group.add_argument("--encoding", metavar="NAME", help="the text's encoding, such as gbk")


def layout_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those flags as keyword arguments."""
    names = ("underlying", "sheet", "date_order", "decimal", "encoding")
    return {"columns": dict(arguments.column), **{name: getattr(arguments, name) for name in names}}


def add_quote_arguments(parser: argparse.ArgumentParser) -> None:
    """All flags for reading quotes."""
    facts = parser.add_argument_group("what the file does not say")
    for name, (kind, metavar, text) in _FACTS.items():
        facts.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=text)
    facts.add_argument(
        "--american", action="store_true", help="the options are American: convert their prices"
    )
    add_layout_arguments(parser)
    filters = parser.add_argument_group("which quotes to keep")
    for name, text in _FILTERS.items():
        filters.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=text)


def quote_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those flags as keyword arguments of `read_quotes`."""
    given = vars(arguments)
    options = layout_options(arguments) | {name: given[name] for name in (*_FACTS, "american")}
    return options | {
        name: number(given[name], name) for name in _FILTERS if given[name] is not None
    }


def read_surface(arguments: argparse.Namespace) -> "Surface":
    """Read the quotes, and say what was assumed and dropped."""
    from calibrate.quotes.reader import SAMPLE, read_quotes
    from calibrate.report.summary import dropped_table, surface_line

    source = SAMPLE if arguments.file is None else arguments.file
    surface = read_quotes(source, **quote_options(arguments))
    if arguments.file is None:
        say("Using the bundled FTSE 100 sample: Fusai & Roncoroni (2008), tables 26.1 and 26.3.")
    say(f"Kept {surface_line(surface)}.")
    if dropped := [" ".join(row) for row in dropped_table(surface).to_numpy()]:
        say(f"Dropped {'; '.join(dropped)}.")
    remark(surface.notes, surface.warnings)
    return surface
