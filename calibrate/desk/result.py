"""What `risk` returns."""

import os
from typing import TYPE_CHECKING

from calibrate.desk import summary
from calibrate.desk.tables import RiskTables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Risk(RiskTables):
    """A book's value and risk, as `risk` finds them.

    `price` is a position's whole value, and `delta` is in cash. `gamma` is the cash delta that a
    rise of 1% adds. `vega` is per vol point, `theta` per calendar day and `rho` per basis point.
    An error is the standard error of what is simulated, plus any other method's own estimate.

    Attributes:
        title: The book, the model, the spot and the date, in words.
        trades: A row for each position, in the order given: `name`, `line`, `contract`, `status`,
            `method`, `maturity`, `quantity`, `multiplier`, `unit_price`, the six figures, what it
            `paid`, and each figure's error, such as `delta_error`.
        total: The book's six figures.
        total_error: Their errors.
        sticky_strike_delta: The book's cash delta if each strike keeps its quoted volatility as the
            spot moves. The other figures hold the model, as `greeks` does.
        vega_map: The vega by quoted maturity and by strike over the forward.
        vega_by_expiry: Its `maturity`, `expiry`, `vega` and `error` for each quoted expiry.
        ladder: For each `spot_shift` and `vol_shift`, the `spot`, `price`, `pnl` and `error`.
        hedge: Quoted options that offset the vega map, each with its `quantity` and `cost`.
        hedge_cost: Half their quoted spreads, or NaN if the quotes have none.
        hedged_share: The share of the map's risk that they remove.
        explain: With a previous fit, the `amount` and `error` of each cause of the change in value.
        explain_by_trade: The same amounts for each position.
        notes: What was assumed.
        warnings: What looked wrong.

    Example:
        >>> book = cal.risk(cal.fit(dp.Heston, cal.read_quotes()))
        >>> list(book.total.index)
        ['price', 'delta', 'gamma', 'vega', 'theta', 'rho']
    """

    def figures(self) -> "dict[str, Figure]":
        """The report's matplotlib figures, by name.

        Example:
            >>> list(cal.risk(cal.fit(dp.Heston, cal.read_quotes())).figures())
            ['vega_map', 'ladder']
        """
        from calibrate.desk.figures import figures  # matplotlib takes half a second to import.

        return figures(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a report as one HTML file that works offline.

        Example:
            >>> cal.risk(cal.fit(dp.Heston, cal.read_quotes())).report("risk.html")
        """
        from calibrate.desk.page import write_report

        write_report(self, path)

    def __repr__(self) -> str:
        return summary.risk_text(self)
