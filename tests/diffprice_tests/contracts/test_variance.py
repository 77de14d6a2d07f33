"""Variance swaps and options, against quadrature, other engines, and the strip of options."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from calibrate_tests.surfaces import SHARED, needs_real_quotes
from diffprice_tests.zoo import HESTON, MODELS, named
from numpy.testing import assert_allclose
from scipy import integrate, stats

import calibrate as cal
import diffprice as dp
from diffprice.numerics.faddeeva import half_gaussian

MARKET, MODEL = dp.Market(100.0, 0.04, 0.01), dp.Heston(*HESTON)
ZOO = {named(model): model for model in MODELS}
INDEX = dp.Heston(0.006, 9.3, 0.039, 3.5, -0.57)
"""A fit to the S&P 500, whose realised variance has a sharp peak near 0 and a long tail."""


def approx(expected, **tolerances):
    return pytest.approx(float(expected), **tolerances)


def squared_jump(m, s, B):
    """`E[exp(s J**2 + B V)] - 1`, by Gauss's rules over the jumps in the price and the variance."""
    (z, dz), (v, dv) = np.polynomial.hermite_e.hermegauss(60), np.polynomial.laguerre.laggauss(80)
    rise = getattr(m, "variance_jump_mean", 0) * v[:, None]
    jump = m.jump_mean + getattr(m, "jump_rho", 0) * rise + m.jump_std * z
    return dv @ np.exp(s * jump**2 + B * rise) @ dz / dz.sum() - 1


def by_ode(m, s, maturity):
    """The exponent is `A + B v + C v2`, for a second factor or the volatility's square."""

    def slope(time, y):
        _, B, C = y
        if named(m) == "SteinStein":
            pull, noise = m.kappa * m.theta, m.sigma**2
            constant = pull * B + noise * (B * B / 2 + C)
            return (
                constant,
                2 * pull * C + (2 * noise * C - m.kappa) * B,
                s + 2 * C * (noise * C - m.kappa),
            )
        if named(m) == "TwoFactorBates":
            own = (
                s + m.jump_rate * squared_jump(m, s, 0) + y[1:] * (m.sigma**2 * y[1:] / 2 - m.kappa)
            )
            return (m.kappa * m.theta) @ y[1:], *(own + (m.feedback * y[1:])[::-1])
        piece = np.searchsorted(m.times, maturity - time) if hasattr(m, "times") else ()
        kappa, theta, sigma = m.kappa[piece], m.theta[piece], m.sigma[piece]
        jumps = m.jump_rate * squared_jump(m, s, B) if hasattr(m, "jump_rate") else 0
        return kappa * theta * B + jumps, s + B * (sigma**2 * B / 2 - kappa), 0

    end = integrate.solve_ivp(slope, (0, maturity), np.zeros(3, complex), rtol=1e-11, atol=1e-12).y[
        :, -1
    ]
    state = [m.vol0, m.vol0**2] if hasattr(m, "vol0") else np.append(m.v0, 0)[:2]
    return end @ [1, *state]


class OwnHeston(dp.AffineJumpDiffusion):
    v0: float = dp.parameter(dp.Domain(0.0), role="spot_variance")

    def dynamics(self):
        _, kappa, theta, sigma, rho = HESTON
        noise = jnp.array([np.zeros((2, 2)), [[1, rho * sigma], [rho * sigma, sigma**2]]])
        return dp.AffineDynamics(self.v0[None], jnp.array([[kappa * theta], [-kappa]]), noise)


class TestOptions:
    @pytest.mark.slow
    @pytest.mark.parametrize(
        "name", ["Heston", "Bates", "SVCJ", "SteinStein", "PiecewiseHeston", "TwoFactorBates"]
    )
    def test_each_transform_solves_its_equations(self, name):
        model, s = ZOO[name], np.array([-3 - 2j, -40 - 60j])
        found = jax.jit(lambda m: m.variation_exponent(jnp.asarray(s), jnp.array(1.3)))(model)
        assert_allclose(found, [by_ode(model, x, 1.3) for x in s], rtol=1e-8)

    def test_the_half_gaussian_on_both_sides_of_its_peak(self):
        linear, root = (
            np.array([1 + 2j, -3 + 1j, 2 - 1j, 1e-2 + 0j]),
            np.array([0.5 + 0.3j, 1 - 0.6j, 0, 9 + 8j]),
        )
        expected = integrate.quad_vec(
            lambda x: np.exp(-1 - linear * x - (root * x) ** 2), 0, 20, epsrel=1e-13
        )[0]
        found = half_gaussian(jnp.full(4, -1 + 0j), jnp.asarray(linear), jnp.asarray(root))
        assert_allclose(found, expected, rtol=1e-12)

    def test_merton_is_a_poisson_mixture_of_chi_squares(self):
        option, model = dp.VarianceOption([0.05, 0.08], 0.5, False), ZOO["Merton"]

        def put(strike, count):
            room = (strike - 0.04) * 0.5 / 0.15**2
            below = stats.ncx2(count, count * (0.1 / 0.15) ** 2).cdf if count else lambda _: 1.0
            return integrate.quad(below, 0, room, epsabs=1e-13)[0] * 0.15**2 / 0.5

        shares = np.exp(-0.02) * stats.poisson(0.25).pmf(range(12))
        expected = [shares @ [put(strike, n) for n in range(12)] for strike in option.strike]
        assert_allclose(dp.price(option, model, MARKET), expected, atol=1e-11)

    @pytest.mark.parametrize("maturity", [0.004, 0.25, 10.0])
    def test_an_index_fit_meets_the_tolerance_from_a_strike_of_0(self, maturity):
        strikes = np.array([0.0, 1e-4, 0.01, 0.04, 1.0])
        calls, puts = dp.price(
            dp.VarianceOption(strikes, maturity, [[True], [False]]), INDEX, MARKET
        )
        assert_allclose(
            calls - puts, dp.price(dp.VarianceSwap(strikes, maturity), INDEX, MARKET), atol=1e-11
        )
        assert puts[0] == 0 and (np.diff(calls) <= 0).all() and (calls >= 0).all()

    def test_a_strike_of_0_under_the_expansion_is_the_mean(self):
        found = dp.price(dp.VarianceOption(0.0, 1.0), MODEL, MARKET, dp.Expansion())
        assert found == approx(dp.price(dp.VarianceSwap(0.0, 1.0), MODEL, MARKET), abs=1e-12)

    def test_a_variance_that_is_certain_to_end_at_the_strike(self):
        model, option = dp.Heston(0.04, 2.0, 0.04, 0.0, 0.0), dp.VarianceOption([0.03, 0.04], 1.0)
        assert dp.evaluate(option, model, MARKET, dp.Fourier()).ok.tolist() == [True, False]
        assert_allclose(dp.price(option, model, MARKET), [0.01 * np.exp(-0.04), 0], atol=1e-7)

    def test_with_no_time_left_it_is_on_todays_variance(self):
        assert dp.price(dp.VarianceOption(0.01, 0.0), MODEL, MARKET) == approx(0.03)

    @pytest.mark.slow
    @pytest.mark.parametrize("model", [dp.RoughHeston(*HESTON, 0.5), OwnHeston(0.04)], ids=named)
    def test_numerical_transforms_have_hestons_limit(self, model):
        option = dp.VarianceOption([0.03, 0.07], 1.0)
        assert_allclose(
            dp.price(option, model, MARKET), dp.price(option, MODEL, MARKET), atol=1e-10
        )

    def test_gradients_match_differences(self):
        inputs = dp.VarianceOption(0.03, 0.7), INDEX, MARKET
        oracles.check_gradient(dp.price, inputs, rtol=1e-6)


class TestSwaps:
    def test_black_scholes_has_its_drift_in_each_return(self):
        dates = np.array([0.1, 0.25, 0.9])
        periods = np.diff(dates, prepend=0)
        expected = np.sum(0.0625 * periods + ((0.03 - 0.03125) * periods) ** 2) / 0.9 - 0.04
        found = dp.price(dp.VarianceSwap(0.04, 1.0, dates), ZOO["BlackScholes"], MARKET)
        assert found == approx(np.exp(-0.04) * expected, abs=1e-15)

    @pytest.mark.parametrize("model", [INDEX, ZOO["SVCJ"]], ids=named)
    def test_dates_match_the_joint_moments_and_tend_to_the_continuous_swap(self, model):
        market = dp.Market(100.0)
        powers = np.array([[[2, 0], [0, 0]], [[1, 0], [1, 0]], [[0, 0], [2, 0]]])
        early, both, late = dp.path_moments(model, powers, [0.4, 1.0])
        found = dp.price(dp.VarianceSwap(0.0, 1.0, [0.4, 1.0]), model, market)
        assert found == approx(2 * early - 2 * both + late, abs=1e-13)

        fine, finer = (dp.price(dp.VarianceSwap(0.0, 1.0, n), model, market) for n in (1000, 2000))
        continuous = dp.price(dp.VarianceSwap(0.0, 1.0), model, market)
        assert continuous == approx(2 * finer - fine, abs=1e-7) and fine > continuous + 1e-6

    @pytest.mark.parametrize("dates", [None, 12])
    @pytest.mark.parametrize(
        "model",
        [
            dp.RoughHeston(*HESTON, 0.5),
            pytest.param(
                dp.PiecewiseHeston(0.04, *([x, x] for x in HESTON[1:]), [0.3]),
                marks=pytest.mark.slow,
            ),
        ],
        ids=named,
    )
    def test_models_with_no_generator_have_hestons_limit(self, model, dates):
        swap = dp.VarianceSwap(0.04, 1.0, dates)
        assert dp.price(swap, model, MARKET) == approx(dp.price(swap, MODEL, MARKET), abs=1e-12)

    def test_one_rough_period_has_the_cumulants_of_the_transform(self):
        model, circle = (
            dp.RoughHeston(0.02, 1.5, 0.05, 0.6, -0.7, 0.08),
            np.exp(2j * np.pi * np.arange(16) / 16),
        )
        exponents = jax.jit(lambda m: m.characteristic_exponent(-0.2j * jnp.asarray(circle), 2.0))(
            model
        )
        mean, variance = (n * np.mean(exponents / (0.2 * circle) ** n).real for n in (1, 2))
        found = dp.price(dp.VarianceSwap(0.0, 2.0, 1), model, dp.Market(100.0))
        assert 2 * found == approx(variance + mean**2, abs=1e-10)

    def test_a_seasoned_swap_counts_its_past_and_its_running_period(self):
        swap, fixings = dp.VarianceSwap(0.04, 1.0, 4), [104.0, 97.0]
        left, paid = swap.rolled(0.6, fixings, spot=101.0)
        periods, drift = np.array([0.15, 0.25]), 0.03 - 0.03125
        means = drift * periods + [np.log(100 / 97), 0]
        squares = np.log([104 / 101, 97 / 104]) ** 2 + means**2 + 0.0625 * periods
        found = dp.price(left, ZOO["BlackScholes"], MARKET)
        assert found == approx(np.exp(-0.016) * (squares.sum() - 0.04)) and not paid.any()

        stated = dp.VarianceSwap(
            0.04, 0.4, [0.15, 0.4], past=0.6, past_variance=left.past_variance, last_fixing=97
        )
        assert dp.price(stated, ZOO["BlackScholes"], MARKET) == approx(found)

    def test_after_its_last_date_it_is_only_discounted(self):
        left = dp.VarianceSwap(0.04, 1.1, [0.5, 1.0]).rolled(1.05, [110.0, 99.0], spot=100.0)[0]
        realised = np.sum(np.log([1.1, 0.9]) ** 2)
        assert dp.price(left, MODEL, MARKET) == approx(np.exp(-0.002) * (realised - 0.04))

    @pytest.mark.parametrize("dates", [None, [0.1, 0.4]])
    def test_theta_is_the_change_while_the_spot_stays_put(self, dates):
        swap = dp.VarianceSwap(0.04, 0.4, dates, past=0.6, past_variance=0.05, last_fixing=100)

        def after(time):
            return dp.price(swap.rolled(time, [100.0] * (dates is None))[0], MODEL, MARKET)

        found = dp.greeks(swap, MODEL, MARKET)
        assert found.theta == approx(
            (4 * after(1e-5) - after(2e-5) - 3 * found.price) / 2e-5, rel=1e-6
        )
        assert found.gamma == approx(2e-4 * np.exp(-0.016), rel=2e-3)

    @pytest.mark.parametrize("model", [MODEL, dp.RoughHeston(*HESTON, 0.1)], ids=named)
    def test_gradients_match_differences(self, model):
        swap = dp.VarianceSwap(0.04, 0.4, 3, past=0.6, past_variance=0.05, last_fixing=97)
        oracles.check_gradient(dp.price, (swap, model, MARKET), rtol=1e-6)

    @pytest.mark.slow
    @pytest.mark.parametrize("dates", [None, [0.1, 0.25, 0.4]])
    @pytest.mark.parametrize("engine", [dp.PDE(), dp.MonteCarlo(0, 2**15, 40, "sobol")], ids=named)
    def test_grids_and_simulation_agree_with_the_moments(self, engine, dates):
        swap = dp.VarianceSwap(0.04, 0.4, dates, past=0.6, past_variance=0.05, last_fixing=97)
        found = dp.evaluate(swap, MODEL, MARKET, engine)
        assert found.ok and found.error < 1e-4
        assert abs(found.value - dp.price(swap, MODEL, MARKET)) < 3 * found.error + 2e-5

    @pytest.mark.slow
    def test_under_a_local_volatility_the_grid_needs_no_axis_for_the_last_price(self):
        swap = dp.VarianceSwap(
            0.04, 0.4, [0.1, 0.25, 0.35], past=0.6, past_variance=0.05, last_fixing=97
        )
        flat, skewed = dp.CEV(0.25, 1.0), dp.CEV(6.0, 0.3)
        found, exact = (dp.greeks(swap, x, MARKET) for x in (flat, ZOO["BlackScholes"]))
        for name in ("price", "delta", "gamma", "theta", "vega"):
            assert_allclose(getattr(found, name), getattr(exact, name), rtol=2e-5, err_msg=name)
        simulated = dp.evaluate(swap, skewed, MARKET, dp.MonteCarlo(0, 2**16, 60, "sobol"))
        assert abs(dp.price(swap, skewed, MARKET) - simulated.value) < 3 * simulated.error + 1e-5

    def test_infinite_moments_and_a_missing_past_are_named(self):
        with pytest.raises(dp.PricingError, match="no finite moments"):
            dp.price(dp.VarianceSwap(0.04, 1.0), ZOO["LogStable"], MARKET)
        with pytest.raises(ValueError, match="a `past_variance` for its `past` years"):
            dp.VarianceSwap(0.04, 1.0, past=0.5)


def strip(model, market, maturity):
    """The fair variance, from options out of the money weighted by `2 / strike**2`."""
    forward, (x, weights) = market.forward(maturity), np.polynomial.legendre.leggauss(100)
    logs = np.concatenate([-3 * (x + 1) ** 2 / 4, 1.5 * (x + 1) ** 2 / 4])
    widths = np.concatenate([3 * (x + 1) / 2 * weights, 1.5 * (x + 1) / 2 * weights])
    prices = dp.price(dp.European(forward * np.exp(logs), maturity, logs > 0), model, market)
    return 2 * widths @ (prices / np.exp(logs)) / forward / maturity


@pytest.mark.slow
@pytest.mark.parametrize(
    "chain", [None, pytest.param("cboe_newlayout_spx_2024-01-05.csv", marks=needs_real_quotes)]
)
def test_under_a_fitted_local_volatility_it_is_the_strip_of_options(chain):
    if chain is None:
        maturity = np.repeat([0.1, 0.3, 0.6, 1.0], 15)
        option = dp.European(
            100 * np.exp(0.22 * maturity**0.5 * np.tile(np.linspace(-4, 2, 15), 4)), maturity
        )
        vols = dp.implied_vol(dp.price(option, MODEL, MARKET), option, MARKET)
        surface = cal.Surface.from_implied_vols(option.strike, maturity, vols, MARKET)
    else:
        surface = cal.read_quotes(SHARED / chain)
    fit = cal.fit(dp.LocalVol, surface)
    found = dp.price(dp.VarianceSwap(0.0, 0.6), fit.model, fit.market)
    assert found == approx(strip(fit.model, fit.market, 0.6), rel=1e-3)
    daily = dp.price(dp.VarianceSwap(0.0, 0.6, 150), fit.model, fit.market)
    assert 0 < daily / found - 1 < 0.01
