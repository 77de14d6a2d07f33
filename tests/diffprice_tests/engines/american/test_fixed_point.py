"""American options under Black-Scholes, and their implied volatilities."""

import exotics
import jax
import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose

import diffprice as dp

COUNT = 200


def book(rows):
    """From rows of strike, maturity, call, vol, spot, rate and dividend, always in one shape."""
    columns = np.resize(np.array(rows, float), (COUNT, 7)).T
    return dp.American(*columns[:3]), dp.BlackScholes(columns[3]), dp.Market(*columns[4:])


def drawn():
    generator = np.random.default_rng(0)

    def between(low, high):
        return np.exp(generator.uniform(np.log(low), np.log(high), COUNT))

    call, signs = generator.random(COUNT) < 0.5, generator.choice([1, 1, 1, -1], COUNT)
    earned, forgone = between(1e-3, 0.15), signs * between(1e-3, 0.1)
    rates = np.where(call, forgone, earned), np.where(call, earned, forgone)
    terms = np.full(COUNT, 100), between(0.003, 10), call, between(0.02, 1), between(60, 160)
    return np.array([*terms, *rates]).T


def test_against_quantlib_within_the_error_estimate():
    result = dp.evaluate(*book(drawn()))
    miss = abs(result.value - np.array([peers.american(*row) for row in drawn()]))
    assert result.ok.all()
    assert miss.max() < 1e-4
    assert np.median(miss) < 1e-7
    assert (miss <= result.error + 1e-7).all()


@pytest.mark.slow
def test_at_the_edges():
    times = np.linspace(0, 20, 200_001)
    waiting = (100 * np.exp(-0.02 * times) - 90 * np.exp(-0.1 * times)).max()
    rows_and_prices = [
        ((40, 1, 0, 0.001, 36, 0.06, 0), 4.0),
        ((40, 1, 0, 0.001, 40, 0.06, 0), 40 * 0.001**2 / (0.12 * np.e)),  # The perpetual put.
        ((40, 1, 1, 0.001, 44, 0.06, 0), 44 - 40 * np.exp(-0.06)),
        ((100, 20, 0, 0, 90, 0.02, 0.1), waiting),
        ((40, 1, 0, 0.2, 36, -0.012, 0), exotics.black(40 * np.exp(0.012), 36, 0.04, False)),
        ((40, 1, 1, 0.2, 36, -0.012, 0), peers.american(40, 1, 1, 0.2, 36, -0.012, 0)),
        ((40, 0, 0, 0.2, 36, 0.06, 0), 4.0),
        ((40, 1, 0, 0.2, 40, 0, 0), exotics.black(40, 40, 0.04, False)),
    ]
    rows, prices = zip(*rows_and_prices, strict=True)
    greeks = dp.greeks(*book(rows))
    assert_allclose(greeks.price[: len(rows)], prices, atol=3e-7)
    assert np.isfinite(jax.tree.leaves(greeks)).all()


@pytest.mark.slow
def test_theta_at_maturity_is_0_where_waiting_would_lose():
    rows_and_thetas = [
        ((100, 0, 0, 0.2, 95, 0.05, 0), 0),
        ((100, 1e-12, 0, 0.2, 95, 0.05, 0), 0),
        ((100, 0, 1, 0.2, 105, 0.01, 0.05), 0),
        ((100, 0, 0, 0.2, 95, 0.01, 0.05), 0.01 * 100 - 0.05 * 95),
        ((100, 0, 1, 0.2, 105, 0.05, 0), -0.05 * 100),
    ]
    rows, thetas = zip(*rows_and_thetas, strict=True)
    assert_allclose(dp.greeks(*book(rows)).theta[: len(rows)], thetas, atol=1e-9)


def test_greeks_match_differences_of_quantlib():
    spot, vol, rate, dividend = exotics.SPOT, exotics.VOL, exotics.RATE, exotics.DIVIDEND
    terms = [(85, False), (60, True)]
    greeks = dp.greeks(*book([(k, 1, call, vol, spot, rate, dividend) for k, call in terms]))
    for i, (strike, call) in enumerate(terms):
        expected = exotics.greeks(
            lambda s, v, r, t, k=strike, c=call: peers.american(k, 1 - t, c, v, s, r, dividend)
        )
        for name, value in expected.items():
            assert getattr(greeks, name)[i] == pytest.approx(value, rel=5e-4), name


def test_two_boundaries_go_to_the_grid_or_are_flagged():
    problem = dp.American(100.0, 5.0, False), dp.BlackScholes(0.05), dp.Market(90.0, -0.01, -0.04)
    assert_allclose(dp.price(*problem), dp.price(*problem, dp.Lattice()), atol=2e-3)
    with pytest.raises(ValueError, match="Engines that can: PDE, Lattice"):
        dp.price(*problem, dp.FixedPoint())
    traced = jax.jit(dp.evaluate)(*problem)
    assert (traced.status == dp.Status.NOT_COVERED).all()
    assert np.isnan(traced.value).all()


def test_implied_vols():
    rows = drawn()
    rows[:4] = (100, 1, 0, 0.2, 60, 0.05, 0)
    option, model, market = book(rows)
    greeks = dp.greeks(option, model, market)
    prices, clear = np.array(greeks.price), np.asarray(greeks.vega > 1e-3)
    prices[:3] = 39.9, 100.1, np.nan
    vols = dp.implied_vol(prices, option, market)
    assert_allclose(vols[:4], [np.nan, np.nan, np.nan, 0])
    assert clear.sum() > 80
    assert_allclose(vols[clear], model.vol[clear], rtol=1e-6)


@pytest.mark.slow
def test_implied_vols_have_the_slopes_of_the_inverse():
    option, model, market = book([(100, 1, 0, 0.2, 95, 0.05, 0), (90, 2, 1, 0.4, 95, 0.01, 0.06)])
    greeks = dp.greeks(option, model, market)
    summed = jax.grad(lambda prices, market: dp.implied_vol(prices, option, market).sum(), (0, 1))
    to_price, to_market = summed(greeks.price, market)
    assert_allclose(to_price * greeks.vega, 1, rtol=1e-7)
    assert_allclose(to_market.spot * greeks.vega, -greeks.delta, rtol=1e-7)
