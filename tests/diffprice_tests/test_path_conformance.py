"""Every contract that depends on the path, by every engine that serves it."""

import jax.numpy as jnp
import numpy as np
import pytest
from diffprice_tests.zoo import named
from trades import DATES, FLAT, MARKET, PAIR, PAIR_MARKET, TRADES

import diffprice as dp
from diffprice.engines.montecarlo.interpreter import Interpreter
from diffprice.engines.selection import able_engines

pytestmark = pytest.mark.slow

SOBOL = dp.MonteCarlo(0, 2**16, 32, "sobol")
CASES = [
    pytest.param(trade, SOBOL if kind is dp.MonteCarlo else kind(), id=f"{name}-{kind.__name__}")
    for name, trade in TRADES.items()
    for kind in able_engines(trade.contract, trade.model, trade.market)
]
# As shares of a price. The references that are simulated are good to about 1e-4.
USUAL = 4e-4
# A fitted rule falls short of the best one, and an American has only 32 dates to use it on.
SHORTFALLS = {"Bermudan": 2e-3, "Swing": 2e-3, "American": 4e-3}


@pytest.mark.parametrize(("trade", "engine"), CASES)
def test_value_and_error_estimate(trade, engine):
    found = dp.evaluate(trade.contract, trade.model, trade.market, engine)
    expected = np.array(trade.expected())
    gap, allowed = found.value - expected, USUAL * expected
    assert found.ok.all()
    if engine is SOBOL:
        shortfall = SHORTFALLS.get(named(trade.contract), 0.0) * expected
        assert (found.error < 5 * allowed).all()
        assert (gap < 4 * found.error + allowed / 2).all()
        assert (-gap < 4 * found.error + allowed / 2 + shortfall).all()
    else:
        assert (abs(gap) < allowed).all() and (found.error < 25 * allowed).all()


class Interpreting(dp.MonteCarlo):
    """Takes no shortcut."""

    def _method(self, contract, model, market):
        return Interpreter(super()._method(contract, model, market).setting)


@pytest.mark.parametrize(
    ("contract", "model", "market"),
    [
        (dp.European(82.0, 1.0, [False, True]), FLAT, MARKET),
        (dp.PolynomialOption([-20, -5, 0.07], 1.0), FLAT, MARKET),
        *((TRADES[name].contract, FLAT, MARKET) for name in ("forward start", "lookback", "Asian")),
        (dp.PathPayoff(lambda path: jnp.maximum(path.mean() - 82, 0), 1.0, DATES), FLAT, MARKET),
        (dp.AsianDigital([82.0, 85.0], 1.0, 4, highest=2), PAIR, PAIR_MARKET),
        (dp.TripleObligation([82.0, 85.0]), PAIR, PAIR_MARKET),
    ],
    ids=lambda x: named(x) if hasattr(x, "maturity") else "",
)
def test_each_shortcut_of_simulation_agrees_with_the_interpreter(contract, model, market):
    engines = SOBOL, Interpreting(1, 2**16, 32, "sobol")
    short, long = (dp.evaluate(contract, model, market, engine) for engine in engines)
    error = np.hypot(short.error, long.error)
    assert np.all(abs(short.value - long.value) < 4 * error) and np.all(error < 5e-3 * short.value)


@pytest.mark.parametrize("name", ["lookback", "Asian", "average strike", "forward start"])
def test_each_shortcut_of_the_grids_agrees_with_an_axis_for_the_state(name):
    """A local volatility is not known to be scale invariant, so no shortcut applies."""
    trade, local = TRADES[name], dp.LocalVol(lambda spot, time: 0.25)
    found = dp.price(trade.contract, local, MARKET, dp.PDE())
    assert np.allclose(found, trade.expected(), rtol=2 * USUAL, atol=0)
