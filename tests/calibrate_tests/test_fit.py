import dataclasses

import jax
import numpy as np
import optax
import oracles
import pytest
from calibrate_tests.surfaces import MARKET, SHARED, TRUTH, grid, needs_real_quotes, surface, values
from numpy.testing import assert_allclose
from scipy.optimize import brentq, least_squares

import calibrate as cal
import diffprice as dp


def plain_errors(x, quotes):
    """Errors through `price` and `implied_vol`, which the loop does not call."""
    option = dp.European(quotes.strike, quotes.maturity)
    return (
        np.asarray(dp.implied_vol(dp.price(option, dp.Heston(*x), MARKET), option, MARKET))
        - quotes.implied_vol
    )


def test_noiseless_quotes_give_the_true_parameters():
    fit = cal.fit(dp.Heston, surface())
    assert fit.converged
    assert fit.rmse < 1e-9
    assert_allclose(values(fit.model), values(TRUTH), rtol=1e-6)


def test_bates_is_found_without_a_start():
    truth = (0.03, 2.0, 0.05, 0.5, -0.6, 0.4, -0.15, 0.1)
    fit = cal.fit(dp.Bates, cal.Surface.from_implied_vols(*grid(truth), MARKET))
    assert fit.converged
    assert_allclose(values(fit.model), truth, rtol=1e-4)


@pytest.mark.slow
def test_vector_parameters_are_fitted_fixed_and_saved(tmp_path):
    truth = dp.PiecewiseHeston(0.04, [2.0, 2.0], [0.05, 0.08], [0.5, 0.3], [-0.7, -0.3], [1.0])
    option = dp.European(*grid()[:2])
    vols = dp.implied_vol(dp.price(option, truth, MARKET), option, MARKET)
    start = dp.PiecewiseHeston(0.05, [1, 1], [0.04, 0.04], [0.4, 0.4], [-0.5, -0.5], [1.0])
    quotes = cal.Surface.from_implied_vols(option.strike, option.maturity, vols, MARKET)
    fit = cal.fit(start, quotes, fixed={"kappa": 2.0, "rho[1]": -0.3})
    fit.save(tmp_path / "fit.json")
    loaded = cal.load(tmp_path / "fit.json")
    assert_allclose(
        *(np.hstack(jax.tree.leaves(model)) for model in (loaded.model, truth)), rtol=1e-6
    )
    assert loaded.standard_errors["rho[1]"] == 0 < loaded.standard_errors["rho[0]"]


@pytest.mark.slow
def test_conditions_between_parameters_are_kept():
    truth, option = dp.NIG(4.0, 2.9, 0.05), dp.European(*grid()[:2])
    vols = dp.implied_vol(dp.price(option, truth, MARKET), option, MARKET)
    fit = cal.fit(
        dp.NIG, cal.Surface.from_implied_vols(option.strike, option.maturity, vols, MARKET)
    )
    assert_allclose(values(fit.model), values(truth), rtol=1e-5)


def test_the_sample_reaches_its_best_known_error():
    fit = cal.fit(dp.Heston, cal.read_quotes())
    assert (len(fit.surface), fit.converged) == (54, True)
    assert 100 * fit.rmse == pytest.approx(0.5976, abs=5e-5)


@needs_real_quotes
@pytest.mark.parametrize(("model", "best"), [(dp.Heston, 181.515), (dp.Bates, 41.64)])
def test_the_dax_surface_reaches_its_best_known_error(model, best):
    fit = cal.fit(model, cal.read_quotes(SHARED / "tidy_dax_2002-07-05.csv"))
    assert np.sum((100 * fit.residuals) ** 2) == pytest.approx(best, abs=5e-3)


def test_the_result_is_consistent_and_in_the_order_of_the_quotes():
    quotes = surface(0.003, half_spread=0.002)
    fit = cal.fit(TRUTH, quotes)
    errors = plain_errors(values(fit.model), quotes)
    assert_allclose(fit.residuals, errors, atol=1e-9)
    assert_allclose(
        fit.loss_history[[0, -1]],
        [np.mean(plain_errors(values(TRUTH), quotes) ** 2), fit.rmse**2],
        rtol=1e-7,
    )
    assert fit.inside_spread == np.mean(abs(errors) <= 0.002)
    assert_allclose(
        fit.by_expiry()["rmse"][1.0], np.sqrt(np.mean(errors[quotes.maturity == 1] ** 2)), rtol=1e-6
    )


OWN_WEIGHTS = np.linspace(0.0, 2.0, 27)
HALF_SPREADS = np.linspace(0.001, 0.01, 27)


def vegas(quotes):
    return np.asarray(dp.greeks(quotes.options(), dp.BlackScholes(quotes.implied_vol), MARKET).vega)


@pytest.mark.parametrize(
    ("options", "errors", "robust"),
    [
        ({}, lambda e, x, q: e, {}),
        ({"loss": "relative"}, lambda e, x, q: e / q.implied_vol, {}),
        (
            {"loss": "huber", "huber_width": 0.002},
            lambda e, x, q: e,
            {"loss": "huber", "f_scale": 0.002},
        ),
        ({"loss": "absolute"}, lambda e, x, q: e, {"loss": "huber", "f_scale": 1e-4}),
        ({"weights": OWN_WEIGHTS}, lambda e, x, q: e * OWN_WEIGHTS**0.5, {}),
        ({"weights": "spread"}, lambda e, x, q: e / HALF_SPREADS, {}),
        ({"weights": "vega"}, lambda e, x, q: e * vegas(q), {}),
        (
            {"feller": 0.01},
            lambda e, x, q: np.append(e / 27**0.5, 0.1 * max(x[3] ** 2 - 2 * x[1] * x[2], 0)),
            {},
        ),
    ],
    ids=["squared", "relative", "huber", "absolute", "own", "spread", "vega", "feller"],
)
def test_each_loss_has_scipys_optimum(options, errors, robust):
    strike, maturity, vols = grid((0.04, 1.5, 0.06, 0.7, -0.7))
    vols = vols + 0.003 * np.random.default_rng(3).standard_t(3, 27)
    quotes = cal.Surface.from_implied_vols(
        strike, maturity, vols, MARKET, bid_vol=vols - HALF_SPREADS, ask_vol=vols + HALF_SPREADS
    )
    fit = cal.fit(dp.Heston, quotes, **options)
    expected = least_squares(
        lambda x: errors(plain_errors(x, quotes), x, quotes),
        values(fit.model) * 1.02,
        bounds=([0, 0, 0, 0, -1], [1, 50, 1, 5, 1]),
        x_scale="jac",
        ftol=1e-13,
        gtol=None,
        **robust,
    )
    assert fit.converged
    assert_allclose(values(fit.model), expected.x, rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"loss": "relative"}, {"weights": "vega"}], ids=str)
def test_losses_on_prices(options):
    quotes = dataclasses.replace(
        surface(0.01), market=dp.Market(100.0, dp.Curve([1.0, 2.0], [0.03, 0.2]), 0.01)
    )
    option, market = quotes.options(), quotes.market
    quoted = np.asarray(dp.price(option, dp.BlackScholes(quotes.implied_vol), market))
    vega = np.asarray(dp.greeks(option, dp.BlackScholes(quotes.implied_vol), market).vega)
    unit = quoted if "loss" in options else vega if options else 1
    expected = least_squares(
        lambda x: (dp.price(option, dp.BlackScholes(x[0]), market) - quoted) / unit,
        0.2,
        xtol=1e-14,
        ftol=1e-14,
    )
    assert_allclose(
        cal.fit(dp.BlackScholes, quotes, on="price", **options).model.vol, expected.x[0], rtol=1e-5
    )


def test_a_prior_pulls_as_hard_as_it_is_told():
    quotes, prior = surface(), dp.BlackScholes(0.3)
    # The optimum of mean((vol - quotes)**2) + weight * ((vol - 0.3) / 0.3)**2.
    expected = (quotes.implied_vol.mean() + 0.3 * 0.09 / 0.3**2) / (1 + 0.09 / 0.3**2)
    assert_allclose(
        cal.fit(dp.BlackScholes, quotes, prior=prior, prior_weight=0.09).model.vol,
        expected,
        rtol=1e-5,
    )


def test_fixed_and_bounded_parameters_need_no_new_program(no_tracing):
    quotes = surface(0.001)
    cal.fit(dp.Heston, quotes)
    with no_tracing():
        fit = cal.fit(dp.Heston, surface(0.002), fixed={"kappa": 2.0}, bounds={"rho": (-0.5, None)})
        cal.fit(
            dp.Heston, cal.Surface.from_implied_vols([90, 100, 110], 0.7, [0.25, 0.2, 0.18], MARKET)
        )
    assert fit.converged
    assert (fit.parameters["kappa"], fit.standard_errors["kappa"]) == (2.0, 0.0)
    assert -0.5 <= fit.model.rho < -0.5 + 1e-6
    assert "rho ended on its bound, at -0.5." in fit.warnings


def test_a_start_on_the_edge_of_the_domain_comes_back():
    fit = cal.fit(dp.Heston(0.0, 0.0, 0.05, 0.0, -1.0), surface())
    assert_allclose(values(fit.model), values(TRUTH), rtol=1e-5)


@pytest.mark.slow
def test_one_expiry_gives_valid_parameters_and_a_warning():
    option = dp.European(strike := np.linspace(70, 125, 12), 0.05, strike > 100)
    prices = dp.price(option, TRUTH, MARKET)
    assert prices.min() < 1e-8
    fit = cal.fit(
        dp.Heston,
        cal.Surface.from_implied_vols(strike, 0.05, dp.implied_vol(prices, option, MARKET), MARKET),
    )
    assert fit.converged
    assert fit.rmse < 1e-5
    assert any(
        "kappa" in warning and "theta" in warning and "not identified" in warning
        for warning in fit.warnings
    )


def test_a_far_wings_error_is_exact():
    strike, maturity, vols = (
        np.append(x, y)
        for x, y in zip(grid(), ([80.0, 100.0], [1 / 365] * 2, [0.6, 0.2]), strict=True)
    )
    fit = cal.fit(
        TRUTH, cal.Surface.from_implied_vols(strike, maturity, vols, dp.Market(100.0)), max_steps=0
    )
    price = oracles.expectation(
        TRUTH, np.log(0.8), 1 / 365, 1, damping=-1000, breaks=np.arange(0, 3001, 100)
    )
    exact = brentq(lambda vol: np.log(oracles.black(0.8, 1 / 365, vol, False) / price), 0.15, 1)
    assert price < 1e-40
    assert fit.residuals[-2] == pytest.approx(exact - 0.6, abs=1e-8)
    assert not fit.converged
    assert "step limit" in fit.message


def test_a_wing_that_underflows_is_reported():
    strike, maturity, vols = (
        np.append(x, y) for x, y in zip(grid(), (20.0, 1 / 365, 0.1), strict=True)
    )
    fit = cal.fit(
        dp.Heston,
        cal.Surface.from_implied_vols(strike, maturity, vols, MARKET),
        fixed={"sigma": 0.01},
    )
    assert np.isfinite(fit.rmse)
    assert any("too small to resolve" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_a_large_surface_in_several_blocks():
    random = np.random.default_rng(4)
    maturity = random.choice(np.geomspace(0.01, 3, 30), 2500)
    strike = 100 * np.exp(0.2 * np.sqrt(maturity) * random.uniform(-6, 2, 2500))
    option = dp.European(strike, maturity, strike > 100)
    vols = dp.implied_vol(dp.price(option, TRUTH, MARKET), option, MARKET)
    fit = cal.fit(dp.Heston, cal.Surface.from_implied_vols(strike, maturity, vols, MARKET))
    assert fit.converged
    assert_allclose(values(fit.model), values(TRUTH), rtol=1e-6)


@pytest.mark.slow
def test_adam_reaches_the_same_optimum():
    quotes = surface(0.003)
    best = cal.fit(dp.Heston, quotes, fixed={"kappa": 2.0})
    fit = cal.fit(TRUTH, quotes, optimizer=optax.adam(1e-2), fixed={"kappa": 2.0})
    assert fit.converged
    assert len(fit.loss_history) > 30
    assert fit.rmse == pytest.approx(best.rmse, rel=1e-5)


def test_line_searches_and_failing_optimisers():
    quotes = surface(0.003)
    fit = cal.fit(dp.BlackScholes(0.5), quotes, optimizer=optax.lbfgs())
    assert fit.converged
    assert fit.model.vol == pytest.approx(quotes.implied_vol.mean(), rel=1e-3)
    wild = cal.fit(dp.BlackScholes(0.1), quotes, optimizer=optax.sgd(1e9))
    assert not wild.converged
    assert "not finite" in wild.message
    assert_allclose(wild.residuals, 0.1 - quotes.implied_vol)


def test_residuals_serve_a_loop_of_ones_own():
    quotes = surface(0.003)

    def loss(model, quotes):
        return (cal.residuals(model, quotes) ** 2).mean()

    value, gradient = jax.jit(jax.value_and_grad(loss))(TRUTH, quotes)
    expected = [
        oracles.difference(lambda x: np.mean(plain_errors(x, quotes) ** 2), values(TRUTH), e, 1e-4)
        for e in np.eye(5)
    ]
    assert_allclose(value, np.mean(plain_errors(values(TRUTH), quotes) ** 2), rtol=1e-7)
    assert_allclose(values(gradient), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"kapa": 1}}, "'kapa', but the parameters of Heston are v0, kappa"),
        ({"fixed": {"rho": 2}}, r"Fixed rho .* \[-1, 1\], got 2"),
        ({"bounds": {"rho": (2, 3)}}, "no room for rho"),
        ({"fixed": {"kappa": 9}, "bounds": {"kappa": (0, 5)}}, "outside its bounds"),
        ({"loss": "cubic"}, "'squared', 'relative', 'absolute', 'huber'"),
        ({"fixed": {"kappa": True}}, "Fixed kappa must be a number"),
        ({"fixed": {"kappa": (1, 2)}}, "Fixed kappa must be one number"),
        ({"bounds": {"kappa": 5}}, r"a pair \(lower, upper\)"),
        ({"weights": "spread"}, "need bids and asks"),
        ({"weights": [1, 2]}, "each of the 27 quotes"),
        ({"prior": dp.BlackScholes(0.2)}, "must be a Heston"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cal.fit(dp.Heston, surface(), **options)


@pytest.mark.parametrize(
    ("vol", "message"),
    [(20.0, "20% is 0.2"), (np.nan, "implied_vol .* got nan"), ([], "at least one")],
)
def test_bad_volatilities_are_named(vol, message):
    with pytest.raises(ValueError, match=message):
        cal.Surface.from_implied_vols(100.0, 1.0, vol, MARKET)


def test_a_rate_for_each_quote_becomes_a_curve():
    quotes = cal.Surface.from_implied_vols(
        [90, 100, 100], [1, 1, 2], 0.2, dp.Market(100.0, [0.01, 0.01, 0.04])
    )
    assert_allclose(quotes.quotes["forward"], 100 * np.exp([0.01, 0.01, 0.08]))
    with pytest.raises(ValueError, match="one maturity must share"):
        cal.Surface.from_implied_vols([90, 100], 1, 0.2, dp.Market(100.0, [0.01, 0.02]))


def test_a_model_that_depends_on_the_level_is_fitted_in_the_real_market():
    market, model = dp.Market(4000.0, dp.Curve([0.5, 2], [0.02, 0.06])), dp.CEV(30.0, 0.4)
    option = dp.European(np.linspace(3000, 5000, 9), [[0.5], [3.0]])
    vols = dp.implied_vol(dp.price(option, model, market), option, market)
    fit = cal.fit(
        dp.CEV, cal.Surface.from_implied_vols(option.strike, option.maturity, vols, market)
    )
    assert fit.converged
    assert fit.parameters == pytest.approx({"vol": 30.0, "beta": 0.4}, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.adam}, r"such as optax.adam\(1e-2\)"),
        ({"fixed": ["kappa"]}, "`fixed` must be a dict"),
        ({"on_stage": True}, "must be a function"),
    ],
)
def test_options_of_the_wrong_kind_are_named(options, message):
    with pytest.raises(TypeError, match=message):
        cal.fit(dp.Heston, cal.read_quotes(), **options)


def test_a_traced_start_is_refused():
    quotes = cal.read_quotes()
    with pytest.raises(TypeError, match="use `residuals`"):
        jax.jit(lambda start: cal.fit(start, quotes).model)(dp.BlackScholes(0.2))
