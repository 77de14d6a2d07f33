"""Quotes of many days, whose fits are known."""

import numpy as np
import pandas as pd

DATES = pd.bdate_range("2024-01-01", periods=24)
LEVELS = 0.2 + 0.005 * np.arange(len(DATES))


def quotes(days=slice(None)):
    """Smiles whose mean, which is Black-Scholes' best fit, is each day's level."""
    smile = {"strike": [90.0, 100.0, 110.0], "maturity": 0.5, "spot": 100.0, "rate": 0.02}
    return pd.concat(
        pd.DataFrame(
            smile | {"date": f"{date:%Y-%m-%d}", "implied_vol": level + np.array([0.01, 0, -0.01])}
        )
        for date, level in zip(DATES[days], LEVELS[days], strict=True)
    )
