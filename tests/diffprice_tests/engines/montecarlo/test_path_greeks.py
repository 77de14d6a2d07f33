"""Every Greek of each path-dependent contract, within its standard error of an exact value."""

import dataclasses

import exotics
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffprice as dp

MARKET, MODEL = (
    dp.Market(exotics.SPOT, exotics.RATE, exotics.DIVIDEND),
    dp.BlackScholes(exotics.VOL),
)
ENGINE = dp.MonteCarlo(jax.random.key(0), paths=2**15, steps=4)
FINE = dp.MonteCarlo(0, 2**18, 4, "sobol")
QUARTERS = [0.25, 0.5, 0.75, 1.0]


def geometric_call(path):
    return jnp.maximum(jnp.exp(jnp.log(path).mean()) - 82, 0)


def up_and_out(path):
    return (path.max() < 105) * jnp.maximum(path[-1] - 78, 0)


CASES = {
    "geometric Asian": (
        dp.Asian(82.0, 1.0, [0.2, 0.5, 0.9], geometric=True),
        exotics.geometric_asian(82, [0.2, 0.5, 0.9]),
    ),
    "double barrier": (
        dp.Barrier(78.0, 1.0, 65.0, 105.0, QUARTERS),
        exotics.barrier(78, 65, 105, QUARTERS, True),
    ),
    "continuous barrier": (
        dp.Barrier(85.0, 1.0, lower=62.0, call=False),
        exotics.barrier(85, 62, None, None, False),
    ),
    "continuous double barrier": (
        dp.Barrier(78.0, 1.0, 60.0, 110.0),
        exotics.barrier(78, 60, 110, None, True),
    ),
    "continuous lookback": (dp.Lookback(90.0, 1.0), exotics.lookback_call(90)),
    "floating lookback": (dp.Lookback(None, 1.0, 6, call=False), exotics.floating_lookback_put(6)),
    "payoff that jumps": (
        dp.PathPayoff(up_and_out, 1.0, 4),
        exotics.barrier(78, None, 105, QUARTERS, True),
    ),
}


# The share by which a Greek may miss. Likelihood ratios are noisier than the other estimators, and
# the lookback's volga is the small difference of large terms.
USUAL = 0.003
NOISY = {"payoff that jumps": 0.01}
NOISY_VOLGAS = {"payoff that jumps": 0.05, "floating lookback": 0.08}


def assert_close(found, expected, share, volga_share):
    """Each Greek is near its exact value, and its standard error accounts for the gap."""
    for name, exact in expected.items():
        gap, most = abs(getattr(found, name) - exact), volga_share if name == "volga" else share
        assert gap < most * abs(exact) + 1e-7, name
        # The references are differences, which are good to about four digits.
        assert gap < 4 * getattr(found.error, name) + 1e-4 * abs(exact) + 1e-7, name
        assert getattr(found.error, name) < 0.5 * most * abs(exact) + 1e-7, name


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_greeks(name):
    contract, exact = CASES[name]
    expected = exotics.greeks(exact)
    if name == "floating lookback":
        del expected["theta"]
    found = dp.greeks(contract, MODEL, MARKET, FINE)
    assert_close(found, expected, NOISY.get(name, USUAL), NOISY_VOLGAS.get(name, 0.01))


@pytest.mark.slow
def test_the_pathwise_mode_has_second_derivatives():
    contract = dp.PathPayoff(geometric_call, 1.0, QUARTERS)
    found = dp.greeks(contract, MODEL, MARKET, dataclasses.replace(FINE, pathwise=True))
    assert_close(found, exotics.greeks(exotics.geometric_asian(82, QUARTERS)), 0.03, 0.08)


@pytest.mark.slow
def test_plain_reverse_mode_is_right_to_second_order():
    contract, exact = CASES["payoff that jumps"]

    def price(spot):
        return dp.price(contract, MODEL, dp.Market(spot, 0.05, 0.03), FINE)

    found = dp.greeks(contract, MODEL, MARKET, FINE)
    assert_allclose(jax.jit(jax.grad(jax.grad(price)))(80.0), found.gamma, rtol=1e-8)
    assert abs(found.gamma / exotics.greeks(exact)["gamma"] - 1) < 0.01


@pytest.mark.slow
def test_a_bermudan_lies_between_its_bounds_and_has_greeks():
    dates = np.arange(1, 7) / 6
    option, expected = (
        dp.Bermudan(88.0, 1.0, 6, call=False),
        exotics.greeks(exotics.bermudan_put(88, dates)),
    )
    found, upper = (
        dp.greeks(option, MODEL, MARKET, FINE),
        dp.upper_bound(option, MODEL, MARKET, ENGINE),
    )
    assert found.price - 3 * found.error.price < expected["price"] < upper.value + 3 * upper.error
    assert upper.value < 1.02 * expected["price"] and not np.isfinite(found.volga)
    # A fitted rule is not quite the best one, which biases the Greeks more than the price.
    shares = {
        "price": 1e-3,
        "delta": 5e-3,
        "vega": 5e-3,
        "theta": 0.03,
        "gamma": 0.03,
        "vanna": 0.05,
    }
    for name, share in shares.items():
        assert abs(getattr(found, name) / expected[name] - 1) < share, name
    slope = jax.grad(lambda model: dp.price(option, model, MARKET, FINE))(MODEL)
    assert_allclose(slope.vol, found.vega, rtol=1e-9)


def test_a_bermudan_under_heston():
    """Ikonen and Toivanen's American put is 0.5200, and 20 dates take a little from that."""
    option, model = dp.Bermudan(10.0, 0.25, 20, call=False), dp.Heston(0.0625, 5, 0.16, 0.9, 0.1)
    found = dp.evaluate(option, model, dp.Market(10.0, 0.1), dp.MonteCarlo(1, 2**16, 20))
    assert abs(found.value - 0.519) < 3 * found.error + 0.001


@pytest.mark.parametrize(
    ("contract", "market", "vol", "expected"),
    [
        # Linetsky (2004), then tables 17.1 and 6.28 of Fusai and Roncoroni (2008).
        (dp.Asian(2.0, 1.0), dp.Market(2.1, 0.05), 0.5, 0.3062204),
        (dp.Lookback(100.0, 0.5, 25, call=False), dp.Market(100.0, 0.05), 0.2, 8.1241),
        (dp.Barrier(100.0, 0.5, 95.0, 110.0, 25), dp.Market(100.0, 0.1), 0.2, 0.162987),
    ],
)
def test_published_prices(contract, market, vol, expected):
    found = dp.evaluate(
        contract, dp.BlackScholes(vol), market, dp.MonteCarlo(2, 2**14, 64, "sobol")
    )
    assert abs(found.value - expected) < 4 * found.error + 1e-4 * expected < 0.05 * expected


def test_a_book_of_barriers_that_are_in_out_and_already_hit():
    option = dp.Barrier(78.0, [[1.0], [0.0]], [70.0, 70.0, 85.0, 85.0], knock_in=[0, 1, 0, 1])
    found = dp.evaluate(option, MODEL, MARKET, ENGINE)
    out = exotics.barrier(78, 70, None, None, True)(80.0, 0.25, 0.05, 0.0)
    vanilla = dp.price(dp.European(78.0, 1.0), MODEL, MARKET)
    expected = np.array([[out, vanilla - out, 0, vanilla], [2, 0, 0, 2]])
    assert (abs(found.value - expected) < 4 * found.error + 1e-9).all()


def test_a_barrier_that_stops_being_watched_before_maturity():
    found = dp.evaluate(dp.Barrier(78.0, 1.0, upper=90.0, dates=[0.5]), MODEL, MARKET, ENGINE)
    x = np.linspace(2.5, np.log(90), 4001)
    density = np.exp(-((x - np.log(80) + 0.005625) ** 2) / 0.0625) / np.sqrt(np.pi * 0.0625)
    expected = np.exp(-0.05) * np.trapezoid(
        density * exotics.black(78, np.exp(x + 0.01), 0.03125), x
    )
    assert abs(found.value - expected) < 4 * found.error


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dp.Barrier(80, 1), "a lower or an upper level"),
        (lambda: dp.Barrier(80, 1, 90, 70), "lower < upper"),
        (lambda: dp.Lookback(-1.0, 1), "Lookback.strike"),
        (lambda: dp.Asian(80, 1, [-0.1, 1.0]), r"Asian.dates must be .* \[0, inf\), got -0.1"),
        (lambda: dp.Bermudan(80, 1, None), "needs dates"),
        (lambda: dp.price(dp.Lookback(None, 1), dp.Merton(0.2, 1, 0, 0.1), MARKET), "needs a key"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
