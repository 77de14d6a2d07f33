"""Market data in, fitted models out. The public interface is what `__all__` lists."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibrate.calibration import fit
    from calibrate.estimation.estimate import Estimate
    from calibrate.estimation.gmm import gmm
    from calibrate.fitting.losses import residuals
    from calibrate.quotes.reader import read_quotes
    from calibrate.result import Fit, load
    from calibrate.surface import Surface

__all__ = ["Estimate", "Fit", "Surface", "fit", "gmm", "load", "read_quotes", "residuals"]

# Names load on first use, so that `diffprice --help` does not wait for JAX.
_HOMES = {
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
