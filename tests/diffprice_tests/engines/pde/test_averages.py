"""Asian options, by every method that has them."""

import exotics
import jax
import numpy as np
import oracles
import pytest
from exotics import DIVIDEND, RATE, SPOT, VOL
from numpy.testing import assert_allclose
from scipy.integrate import quad

import diffprice as dp

MARKET = dp.Market(SPOT, RATE, DIVIDEND)
DATES = [0.3, 0.5, 0.9]


@pytest.mark.slow
def test_every_greek_of_a_geometric_average_on_the_grid():
    greeks = dp.greeks(
        dp.Asian(78.0, 1.0, DATES, True, True), dp.BlackScholes(VOL), MARKET, dp.PDE()
    )
    for name, expected in exotics.greeks(exotics.geometric_asian(78, DATES)).items():
        assert getattr(greeks, name) == pytest.approx(expected, rel=3e-4), name


@pytest.mark.slow
def test_under_heston_against_simulation():
    option = dp.Asian([75.0, 85.0, 80.0], 1.0, 12, [0, 1, 1], [0, 0, 1])
    problem = option, dp.Heston(0.04, 2.0, 0.05, 0.6, -0.7), MARKET
    simulated = dp.evaluate(*problem, dp.MonteCarlo(0, 60_000, 48))
    assert (abs(dp.price(*problem) - simulated.value) < 4 * simulated.error).all()


@pytest.mark.parametrize(
    ("vol", "maturity", "strike"),
    [
        (0.0, 1, 75),
        (1e-3, 1, 80.8),
        (0.01, 0.1, 80),
        (0.3, 1, 20),
        (0.3, 1, 200),
        (1, 5, 80),
        (0.3, 0, 75),
    ],
)
def test_a_continuous_average_lies_between_its_bounds(vol, maturity, strike):
    problem = dp.Asian(strike, maturity), dp.BlackScholes(vol), MARKET
    low, high = (dp.evaluate(*problem, dp.AsianApproximation(x)).value for x in ("lower", "upper"))
    assert low - 1e-8 <= dp.price(*problem) <= high + 1e-8
    assert high - low < 0.2 * vol**3 * maturity * SPOT + 1e-7


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("lower", [4.72430, 13.20052]),
        ("upper", [4.72445, 13.23400]),
        ("lognormal", [4.72553, 13.39332]),
        ("reciprocal_gamma", [4.72344, 13.04198]),
    ],
)
def test_approximations_match_the_book_and_own_up_to_their_errors(method, expected):
    """Fusai and Roncoroni (2008), tables 15.4 and 15.5."""
    for vol, value, exact in zip([0.05, 0.5], expected, [4.724298, 13.20608], strict=True):
        problem = dp.Asian(100.0, 1.0), dp.BlackScholes(vol), dp.Market(100.0, 0.1)
        result = dp.evaluate(*problem, dp.AsianApproximation(method))
        assert result.value == pytest.approx(value, abs=1e-5)
        assert abs(result.value - exact) <= result.error


def test_edgeworths_series_and_the_gradient_of_a_bound():
    problem = dp.Asian(2.0, 1.0), dp.BlackScholes(0.5), dp.Market(2.1, 0.05)
    series = dp.evaluate(*problem, dp.AsianApproximation("edgeworth"))
    assert series.value == pytest.approx(0.301, abs=5e-4)  # Table 15.3.
    oracles.check_gradient(lambda *x: dp.price(*x, dp.AsianApproximation()), problem, rtol=1e-6)


def test_the_square_root_model_at_a_low_volatility_is_nearly_normal():
    """An average's variance is an integral; at the mean, skew has no effect of first order."""
    vol, carry = 0.002, RATE - DIVIDEND
    mean = SPOT * np.expm1(carry) / carry
    variance = quad(
        lambda t: vol**2 * SPOT * np.exp(carry * t) * (np.expm1(carry * (1 - t)) / carry) ** 2, 0, 1
    )[0]
    found = dp.price(dp.Asian([mean, 60, 100], 1.0, None, [1, 1, 0]), dp.CEV(vol, 0.5), MARKET)
    expected = [np.sqrt(variance / (2 * np.pi)), mean - 60, 100 - mean]
    assert_allclose(found, np.exp(-RATE) * np.array(expected), rtol=1e-6)


def test_the_square_root_models_greeks_and_its_one_exponent():
    def price(spot, vol, rate, elapsed):
        model = dp.CEV(vol, 0.5)
        return float(dp.price(dp.Asian(81.0, 1 - elapsed), model, dp.Market(spot, rate, DIVIDEND)))

    greeks, expected = (
        dp.greeks(dp.Asian(81.0, 1.0), dp.CEV(VOL, 0.5), MARKET),
        exotics.greeks(price),
    )
    for name, value in expected.items():
        assert getattr(greeks, name) == pytest.approx(value, rel=2e-3), name
    assert not np.isfinite(greeks.model.beta)
    with pytest.raises(ValueError, match="Only simulation can price Asian under CEV"):
        dp.price(dp.Asian(81.0, 1.0), dp.CEV(VOL, 0.7), MARKET)


def test_laplace_inversion_gives_the_black_formula():
    problem = dp.European([[60, 80, 110]], [[1e-3], [1], [20]]), dp.BlackScholes(VOL), MARKET
    result = dp.evaluate(*problem, dp.Laplace())
    assert (abs(result.value - dp.price(*problem)) <= np.minimum(result.error, 1e-9)).all()
    assert not jax.numpy.all(dp.evaluate(*problem, dp.Laplace(4, tolerance=1e-12)).ok)
