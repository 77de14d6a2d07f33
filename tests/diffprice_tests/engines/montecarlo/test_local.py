"""Steps that depend on the price: local volatility, constant elasticity and cash dividends."""

import jax.numpy as jnp
import numpy as np
import pytest
from trades import DATES, FLAT, LEVELS, MARKET

import diffprice as dp

SKEWED = dp.LocalVol(lambda spot, time: (0.2 + 0.1 * time) * (1 - 0.5 * jnp.tanh(spot / 80 - 1)))
ELASTIC = dp.CEV(2.5, 0.5)
PAYING = dp.Market(80.0, 0.05, cash=dp.CashDividends([0.2, 0.5, 0.77], [1.5, 2.0, 1.0]))
CALL, ENGINE = dp.European([70.0, 95.0], 1.0), dp.MonteCarlo(0, 2**16, 48, "sobol")
NOTE = dp.Autocallable(88.0, 1.0, DATES, 0.04, **LEVELS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "model", "market"),
    [
        (CALL, ELASTIC, MARKET),
        (CALL, dp.Heston(0.06, 2.0, 0.06, 0.5, -0.7), PAYING),
        (NOTE, FLAT, PAYING),
        (dp.Barrier(78.0, 1.0, 68.0, rebate=1.0), SKEWED, MARKET),
        (dp.Asian(79.0, 1.0, DATES), ELASTIC, MARKET),
        (dp.Bermudan(75.0, 1.0, [0.19, 0.49, 0.76]), SKEWED, PAYING),
    ],
    ids=["CEV", "Heston and cash", "cash on a date", "barrier", "Asian", "exercise before cash"],
)
def test_prices_agree_with_the_default_engine(contract, model, market):
    found, expected = (
        dp.evaluate(contract, model, market, ENGINE),
        dp.price(contract, model, market),
    )
    assert np.all(abs(found.value - expected) < 4 * found.error + 2e-3 * expected)
    assert found.ok.all() and np.all(found.error < 4e-3 * expected)


@pytest.mark.slow
def test_greeks_agree_with_the_grid():
    option, engine = dp.European(85.0, 1.0, False), dp.MonteCarlo(0, 2**16, 32, "sobol")
    found, expected = (dp.greeks(option, SKEWED, PAYING, x) for x in (engine, None))
    for name in ("price", "delta", "gamma", "theta", "rho", "vega"):
        exact, error = getattr(expected, name), getattr(found.error, name)
        assert abs(getattr(found, name) - exact) < 4 * error + 5e-3 * abs(exact), name
        assert error < 0.02 * abs(exact), name


def test_simulated_prices_keep_the_forward_through_cash():
    times = np.array([0.1, 0.5, 1.0])
    spots, variances = dp.simulate(ELASTIC, PAYING, times, 0, paths=2**15, steps=12)
    gaps = spots.mean(axis=0) - PAYING.forward(times)
    assert (abs(gaps) < 4 * spots.std(axis=0) / 2**7.5).all()
    assert np.allclose(variances, 2.5**2 / spots)


def test_settings_that_need_scale_invariance_are_refused():
    with pytest.raises(ValueError, match="`martingale` needs returns that do not depend"):
        dp.price(CALL, ELASTIC, MARKET, dp.MonteCarlo(0, martingale=True))
