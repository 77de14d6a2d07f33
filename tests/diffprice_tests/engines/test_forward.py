"""The forward equations, and the other engines under a tabulated volatility."""

import exotics
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import ENDS, skewed, tabulated

import diffprice as dp
from diffprice.engines.forward.kolmogorov import calibrated_leverage

MARKET = dp.Market(80.0, dp.Curve([0.5, 2.0], [0.03, 0.05]), 0.02)
SKEWED, HESTON = skewed(MARKET), dp.Heston(0.04, 2.0, 0.06, 0.9, -0.7)
STRIKES, TIMES = np.array([55.0, 70.0, 80.0, 95.0]), np.array([[0.2], [0.25], [1.3]])
OPTIONS = dp.European(STRIKES, TIMES, STRIKES >= 80)


def vols(prices, options=OPTIONS):
    return np.asarray(dp.implied_vol(prices, options, MARKET))


def test_a_volatility_that_depends_on_time_alone_is_blacks():
    model = dp.LocalVol(tabulated(lambda x, time: np.where(time < 0.25, 0.3, 0.2), MARKET))
    times = np.array([[0.0], [0.01], [0.1], [0.25], [0.777], [30.0]])
    variance = 0.09 * np.minimum(times, 0.25) + 0.04 * np.maximum(times - 0.25, 0)
    strikes = np.array([[1e-3, 50.0, 78.0, 81.0, 120.0, 1e7]])
    found = dp.evaluate(dp.European(strikes, times, False), model, MARKET)
    forward = np.asarray(MARKET.forward(times))
    calls = exotics.black(strikes, forward, variance + 1e-300)
    error = abs(found.value - MARKET.discount(times) * (calls - forward + strikes))
    assert found.ok.all() and error[:-1].max() < 1e-5 * 80
    assert np.all(error < 1.5 * found.error + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dp.European, dp.Digital, dp.AssetOrNothing])
def test_it_agrees_with_the_backward_equation_in_another_market(kind):
    options, market = kind(STRIKES, TIMES, [True, False, True, False]), dp.Market(74.0, 0.01, 0.04)
    size = options.size(74.0)
    assert_allclose(
        dp.price(options, SKEWED, market, dp.ForwardPDE(2)) / size,
        dp.price(options, SKEWED, market, dp.PDE(1600, 800)) / size,
        atol=2e-5 if kind is dp.European else 2e-4,
    )


@pytest.mark.slow
def test_its_greeks_are_those_of_the_backward_equation():
    option = dp.European(75.0, 0.7, False)
    found, expected = (dp.greeks(option, SKEWED, MARKET, x) for x in (None, dp.PDE(1600, 400)))
    for name in ("price", "delta", "gamma", "rho", "vega", "vanna"):
        assert getattr(found, name) == pytest.approx(float(getattr(expected, name)), 2e-3), name
    later, sooner = dp.price(dp.European(75.0, [0.7001, 0.6999], False), SKEWED, MARKET)
    assert found.theta == pytest.approx(float(sooner - later) / 2e-4, 1e-6)
    assert expected.theta == pytest.approx(float(found.theta), 1e-2)
    assert found.model.vol is None and found.model.shift == found.vega


def test_a_steps_mean_variance_is_the_integral_over_its_rows():
    table, begins = SKEWED.vol, np.append(0.0, ENDS[:-1])
    overlaps = np.clip(np.minimum(ENDS, 0.4) - np.maximum(begins, 0.1), 0, None)
    middles = 0.5 * (begins + ENDS)
    expected = overlaps @ table(0.9 * MARKET.forward(middles), middles) ** 2 / 0.3
    mean = jax.jit(lambda begin, end, spot: table.during(begin, end)(spot, None))
    assert mean(0.1, 0.4, 0.9 * MARKET.forward(0.25)) ** 2 == pytest.approx(float(expected), 1e-12)
    # With no length, it is the row that ends there.
    assert mean(0.25, 0.25, 70.0) == pytest.approx(float(table(70.0, 0.25 - 1e-12)), 1e-10)


@pytest.mark.slow
def test_simulation_is_of_second_order():
    """Euler's scheme is off by 0.3 vol points at the lowest strike with these steps."""
    options = dp.European(STRIKES, 1.3, STRIKES >= 80)
    found = dp.evaluate(options, SKEWED, MARKET, dp.MonteCarlo(0, 2**18, 24, "sobol"))
    exact = vols(dp.price(options, SKEWED, MARKET), options)
    assert_allclose(vols(found.value, options), exact, atol=4e-4)


@pytest.mark.slow
def test_a_leverage_of_one_is_heston():
    model = dp.StochasticLocalVol(**vars(HESTON), leverage=tabulated(lambda *_: 1.0, MARKET))
    found, exact = dp.evaluate(OPTIONS, model, MARKET), dp.price(OPTIONS, HESTON, MARKET)
    assert_allclose(vols(found.value), vols(exact), atol=3e-3)
    assert abs(found.value - exact).max() < 1.5 * found.error.max() < 0.05


@pytest.mark.slow
def test_the_leverage_of_hestons_own_local_volatility_is_one():
    local, ends = dp.dupire(HESTON, MARKET).vol, np.linspace(0, 1, 49)[1:] ** 2

    def vol(x, time):
        spots = MARKET.forward(time) * np.exp(x)
        return np.asarray(jax.jit(jax.vmap(jax.vmap(local, (0, None))))(spots, time[:, 0]))

    table = tabulated(vol, MARKET, ends=ends)
    leverage = jax.jit(calibrated_leverage, static_argnums=3)(HESTON, table, 1.0, 1)
    middles = (ends - 0.5 * np.diff(ends, prepend=0.0))[[20, 33, 47], None]
    spots = MARKET.forward(middles) * np.exp(0.2 * middles**0.5 * np.linspace(-2, 1, 7))
    assert_allclose(leverage(spots, middles), 1, atol=0.03)


@pytest.mark.slow
def test_a_cliquet_under_a_local_volatility_has_a_grid():
    option = dp.Cliquet(1.0, 4, local_floor=-0.05, local_cap=0.05, global_floor=0.0)
    grid = dp.evaluate(option, SKEWED, MARKET, dp.PDE(400, 80))
    paths = dp.evaluate(option, SKEWED, MARKET, dp.MonteCarlo(0, 2**17, 96, "sobol"))
    assert grid.ok and abs(grid.value - paths.value) < 4 * paths.error + 1e-4 < 4e-4
