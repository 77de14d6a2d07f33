"""The finite-difference engine."""

from typing import Any

import equinox as eqx

from diffprice.contracts.base import Contract
from diffprice.contracts.bonds import BondOption
from diffprice.contracts.induction import Inductive
from diffprice.contracts.paths import Asian
from diffprice.engines.backward.engine import BackwardEngine, Estimate
from diffprice.engines.pde.average import AverageEquation
from diffprice.engines.pde.equation import march
from diffprice.engines.pde.mesh import Sizes
from diffprice.engines.pde.rate import RateEquation
from diffprice.engines.pde.spot import SpotEquation
from diffprice.fields import TOLERANCE, Numbers, check_count, field
from diffprice.market import Market
from diffprice.models.base import Model
from diffprice.models.capabilities.diffusion import DiffusionModel, ShortRateModel

# Points and steps: where a step is one tridiagonal system, and where it is more.
_PLAIN, _COSTLY = (800, 200), (240, 80)


class PDE(BackwardEngine):
    """Finite differences of second order on a stretched grid, extrapolated from two of them.

    The error is the gap between the two, so the extrapolated value is usually far better.

    Args:
        points: Cells for the underlying on the finer grid: by default 800, or 240 with a factor or
            jumps.
        steps: Its time steps: by default 200, or 80. A period between dates gets that many times
            the root of its share of the time.
        factor_points: Its cells for a factor, such as the variance.
        tolerance: The error allowed, relative to the spot.
    """

    points: int | None = eqx.field(default=None, static=True)
    steps: int | None = eqx.field(default=None, static=True)
    factor_points: int = eqx.field(default=48, static=True)
    tolerance: Numbers = field(TOLERANCE, default=1e-3)

    def check(self) -> None:
        for name, least in (("points", 16), ("steps", 8), ("factor_points", 8)):
            if (count := getattr(self, name)) is not None or name == "factor_points":
                check_count(count, f"PDE.{name}", least, 10**5)
        super().check()

    @classmethod
    def serves(cls, contract: Contract, model: Model) -> bool:
        return _formulation(contract, model) is not None

    @classmethod
    def covers(cls, contract: Any, model: Any, market: Market) -> Any:
        if isinstance(contract, BondOption):
            return market.has_short_rate()
        # Cash makes returns depend on the level.
        return market.cash is None or (
            isinstance(contract, Inductive) and contract.is_inductive(False)
        )

    def estimate(self, contract: Contract, model: Model, market: Market) -> Estimate:
        costly = isinstance(model, DiffusionModel) and (model.factor() or model.price_jumps())
        points, steps = _COSTLY if costly else _PLAIN
        points, steps = (self.points or points) // 2, (self.steps or steps) // 2

        def on_grid(factor: int) -> Any:
            sizes = Sizes(factor * points, factor * (self.factor_points // 2))
            equation = _formulation(contract, model).of(contract, model, market, sizes)
            return march(equation, equation.timeline(steps).refined(factor))

        return Estimate.extrapolated(on_grid(1), on_grid(2), order=2)


def _formulation(contract: Contract, model: Model) -> Any:
    if isinstance(contract, BondOption):
        return RateEquation if isinstance(model, ShortRateModel) else None
    if not isinstance(model, DiffusionModel) or not model.has_coefficients():
        return None
    if isinstance(contract, Asian):
        plain = model.scale_free and model.price_jumps() is None and contract.weights is None
        return AverageEquation if plain else None
    inductive = isinstance(contract, Inductive) and contract.is_inductive(model.scale_free)
    return SpotEquation if inductive else None
