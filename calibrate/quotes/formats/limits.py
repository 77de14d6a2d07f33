"""How large an input may be."""

MOST_BYTES = 1_000_000_000
MOST_ROWS = 5_000_000
MOST_CELLS = 100_000_000
MOST_COLUMNS = 5_000


def check_size(*, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Raise if an input is beyond a limit. `size` is in bytes, once unpacked."""
    for count, limit, unit in (
        (size, MOST_BYTES, "bytes"),
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if count > limit:
            raise ValueError(
                f"The input is too large: it exceeds the limit of {limit:,} {unit}. "
                "Split it by date or by underlying."
            )
