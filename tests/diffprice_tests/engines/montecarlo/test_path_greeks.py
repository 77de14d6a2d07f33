"""Every Greek of each path-dependent contract, within its standard error of an exact value."""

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


def assert_within_errors(found, expected, worst_share, skip=()):
    """The errors must be small too, or anything would pass."""
    for name in set(expected) - set(skip):
        value, error = getattr(found, name), getattr(found.error, name)
        assert abs(value - expected[name]) < 4 * error + 1e-4 * abs(expected[name]) + 1e-7, name
    for name in ("price", "delta", "vega"):
        assert getattr(found.error, name) < worst_share * abs(expected[name]), name


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_greeks(name):
    contract, exact = CASES[name]
    found = dp.greeks(contract, MODEL, MARKET, ENGINE)
    skip = ["theta"] * (name == "floating lookback")
    assert_within_errors(
        found, exotics.greeks(exact), 0.3 if "barrier" in name or "jumps" in name else 0.02, skip
    )


def test_the_pathwise_mode_has_a_gamma_and_is_quieter():
    contract, exact = (
        dp.PathPayoff(geometric_call, 1.0, QUARTERS),
        exotics.geometric_asian(82, QUARTERS),
    )
    engine = dp.MonteCarlo(0, 2**15, pathwise=True)
    assert_within_errors(dp.greeks(contract, MODEL, MARKET, engine), exotics.greeks(exact), 0.02)


def test_plain_reverse_mode_is_right_to_second_order():
    contract, exact = CASES["payoff that jumps"]

    def price(spot):
        return dp.price(contract, MODEL, dp.Market(spot, 0.05, 0.03), ENGINE)

    found = dp.greeks(contract, MODEL, MARKET, ENGINE)
    assert_allclose(jax.jit(jax.grad(jax.grad(price)))(80.0), found.gamma, rtol=1e-8)
    assert abs(found.gamma / exotics.greeks(exact)["gamma"] - 1) < 0.2


@pytest.mark.slow
def test_a_bermudan_lies_between_its_bounds_and_has_greeks():
    dates = np.arange(1, 7) / 6
    option, expected = (
        dp.Bermudan(88.0, 1.0, 6, call=False),
        exotics.greeks(exotics.bermudan_put(88, dates)),
    )
    found, upper = (
        dp.greeks(option, MODEL, MARKET, ENGINE),
        dp.upper_bound(option, MODEL, MARKET, ENGINE),
    )
    assert found.price - 3 * found.error.price < expected["price"] < upper.value + 3 * upper.error
    assert upper.value < 1.02 * expected["price"] and not np.isfinite(found.volga)
    for name in ("price", "delta", "gamma", "vega", "vanna", "theta"):
        gap = abs(getattr(found, name) - expected[name])
        assert gap < 4 * getattr(found.error, name) + 0.01 * abs(expected[name]), name
    slope = jax.grad(lambda model: dp.price(option, model, MARKET, ENGINE))(MODEL)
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
        (lambda: dp.Asian(80, 1, [0.0, 1.0]), r"Asian.dates must be .* \(0, inf\), got 0.0"),
        (lambda: dp.Bermudan(80, 1, None), "needs dates"),
        (lambda: dp.price(dp.Lookback(None, 1), dp.Merton(0.2, 1, 0, 0.1), MARKET), "needs a key"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
