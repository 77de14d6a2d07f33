"""Singular densities and heavy tails, under each transform engine."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import diffprice as dp

MARKET = dp.Market(100.0)
GAMMA = dp.VarianceGamma(0.12, 0.2, -0.14)
STRIKES = np.array([90.0, 98.0, 101.0])


def mixed_over_the_clock(function, model, t):
    """Variance gamma is Black-Scholes at a gamma time. Integrated in the clock's quantiles."""
    drift = np.log(1 - model.nu * (model.theta + model.vol**2 / 2)) / model.nu * t

    def given(quantile):
        clock = stats.gamma.ppf(quantile, t / model.nu, scale=model.nu) + 1e-200
        return function(
            100 * np.exp(drift + (model.theta + model.vol**2 / 2) * clock), model.vol * clock**0.5
        )

    return integrate.quad_vec(
        given, 0, 1, epsabs=1e-12, epsrel=1e-12, points=1 - 0.1 ** np.arange(1, 14)
    )[0]


def call_and_gamma(forward, deviation):
    d = np.clip(np.log(forward / STRIKES) / deviation + deviation / 2, -1e3, 1e3)
    call = forward * stats.norm.cdf(d) - STRIKES * stats.norm.cdf(d - deviation)
    return np.array([call, forward * stats.norm.pdf(d) / deviation / 100**2])


@pytest.mark.slow
@pytest.mark.parametrize("days", [1, 9, 60])
def test_a_singular_density_has_right_prices_and_gammas(days):
    prices, gammas = mixed_over_the_clock(call_and_gamma, GAMMA, days / 365)
    greeks = dp.greeks(dp.European(STRIKES, days / 365), GAMMA, MARKET)
    assert_allclose(greeks.price, prices, atol=1e-9, rtol=0)
    assert_allclose(greeks.gamma, gammas, rtol=1e-7)


@pytest.mark.parametrize("engine", [dp.COS(), dp.FFT(), dp.COS(terms=200)], ids=repr)
def test_fixed_grids_are_right_there_or_say_that_they_are_not(engine):
    result = dp.evaluate(dp.European(STRIKES, 9 / 365), GAMMA, MARKET, engine)
    assert (
        abs(result.value - mixed_over_the_clock(call_and_gamma, GAMMA, 9 / 365)[0])
        <= result.error + 1e-10
    ).all()
    assert np.array_equal(result.ok, result.error <= 1e-8)


def test_cos_flags_a_tail_that_no_range_holds():
    assert not dp.evaluate(
        dp.European(STRIKES, 1.0), dp.LogStable(0.2, 1.5), MARKET, dp.COS()
    ).ok.any()


def test_cos_beyond_its_range_and_with_slow_reversion():
    far = dp.price(
        dp.European(200.0, 1 / 365), dp.Heston(0.007, 0.8, 0.007, 0.1, -0.2), MARKET, dp.COS()
    )
    assert 0 <= far < 1e-12
    model = dp.Heston(0.2, 0.1, 1.12, 1.0, -0.377836)
    expected = oracles.price("European", 100.0, 1.0, True, model, 100.0, 0.0, 0.0)
    assert_allclose(
        dp.price(dp.European(100.0, 1.0), model, MARKET, dp.COS()), expected, atol=1e-9, rtol=0
    )


def test_forward_starts_with_their_own_start_dates():
    starts = np.array([0.0, 0.5, 2.0])
    market, model = dp.Market(100.0, 0.05, 0.02), dp.BlackScholes(0.2)
    found = dp.price(dp.ForwardStart(0.95, 2.0, start=starts), model, market)
    assert_allclose(
        found,
        np.exp(-0.02 * starts) * dp.price(dp.European(95.0, 2.0 - starts), model, market),
        atol=1e-10,
    )
    with pytest.raises(ValueError, match="start <= maturity"):
        dp.ForwardStart(1.0, 1.0, start=2.0)
