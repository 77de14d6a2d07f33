"""What a batch of trades is asked, and what it answers."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffprice.contracts.base import Contract
from diffprice.market import CashDividends, Market

GREEKS = ("price", "delta", "gamma", "vega", "theta", "rho")
"""Per unit, as `greeks` gives them, but vega is the derivative along a scenario's `move`."""


class Lot(NamedTuple):
    """One trade, or several that are one contract with a vector in each field."""

    rows: Int[np.ndarray, " trades"]
    """Their places in the book."""
    contract: Contract
    cash: CashDividends | None = None


class Scenario(NamedTuple):
    """Asks for the values at some spots, or with a `move` for the Greeks at the market's own."""

    model: Any
    market: Market
    spots: Float[np.ndarray, " spots"]
    move: Any = None
    """A model that holds the change in each of this one's numbers."""
    mirrored: float = 0.0
    """The years from today over which each path also takes the opposite moves."""
    fewer_paths: bool = False
    """Whether a share of the paths will do."""

    def width(self) -> int:
        """How many figures each trade has."""
        return len(self.spots if self.move is None else GREEKS)


class Figures(NamedTuple):
    """A batch's answer, for one unit of each trade."""

    rows: Int[np.ndarray, " trades"]
    values: Float[np.ndarray, "trades width *replicates"]
    errors: Float[np.ndarray, "trades width"]
    """Those that replicates do not show."""
    gradient: Any = None
    """With a `move`, that of the trades' whole value to the model."""
    block: int | None = None
    """If they are simulated, which of the independent blocks of paths gave them."""
    doubtful: tuple[int, ...] = ()
    """The rows whose errors are beyond the tolerance."""


class TradeError(Exception):
    """One trade cannot be valued. Its arguments are the trade's row and the reason."""


class Batch(abc.ABC):
    """Work that one core or one machine does alone."""

    method: ClassVar[str]
    uses_all_cores: ClassVar[bool] = False

    @abc.abstractmethod
    def rows(self) -> Int[np.ndarray, " trades"]:
        """Its trades' places in the book."""

    @abc.abstractmethod
    def figures(self, scenario: Scenario) -> Figures:
        """Its answer.

        Raises:
            TradeError: If one of its trades has no value that can be trusted.
        """

    def answers(self, scenarios: Sequence[Scenario]) -> list[Figures | None]:
        """To each scenario that it has a part in."""
        return [self.figures(scenario) for scenario in scenarios]
