"""A fit's judgement of itself: absurd, poor or sound."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.surfaces import MARKET, TRUTH, by_deviations, quoted, surface, values
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp
from calibrate.cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_calls_deep_in_the_money_do_not_rule_the_fit(robust):
    market = {"spot": 5000, "rate": 0.037, "dividend": 0.012}
    quotes = cal.read_quotes(FIXTURES / "deep_calls.csv", date="2024-03-14", **market)
    fit = cal.fit(dp.Heston, quotes, robust=robust)
    assert fit.converged
    # The file's prices are this model's, rounded to a tenth.
    assert_allclose(values(fit.model), [0.05, 2.5, 0.055, 0.9, -0.75], rtol=0.015)


@pytest.mark.slow
def test_puts_at_one_tick_do_not_rule_the_fit():
    fit = cal.fit(dp.Heston, cal.read_quotes(FIXTURES / "one_tick_wings.csv", date="2024-03-14"))
    assert fit.converged
    assert fit.model.sigma < 2 and fit.model.kappa < 50
    fitted = (fit.surface.implied_vol + fit.residuals)[fit.surface.strike == 4000]
    # Brenner and Subrahmanyam's formula, on the price of 16.12 at the money.
    assert fitted == pytest.approx(16.12 / 4000 * (2 * np.pi * 365 / 4) ** 0.5, abs=5e-5)


@pytest.mark.slow
def test_an_absurd_fit_exits_with_1_and_its_advice_works(tmp_path, capsys):
    # The volatilities of puts at one tick. A file of volatilities is taken at its word.
    strike = [70, 75, 80, 96, 98, 99, 100, 101, 102]
    vols = [1.05, 0.85, 0.7, 0.14, 0.12, 0.11, 0.1, 0.09, 0.085]
    table = {"strike": strike, "implied_vol": vols, "maturity": 0.011, "spot": 100, "rate": 0.0}
    pd.DataFrame(table).to_csv(path := str(tmp_path / "vols.csv"), index=False)

    assert main(["calibrate", path, "--json"]) == 1
    out, err = capsys.readouterr()
    assert not json.loads(out)["converged"]
    assert all(x in err for x in ("absurd", "sigma is", "far from the money", "Try --robust."))

    assert main(["calibrate", path, "--json", "--robust"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["parameters"]["sigma"] < 5
    assert result["atm_rmse"] < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("v0", 4.0, "v0 is 4 (a volatility of 200%)"),
        ("theta", 9.0, "theta is 9 (a volatility of 300%)"),
        ("sigma", 101.0, "sigma is 101"),
        ("kappa", 4e8, "kappa is 4e+08"),
    ],
)
def test_each_absurd_parameter_is_named_unless_it_was_fixed(name, value, text):
    others = {x: getattr(TRUTH, x) for x in TRUTH.parameters() if x != name}
    fit = cal.fit(TRUTH, surface(), fixed=others, bounds={name: (value, value * 1.0001)})
    assert not fit.converged
    assert text in fit.message
    assert cal.fit(TRUTH, surface(), fixed=others | {name: value}).converged


@pytest.mark.slow
def test_high_volatilities_are_not_absurd_where_they_are_quoted():
    truth = dp.Heston(4.0, 3.0, 2.0, 4.0, 0.2)
    fit = cal.fit(dp.Heston, quoted(*by_deviations(np.linspace(-6, 6, 9), [0.1, 0.5, 1]), truth))
    assert fit.converged and not fit.warnings
    assert_allclose(values(fit.model), values(truth), rtol=1e-5)


def flat_fit(strike, maturity, vols, **options):
    quotes = cal.Surface.from_implied_vols(strike, maturity, vols, dp.Market(100.0))
    return cal.fit(dp.BlackScholes, quotes, **options)


def test_wings_that_pull_a_fit_off_the_money_are_named_and_the_advice_works():
    smile = [40, 50, 60, 98, 100, 102], 0.25, [0.6, 0.5, 0.4, 0.2, 0.2, 0.2]
    fit = flat_fit(*smile)
    assert fit.converged
    (warning,) = fit.warnings
    assert "wings have pulled the fit off the money" in warning
    assert "15 vol points, where the volatility is 20.0%" in warning and "--robust" in warning
    mended = flat_fit(*smile, robust=True)
    assert mended.atm_rmse < 1e-5 and not mended.warnings


@pytest.mark.parametrize(("tilt", "poor"), [(0.02, False), (0.03, True)])
def test_an_error_above_a_tenth_of_the_volatility_is_poor(tilt, poor):
    fit = flat_fit([90, 100, 110], 1.0, [0.2 + tilt, 0.2, 0.2 - tilt])
    assert fit.converged
    assert ["The fit is poor" in warning for warning in fit.warnings] == [True] * poor


def test_the_error_at_the_money_is_interpolated_at_each_forward():
    fit = cal.fit(dp.BlackScholes, quotes := surface(0.003))
    errors = []
    for maturity in (0.25, 1.0, 2.0):
        own, forward = quotes.maturity == maturity, float(MARKET.forward(maturity))
        errors.append(np.interp(np.log(forward), np.log(quotes.strike[own]), fit.residuals[own]))
    assert fit.atm_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-12)
    assert f"and {100 * fit.atm_rmse:.4f} at the money" in repr(fit)


def test_without_a_strike_near_the_money_there_is_no_error_there():
    fit = flat_fit([50, 60], 0.25, 0.3)
    assert fit.converged and np.isnan(fit.atm_rmse)
    assert "at the money" not in repr(fit)
