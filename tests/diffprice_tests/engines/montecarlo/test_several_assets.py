import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffprice as dp

CORRELATION = np.array([[1, 0.3, 0.4], [0.3, 1, 0.5], [0.4, 0.5, 1]])
MODEL, MARKET = dp.MultiBlackScholes([0.2, 0.25, 0.3], CORRELATION), dp.Market([100.0] * 3, 0.03)
DIGITAL = dp.MultiDigital([95.0, 100.0, 105.0], 0.8)
WINDOW = np.arange(231, 251) / 250


def all_above(path):
    return jnp.all(path[-1] >= DIGITAL.strike)


def test_the_triple_digital_in_closed_form():
    deviation = MODEL.vol * 0.8**0.5
    levels = (np.log(100 / DIGITAL.strike) + 0.024) / deviation - deviation / 2
    law = stats.multivariate_normal(cov=CORRELATION, abseps=1e-9, releps=0, seed=0)
    assert_allclose(dp.price(DIGITAL, MODEL, MARKET), np.exp(-0.024) * law.cdf(levels), atol=1e-7)
    # At the medians, Sheppard's formula is exact.
    median = dp.MultiDigital(100 * np.exp(0.03 - MODEL.vol**2 / 2), 1.0)
    expected = 1 / 8 + np.arcsin([0.3, 0.4, 0.5]).sum() / (4 * np.pi)
    assert_allclose(dp.price(median, MODEL, MARKET), np.exp(-0.03) * expected, atol=1e-12)
    # The thesis's proxy, at the volatilities that its text gives.
    assert abs(dp.price(dp.MultiDigital([97.413] * 3, 0.60596), MODEL, MARKET) - 0.2709) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract", [DIGITAL, dp.PathPayoff(all_above, 0.8, 2)], ids=["own", "user's"]
)
def test_cross_gammas_and_correlation_risk(contract):
    found, exact = (
        dp.greeks(contract, MODEL, MARKET, dp.MonteCarlo(0, 2**14)),
        dp.greeks(DIGITAL, MODEL, MARKET),
    )
    assert found.delta.shape == found.vega.shape == (3,) and found.gamma.shape == (3, 3)
    for name in ("price", "delta", "gamma", "theta", "vega", "vanna", "volga"):
        assert (
            abs(getattr(found, name) - getattr(exact, name)) < 4 * getattr(found.error, name)
        ).all(), name
    gap = abs(found.model.correlation - exact.model.correlation)
    assert (gap < 4 * found.error.model.correlation).all()

    moved = dp.MultiBlackScholes(
        MODEL.vol, CORRELATION + 1e-6 * np.array([[0, 1, 0], [1, 0, 0], [0] * 3])
    )
    slope = (dp.price(DIGITAL, moved, MARKET) - exact.price) / 1e-6
    assert_allclose(2 * exact.model.correlation[0, 1], slope, rtol=1e-5)


@pytest.mark.slow
def test_the_triple_asian_digital_and_the_note():
    engine = dp.MonteCarlo(0, 2**16)
    first = dp.evaluate(
        dp.AsianDigital([100.0] * 3, 1.0, WINDOW, highest=10), MODEL, MARKET, engine
    )

    def paid(path):
        return jnp.all(jnp.sort(path, axis=0)[10:].mean(axis=0) >= 100)

    second = dp.evaluate(dp.PathPayoff(paid, 2.0, 1 + WINDOW), MODEL, MARKET, engine)
    note = dp.evaluate(dp.TripleObligation([100.0] * 3), MODEL, MARKET, engine)
    assert abs(first.value - 0.24913) < 4 * first.error + 2e-4 < 0.003
    assert (
        abs(note.value - np.exp(-0.06) - 0.06 * (first.value + second.value)) < 0.3 * second.error
    )


def test_the_asian_basket_of_table_16_4():
    """Fusai and Roncoroni (2008), recomputed to 0.0004."""
    model, market = (
        dp.MultiBlackScholes([0.3, 0.4], [[1, 0.4], [0.4, 1]]),
        dp.Market([100.0] * 2, 0.02),
    )
    engine = dp.MonteCarlo(0, 2**16, sampler="sobol", construction="pca")
    found = dp.evaluate(dp.Asian([100.0, 1e-6], 1.0, 5), model, market, engine)
    mean = 100 * np.exp(0.02 * (np.arange(1, 6) / 5 - 1)).mean()
    assert (abs(found.value - np.array([8.2831, mean])) < 4 * found.error + 0.001).all()
    assert found.error[0] < 0.005


def test_simulated_returns_have_the_covariance():
    market = dp.Market([100.0, 50.0, 20.0], 0.03, [0.0, 0.02, 0.04])
    spots, variances = dp.simulate(MODEL, market, [0.5, 1.0], jax.random.key(1), paths=100_000)
    assert spots.shape == (100_000, 2, 3)
    assert_allclose(variances[0, 0], MODEL.vol**2)
    assert_allclose(spots[:, 1].mean(axis=0), market.forward(1.0), rtol=3e-3)
    assert_allclose(
        np.cov(np.log(spots[:, 1]).T), CORRELATION * np.outer(MODEL.vol, MODEL.vol), atol=1e-3
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dp.MultiBlackScholes([0.2, 0.3], 0.5), "must be a matrix"),
        (lambda: dp.MultiBlackScholes([0.2, 0.3], CORRELATION), "a 2 x 2 correlation matrix"),
        (lambda: dp.MultiBlackScholes([0.2, 0.3], [[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: dp.MultiBlackScholes([0.2] * 3, 1.9 * np.eye(3) - 0.9), "positive semidefinite"),
        (lambda: dp.price(DIGITAL, MODEL, dp.Market(100.0)), "one number for each"),
        (lambda: dp.price(dp.MultiDigital([1.0, 1.0], 1), MODEL, MARKET), "2 strikes for 3 assets"),
        (lambda: dp.price(dp.European(100, 1), MODEL, MARKET), "No engine can price"),
        (lambda: dp.TripleObligation([1.0] * 3, 1.05), "still to come"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
