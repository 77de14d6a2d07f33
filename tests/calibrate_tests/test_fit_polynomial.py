"""Fits through the expansion, and of a model that has only a projected characteristic function."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp

MARKET = dp.Market(100.0, 0.02)


def quotes(model, maturities):
    maturity = np.repeat(maturities, 7)
    strike = 100 * np.exp(0.2 * maturity**0.5 * np.tile(np.linspace(-1.5, 1.2, 7), len(maturities)))
    option = dp.European(strike, maturity)
    vols = dp.implied_vol(dp.price(option, model, MARKET), option, MARKET)
    return cal.Surface.from_implied_vols(strike, maturity, vols, MARKET)


@pytest.mark.slow
def test_heston_through_the_expansion_is_found_and_saved(tmp_path):
    true, engine = dp.Heston(0.04, 2.0, 0.06, 0.3, -0.6), dp.Expansion(10)
    fit = cal.fit(
        dp.Heston(0.03, 1.0, 0.04, 0.2, -0.3), quotes(true, [0.1, 0.4, 1.0]), engine=engine
    )
    assert fit.converged and fit.rmse < 5e-5
    assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(true), rtol=0.02)
    fit.save(tmp_path / "fit.json")
    assert repr(cal.load(tmp_path / "fit.json").setup.engine) == repr(engine)


@pytest.mark.slow
def test_jacobi_finds_its_ceiling():
    true = dp.Jacobi(0.04, 1.5, 0.05, 0.6, -0.6, 0.005, 0.12)
    held = {name: float(getattr(true, name)) for name in ("kappa", "theta", "v_min")}
    start = dataclasses.replace(true, sigma=0.5, v_max=0.2)
    fit = cal.fit(start, quotes(true, [0.5]), fixed=held, tolerance=1e-3)
    assert fit.converged and fit.parameters["v_max"] == pytest.approx(0.12, rel=1e-3)
