"""Fitting Heston with leverage, where Feller's condition fails by a factor of four."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from calibrate_tests.surfaces import MARKET, by_deviations, quoted
from numpy.testing import assert_allclose, assert_equal

import calibrate as cal
import diffprice as dp

JUMPY = dp.Bates(0.04, 2.0, 0.05, 1.1, -0.7, 0.4, -0.1, 0.1)
STRIKES, TIMES = by_deviations(np.linspace(-2.5, 1.5, 21), [0.1, 0.25, 0.5, 1.0])
VERSION_2 = Path(__file__).parent / "fixtures" / "fit_v2.json"
COARSE = dp.PDE(120, 32, 24, tolerance=1.0)


@functools.cache
def fitted(shift=0.0, mixing=None):
    surface = quoted(STRIKES, TIMES, JUMPY, shift * (TIMES == 0.5), 0.001)
    return cal.fit(dp.StochasticLocalVol, surface, mixing=mixing)


def independent_paths(model, maturity, paths=60_000, steps=400):
    """Exact draws of the variance, with the leverage frozen in each step."""
    generator, dt = np.random.default_rng(0), maturity / steps
    kappa, theta, sigma, rho = (
        float(getattr(model, x)) for x in ("kappa", "theta", "sigma", "rho")
    )
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    x, v, jumps = np.zeros(paths), np.full(paths, float(model.v0)), np.linspace(-3, 2, 4001)
    for time in (np.arange(steps) + 0.5) * dt:
        row = np.asarray(model.leverage(MARKET.forward(time) * np.exp(jumps), time))
        leverage, centre = np.interp(x, jumps, row), v * np.exp(-kappa * dt) / scale
        after = scale * generator.noncentral_chisquare(4 * kappa * theta / sigma**2, centre)
        integral = 0.5 * (v + after) * dt
        shock = rho / sigma * (after - v - kappa * (theta * dt - integral))
        shock += np.sqrt((1 - rho**2) * integral) * generator.normal(size=paths)
        x, v = x + leverage * shock - 0.5 * leverage**2 * integral, after
    return MARKET.forward(maturity) * np.exp(x) / np.exp(x).mean()


@pytest.mark.slow
def test_an_independent_simulation_meets_the_quotes():
    fit, own = fitted(), (TIMES == 0.5) & (abs(np.log(STRIKES / 100)) < 0.29)
    assert fit.converged and fit.inside_spread == 1
    assert fit.model.sigma**2 > 4 * 2 * fit.model.kappa * fit.model.theta
    options = dp.European(STRIKES[own], 0.5, STRIKES[own] > 100)
    paid = np.maximum(
        (2 * options.call - 1) * (independent_paths(fit.model, 0.5)[:, None] - options.strike), 0
    )
    vols = dp.implied_vol(MARKET.discount(0.5) * paid.mean(axis=0), options, MARKET)
    assert np.sqrt(np.mean((vols - fit.surface.implied_vol[own]) ** 2)) < 1.5e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "allowed"),
    [
        (dp.Barrier(100.0, 1.0, lower=80.0, call=False), 0.02),
        (dp.American(100.0, 1.0, False), 0.06),
        (dp.Autocallable(100.0, 1.0, 4, 0.02), 5e-4),
    ],
    ids=["barrier", "American", "autocallable"],
)
def test_a_grid_and_a_simulation_agree(contract, allowed):
    model = fitted().model
    paths = dp.evaluate(contract, model, MARKET, dp.MonteCarlo(0, 2**15, 100))
    grid = dp.price(contract, model, MARKET, dp.PDE(160, 48, 32, tolerance=1.0))
    assert abs(grid - paths.value) < 3 * paths.error + allowed


@pytest.mark.slow
def test_with_no_mixing_it_is_the_local_volatility():
    fit, barrier = fitted(mixing=0.0), dp.Barrier(100.0, 1.0, lower=80.0, call=False)
    local, engine = cal.fit(dp.LocalVol, fit.surface), dp.PDE(160, 48, 32, tolerance=1.0)
    assert fit.model.sigma == 0 and "mixing weight of 0" in repr(fit)
    assert_allclose(fit.residuals, local.residuals, atol=2e-5)
    none, full = (dp.price(barrier, x.model, MARKET, engine) for x in (fit, fitted()))
    assert none == pytest.approx(float(dp.price(barrier, local.model, MARKET)), 5e-3)
    assert full < 0.9 * none


@pytest.mark.slow
def test_risk_through_both_fits_agrees_with_bump_and_refit():
    note = dp.Autocallable(100.0, 1.0, 4, 0.02)
    up, down = (dp.price(note, fitted(x).model, MARKET, COARSE) for x in (2e-4, -2e-4))
    risk = fitted().quote_risk(note, COARSE)
    assert risk @ (TIMES == 0.5) == pytest.approx(float(up - down) / 4e-4, 0.02)


@pytest.mark.slow
def test_it_is_saved_and_reported(tmp_path):
    fitted(mixing=0.0).save(tmp_path / "a.json")
    loaded = cal.load(tmp_path / "a.json")
    assert_equal(jax.tree.leaves(loaded.model), jax.tree.leaves(fitted(mixing=0.0).model))
    assert loaded.setup.heston.sigma == fitted().model.sigma
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()
    assert {"surface", "local_vol", "leverage", "smiles"} <= set(loaded.figures())


@pytest.mark.slow
def test_version_2_opens_whole():
    fit = cal.load(VERSION_2)
    assert type(fit.model) is dp.StochasticLocalVol and len(fit.surface) == 18
    assert fit.setup.mixing == 0.5 and fit.model.sigma == 0.5 * fit.setup.heston.sigma
    assert list(fit.unmet.index[fit.unmet["reason"] == "arbitrage"]) == [13]
    assert_allclose(cal.residuals(fit.model, fit.surface), fit.residuals, atol=1e-7)
    local = dp.LocalVol(fit.setup.local.table(fit.market))
    assert abs(np.delete(cal.residuals(local, fit.surface), 13)).max() < 0.002


def test_a_mixing_weight_is_from_0_to_1():
    with pytest.raises(ValueError, match=r"mixing must be a finite number in \[0, 1\]"):
        cal.fit(dp.StochasticLocalVol, cal.read_quotes(), mixing=50)
