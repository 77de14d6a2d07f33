"""Contracts that users write, as the manual shows them."""

import exotics
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import peers
import pytest
import QuantLib as ql
import trades
from manual import CLASSES, DEFINITIONS
from numpy.testing import assert_allclose
from trades import DATES, FLAT, MARKET, PAIR, PAIR_MARKET

import diffprice as dp

SOBOL = dp.MonteCarlo(0, 2**16, 16, "sobol")
GREEKS = ("price", "delta", "gamma", "theta", "rho", "vega", "vanna", "volga")

# Haug (2007), from QuantLib's test suite.
# fmt: off
COMPOUNDS = np.array([
    # Call, strike and date; the same of the underlying option; spot, rate, dividend, vol; price.
    [0, 50, 0.25, 1, 520, 0.5, 500, 0.08, 0.03, 0.35, 21.1965],
    [1, 50, 0.25, 0, 520, 0.5, 500, 0.08, 0.03, 0.35, 18.7128],
    [1, 0.05, 0.5, 1, 1.14, 2, 1.2, 0.01, 0, 0.11, 0.0729],
    [0, 0.05, 0.5, 1, 1.14, 2, 1.2, 0.01, 0, 0.11, 0.0021],
    [1, 10, 0.1, 1, 122, 0.7, 120, 0.02, 0.06, 0.22, 0.4419],
    [0, 10, 0.1, 1, 122, 0.7, 120, 0.02, 0.06, 0.22, 4.1616],
    [1, 0.4, 2, 1, 8.2, 3, 8, 0, 0.05, 0.08, 0.0099],
    [0, 0.4, 2, 1, 8.2, 3, 8, 0, 0.05, 0.08, 0.3585],
    [1, 0.02, 0.45, 1, 1.6, 0.5, 1.6, 0.022, 0.013, 0.17, 0.068],
    [0, 0.02, 0.45, 1, 1.6, 0.5, 1.6, 0.022, 0.013, 0.17, 0.0081],
])
DIGITALS = np.array([
    # Call, strike, whether the barrier at 100 is below, knock-in, pays the asset; spot; price.
    [1, 102, 1, 1, 0, 105, 4.9289], [1, 102, 0, 1, 0, 95, 5.8926], [0, 102, 1, 1, 0, 105, 4.4314],
    [0, 102, 0, 1, 0, 95, 5.3297], [1, 102, 1, 0, 0, 105, 4.8758], [1, 102, 0, 0, 0, 95, 0],
    [0, 102, 1, 0, 0, 105, 0.0323], [0, 102, 0, 0, 0, 95, 3.0461], [1, 98, 1, 1, 0, 95, 7.4926],
    [0, 102, 1, 1, 0, 98, 7.1344], [1, 98, 1, 0, 0, 99, 0], [0, 98, 1, 0, 0, 99, 0],
    [1, 102, 1, 1, 1, 105, 37.2782], [1, 102, 0, 1, 1, 95, 44.5294], [1, 102, 0, 0, 1, 95, 0],
    [0, 102, 1, 1, 1, 105, 27.5644], [0, 102, 0, 1, 1, 95, 33.1723],
    [1, 102, 1, 0, 1, 105, 39.9391],
    [0, 102, 1, 0, 1, 105, 0.2183], [0, 102, 0, 0, 1, 95, 17.2983],
])
# fmt: on


class AnyBarrierDigital(dp.Scripted):
    call: bool
    strike: float
    below: bool
    knock_in: bool
    pays_asset: bool

    def initial_state(self, spot):
        return False

    def on_date(self, date, touched):
        return touched | ((2 * self.below - 1) * (date.price - 100) <= 0)

    def at_maturity(self, date, touched):
        wins = (touched == self.knock_in) & ((2 * self.call - 1) * (date.price - self.strike) > 0)
        date.pay(wins * jnp.where(self.pays_asset, date.price, 15))


def assert_agree(simulated, expected, names=GREEKS, share=2e-3, noise=0.05):
    """Within its standard error, which is small."""
    for name in names:
        found, error = getattr(simulated, name), getattr(simulated.error, name)
        exact = expected[name] if isinstance(expected, dict) else getattr(expected, name)
        assert np.all(abs(found - exact) < 4 * error + share * abs(exact)), name
        assert np.all(error < noise * abs(exact)), name


def test_the_autocallable_takes_25_lines():
    note = DEFINITIONS["Note"]
    assert note.end_lineno - note.lineno < 25


@pytest.mark.slow
@pytest.mark.parametrize("engine", [None, SOBOL], ids=["grid", "simulation"])
class TestPublishedPrices:
    def test_compound_options(self, engine):
        call, strike, date, on_call, level, maturity, *market, vol, expected = COMPOUNDS.T
        option = CLASSES["Compound"](
            strike, call, level, on_call, maturity=maturity, dates=date[:, None]
        )
        found = dp.evaluate(option, dp.BlackScholes(vol), dp.Market(*market), engine)
        noise = 0 if engine is None else 4 * found.error + 1e-3 * expected
        assert found.ok.all() and (abs(found.value - expected) < 2e-4 + noise).all()

    def test_barrier_digitals(self, engine):
        *terms, spot, expected = DIGITALS.T
        option = AnyBarrierDigital(*terms, maturity=0.5, dates=None)
        found = dp.evaluate(option, dp.BlackScholes(0.2), dp.Market(spot, 0.1), engine)
        noise = 0 if engine is None else 4 * found.error
        assert found.ok.all() and (abs(found.value - expected) < 1e-4 + noise).all()

    def test_a_chooser(self, engine):
        option = CLASSES["Chooser"](50, maturity=0.5, dates=[0.25])
        found = dp.price(option, dp.BlackScholes(0.25), dp.Market(50, 0.08), engine)
        assert abs(found - 6.1071) < (3e-5 if engine is None else 0.01)

    def test_an_american_knock_out(self, engine):
        """QuantLib's tree has a node on the barrier."""
        exercise = ql.AmericanExercise(peers.TODAY, peers.TODAY + 365)
        peer = ql.BarrierOption(ql.Barrier.UpOut, 92, 0, peers.payoff(85, False), exercise)
        process = peers.lognormal(0.25, 80, 0.05, 0.03)
        peer.setPricingEngine(ql.BinomialCRRBarrierEngine(process, 3000, 6000))
        option = CLASSES["AmericanKnockOut"](85, 92, maturity=1.0, dates=None)
        found = dp.price(option, FLAT, MARKET, engine)
        assert abs(found / peer.NPV() - 1) < (3e-4 if engine is None else 5e-3)


@pytest.mark.slow
def test_the_autocallable_has_every_greek_by_grid_and_by_simulation():
    note = CLASSES["Note"](88.0, 0.04, maturity=1.0, dates=4)
    grid = dp.greeks(note, FLAT, MARKET)
    assert_agree(dp.greeks(note, FLAT, MARKET, dp.MonteCarlo(0, 2**18, sampler="sobol")), grid)

    def price(spot, vol, rate, elapsed):
        dates = np.array(trades.QUARTERS) - elapsed
        own = dp.Autocallable(88, 1 - elapsed, dates, 0.04, coupon_barrier=0.75, protection=0.65)
        return float(dp.price(own, dp.BlackScholes(vol), dp.Market(spot, rate, 0.03)))

    for name, expected in exotics.greeks(price).items():
        assert getattr(grid, name) == pytest.approx(expected, rel=2e-3), name


@pytest.mark.slow
def test_an_autocallables_grid_and_simulation_agree_under_heston():
    note, market = dp.Autocallable(100, 3.0, 12, 0.02), dp.Market(97, 0.03, 0.01)
    model = dp.Heston(0.09, 2.0, 0.09, 0.6, -0.7)
    simulated = dp.greeks(note, model, market, dp.MonteCarlo(0, 2**17))
    grid = dp.greeks(note, model, market, dp.PDE(160, 48, 32))
    assert_agree(simulated, grid, ("price", "delta", "vega"), 1e-4, 0.03)
    assert_agree(simulated, grid, ["gamma"], 0.01, 0.2)


@pytest.mark.slow
def test_derivatives_to_the_terms_in_reverse_mode():
    note = CLASSES["Note"](88.0, 0.04, maturity=1.0, dates=[0.3, 0.6, 0.9])
    oracles.check_gradient(dp.price, (note, FLAT, MARKET), 1e-4)
    exact = jax.jit(jax.grad(dp.price))(note, FLAT, MARKET)
    found = jax.jit(jax.grad(dp.price))(note, FLAT, MARKET, SOBOL)
    for name in ("initial", "coupon", "maturity"):
        assert_allclose(getattr(found, name), getattr(exact, name), rtol=0.01, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cliquet", "average strike"])
def test_greeks_with_a_continuous_state(name):
    """Neither has a gamma until it has begun."""
    fresh = dp.Cliquet(1.0, 4, **trades.LIMITS).rolled(0.1, spot=78.0)[0]
    option = fresh if name == "cliquet" else dp.Asian(None, 1.0, DATES[1:], **trades.PAST)
    simulated = dp.greeks(option, FLAT, MARKET, dp.MonteCarlo(0, 2**18, 1, "sobol"))
    assert_agree(simulated, dp.greeks(option, FLAT, MARKET), GREEKS[:6], 3e-3, 0.1)


class BestOfBermudan(dp.Scripted):
    def on_date(self, date, state):
        date.exercise(date.price.max() - 100)


class WorstOfKnockIn(dp.Scripted):
    def initial_state(self, spot):
        return False

    def on_date(self, date, touched):
        return touched | (date.price.min() <= 65)

    def at_maturity(self, date, touched):
        date.pay(touched * jnp.maximum(85 - date.price.min(), 0))


@pytest.mark.slow
def test_early_exercise_on_several_assets():
    """Andersen and Broadie (2004) bound the price between 13.892 and 13.934."""
    model, market = dp.MultiBlackScholes([0.2, 0.2], np.eye(2)), dp.Market([100, 100], 0.05, 0.1)
    engine = dp.MonteCarlo(0, 2**18, sampler="sobol")
    found = dp.evaluate(BestOfBermudan(maturity=3.0, dates=9), model, market, engine)
    assert 13.87 < found.value < 13.934 and found.error < 0.01


@pytest.mark.slow
def test_a_barrier_on_several_assets_and_its_derivatives_to_the_spots():
    def price(*moves):
        worst = (trades.paths(2) * (1 + np.array(moves) / trades.SPOTS)).min(axis=2)
        return trades.LAST * np.mean(
            (worst[:, :-1] <= 65).any(axis=1) * (85 - worst[:, -1]).clip(0)
        )

    found = dp.greeks(WorstOfKnockIn(maturity=1.0, dates=DATES), PAIR, PAIR_MARKET, SOBOL)
    cross = (price(2, 2) - price(2, -2) - price(-2, 2) + price(-2, -2)) / 16
    own = [(price(*x) + price(*-x) - 2 * price(0, 0)) / 4 for x in 2 * np.eye(2)]
    expected = {
        "price": price(0, 0),
        "delta": np.array([(price(*x) - price(*-x)) / 2 for x in np.eye(2)]),
        "gamma": np.array([[own[0], cross], [cross, own[1]]]),
    }
    assert_agree(found, expected, ("price", "delta"), 2e-3, 0.01)
    assert_agree(found, expected, ["gamma"], 0.04, 0.1)


class Outperformance(dp.Scripted):
    weight: float
    margin: float

    def at_maturity(self, date, state):
        date.pay(date.price[0] - self.weight * date.price[1] >= self.margin)


@pytest.mark.slow
def test_a_jump_that_no_shared_move_smooths_has_no_finite_delta():
    """Unless it is never crossed, as a guaranteed coupon's barrier of 0 is not."""
    options = Outperformance([1.0, 0.0], 0.0, maturity=1.0)
    delta = dp.greeks(options, PAIR, PAIR_MARKET, dp.MonteCarlo(0, 256), order=1).delta
    assert not np.isfinite(delta[0]).any() and np.allclose(delta[1], 0)


class StepDown(dp.Scripted):
    initial: "list[float]"
    levels: list[float]
    coupon: float

    def on_date(self, date, state):
        redeems = jnp.min(date.price / self.initial) >= self.levels[date.index]
        date.pay(redeems * (1 + self.coupon * (date.index + 1)))
        date.end(redeems)


def test_a_list_is_one_options_term_and_not_a_book():
    notes = StepDown([80, 90], [1.0, 0.9, 0.8], [0.1, 0.2], maturity=3.0, dates=3)
    left, paid = notes.rolled(1.0, [[79, 95]])
    assert paid.tolist() == [[0], [0]]
    assert_allclose(left.rolled(1.0, [[79, 82]])[1], [[1.2], [1.4]])
    alone = StepDown([80], [1.0, 0.9], 0.1, maturity=2.0, dates=2)
    assert_allclose(alone.rolled(2.0, [75, 75])[1], [0, 1.2])


@pytest.mark.slow
def test_second_derivatives_in_reverse_mode_are_those_in_forward_mode():
    """JAX drops a custom derivative in a loop that it has reversed."""

    def price(spot):
        option = dp.Barrier(78.0, 1.0, 65.0, dates=3)
        return dp.price(option, FLAT, dp.Market(spot), dp.MonteCarlo(0, 256))

    forward, reverse = (jax.jit(d(d(price)))(80.0) for d in (jax.jacfwd, jax.grad))
    assert_allclose(reverse, forward, rtol=1e-9)


def scripted(on_date, state=None, dates=4):
    members = {"initial_state": lambda self, spot: state, "on_date": lambda _, *x: on_date(*x)}
    return type("Own", (dp.Scripted,), members)(maturity=1.0, dates=dates)


@pytest.mark.parametrize(
    ("contract", "error", "message"),
    [
        (scripted(lambda date, state: None, 0.0), TypeError, "must return a state of the form"),
        (
            scripted(lambda date, _: date.pay(jnp.ones(2))),
            ValueError,
            "`date.pay` takes one number",
        ),
        (scripted(lambda date, _: date.choose(0)), ValueError, "number of alternatives"),
        (
            scripted(lambda date, _: date.pay(1) if date.price > 90 else None),
            TypeError,
            r"Own .* `jnp.where`",
        ),
        (
            scripted(lambda date, _: date.pay(jnp.floor(date.price))),
            ValueError,
            "Only simulation can price Own",
        ),
        (
            scripted(lambda date, total: total + date.price, 0.0, dates=None),
            ValueError,
            "No engine can price Own.* contracts of your own",
        ),
    ],
)
def test_a_fault_in_a_script_is_named(contract, error, message):
    with pytest.raises(error, match=message):
        dp.price(contract, FLAT, MARKET)


@pytest.mark.slow
def test_a_payment_at_every_instant_is_flagged():
    accrual = scripted(lambda date, _: date.pay(date.price > 90), dates=None)
    with pytest.raises(dp.PricingError, match="give it dates"):
        dp.price(accrual, FLAT, MARKET)
