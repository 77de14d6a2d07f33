"""Fitting a local volatility. Most surfaces here have one shape, and so share their programs."""

import dataclasses
import functools
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from calibrate_tests.surfaces import MARKET, SHARED, by_deviations, needs_real_quotes, quoted
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import linprog

import calibrate as cal
import diffprice as dp
from calibrate.cli.main import main
from calibrate.local.arbitrage import with_arbitrage
from calibrate.local.response import LocalResponse
from calibrate.local.targets import Order, Targets

JUMPY = dp.Bates(0.03, 2.0, 0.05, 0.7, -0.7, 0.4, -0.1, 0.1)
STRIKES, TIMES = by_deviations(np.linspace(-3, 2, 41), [0.05, 0.25, 0.26, 1.0, 2.0])
NOTE = dp.Autocallable(100.0, 1.5, 6, 0.02)


@functools.cache
def clean():
    return quoted(STRIKES, TIMES, JUMPY)


def moved(surface, change=0.0, spot=100.0):
    return cal.Surface.from_implied_vols(
        *(surface.strike, surface.maturity, surface.implied_vol + change),
        dataclasses.replace(MARKET, spot=spot),
        bid_vol=surface.bid_vol + change,
        ask_vol=surface.ask_vol + change,
    )


@functools.cache
def noisy():
    """The middles hold arbitrage, and the truth is inside every spread."""
    half = 0.001 * (1 + abs(np.log(STRIKES / 100)) / np.sqrt(TIMES) * 10)
    noise = np.random.default_rng(0).uniform(-0.7, 0.7, len(half)) * half
    return cal.fit(dp.LocalVol, quoted(STRIKES, TIMES, JUMPY, noise, half))


def model_vols(fit, options):
    return np.asarray(dp.implied_vol(dp.price(options, fit.model, fit.market), options, fit.market))


def test_noisy_quotes_are_met_inside_their_spreads_by_a_smooth_surface():
    fit = noisy()
    assert fit.converged and fit.inside_spread == 1 and not fit.warnings and fit.unmet.empty
    vols = model_vols(fit, fit.surface.options())
    assert_allclose(vols - fit.surface.implied_vol, fit.residuals, atol=1e-9)
    errors = vols - clean().implied_vol, fit.surface.implied_vol - clean().implied_vol
    assert errors[0].std() < 0.6 * errors[1].std()
    assert isinstance(fit.model, dp.LocalVol) and "shift" not in repr(fit)


def test_quotes_with_no_spread_give_back_a_known_local_volatility():
    truth = dp.CEV(2.0, 0.5)
    fit = cal.fit(dp.LocalVol, quoted(STRIKES, TIMES, truth))
    assert fit.converged and abs(fit.residuals).max() < 1e-4
    spots, times = np.array([85.0, 100.0, 110.0]), np.array([[0.15], [0.6], [1.5]])
    assert_allclose(fit.model.vol(spots, times), np.tile(2 / spots**0.5, (3, 1)), 5e-3)


@pytest.mark.parametrize("gap", [1e-15, 1e-6])
def test_maturities_that_barely_differ_are_one_expiry(gap, tmp_path):
    exact, shares = noisy(), np.random.default_rng(0).uniform(1 - gap, 1, len(TIMES))
    fit = cal.fit(dp.LocalVol, dataclasses.replace(exact.surface, maturity=TIMES * shares))
    assert fit.converged and fit.inside_spread == 1
    assert_allclose(fit.residuals, exact.residuals, atol=1e-5)
    vols = model_vols(fit, fit.surface.options())
    assert_allclose(vols - fit.surface.implied_vol, fit.residuals, atol=1e-9 + gap)
    fit.save(tmp_path / "fit.json")
    assert_equal(model_vols(cal.load(tmp_path / "fit.json"), fit.surface.options()), vols)


def test_there_is_no_arbitrage_between_or_beyond_the_quotes():
    fit, ratios = noisy(), np.exp(np.sinh(np.linspace(-6, 6, 401)) * 0.02)
    times = np.sort(np.append(np.geomspace(1e-3, 20, 35), [0.25, 0.2501, 0.255, 0.26]))[:, None]
    forwards = np.asarray(MARKET.forward(times))
    options = dp.European(forwards * ratios, times)
    calls = np.asarray(dp.price(options, fit.model, MARKET) / (MARKET.discount(times) * forwards))
    slopes = np.diff(calls) / np.diff(ratios)
    assert np.diff(calls, axis=0).min() > -1e-14 and np.diff(slopes).min() > -1e-11
    assert slopes.min() > -1 - 1e-11 and slopes.max() < 1e-14
    # Lee's bound on the slope of the total variance in the log strike.
    wings = dp.European(100 * np.exp([-4.0, -3.0, 2.0, 3.0]), 20.0, [False, False, True, True])
    assert np.all(abs(np.diff(20 * model_vols(fit, wings) ** 2)[::2]) < 2)


def test_arbitrage_is_listed_and_bends_no_neighbour():
    wrong, change = [20, 60, 61 + 41 + 30, 170], np.zeros(len(STRIKES))
    change[wrong] = 0.02, -0.015, 0.01, -0.03
    fit = cal.fit(dp.LocalVol, moved(clean(), change))
    assert fit.converged and list(fit.unmet.index) == wrong
    assert set(fit.unmet["reason"]) == {"arbitrage"}
    assert "can meet 4 of the 205 quotes" in fit.warnings[0]
    assert f"strike {STRIKES[170]:g} at 2 years" in fit.warnings[0]
    assert abs(fit.residuals + change).max() < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize(("time", "factor"), [(0.25, 1.1), (0.26, 0.9)])
def test_an_expiry_with_calendar_arbitrage_takes_the_blame(time, factor):
    change = (time == TIMES) * (factor - 1) * clean().implied_vol
    fit = cal.fit(dp.LocalVol, moved(clean(), change))
    assert set(fit.unmet["maturity"]) == {time} and abs(fit.residuals[time != TIMES]).max() < 5e-4


@pytest.mark.parametrize("seed", range(12))
def test_the_hull_finds_arbitrage_where_a_linear_program_does(seed):
    generator, ratios = np.random.default_rng(seed), np.linspace(0.8, 1.2, 7)
    times = np.repeat([0.5, 0.55], 7)
    vols = 0.2 + 0.005 * generator.normal(size=14)
    surface = cal.Surface.from_implied_vols(
        np.tile(ratios, 2), times, vols, dp.Market(1.0), bid_vol=vols - 0.002, ask_vol=vols + 0.002
    )
    order = Order.of(surface)
    removed = with_arbitrage(Targets.of(surface, order.places), order, abs(vols - 0.2), 0 * vols)
    calls = dp.European(surface.strike, times)
    bids, asks = (dp.price(calls, dp.BlackScholes(vols + x), dp.Market(1.0)) for x in (-2e-3, 2e-3))

    def is_feasible(kept):
        concave = -np.kron(np.eye(2), np.diff(np.eye(7), 2, 0))
        rows = np.vstack([concave, np.kron([1, -1], np.eye(7))])
        bounds = np.where(kept[:, None], np.transpose([bids, asks]), [0, 1])
        return linprog(np.zeros(14), rows, np.zeros(len(rows)), bounds=bounds).success

    assert is_feasible(np.ones(14, bool)) != removed.any() and is_feasible(~removed)


@pytest.mark.slow
class TestRisk:
    def test_a_quoted_option_has_blacks_vega_on_its_own_expiry_and_blacks_delta(self):
        fit = noisy()
        surface, places = fit.surface, [24, 41 + 16, 3 * 41 + 24]
        options = dp.European(surface.strike[places], surface.maturity[places])
        black = dp.greeks(options, dp.BlackScholes(model_vols(fit, options)), MARKET, order=1)
        risk = fit.quote_risk(options) / black.vega[:, None]
        assert_allclose(risk.sum(axis=1), 1, atol=0.01)
        assert ((risk * (surface.maturity[None] == options.maturity[:, None])).sum(1) > 0.9).all()
        assert_allclose(fit.delta(options), black.delta, atol=2e-3)
        assert (fit.delta(options, sticky="model") < black.delta - 0.03).all()

    def test_it_is_not_shrunk_where_the_hessian_is_indefinite(self, monkeypatch):
        fit, option = noisy(), dp.European(STRIKES[41 + 16], TIMES[41 + 16])
        exact = fit.quote_risk(option)
        monkeypatch.setattr(LocalResponse, "_hessian", lambda _, direction: -direction)
        assert 0 < abs(fit.quote_risk(option).sum() / exact.sum() - 1) < 0.005

    def test_it_agrees_with_bump_and_refit(self):
        fit, engine = noisy(), dp.PDE(200, 40, tolerance=1.0)
        shape = np.random.default_rng(1).normal(size=len(STRIKES)) + (TIMES == 1.0)

        def price(*move):
            again = cal.fit(dp.LocalVol, moved(fit.surface, *move), tolerance=1e-11)
            return float(dp.price(NOTE, again.model, again.market, engine))

        risk = fit.quote_risk(NOTE, engine)
        assert risk @ shape == pytest.approx(
            (price(2e-5 * shape) - price(-2e-5 * shape)) / 4e-5, 0.01
        )
        table = fit.vega_map(NOTE, engine, quantity=-3, moneyness=[0.8, 1.0, 1.1])
        assert_allclose(table.sum(axis=1), -3 * np.bincount(np.repeat(range(5), 41), risk), 1e-6)
        assert list(table.index) == sorted(set(TIMES)) and list(table) == [0.8, 1.0, 1.1]

    def test_jax_differentiates_through_the_fit_in_both_modes(self):
        fit, shape = noisy(), np.cos(np.arange(len(STRIKES)) / 20)

        def vol(size, spot):
            return cal.fit(dp.LocalVol, moved(fit.surface, size * shape, spot)).model.vol(95.0, 0.5)

        expected = (vol(1e-4, 100.0) - vol(-1e-4, 100.0)) / 2e-4, (vol(0, 100.1) - vol(0, 99.9)) * 5
        assert_allclose(jax.grad(vol, (0, 1))(0.0, 100.0), expected, 0.02)
        assert_allclose(jax.jvp(vol, (0.0, 100.0), (1.0, 0.0))[1], expected[0], 0.02)

    def test_a_worst_of_has_risk_to_each_assets_quotes(self):
        fit, engine = noisy(), dp.MonteCarlo(0, 2**13, 8)
        both = cal.JointFit([fit, fit], [[1.0, 0.6], [0.6, 1.0]])
        option = dp.Rainbow(100.0, 1.0, False, best=False)

        def price(change):
            first = cal.fit(dp.LocalVol, moved(fit.surface, change), tolerance=1e-10)
            joint = cal.JointFit([first, fit], both.model.correlation)
            return float(dp.price(option, joint.model, joint.market, engine))

        first, second = both.quote_risk(option, engine)
        assert first.sum() == pytest.approx((price(1e-4) - price(-1e-4)) / 2e-4, 0.01)
        assert second.sum() == pytest.approx(float(first.sum()), 0.1)
        assert both.vega_map(option, engine)[1].sum(axis=None) == pytest.approx(float(second.sum()))


@pytest.mark.slow
def test_a_delta_hedge_under_the_model_leaves_little():
    fit, option = noisy(), dp.European(95.0, 0.5, False)
    found = dp.hedge(option, fit.model, fit.market, 0, dates=100, paths=2000)
    assert found.price == pytest.approx(float(dp.price(option, fit.model, MARKET)), 2e-3)
    assert abs(found.pnl.mean()) < 0.05 * found.price and found.pnl.std() < 0.25 * found.price


def test_it_is_saved_loaded_and_pickled_whole(tmp_path):
    noisy().save(tmp_path / "a.json")
    loaded = pickle.loads(pickle.dumps(cal.load(tmp_path / "a.json")))
    assert_equal(jax.tree.leaves(loaded.model), jax.tree.leaves(noisy().model))
    assert_equal(jax.tree.leaves(loaded.setup), jax.tree.leaves(noisy().setup))
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()


def test_a_damaged_spline_is_a_value_error(tmp_path):
    content = json.loads((Path(__file__).parent / "fixtures" / "fit_v2.json").read_text())
    for part in ("local_vol", "leverage"):
        for key in content[part]:
            for junk in (None, "x", {"a": 1}, [[1]], -1):
                edited = content | {part: content[part] | {key: junk}}
                (tmp_path / "fit.json").write_text(json.dumps(edited))
                with pytest.raises(ValueError, match="damaged"):
                    cal.load(tmp_path / "fit.json")


@pytest.mark.slow
def test_the_command_line_fits_reports_and_prices(tmp_path, capsys):
    noisy().surface.quotes.to_csv(quotes := tmp_path / "quotes.csv", index=False)
    saved, page = str(tmp_path / "fit.json"), tmp_path / "fit.html"
    flags = ["--model", "localvol", "--json", "--save", saved, "--report", str(page)]
    assert main(["calibrate", str(quotes), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["inside_spread"] > 0.99
    assert all(f'alt="{x}"' in page.read_text() for x in ("Local volatility", "Smiles"))
    assert main(["price", saved, "--strike", "100", "--maturity", "1", "--json"]) == 0
    expected = float(dp.price(dp.European(100.0, 1.0), JUMPY, MARKET))
    assert json.loads(capsys.readouterr().out)["price"] == pytest.approx(expected, 3e-3)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="`weights` has no meaning for LocalVol"):
        cal.fit(dp.LocalVol, clean(), weights="vega")
    with pytest.raises(ValueError, match="for a fit of StochasticLocalVol alone"):
        cal.fit(dp.LocalVol, clean(), mixing=0.5)
    with pytest.raises(ValueError, match="LocalVol is fitted as a table"):
        cal.history([], dp.LocalVol)
    stopped = cal.fit(dp.LocalVol, noisy().surface, max_steps=1)
    with pytest.raises(ValueError, match=r"needs a fit that converged.*step limit"):
        stopped.quote_risk(NOTE)


@pytest.mark.slow
@needs_real_quotes
@pytest.mark.parametrize("name", ["2011layout", "2019layout", "datashop", "newlayout"])
def test_a_full_chain_is_inside_its_spreads(name):
    fit = cal.fit(dp.LocalVol, cal.read_quotes(next(SHARED.glob(f"cboe_{name}*"))))
    assert fit.converged and fit.inside_spread > 0.995 and not fit.warnings
