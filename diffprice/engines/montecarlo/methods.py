"""What a way of valuing a contract on a sample must offer."""

import abc
import dataclasses
from typing import Any, NamedTuple

from diffprice.engines.montecarlo.parity import Growth, Split
from diffprice.engines.montecarlo.paths import Sample
from diffprice.market import Market


class Setting(NamedTuple):
    """What is known of the model, the market and the engine before any path is drawn."""

    assets: tuple[int, ...]
    """The shape of a price."""
    share: float
    """Of the last period's own variance, to integrate exactly for a terminal payoff."""
    pathwise: bool
    bridges: bool
    """Whether the price diffuses between steps."""
    stationary: bool
    """Whether returns are independent."""
    local: bool
    """Whether they depend on the price."""
    has_density: bool


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """Values one option on each path of a sample that is in its market."""

    setting: Setting

    @abc.abstractmethod
    def split(self, option: Any, sample: Sample, market: Market, learnt: Any) -> tuple[Split, Any]:
        """Values at maturity, and a likelihood ratio for them."""

    @abc.abstractmethod
    def growth(self, option: Any, market: Market, learnt: Any) -> Growth:
        """How fast they grow with the underlying."""

    def lessons(self, contract: Any) -> int:
        """0 if it learns nothing from separate paths, 1 if a few will do, or else 2."""
        return 0

    def learn(self, option: Any, sample: Sample, market: Market) -> Any:
        """From such paths, with no derivatives."""
        return None

    def unlearnt(self, contract: Any) -> Any:
        """In place of that, if there are no lessons."""
        return None

    def is_bounded(self, contract: Any) -> bool:
        """Whether its kind alone shows that it pays no more than some amount."""
        return False

    def is_pathwise(self, contract: Any) -> bool:
        """Whether its first derivatives hold under a model with no density."""
        return False
