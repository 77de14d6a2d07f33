"""Several assets with a smile each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import skewed

import diffprice as dp

MARKETS = [
    dp.Market(80.0, dp.Curve([0.5, 2.0], [0.03, 0.05]), 0.02),
    dp.Market(100.0, 0.01, dp.Curve([0.3, 0.7], [0.08, 0.0])),
    dp.Market(50.0, 0.04),
]
HESTON = dp.Heston(0.04, 2.0, 0.06, 0.6, -0.8)
MODELS = [skewed(MARKETS[0]), HESTON, dp.Heston(0.09, 1.0, 0.09, 0.4, 0.3)]
CORRELATION = np.array([[1.0, 0.9, 0.4], [0.9, 1.0, 0.6], [0.4, 0.6, 1.0]])
JOINED, MARKET = dp.MultiAsset(MODELS, CORRELATION), dp.Market.joined(MARKETS)


def test_a_joined_market_keeps_each_forward_and_the_first_discounting():
    times = np.array([0.2, 0.6, 3.0])
    expected = np.stack([market.forward(times) for market in MARKETS], axis=1)
    assert_allclose(MARKET.forward(times[:, None]), expected, 1e-14)
    assert_allclose(MARKET.discount(times), MARKETS[0].discount(times), 1e-15)
    assert_allclose(MARKET.shifted(rate=0.01).forward(3.0), expected[2] * np.exp(0.03), 1e-14)


@pytest.mark.slow
def test_each_asset_keeps_its_smile_and_returns_have_the_correlation():
    spots = np.asarray(dp.simulate(JOINED, MARKET, [1e-3, 0.5], 0, paths=2**17, steps=40).spots)
    assert_allclose(np.corrcoef(np.log(spots[:, 0]).T), CORRELATION, atol=0.01)
    for model, market, own in zip(MODELS, MARKETS, spots[:, 1].T, strict=True):
        strikes = market.spot * np.array([0.8, 1.0, 1.2])
        paid = market.discount(0.5) * np.maximum(strikes[:, None] - own, 0)
        exact = dp.price(dp.European(strikes, 0.5, False), model, market)
        assert np.all(abs(paid.mean(axis=1) - exact) < 4 * paid.std(axis=1) / 2**8.5)


@pytest.mark.slow
def test_the_worst_of_two_assets_that_move_as_one_is_either():
    twins, market = dp.MultiAsset([HESTON] * 2, np.ones((2, 2))), dp.Market.joined([MARKETS[1]] * 2)
    engine = dp.MonteCarlo(0, 2**16, 24, "sobol")
    found = dp.evaluate(dp.Rainbow(85.0, 1.0, False, best=False), twins, market, engine)
    exact = dp.price(dp.European(85.0, 1.0, False), HESTON, MARKETS[1])
    assert abs(found.value - exact) < 4 * found.error < 0.05 * exact


def test_what_cannot_be_joined_is_refused():
    with pytest.raises(ValueError, match="must be one of BlackScholes"):
        dp.MultiAsset([dp.Merton(0.2, 0.5, -0.1, 0.1), HESTON], np.eye(2))
    with pytest.raises(ValueError, match="a 2 x 2 correlation matrix"):
        dp.MultiAsset([HESTON, HESTON], CORRELATION)
    with pytest.raises(ValueError, match="no arrays or cash"):
        dp.Market.joined([dp.Market([1.0, 2.0])])
