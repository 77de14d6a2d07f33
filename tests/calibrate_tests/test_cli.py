import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from calibrate_tests.surfaces import SHARED, needs_real_quotes
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp
from calibrate.cli.main import main
from calibrate.quotes.reader import SAMPLE

SAVED = str(Path(__file__).parent / "fixtures" / "fit_v1.json")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def flat_fit(run):
    """A saved fit whose Greeks compile at once."""
    run("calibrate", "--model", "black-scholes", "--save", "fit.json")
    return cal.load("fit.json")


def test_calibrate_prints_parameters_errors_and_time(run):
    code, out, err = run("calibrate")
    assert code == 0
    assert all(text in out for text in ("kappa", "RMSE 0.5976 vol points", "Time:", "336"))
    assert "Fusai & Roncoroni" in err


def test_json_is_repeatable_and_the_csv_fits_alike(run):
    first, second = (run("calibrate", SAMPLE, "--json")[1] for _ in range(2))
    assert first == second
    Path("clean.csv").write_text(run("quotes", SAMPLE, "--csv")[1])
    result, again = json.loads(first), json.loads(run("calibrate", "clean.csv", "--json")[1])
    assert (result["model"], result["quotes"], result["converged"]) == ("Heston", 54, True)
    assert result["rmse"] == pytest.approx(0.005976, abs=5e-7)
    assert again["parameters"] == pytest.approx(result["parameters"], rel=1e-8)


def test_fitting_flags_reach_the_fit(run):
    flags = "--fix kappa=2 --bound rho=:-0.6 --loss huber --feller 1e-4 --min-maturity 30d --json"
    result = json.loads(run("calibrate", "--prior", SAVED, *flags.split())[1])
    options = {
        "fixed": {"kappa": 2},
        "bounds": {"rho": (None, -0.6)},
        "loss": "huber",
        "feller": 1e-4,
    }
    expected = cal.fit(
        dp.Heston, cal.read_quotes(min_maturity=30 / 365), prior=cal.load(SAVED).model, **options
    )
    assert (result["quotes"], result["parameters"]) == (45, expected.parameters)


def test_no_convergence_exits_with_1(run):
    code, out, err = run("calibrate", "--max-steps", 0, "--json")
    assert (code, json.loads(out)["converged"]) == (1, False)
    assert "step limit" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calibrate missing.csv", "missing.csv: No such file"),
        ("calibrate --model sabr", "The models are"),
        ("calibrate --rate 5", "--rate 0.05"),
        ("calibrate --spot x", "--spot"),
        ("calibrate --fix kappa=fast", "--fix needs a number"),
        ("calibrate --bound kappa=5", "LOW:HIGH"),
        ("calibrate --save nowhere/fit.json", "No such file"),
        ("calibrate a.csv --save a.csv", "named twice"),
        ("quotes .", "directory"),
        ("price missing.json --strike 1 --maturity 1", "No such file"),
        ("price SAVED --strike 1", "--maturity"),
        ("price SAVED --strike -1 --maturity 1", "strike must be"),
        ("", "required"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, arguments, message):
    code, out, err = run(*(SAVED if word == "SAVED" else word for word in arguments.split()))
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_price_of_one_option(run, flat_fit):
    result = json.loads(
        run("price", "fit.json", "--strike", 4500, "--maturity", "6M", "--put", "--json")[1]
    )
    vol, forward, discount = (
        float(flat_fit.model.vol),
        flat_fit.market.forward(0.5),
        flat_fit.market.discount(0.5),
    )
    black = ql.BlackCalculator(
        ql.PlainVanillaPayoff(ql.Option.Put, 4500), forward, vol * 0.5**0.5, discount
    )
    expected = [black.value(), vol, black.delta(4064.01), black.vega(0.5)]
    assert_allclose(
        [result[name] for name in ("price", "implied_vol", "delta", "vega")], expected, rtol=1e-10
    )
    assert (
        f"{black.value():.8g}"
        in run("price", "fit.json", "--strike", 4500, "--maturity", 0.5, "--put")[1]
    )


def test_a_book_has_totals_and_its_names_stay_text(run, flat_fit):
    Path("book.csv").write_text(
        "name,strike,expiry,type,quantity\n=1+1,4000,2004-07-20,call,10\n"
        "\x1b[31mred,3900,2003-10-02,digital put,-500\n"
    )
    contracts = dp.European(4000, 1.0), dp.Digital(3900, 0.2, False)
    prices = np.array(
        [dp.price(contract, flat_fit.model, flat_fit.market) for contract in contracts]
    )
    result = json.loads(run("price", "fit.json", "--positions", "book.csv", "--json")[1])
    assert_allclose([row["price"] for row in result["positions"]], prices, rtol=1e-12)
    assert_allclose(result["total"]["price"], prices @ [10, -500], rtol=1e-12)
    assert (
        pd.read_csv(io.StringIO(run("price", "fit.json", "--positions", "book.csv", "--csv")[1]))[
            "name"
        ][0]
        == "'=1+1"
    )
    assert "\x1b" not in run("price", "fit.json", "--positions", "book.csv")[1]


def python(*arguments, **environment):
    """Run as a user would: with the optimising compiler, and without the tests' cache."""
    ours = "JAX_COMPILATION_CACHE_DIR", "XLA_FLAGS"
    inherited = {name: value for name, value in os.environ.items() if name not in ours}
    return subprocess.run(
        [sys.executable, *arguments],
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def test_help_does_not_import_jax():
    result = python("-X", "importtime", "-m", "calibrate", "calibrate", "--help")
    assert "--model" in result.stdout
    assert "jax" not in result.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is a Linux convention")
def test_the_cache_is_used_if_it_can_be_and_skipped_if_not(tmp_path):
    (tmp_path / "a file").touch()
    command = "-m", "calibrate", "calibrate", "--model", "blackscholes", "--json"
    cached, uncached = (
        python(*command, XDG_CACHE_HOME=str(tmp_path / name)) for name in ("cache", "a file")
    )
    assert list((tmp_path / "cache" / "diffprice").glob("*minimise*"))
    assert json.loads(cached.stdout)["rmse"] == pytest.approx(json.loads(uncached.stdout)["rmse"])
    assert cached.stderr == uncached.stderr

    # A second run loads the stored programs, and compiles again one that is damaged.
    damaged = next((tmp_path / "cache" / "diffprice").glob("*minimise*"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert python(*command, XDG_CACHE_HOME=str(tmp_path / "cache")).stdout == cached.stdout


@needs_real_quotes
def test_a_full_chain(run):
    code, out, _ = run("calibrate", SHARED / "cboe_newlayout_spx_2024-01-05.csv", "--json")
    result = json.loads(out)
    assert code == 0
    assert result["quotes"] == 9321
    # The default loss is promised, so this is the first release's fit.
    assert result["rmse"] == pytest.approx(0.02167068, abs=1e-8)
    assert "wings have pulled the fit off the money" in result["warnings"][0]


class TestComparing:
    def test_each_model_has_a_row(self, run):
        code, out, _ = run("calibrate", "--model", "heston, BlackScholes,heston")
        rows = [line.split() for line in out.splitlines() if line.endswith("yes")]
        assert code == 0 and [row[:2] for row in rows] == [["Heston", "5"], ["BlackScholes", "1"]]
        assert [row[3:5] for row in rows] == [["0.598", "-"], ["2.520", "-"]]

    def test_a_setting_goes_to_the_models_that_have_it(self, run):
        arguments = "--model", "blackscholes,heston", "--fix", "kappa=2", "--json"
        flat, heston = json.loads(run("calibrate", *arguments)[1])["models"]
        assert flat["converged"] and heston["parameters"]["kappa"] == 2 and heston["seconds"] > 0

    def test_a_model_that_fails_leaves_the_rest(self, run):
        code, out, err = run("calibrate", "--model", "heston,blackscholes", "--fix", "rho=3")
        assert code == 1 and "failed" in out and "2.520" in out and "Heston: Fixed rho" in err

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            (["heston,nig", "--fix", "hurst=0.1"], "--fix hurst suits none of Heston, NIG"),
            (["heston,nig", "--mixing", "0.5"], "--mixing suits none"),
            (["heston,nig", "--save", "fit.json"], "are for one model"),
            (["heston,hestn"], "There is no model 'hestn'"),
            ([","], "There is no model ','"),
        ],
    )
    def test_mistakes_are_named_before_any_fit(self, run, arguments, message):
        code, _, err = run("calibrate", "--model", *arguments)
        assert code == 2 and message in err and "Preparing" not in err
