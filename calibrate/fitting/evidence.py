"""A fitted model, and the evidence for it."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

import diffprice as dp
from calibrate.fitting.money import Moneyness
from calibrate.fitting.setups import Setup
from calibrate.fitting.spreads import is_met
from calibrate.surface import Surface


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """What a fit knows. `Fit` adds the ways to save and show it.

    Attributes:
        model: The best model found.
        surface: The quotes that it was fitted to.
        residuals: Model minus market implied volatility, for each quote.
        converged: Whether `model` is an optimum, with parameters that are not absurd.
        message: Why the fit stopped.
        loss_history: The loss at the start and after each step of the winning run.
        standard_errors: By parameter, or `name[i]` in a vector: 0 if fixed, and NaN if on a bound.
        warnings: Parameters that are not identified or sit on a bound, a poor fit, and unresolved
            quotes.
    """

    model: Any
    surface: Surface
    residuals: Float[np.ndarray, " quotes"]
    converged: bool
    message: str
    loss_history: Float[np.ndarray, " steps"]
    standard_errors: dict[str, float]
    warnings: tuple[str, ...]
    correlation_matrix: Float[np.ndarray, "parameters parameters"]
    setup: Setup

    @property
    def market(self) -> dp.Market:
        """The market to price with: it has the forwards and discount factors of the quotes."""
        return self.surface.market

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters by name, as numbers or lists of them."""
        return {
            name: np.asarray(getattr(self.model, name)).tolist() for name in self.model.parameters()
        }

    @property
    def rmse(self) -> float:
        """The unweighted root mean square error of the implied volatilities, as a decimal."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def atm_rmse(self) -> float:
        """The root mean square over expiries of the error at the forward, as a decimal.

        It is NaN if no expiry has a strike near the money.
        """
        return Moneyness.of(self.surface).central_rms(self.residuals)[0]

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the parameters' errors."""
        names = list(self.standard_errors)
        return pd.DataFrame(self.correlation_matrix, index=names, columns=names)

    @property
    def inside_spread(self) -> float:
        """The share of quotes with a bid and an ask that the model prices between them, or NaN."""
        return float(self._inside().mean())

    def by_expiry(self) -> pd.DataFrame:
        """For each maturity: `quotes`, `rmse`, `bias`, `worst` and `inside_spread`."""
        expiries = pd.Index(self.surface.maturity, name="maturity")
        errors = pd.Series(self.residuals)
        return pd.DataFrame(
            {
                "quotes": errors.groupby(expiries).size(),
                "rmse": (errors**2).groupby(expiries).mean() ** 0.5,
                "bias": errors.groupby(expiries).mean(),
                "worst": errors.abs().groupby(expiries).max(),
                "inside_spread": self._inside().groupby(expiries).mean(),
            }
        )

    @property
    def unmet(self) -> pd.DataFrame:
        """The quotes that the model misses: outside their spread, or 0.05 vol points off with none.

        The index is the place in `surface`. Each has its `maturity`, `strike`, `implied_vol`,
        `residual` and a `reason`.
        """
        surface = self.surface
        table = pd.DataFrame(
            {
                "maturity": surface.maturity,
                "strike": surface.strike,
                "implied_vol": surface.implied_vol,
                "residual": self.residuals,
                "reason": self.setup.reasons(surface),
            }
        )
        return table[~is_met(surface, surface.implied_vol + self.residuals)]

    def _inside(self) -> pd.Series:
        surface, vols = self.surface, self.surface.implied_vol + self.residuals
        inside = pd.Series((surface.bid_vol <= vols) & (vols <= surface.ask_vol), dtype=float)
        return inside.where(~np.isnan(surface.bid_vol + surface.ask_vol))
