"""Payoffs on several dates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffprice as dp

MARKET, BLACK = dp.Market(80.0, 0.05, 0.03), dp.BlackScholes(0.25)
GAUSSIAN = dp.Expansion(4, dp.GaussianWeight())


def geometric_asian(strike, spot, vol, elapsed=0.0):
    """The average of three lognormal prices is lognormal."""
    times = np.array([0.25, 0.5, 1.0]) - elapsed
    variance = vol**2 * jnp.minimum(times[:, None], times[None]).mean()
    forward = spot * jnp.exp((0.02 - vol**2 / 2) * times.mean() + variance / 2)
    black = dp.price(dp.European(strike, 1.0), dp.BlackScholes(variance**0.5), dp.Market(forward))
    return jnp.exp(-0.05 * (1 - elapsed)) * black


@pytest.mark.slow
def test_a_geometric_asian_and_its_greeks():
    strikes = np.array([75.0, 85.0])
    option = dp.Asian(strikes, 1.0, [0.25, 0.5, 1.0], geometric=True)
    found = dp.greeks(option, BLACK, MARKET, GAUSSIAN)
    inputs = (strikes, 80.0, 0.25, 0.0)
    expected = {
        "price": geometric_asian,
        "delta": jax.jacfwd(geometric_asian, 1),
        "gamma": jax.jacfwd(jax.jacfwd(geometric_asian, 1), 1),
        "vega": jax.jacfwd(geometric_asian, 2),
        "theta": jax.jacfwd(geometric_asian, 3),
    }
    for name, function in expected.items():
        assert_allclose(getattr(found, name), function(*inputs), rtol=5e-3, err_msg=name)


def test_an_arithmetic_asian_against_simulation():
    random, dt, paths = np.random.default_rng(8), 1 / 400, 200_000
    v, x, total = np.full(paths, 0.04), 0.0, 0.0
    for step in range(1, 201):
        dz, dw = random.normal(0, dt**0.5, (2, paths))
        x = x + (0.02 - v / 2) * dt + v**0.5 * (-0.6 * dz + 0.8 * dw)
        v = abs(v + 2 * (0.05 - v) * dt + 0.25 * v**0.5 * dz)
        total = total + 20 * np.exp(x) * (step % 50 == 0)
    paid = np.exp(-0.025) * np.maximum(78 - total, 0)
    option = dp.Asian(78.0, 0.5, dates=4, call=False)
    result = dp.evaluate(option, dp.Heston(0.04, 2.0, 0.05, 0.25, -0.6), MARKET)
    assert result.ok and abs(result.value - paid.mean()) < 3 * paid.std() / paths**0.5


@pytest.mark.slow
def test_a_forward_start_against_fourier_with_its_slopes_in_reverse():
    model = dp.Heston(0.04, 0.5, 0.04, 0.25, -0.5)

    def price(option, engine):
        return dp.price(option, model, MARKET, engine)

    option = dp.ForwardStart(1.02, 5 / 12, start=1 / 12)
    found, expected = (jax.value_and_grad(price)(option, e) for e in (dp.Expansion(), None))
    assert_allclose(found[0], expected[0], atol=1e-4 * 80)
    assert_allclose(*(jax.tree.leaves(x[1]) for x in (found, expected)), rtol=0.03, atol=1e-12)


def corridor(path):
    return (path[0] > 75) & (path[0] < 90)


def test_any_payoff_has_a_delta_even_if_it_jumps():
    def price(spot, contract, engine=None):
        return dp.price(contract, BLACK, dp.Market(spot, 0.05, 0.03), engine).sum()

    found = jax.value_and_grad(price)(80.0, dp.PathPayoff(corridor, 0.5, 1), GAUSSIAN)
    lower, upper = (jax.value_and_grad(price)(80.0, dp.Digital(k, 0.5)) for k in (75, 90))
    assert_allclose(found, np.subtract(lower, upper), atol=1e-4)


@pytest.mark.slow
def test_a_payoff_is_judged_in_its_own_units():
    found = dp.evaluate(
        dp.PathPayoff(corridor, 0.5, 1), dp.VarianceGamma(0.2, 1.0, -0.1), MARKET, GAUSSIAN
    )
    assert not found.ok and found.error < 80 * 1e-3 * 10


def test_maturities_and_a_start_of_today():
    option = dp.ForwardStart([0.95, 1.0, 1.1], [0.5, 1.0, 1.0], start=[0.0, 0.5, 1.0])
    result = dp.evaluate(option, BLACK, MARKET, GAUSSIAN)
    assert result.ok.all()
    assert_allclose(result.value, dp.price(option, BLACK, MARKET), atol=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dp.Asian(80, 1, dates=0), "as a count, must be a whole number"),
        (lambda: dp.Asian(80, 1, dates=0.5), "as a count, must be a whole number"),
        (lambda: dp.Asian(80, 1, dates=[0.5, 0.2]), "increasing dates"),
        (lambda: dp.Asian(80, 1, dates=[0.5, 1.5]), "no date after the maturity"),
        (lambda: dp.Asian(80, 1, dates=[]), "at least one date"),
        (lambda: dp.PathPayoff(3.0, 1, 4), "a function as its payoff"),
        (lambda: dp.price(dp.PathPayoff(jnp.log, 1, 2), BLACK, MARKET, GAUSSIAN), "one number"),
        (lambda: dp.price(dp.Asian(80, 1, dates=250), BLACK, MARKET, GAUSSIAN), "cannot|No engine"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
