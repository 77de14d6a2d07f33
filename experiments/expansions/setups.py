"""The paper's models and weights. Where it omits Jacobi's `rho`, this takes -0.5."""

from typing import Any

import numpy as np

import diffprice as dp

MARKET, MONTH = dp.Market(1.0), 1 / 12
JACOBI = dp.Jacobi(0.04, 0.5, 0.04, 1.0, -0.5, 1e-4, 0.36)
NARROW_JACOBI = dp.Jacobi(0.04, 0.5, 0.04, 1.0, -0.5, 1e-4, 0.08)
STEIN_STEIN = dp.SteinStein(0.2, 0.5, 0.2, 0.5, -0.5)
HULL_WHITE = dp.HullWhite(0.2, 0.5, 0.2, 0.25, 0.5, -0.5)
GARCH = dp.GarchDiffusion(0.2, 0.5, 0.2, -0.025, 0.5, -0.5)
HESTON = dp.Heston(0.04, 0.5, 0.04, 0.5, -0.5)


def jacobi_weights() -> tuple[dp.GaussianWeight, dp.GaussianWeight]:
    """One Gaussian wide enough to converge, and that at 5% of a mixture of the right variance."""
    _, variance = dp.cumulants(JACOBI, MONTH, order=2)
    wide = float((np.sqrt(JACOBI.v_max * MONTH / 2) + 1e-4) / np.sqrt(variance))
    alone = float(np.sqrt(JACOBI.v_max * MONTH / 2 / variance))
    narrow = np.sqrt((1 - 0.05 * wide**2) / 0.95)
    return dp.GaussianWeight(0, alone), dp.GaussianWeight(0, [narrow, wide], [0.95, 0.05])


def one_step_weight(components: int, extended: bool) -> dp.QuantisedWeight:
    """The paper's GM, or GM+ with a component that matches the 20th moment.

    The first rows of its tables come out with a quantiser of one point fewer, in GM too.
    """
    share = 0.05 if extended else 0.0
    return dp.QuantisedWeight(
        components - 1, 1, match_variance=False, tail_share=share, tail_moment=20
    )


def vols_by_order(model: Any, weight: Any, log_strike: Any, order: int) -> np.ndarray:
    """Of one-month calls, in percent, with orders on the first axis. NaN if there is none."""
    option = dp.European(np.exp(log_strike), MONTH)
    prices = dp.Expansion(order, weight).series(option, model, MARKET).prices
    vols = 100 * np.asarray(dp.implied_vol(np.asarray(prices).T, option, MARKET))
    return np.where(vols < 99, vols, np.nan)


def converged_vol(model: Any, log_strike: Any) -> np.ndarray:
    """By the Fourier engine, in percent."""
    option = dp.European(np.exp(log_strike), MONTH)
    return 100 * np.asarray(dp.implied_vol(dp.price(option, model, MARKET), option, MARKET))
