"""Payoffs with no variance are priced by parity or flagged, and ordinary ones are left alone."""

import exotics
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffprice as dp
from diffprice.engines.montecarlo.parity import probe
from diffprice.engines.montecarlo.tails import block_maxima, tail_index

# Its second moment is infinite after 1.2 years.
EXPLOSIVE = dp.Heston(0.04, 0.3, 0.04, 1.5, 0.9)
MARKET, ENGINE = dp.Market(80.0, 0.05, 0.03), dp.MonteCarlo(0, 2**15, 4)
# Every moment is finite, but the paths that carry half of the forward have a chance of 3e-7.
WILD, CALM = dp.BlackScholes(5.0), dp.BlackScholes(0.25)
NO_VARIANCE = dp.Status.NO_VARIANCE


def assert_right(found, expected, most_error):
    assert found.ok.all() and (found.error < most_error).all()
    assert_allclose((found.value - np.asarray(expected)) / found.error, 0, atol=4)


@pytest.mark.slow
def test_a_call_after_the_second_moment_has_exploded():
    """The direct estimate is 2.51, with an error of 0.15."""
    found = dp.evaluate(dp.European(100, 15), EXPLOSIVE, dp.Market(100.0), dp.MonteCarlo(1))
    assert_right(found, 18.49705, 0.05)


@pytest.mark.slow
def test_the_error_of_a_parity_price_is_honest_under_jumps_with_no_variance():
    option, model = dp.European([60.0, 80.0, 150.0], 1.0), dp.Kou(0.2, 1.0, 0.4, 1.5, 5.0)
    exact = dp.price(option, model, MARKET)
    runs = [dp.evaluate(option, model, MARKET, dp.MonteCarlo(key, 1024)) for key in range(100)]
    assert all(run.ok.all() for run in runs)
    scores = np.array([(run.value - exact) / run.error for run in runs])
    assert_allclose(scores.mean(axis=0), 0, atol=0.35)
    assert_allclose(scores.std(axis=0), 1, atol=0.2)


@pytest.mark.slow
def test_derivatives_follow_the_parity_estimate():
    def slopes(engine):
        def price(spot, vol):
            return dp.price(dp.European(82.0, 1.0), dp.BlackScholes(vol), dp.Market(spot), engine)

        return np.array(jax.jit(jax.grad(price, (0, 1)))(80.0, 5.0))

    assert_allclose(slopes(dp.MonteCarlo(0, 2**15, sampler="sobol")), slopes(None), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        dp.AssetOrNothing(82.0, 1.0, [True, False]),
        dp.ForwardStart(1.05, 2.0, [True, False], start=1.0),
        dp.Barrier(82.0, 1.0, lower=60.0, knock_in=[False, True]),
        dp.Barrier(82.0, 1.0, upper=120.0, knock_in=True),
    ],
    ids=["asset", "forward start", "down", "up and in"],
)
def test_parity_for_other_calls(contract):
    found = dp.evaluate(contract, WILD, MARKET, dp.MonteCarlo(0, 2**15))
    assert_right(found, dp.price(contract, WILD, MARKET), 0.3)


@pytest.mark.slow
def test_an_arithmetic_average_is_mended_and_a_geometric_one_is_flagged():
    option = dp.Asian(82.0, 15.0, 4, call=[1, 0, 1], geometric=[0, 0, 1])
    found = dp.evaluate(option, EXPLOSIVE, MARKET, dp.MonteCarlo(0, 2**14, 40))
    assert found.status.tolist() == [0, 0, NO_VARIANCE]
    forward = np.exp(-0.75) * (80 * np.exp(0.02 * 3.75 * np.arange(1, 5)).mean() - 82)
    assert_allclose(found.value[0] - found.value[1], forward, rtol=1e-10)


@pytest.mark.slow
def test_a_lookback_on_the_lowest_price_is_mended_and_on_the_highest_is_flagged():
    option = dp.Lookback(None, 1.0, 2, call=[True, False])
    found = dp.evaluate(option, WILD, MARKET, ENGINE)
    assert found.status.tolist() == [0, NO_VARIANCE]
    # Spitzer's identity gives the mean of the lowest price.
    times = np.array([0.5, 1.0])
    first, second = 1 - exotics.black(1.0, np.exp(0.02 * times), 25 * times, call=False)
    expected = 80 * (np.exp(-0.03) - np.exp(-0.05) * (first**2 + second) / 2)
    assert abs(found.value[0] - expected) < 4 * found.error[0] < 0.1
    with pytest.raises(dp.PricingError, match=r"index 1: the payoff's variance is infinite"):
        dp.price(option, WILD, MARKET, ENGINE)


@pytest.mark.slow
def test_a_payoff_of_ones_own_is_mended_if_it_is_linear_in_high_prices():
    straddle = dp.PathPayoff(lambda path: jnp.abs(path[-1] - 82), 1.0, 2)
    expected = dp.price(dp.European(82.0, 1.0, [True, False]), WILD, MARKET).sum()
    assert_right(dp.evaluate(straddle, WILD, MARKET, ENGINE), expected, 0.1)
    square = dp.PathPayoff(lambda path: path[-1] ** 2, 1.0, 2)
    assert dp.evaluate(square, dp.BlackScholes(2.0), MARKET, ENGINE).status == NO_VARIANCE
    expected = np.exp(-0.05) * 80**2 * np.exp(0.04 + 0.0625)
    assert_right(dp.evaluate(square, CALM, MARKET, ENGINE), expected, 25)


@pytest.mark.slow
def test_a_bermudan_call_and_the_martingale_correction_are_flagged():
    option = dp.Bermudan(82.0, 1.0, 2, [True, False])
    assert dp.evaluate(option, WILD, MARKET, ENGINE).status.tolist() == [NO_VARIANCE, 0]
    assert dp.evaluate(option, CALM, MARKET, ENGINE).ok.all()
    option, engine = dp.Digital(82.0, 1.0), dp.MonteCarlo(0, 2**15, martingale=True)
    assert dp.evaluate(option, WILD, MARKET, engine).status == NO_VARIANCE
    assert dp.evaluate(option, CALM, MARKET, engine).ok


@pytest.mark.slow
def test_a_polynomial_with_no_mean_no_variance_or_both():
    option, engine = dp.PolynomialOption([0, 0, 1], 1.0), dp.MonteCarlo(0, 4096)
    models = [dp.Kou(0.2, 1.0, 0.4, eta_up, 5.0) for eta_up in (1.5, 3.0, 12.0)]
    found = [dp.evaluate(option, model, MARKET, engine).status for model in models]
    assert found == [dp.Status.NO_MOMENT, NO_VARIANCE, 0]


@pytest.mark.slow
def test_ordinary_calls_are_never_flagged_and_keep_their_far_wings():
    option = dp.European([80.0, 160.0, 320.0], 1.0)
    for key in range(100):
        for vol in (0.0, 0.1, 0.5, 1.0):
            assert dp.evaluate(
                option, dp.BlackScholes(vol), MARKET, dp.MonteCarlo(key, 512)
            ).ok.all()
    found = dp.evaluate(option, CALM, MARKET, dp.MonteCarlo(0, 512))
    assert found.error[2] < 1e-5 * found.error[0]  # By parity it would be the larger.


@pytest.mark.parametrize("index", [0.25, 0.5, 1.0])
def test_hills_estimate_of_students_tail(index):
    draws = stats.t(1 / index).rvs((4, 2**16), random_state=0)
    found, relative_error = tail_index(block_maxima(jnp.asarray(draws), 128))
    assert abs(found / index - 1) < 3 * relative_error < 0.3


@pytest.mark.parametrize(
    ("payoff", "whole", "rest"),
    [
        (lambda path: jnp.maximum(path.mean() - 82, 0), [1, 0], [0, 0]),
        (lambda path: jnp.maximum(82 - path[-1, 0], 0), [0, 0], [0, 0]),
        (lambda path: jnp.maximum(path[-1, 0] - path[-1, 1], 0), [1, 0], [1, 0]),
        (lambda path: path[-1, 0] ** 2 + 1e6 / path[0, 1], [2, 1], [2, 1]),
        (lambda path: path[-1, 0] ** 0.8, [0.8, 0], [0.8, 0]),
        (lambda path: jnp.log(path[-1, 0] / 80) ** 2, [0, 0], [0, 0]),
    ],
    ids=["basket", "put", "exchange", "powers", "concave", "logarithm"],
)
def test_the_growth_of_a_function_is_read_from_its_values(payoff, whole, rest):
    prices = 80 * np.exp(np.random.default_rng(0).normal(0, 0.2, (3, 2, 64)))
    assert_allclose(probe(payoff, jnp.full((3, 2), 80.0), prices)[1], [whole, rest])
