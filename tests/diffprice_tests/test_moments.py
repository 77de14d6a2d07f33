import math

import densities
import jax
import numpy as np
import oracles
import pytest
from diffprice_tests.zoo import MODELS, PROJECTED, named
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import diffprice as dp

POLYNOMIAL = [m for m in MODELS if isinstance(m, dp.PolynomialModel) and named(m) != "LogStable"]
HESTON, GARCH = dp.Heston(0.04, 2.0, 0.06, 0.5, -0.7), PROJECTED[2]


def price_powers(model, order):
    return np.outer(np.arange(order + 1), np.eye(1 + len(model.factors()), dtype=int)[0])


@pytest.mark.slow
@pytest.mark.parametrize("model", POLYNOMIAL, ids=named)
def test_moments_are_the_derivatives_of_an_independent_characteristic_function(model):
    z = 0.9 * np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    samples = np.exp(densities.log_moment(model, z, 1.5, 0.0))
    expected = [math.factorial(n) * np.mean(samples / z**n).real for n in range(7)]
    assert_allclose(dp.moments(model, price_powers(model, 6), 1.5), expected, rtol=1e-7)


def test_high_moments_of_a_levy_model():
    model, counts = dp.Merton(0.2, 0.5, -0.1, 0.15), np.arange(60)
    drift = -0.02 - 0.5 * np.expm1(-0.1 + 0.15**2 / 2)
    normals = [stats.norm(drift - 0.1 * n, np.sqrt(0.04 + 0.15**2 * n)).moment(30) for n in counts]
    assert dp.moments(model, [30], 1.0) == pytest.approx(
        stats.poisson(0.5).pmf(counts) @ normals, 1e-9
    )


def test_conditional_moments_broadcast_over_times_and_starts():
    kappa, theta, sigma = 2.0, 0.05, 0.3
    times, starts = np.array([[0.1], [1.0], [1e5]]), np.array([0.01, 0.2])
    found = dp.moments(dp.CIR(kappa, theta, sigma), [[1], [2], [4]], times, starts[:, None])
    scale = sigma**2 * -np.expm1(-kappa * times) / (4 * kappa)
    centre = np.maximum(starts * np.exp(-kappa * times) / scale, 1e-300)
    law = stats.ncx2(4 * kappa * theta / sigma**2, centre, scale=scale)
    assert_allclose(found, np.stack([law.moment(n) for n in (1, 2, 4)], axis=-1), rtol=1e-9)


def test_moments_on_three_dates_follow_isserlis():
    times, process = np.array([0.3, 0.7, 2.0]), dp.OrnsteinUhlenbeck(1.5, 0.0, 0.4)
    apart, together = abs(times - times[:, None]), times + times[:, None]
    c = 0.4**2 / 3 * (np.exp(-1.5 * apart) - np.exp(-1.5 * together))
    found = dp.path_moments(process, [[[1], [0], [1]], [[1], [2], [1]]], times, 0.0)
    assert_allclose(found, [c[0, 2], c[0, 2] * c[1, 1] + 2 * c[0, 1] * c[1, 2]], rtol=1e-12)


def test_the_leverage_effect_as_a_mixed_moment_on_two_dates():
    """The covariance of an early return with a later variance, from its integral over time."""
    _, kappa, theta, sigma, rho = (float(x) for x in jax.tree.leaves(HESTON))

    def mean(t):
        return theta + (0.04 - theta) * np.exp(-kappa * t)

    def source(t):
        variance = quad(lambda s: sigma**2 * mean(s) * np.exp(-2 * kappa * (t - s)), 0, t)[0]
        return (rho * sigma * mean(t) - variance / 2) * np.exp(-kappa * (1.0 - t))

    both, first, second = dp.path_moments(
        HESTON, [[[1, 0], [0, 1]], [[1, 0], [0, 0]], [[0, 0], [0, 1]]], [0.4, 1.0]
    )
    assert both - first * second == pytest.approx(quad(source, 0, 0.4)[0], rel=1e-9)


def test_the_jacobi_process_settles_to_a_beta_law_and_jumps_pull_it_to_a_half():
    settled = dp.moments(dp.JacobiProcess(2.0, 0.3, 0.8, 0.0), [[1], [3]], 50.0, 0.9)
    law = stats.beta(2 * 2 * 0.3 / 0.64, 2 * 2 * 0.7 / 0.64)
    assert_allclose(settled, [law.moment(1), law.moment(3)], rtol=1e-11)
    # With jumps alone, it is at its start after an even number of them.
    even = (1 + np.exp(-2 * 1.5 * 0.4)) / 2
    found = dp.moments(dp.JacobiProcess(0.0, 0.3, 0.0, 1.5), [[1], [3]], 0.4, 0.9)
    assert_allclose(found, [even * 0.9**n + (1 - even) * 0.1**n for n in (1, 3)], rtol=1e-12)


def test_a_process_of_ones_own_with_jumps_in_proportion_to_the_state():
    class Wealth(dp.PolynomialProcess):
        vol: float = dp.parameter(dp.Domain(0.0))

        def characteristics(self, s):
            crash = dp.Jumps(0.5, [s], lambda n: (-0.2) ** n)
            return dp.Characteristics([0.1 * s], [[(self.vol * s) ** 2]], [crash])

    growth = 3 * 0.1 + 3 * 0.3**2 + 0.5 * (0.8**3 - 1)
    assert dp.moments(Wealth(0.3), [3], 2.0, 5.0) == pytest.approx(125 * np.exp(2 * growth), 1e-12)


def test_gradients_match_differences():
    def moment(inputs):
        return dp.moments(inputs[0], [9, 1], *inputs[1:])

    point = (
        dp.Bates(0.04, 2.0, 0.06, 0.5, -0.7, 0.4, -0.1, 0.15),
        np.array(0.8),
        np.array([0.1, 0.05]),
    )
    random = np.random.default_rng(2)
    direction = jax.tree.map(lambda x: x * random.normal(size=x.shape), point)
    slope = sum(map(np.vdot, *map(jax.tree.leaves, (jax.grad(moment)(point), direction))))
    assert slope == pytest.approx(oracles.difference(moment, point, direction), rel=1e-8)


def test_garch_has_moments_of_its_price_only_without_correlation():
    correlated = dp.GarchDiffusion(0.04, 2.0, 0.05, -0.004, 0.8, -0.5)
    assert dp.moments(correlated, [0, 3], 1.0) == dp.moments(GARCH, [0, 3], 1.0)
    with pytest.raises(dp.PricingError, match="not polynomial at these parameters"):
        dp.moments(correlated, [2, 0], 1.0)
    for mode in (jax.grad, jax.jacfwd):
        slopes = mode(lambda model: dp.moments(model, [2, 0], 1.0))(GARCH)
        assert np.isinf(slopes.rho) and np.isfinite([slopes.nu, slopes.gamma]).all()


def test_a_law_without_moments_says_so():
    with pytest.raises(dp.PricingError, match="infinite"):
        dp.moments(dp.LogStable(0.2, 1.7), [2], 1.0)


@pytest.mark.parametrize(
    ("drift", "message"), [(lambda y: y * y, "raising the degree"), (lambda y: y**0.5, "a root")]
)
def test_a_process_that_is_not_polynomial_is_refused(drift, message):
    class Other(dp.PolynomialProcess):
        def characteristics(self, y):
            return dp.Characteristics([drift(y)], [[1.0]])

    with pytest.raises(ValueError, match=message):
        dp.moments(Other(), [2], 1.0, 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.moments(HESTON, [2], 1.0), "Heston has 2 coordinates, but powers has 1"),
        (lambda: dp.moments(HESTON, [1.5, 0], 1.0), "whole numbers"),
        (lambda: dp.moments(HESTON, [1, 0], -1.0), r"time must be .* got -1"),
        (lambda: dp.moments(HESTON, [1, 0], 1.0, [0.04]), "must have length 2"),
        (lambda: dp.moments(dp.CIR(1, 1, 1), [1], 1.0), "pass `start`"),
        (lambda: dp.path_moments(HESTON, [[1, 0], [1, 0]], [2.0, 1.0]), "step between times"),
        (lambda: dp.path_moments(HESTON, [[1, 0], [1, 0]], [1.0]), "rows for 2 dates"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
