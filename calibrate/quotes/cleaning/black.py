"""The Black formula on tables of quotes."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Array

import diffprice as dp
from calibrate.programs import run_kept
from calibrate.quotes.cleaning.blocks import in_blocks

_BLOCK = 4096


def black_vols(quotes: pd.DataFrame, column: str) -> np.ndarray:
    """The implied volatilities of a column of prices."""
    return _at_forwards(dp.implied_vol, quotes, quotes[column] / quotes["discount"])


def black_prices(quotes: pd.DataFrame, column: str) -> np.ndarray:
    """The prices at a column of volatilities."""

    def price(vol: np.ndarray, option: dp.European, market: dp.Market) -> Array:
        return dp.price(option, dp.BlackScholes(vol), market)

    return _at_forwards(price, quotes, quotes[column]) * quotes["discount"].to_numpy()


def _at_forwards(
    function: Callable[[np.ndarray, dp.European, dp.Market], Array],
    quotes: pd.DataFrame,
    values: pd.Series,
) -> np.ndarray:
    """Apply a function at each quote's forward, without discounting; NaN where the value is."""

    def apply(value: np.ndarray, forward: np.ndarray, *terms: np.ndarray) -> Array:
        return function(value, dp.European(*terms), dp.Market(forward))

    columns = (quotes[name] for name in ("forward", "strike", "maturity", "call"))
    return in_blocks(
        functools.partial(run_kept, function.__name__, apply), np.array([values, *columns]), _BLOCK
    )
