"""A default engine that cannot vouch for a price is refined."""

import jax
import peers
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import diffprice as dp
from diffprice.engines import selection

pytestmark = pytest.mark.slow

MODEL, MARKET = dp.BlackScholes(0.2), dp.Market(100.0, 0.03)


def test_a_barrier_under_heston():
    """QuantLib's FdHestonBarrierEngine gives 6.3215, 6.3447 and 6.3494 on ever finer grids."""
    option = dp.Barrier(100.0, 1.0, upper=120.0)
    problem = option, dp.Heston(0.04, 0.5, 0.04, 1.0, -0.9), MARKET
    assert dp.price(*problem) == pytest.approx(6.353, abs=2e-3)
    with pytest.raises(dp.PricingError, match="finer grid"):
        dp.price(*problem, dp.PDE())


def test_a_price_does_not_come_and_go_with_the_spot():
    option, model = dp.Barrier(100.0, 1.0, upper=135.0), dp.Heston(0.04, 2.5, 0.04, 0.66, -0.8)
    exercise = ql.EuropeanExercise(peers.TODAY + 365)
    barrier = ql.BarrierOption(ql.Barrier.UpOut, 135.0, 0.0, peers.payoff(100.0, True), exercise)
    for spot in (100.0, 99.5):
        peer = peers.bates((0.04, 2.5, 0.04, 0.66, -0.8, 1e-12, 0.0, 0.1), spot, 0.05, 0.0)
        barrier.setPricingEngine(ql.FdHestonBarrierEngine(peer, 100, 400, 80))
        found = dp.price(option, model, dp.Market(spot, 0.05))
        assert found == pytest.approx(barrier.NPV(), abs=0.01)


def test_a_long_american_that_is_exercised_today():
    row = 1287.0976, 32.7123, False, 0.6014, 87.2856, 0.12186, 0.17413
    problem = dp.American(*row[:3]), dp.BlackScholes(row[3]), dp.Market(*row[4:])
    assert dp.price(*problem) == pytest.approx(peers.american(*row), abs=1e-6)


@pytest.fixture
def coarse(monkeypatch):
    """The only default is a small grid, which prices a short option well and a long one badly."""
    engine = dp.PDE(40, 16, tolerance=1e-4)
    monkeypatch.setattr(selection, "DEFAULT_ENGINES", (engine,))
    return engine


BOOK = dp.European(100.0, [[0.01, 1.0]])


def test_only_what_fails_in_a_book_is_priced_again(coarse):
    first, found = dp.evaluate(BOOK, MODEL, MARKET, coarse), dp.evaluate(BOOK, MODEL, MARKET)
    assert first.ok.tolist() == [[True, False]]
    assert found.ok.all()
    assert found.value[0, 0] == first.value[0, 0]
    assert abs(found.value - dp.price(BOOK, MODEL, MARKET, dp.ClosedForm()))[0, 1] < 1e-3


def test_under_jit_the_price_is_flagged(coarse):
    found = jax.jit(dp.evaluate)(BOOK, MODEL, MARKET)
    assert found.status.tolist() == [[dp.Status.OK, dp.Status.TOLERANCE_NOT_MET]]


def test_greeks_and_grad_are_refined(coarse):
    found, exact = dp.greeks(BOOK, MODEL, MARKET), dp.greeks(BOOK, MODEL, MARKET, dp.ClosedForm())
    for name in ("price", "delta", "gamma", "theta", "rho", "vega"):
        assert_allclose(getattr(found, name)[0, 1], getattr(exact, name)[0, 1], rtol=2e-4)
    slope = jax.jacfwd(lambda model: dp.price(BOOK, model, MARKET))(MODEL)
    assert_allclose(slope.vol, exact.vega, rtol=2e-4)


def test_implied_vols_are_refined(coarse):
    """With no dividends, an American call is a European one."""
    prices = dp.price(BOOK, MODEL, MARKET, dp.ClosedForm())
    vols = dp.implied_vol(prices, dp.American(100.0, BOOK.maturity), MARKET)
    assert vols[0, 1] == pytest.approx(0.2, rel=2e-4)
