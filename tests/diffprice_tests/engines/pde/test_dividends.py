"""Cash dividends at awkward times."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import diffprice as dp

MODEL, HOUR = dp.BlackScholes(0.3), 1 / 8760
NORMALS = np.linspace(-9, 9, 200_001)
WEIGHTS = norm.pdf(NORMALS) * (NORMALS[1] - NORMALS[0])


def paying(times, amounts, rate=0.03):
    return dp.Market(100.0, rate, cash=dp.CashDividends(times, amounts))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "amounts"),
    [
        ([0.1 + 0.2, 1, 2], [3, 5, 5]),
        ([0.3, 0.3, 0.1 + 0.2], [1, 1, 1]),
        ([0.3, -0.2, 0.0], [3, 5, 5]),
        ([0.3 + 1e-9, 0.1 + 0.2 - 0.3, 0.7 - 0.4], [5, 5, 3]),
    ],
    ids=["rounded up", "three at once", "two are past", "late, today and rounded down"],
)
def test_a_dividend_of_3_at_maturity_moves_the_strike(times, amounts):
    market = paying(times, amounts)
    expected = dp.price(dp.European(103.0, 0.3, False), MODEL, dp.Market(100.0, 0.03))
    assert expected == pytest.approx(7.70611, abs=5e-6)
    found = dp.price(dp.European(100.0, 0.3, False), MODEL, market)
    assert abs(found - expected) < 1e-5
    assert market.forward(0.3) == pytest.approx(100 * np.exp(0.009) - 3)


@pytest.mark.parametrize("times", [[], [-0.5, 0.0], [1.5, 2.0]], ids=["none", "past", "later"])
def test_dividends_outside_an_options_life_change_nothing(times):
    market, bare = paying(times, np.ones(len(times))), dp.Market(100.0, 0.03)
    for option in (dp.European(100.0, 1.0), dp.ForwardStart(1.0, 1.0, start=0.5)):
        assert dp.price(option, MODEL, market) == dp.price(option, MODEL, bare)
    assert_allclose(*(dp.implied_vol(10.0, dp.European(100.0, 1.0), x) for x in (market, bare)))
    paths, expected = (dp.simulate(MODEL, x, [1.0], 0, paths=64).spots for x in (market, bare))
    assert_allclose(paths, expected)


@pytest.mark.slow
def test_a_traced_dividend_within_the_life_is_flagged_where_no_engine_takes_it():
    option, market = dp.ForwardStart(1.0, [1.0, 2.0], start=0.5), paying([1.5], [1.0])
    model = dp.NIG(12.0, -4.0, 0.5)
    found = jax.jit(dp.evaluate)(option, model, market)
    assert found.status.tolist() == [dp.Status.OK, dp.Status.NOT_COVERED]
    with pytest.raises(ValueError, match=r"Only simulation .* with cash dividends"):
        dp.price(option, model, market)


@pytest.mark.slow
def test_an_americans_delta_and_gamma_just_before_a_dividend():
    """The call is exercised then or never, so its value is one integral over a normal variable."""
    model, option = dp.BlackScholes(0.2), dp.American(90.0, 1.0)

    def exact(time):
        deviation, rest = 0.2 * np.sqrt(time), 1 - time
        spots = 100 * np.exp(deviation * NORMALS)
        d = (np.log((spots - 7) / 90) + 0.04 * rest) / (0.2 * np.sqrt(rest))
        strike = 90 * np.exp(-0.02 * rest)
        held = (spots - 7) * norm.cdf(d) - strike * norm.cdf(d - 0.2 * np.sqrt(rest))
        paid, score = np.exp(-0.02 * time) * np.maximum(spots - 90, held), NORMALS / deviation
        second = score**2 - score - deviation**-2
        return WEIGHTS @ (paid * score) / 100, WEIGHTS @ (paid * second) / 100**2

    @jax.jit
    def delta_and_gamma(market):
        def delta(shift):
            return jax.jacfwd(lambda x: dp.price(option, model, market.shifted(spot=x)))(shift)

        return jax.jvp(delta, (0.0,), (1.0,))

    assert_allclose(exact(HOUR), [0.9882, 0.1234], atol=1e-4)
    for time in (HOUR / 6, HOUR, 24 * HOUR, 240 * HOUR):
        (delta, gamma), expected = delta_and_gamma(paying([time], [7.0], 0.02)), exact(time)
        assert delta == pytest.approx(expected[0], abs=2e-5)
        assert gamma == pytest.approx(expected[1], abs=2e-4)
