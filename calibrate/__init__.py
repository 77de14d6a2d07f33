"""Market data in, fitted models out. The public interface is what `__all__` lists."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibrate.calibration import fit
    from calibrate.estimation.copulas import fit_copula
    from calibrate.estimation.estimate import Estimate
    from calibrate.estimation.gmm import gmm
    from calibrate.estimation.kernel import kernel_estimate
    from calibrate.estimation.sml import sml
    from calibrate.fitting.losses import residuals
    from calibrate.quotes.reader import read_quotes
    from calibrate.report.history import plot_history
    from calibrate.result import Fit, load
    from calibrate.surface import Surface
    from calibrate.tracking.run import history

__all__ = [
    "Estimate",
    "Fit",
    "Surface",
    "fit",
    "fit_copula",
    "gmm",
    "history",
    "kernel_estimate",
    "load",
    "plot_history",
    "read_quotes",
    "residuals",
    "sml",
]

# Names load on first use, so that `diffprice --help` does not wait for JAX.
_HOMES = {
    "sml": "estimation.sml",
    "kernel_estimate": "estimation.kernel",
    "fit_copula": "estimation.copulas",
    "history": "tracking.run",
    "plot_history": "report.history",
    "Estimate": "estimation.estimate",
    "gmm": "estimation.gmm",
    "Fit": "result",
    "Surface": "surface",
    "fit": "calibration",
    "load": "result",
    "read_quotes": "quotes.reader",
    "residuals": "fitting.losses",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calibrate' has no attribute {name!r}")
    return getattr(importlib.import_module(f"calibrate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
