"""Eager calls, which go through blocks of a fixed size, against the same calls under `jit`."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import diffprice as dp

HESTON, BLACK = dp.Heston(0.04, 1.5, 0.05, 0.5, -0.5), dp.BlackScholes(0.25)
MARKET = dp.Market(100.0, 0.05, 0.03)
CURVED = dp.Market(100.0, dp.Curve([0.5, 1.0, 3.0], [0.01, 0.03, 0.04]), dp.Curve([2.0], [0.02]))


def black(strike, maturity, call, vol, market):
    forward, deviation = np.asarray(market.forward(maturity)), vol * np.sqrt(maturity)
    d, side = np.log(forward / strike) / deviation + deviation / 2, np.where(call, 1, -1)
    value = side * (forward * norm.cdf(side * d) - strike * norm.cdf(side * (d - deviation)))
    return np.asarray(market.discount(maturity)) * value


def random_book(count, expiries):
    generator = np.random.default_rng(count)
    maturity = generator.choice(np.linspace(0.1, 3.0, expiries), count)
    return generator.uniform(70, 140, count), maturity, generator.random(count) < 0.5


@pytest.mark.parametrize(
    "verb",
    [
        lambda option, market: dp.price(option, HESTON, market),
        lambda option, market: dp.price(option, BLACK, market),
        lambda option, market: dp.implied_vol(12.0, option, market),
        lambda option, market: dp.greeks(option, HESTON, market, order=1).delta,
    ],
    ids=["Fourier", "Black", "implied vol", "Greeks"],
)
def test_a_new_size_shape_or_curve_compiles_nothing(verb, no_tracing):
    three = np.asarray(verb(dp.European([95.0, 100.0, 105.0], 1.0), MARKET))
    grid = dp.European(np.linspace(95, 105, 11), np.array([[0.5], [1.0]]))
    with no_tracing():
        assert_allclose(verb(dp.European(100.0, 1.0), MARKET), three[1], rtol=1e-9)
        assert_allclose(np.asarray(verb(grid, MARKET))[1, ::5], three, rtol=1e-9)
        assert verb(dp.European(*random_book(200, 7)), CURVED).shape == (200,)
        assert verb(grid, dp.Market(np.array([[99.0], [101.0]]), 0.02)).shape == (2, 11)


@pytest.mark.parametrize("count", [1, 64, 65, 256, 257, 40_000])
def test_each_option_keeps_its_place_across_blocks(count):
    book, vols = random_book(count, 50), np.linspace(0.2, 0.6, count)
    option, expected = dp.European(*book), black(*book, vols, CURVED)
    assert_allclose(dp.price(option, dp.BlackScholes(vols), CURVED), expected, rtol=1e-10)
    assert_allclose(dp.implied_vol(expected, option, CURVED), vols, rtol=1e-6)


def test_shuffled_expiries_and_models_are_grouped_and_put_back():
    book = random_book(250, 30)
    vols = np.random.default_rng(1).choice([0.2, 0.3], 250)
    # With no volatility of variance, Heston is Black-Scholes.
    model = dp.Heston(vols**2, 1.0, vols**2, 0.0, 0.0)
    assert_allclose(
        dp.price(dp.European(*book), model, CURVED), black(*book, vols, CURVED), atol=1e-8
    )


def test_a_failure_stays_with_its_option_and_is_not_spread_by_padding():
    good = dp.European([90.0, 100.0, 110.0], 1.0)
    bad = jax.tree.map(lambda x: np.array([90.0, 100.0, -1.0]) if x.ndim else x, good)
    result = dp.evaluate(bad, HESTON, MARKET)
    assert result.status.tolist() == [0, 0, dp.Status.INVALID_INPUT]
    assert_allclose(result.value[:2], dp.price(good, HESTON, MARKET)[:2], rtol=1e-10)


def test_results_are_jax_arrays_that_are_free_to_move():
    prices = dp.price(dp.European([90.0, 100.0], 1.0), BLACK, MARKET)
    assert isinstance(prices, jax.Array)
    assert (prices.dtype, prices.committed, prices.weak_type) == (np.float64, False, False)


def test_an_eager_gradient_matches_differences_and_shares_one_program():
    def total(model, option):
        return (dp.price(option, model, CURVED) ** 2).sum()

    compiled = []

    def listen(event, _duration, fun_name="", **_):
        compiled.append(fun_name if "backend_compile" in event else "")

    jax.grad(total)(HESTON, dp.European(100.0, 1.0))
    option = dp.European(*random_book(9, 3))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        slopes = jax.grad(total)(HESTON, option)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [name for name in compiled if "block" in name or "value" in name]
    for name in HESTON.parameters():
        up, down = (
            total(dataclasses.replace(HESTON, **{name: getattr(HESTON, name) + step}), option)
            for step in (1e-5, -1e-5)
        )
        assert_allclose(getattr(slopes, name), (up - down) / 2e-5, rtol=1e-6)


def test_eager_second_derivatives_to_each_options_own_fields():
    def total(strike, spot):
        return dp.price(dp.European(strike, 2.0), BLACK, dp.Market(spot, 0.05, 0.03)).sum()

    strike = np.array([80.0, 100.0, 130.0])
    d = (np.log(100 / strike) + 0.04) / (0.25 * 2**0.5) - 0.125 * 2**0.5
    density = np.exp(-0.1) * norm.pdf(d) / (strike * 0.25 * 2**0.5)
    (by_strike, mixed), _ = jax.hessian(total, (0, 1))(strike, 100.0)
    assert_allclose(by_strike, np.diag(density), rtol=1e-11)
    assert_allclose(mixed, -density * strike / 100, rtol=1e-11)


@pytest.mark.parametrize("moved", [0, (0, 1)], ids=["alone", "with a field"])
def test_a_derivative_reaches_a_number_that_a_payoff_closes_over(moved):
    def price(amount, rate):
        paying = dp.PathPayoff(lambda path: amount**2 + 0 * path[-1], 1.0, 1)
        return dp.price(paying, BLACK, dp.Market(100.0, rate), dp.MonteCarlo(0, 64))

    slope, *_ = jax.tree.leaves(jax.grad(price, moved)(3.0, 0.05))
    assert_allclose(slope, 6 * np.exp(-0.05), rtol=1e-12)


def test_first_order_greeks_are_those_of_the_second_order():
    option = dp.European([60.0, 80.0, 110.0], [0.25, 1.0, 3.0], [False, True, True])
    first, second = (dp.greeks(option, HESTON, MARKET, order=order) for order in (1, 2))
    for name in ("price", "delta", "theta", "rho", "vega"):
        assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-10)
    assert_allclose(jax.tree.leaves(first.model), jax.tree.leaves(second.model), rtol=1e-9)
    assert_array_equal([first.gamma, first.vanna, first.volga], np.full((3, 3), np.nan))
    with pytest.raises(ValueError, match="order must be a whole number from 1 to 2"):
        dp.greeks(option, HESTON, MARKET, order=3)


def test_greeks_trace_the_pricer_once():
    traces = []

    class Counted(dp.ClosedForm):
        def evaluate(self, *arguments):
            traces.append(1)
            return super().evaluate(*arguments)

    jax.eval_shape(lambda: dp.greeks(dp.European(100.0, 1.0), BLACK, MARKET, Counted()))
    assert len(traces) == 1


def test_paths_divided_among_cores_are_the_same_paths():
    option, engine = dp.European([90.0, 110.0], 1.0), dp.MonteCarlo(3, 20_000)
    eager = dp.evaluate(option, BLACK, MARKET, engine)
    whole = jax.jit(lambda model: dp.evaluate(option, model, MARKET, engine))(BLACK)
    assert_allclose(eager.replicates, whole.replicates, rtol=1e-12)
    assert (
        abs(eager.value - black(option.strike, 1.0, True, 0.25, MARKET)) < 3 * eager.error
    ).all()


class TestStrips:
    strikes = np.array([60.0, 85.0, 100.0, 120.0, 170.0])

    def test_a_strip_on_one_grid_is_within_its_error_estimate(self, no_tracing):
        option = dp.American(self.strikes, 1.0, call=False)
        exact = dp.price(option, BLACK, MARKET, dp.FixedPoint(24))
        strip = dp.evaluate(option, BLACK, MARKET, dp.PDE())
        assert strip.ok.all()
        assert (abs(strip.value - exact) <= strip.error + 1e-9).all()
        assert_allclose(strip.value, exact, atol=1e-3)
        with no_tracing():
            alone = dp.evaluate(dp.American(85.0, 1.0, call=False), BLACK, MARKET, dp.PDE()).value
        assert_allclose(alone, exact[1], atol=1e-3)

    def test_a_strip_is_one_solve(self):
        solves = []

        class Counted(dp.PDE):
            def estimate(self, *arguments):
                jax.debug.callback(lambda: solves.append(1))
                return super().estimate(*arguments)

        prices = dp.price(dp.Digital(self.strikes, 1.0), BLACK, MARKET, Counted())
        jax.effects_barrier()
        assert len(solves) == 1
        assert_allclose(prices, dp.price(dp.Digital(self.strikes, 1.0), BLACK, MARKET), atol=1e-6)

    @pytest.mark.slow
    def test_the_greeks_of_a_strip_under_heston(self):
        option = dp.European(self.strikes, 1.0)
        grid, exact = (dp.greeks(option, HESTON, MARKET, x) for x in (dp.PDE(), dp.Fourier()))
        for name in ("price", "delta", "gamma", "vega", "theta", "rho"):
            expected = getattr(exact, name)
            assert_allclose(getattr(grid, name), expected, atol=1e-3 * abs(expected).max())
