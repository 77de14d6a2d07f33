"""A fitted model, and the evidence for it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

import diffprice as dp
from calibrate.fitting.coordinates import Coordinates, build_model, parameter_values
from calibrate.fitting.implicit import tied_to_quotes
from calibrate.fitting.losses import Loss
from calibrate.fitting.money import Moneyness
from calibrate.surface import Surface
from diffprice.contracts.base import Contract
from diffprice.engines.base import Engine


class Setup(NamedTuple):
    """What a fit minimised, which its derivatives to the quotes depend on."""

    loss: Loss
    coordinates: Coordinates
    engine: Engine[Any, Any] | None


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

    def quote_risk(
        self, contract: Contract, engine: Engine[Any, Any] | None = None
    ) -> Float[Array, "*options quotes"]:
        """The derivative of each price to each quoted volatility, through the calibration."""
        if not self.converged:
            raise ValueError(f"Risk to quotes needs a fit that converged. {self.message}")

        def refitted(vols: Array) -> Any:
            surface = eqx.tree_at(lambda s: s.implied_vol, self.surface, vols)
            return tied_to_quotes(self.model, surface, *self.setup)

        def price(values: Array) -> Array:
            return dp.price(contract, build_model(self.model, values), self.market, engine)

        dp.price(contract, self.model, self.market, engine)  # Raises where a derivative gives NaN.
        return jax.jacfwd(price)(parameter_values(self.model)) @ jax.jacrev(refitted)(
            self.surface.implied_vol
        )

    def _inside(self) -> pd.Series:
        surface, vols = self.surface, self.surface.implied_vol + self.residuals
        inside = pd.Series((surface.bid_vol <= vols) & (vols <= surface.ask_vol), dtype=float)
        return inside.where(~np.isnan(surface.bid_vol + surface.ask_vol))
