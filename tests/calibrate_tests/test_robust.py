"""`robust=True`, on chains with known faults and on real ones."""

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.quotes.test_real_files import FILES
from calibrate_tests.surfaces import (
    MARKET,
    SHARED,
    TRUTH,
    by_deviations,
    needs_real_quotes,
    part,
    quoted,
    surface,
    values,
)
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import calibrate as cal
import diffprice as dp
from calibrate.cli.main import main

DEVIATIONS = np.linspace(-4, 2, 25)


def flat_fit(strike, maturity, vols, half_spread=np.nan, **options):
    vols = np.asarray(vols)
    sides = {"bid_vol": vols - half_spread, "ask_vol": vols + half_spread}
    quotes = cal.Surface.from_implied_vols(strike, maturity, vols, dp.Market(100.0), **sides)
    return cal.fit(dp.BlackScholes, quotes, robust=True, **options)


@pytest.mark.slow
def test_exact_quotes_give_the_true_parameters():
    fit = cal.fit(dp.Heston, surface(), robust=True)
    assert fit.converged and not fit.warnings
    assert_allclose(values(fit.model), values(TRUTH), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("half_spread", [0.002, np.nan], ids=["spreads", "no spreads"])
def test_wings_that_the_model_lacks_leave_the_parameters_alone(half_spread):
    options = by_deviations(DEVIATIONS, [0.1, 0.25, 0.5, 1, 2])
    lift = np.tile(0.3 * np.minimum(DEVIATIONS + 3, 0) ** 2, 5)
    quotes = quoted(*options, shift=lift, half_spread=half_spread)
    assert cal.fit(dp.Heston, quotes).model.sigma > 2 * TRUTH.sigma
    assert_allclose(values(cal.fit(dp.Heston, quotes, robust=True).model), values(TRUTH), rtol=0.03)


def test_without_spreads_the_loss_is_hubers_weighted_by_vega():
    strike, vols = np.array([70, 95, 100, 105, 130]), np.array([0.4, 0.255, 0.25, 0.245, 0.24])
    vega = np.exp(-0.5 * (np.log(strike / 100) / 0.25) ** 2)
    expected = brentq(lambda vol: vega @ np.clip(vol - vols, -0.025, 0.025), 0.2, 0.4)
    assert flat_fit(strike, 1.0, vols).model.vol == pytest.approx(expected, rel=1e-5)


def test_a_wide_spread_counts_for_little():
    strike, vols = np.linspace(98, 102, 5), [0.2, 0.2, 0.2, 0.215, 0.2]
    equal, wide = (
        flat_fit(strike, 1.0, vols, np.array([0.001, 0.001, 0.001, odd, 0.001])).model.vol - 0.2
        for odd in (0.001, 0.1)
    )
    assert equal == pytest.approx(0.015 / 5, rel=0.02)
    assert 0 < wide < equal / 20


def test_an_expiry_weighs_the_same_however_many_strikes_it_lists():
    strike, short = np.r_[np.linspace(99, 101, 50), 99, 100, 101], np.arange(53) < 50
    fit = flat_fit(strike, np.where(short, 0.5, 1.0), np.where(short, 0.2, 0.21))
    assert fit.model.vol == pytest.approx(0.205, rel=1e-5)


def test_each_choice_gives_way_to_the_users_own():
    smile, ones = ([90, 100, 110], 1.0, [0.4, 0.25, 0.25]), np.ones(3)
    # Huber's optimum has the outlier's capped pull shared between the other two.
    for options, expected in [
        ({}, 0.25 + 0.025 / 2),
        ({"huber_width": 0.01}, 0.25 + 0.01 / 2),
        ({"loss": "squared"}, 0.3),
        ({"bounds": {"vol": (1.1, 1.2)}}, 1.1),
        ({"fixed": {"vol": 3.0}}, 3.0),
    ]:
        fit = flat_fit(*smile, weights=ones, **options)
        assert fit.model.vol == pytest.approx(expected, rel=1e-5), options


@pytest.mark.slow
@pytest.mark.parametrize(("maturity", "held"), [(0.05, "kappa and theta"), (3.0, "v0 and kappa")])
def test_one_expiry_gets_a_typical_term_structure(maturity, held):
    noise = 1e-3 * np.random.default_rng(0).normal(size=25)
    fit = cal.fit(dp.Heston, quoted(*by_deviations(DEVIATIONS, maturity), shift=noise), robust=True)
    assert fit.converged and fit.atm_rmse < 1e-3
    assert fit.warnings == (
        f"{held} are not identified by these quotes, and were fixed at typical values.",
    )
    assert fit.model.kappa == pytest.approx((0.5 * 10) ** 0.5)
    assert_allclose(values(fit.model), values(TRUTH), rtol=0.5)


@pytest.mark.slow
def test_expiries_too_close_to_identify_the_mean_reversion():
    noise = 2e-3 * np.random.default_rng(1).normal(size=50)
    quotes = quoted(*by_deviations(DEVIATIONS, [0.05, 0.051]), shift=noise)
    fit = cal.fit(dp.Heston, quotes, robust=True)
    assert fit.converged and "kappa and theta are not identified" in fit.warnings[0]
    assert_allclose(values(fit.model), values(TRUTH), rtol=0.5)
    pulled = cal.fit(dp.Heston, quotes, robust=True, prior=TRUTH)
    assert pulled.model.kappa == pytest.approx(TRUTH.kappa, rel=0.02)


@pytest.mark.slow
def test_a_smile_beyond_the_model_ends_on_plausible_bounds():
    strike, maturity = by_deviations(np.linspace(-2, 2, 9), [0.003, 0.006, 0.01])
    vols = 0.2 + 0.5 * abs(np.log(strike / 100)) / np.sqrt(maturity) / 0.2
    fit = cal.fit(
        dp.Heston, cal.Surface.from_implied_vols(strike, maturity, vols, MARKET), robust=True
    )
    assert fit.converged and "sigma ended on its bound, at 20." in fit.warnings
    assert fit.model.kappa <= 80


@pytest.mark.slow
def test_it_is_saved_and_reported_like_any_other(tmp_path):
    quotes = surface(0.003, half_spread=0.002)
    fit = cal.fit(dp.BlackScholes, quotes, robust=True)
    fit.save(tmp_path / "fit.json")
    loaded, option = cal.load(tmp_path / "fit.json"), dp.European(100.0, 1.0)
    assert repr(loaded) == repr(fit)
    vega = float(dp.greeks(option, fit.model, MARKET).vega)
    # A parallel move of the quotes moves the one volatility as much.
    assert loaded.quote_risk(option).sum() == pytest.approx(vega, rel=1e-9)
    assert_allclose(loaded.quote_risk(option), fit.quote_risk(option), rtol=1e-12)
    loaded.report(tmp_path / "fit.html")
    assert f"{100 * fit.atm_rmse:.4f} at the money" in (tmp_path / "fit.html").read_text()


def test_a_history_is_robust_on_every_day(tmp_path):
    smile = {"strike": [40, 98, 100, 102], "maturity": 0.25, "spot": 100.0, "rate": 0.0}
    days = [
        pd.DataFrame(smile | {"date": date, "implied_vol": [0.6, level, level, level]})
        for date, level in (("2024-01-02", 0.2), ("2024-01-03", 0.23))
    ]
    pd.concat(days).to_csv(path := str(tmp_path / "days.csv"), index=False)
    out = str(tmp_path / "fits.csv")
    assert main(["history", path, "--out", out, "--model", "blackscholes", "--robust"]) == 0
    assert_allclose(pd.read_csv(out)["vol"], [0.2, 0.23], rtol=1e-5)


def test_robust_must_be_true_or_false():
    with pytest.raises(TypeError, match="True or False"):
        cal.fit(dp.Heston, surface(), robust="no")


@pytest.mark.slow
@needs_real_quotes
@pytest.mark.parametrize("name", FILES)
def test_a_real_chain_and_one_of_its_expiries(name):
    whole = cal.read_quotes(SHARED / name, **FILES[name][0])
    month = whole.maturity[np.argmin(abs(whole.maturity - 1 / 12))]
    for quotes in (whole, part(whole, whole.maturity == month)):
        fit = cal.fit(dp.Heston, quotes, robust=True)
        distance = abs(np.log(quotes.strike / quotes.market.forward(quotes.maturity)))
        near = distance < 0.5 * quotes.implied_vol * np.sqrt(quotes.maturity)
        assert fit.converged and fit.model.kappa <= 200 and fit.model.sigma <= 20
        assert np.sqrt(np.mean(fit.residuals[near] ** 2)) < 0.1 * quotes.implied_vol[near].mean()
