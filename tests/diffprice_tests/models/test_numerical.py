"""Models that are solved on a grid: their quicker forms for volatilities, and a user's own."""

import dataclasses

import densities
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from diffprice_tests.zoo import MODELS, named
from numpy.testing import assert_allclose

import diffprice as dp

TWO_FACTORS = next(model for model in MODELS if named(model) == "TwoFactorBates")
STIFF = dataclasses.replace(TWO_FACTORS, kappa=[0.1, 90.0], sigma=[0.3, 4.0], feedback=[3.0, 0.5])
POWERS = np.array([0.5 + 0.3j, -1 + 5j, 2 + 30j])


@jax.jit
def quickly(model, maturity):
    return model.for_vols().characteristic_exponent(-1j * jnp.asarray(POWERS), maturity)


@pytest.mark.parametrize("model", [TWO_FACTORS, STIFF], ids=["mild", "stiff"])
def test_two_factors_on_the_coarse_mesh_match_scipy(model):
    assert_allclose(quickly(model, 1.5), densities.log_moment(model, POWERS, 1.5), rtol=2e-6)


def test_their_adjoint_matches_differences():
    random, point = np.random.default_rng(0), (STIFF, np.array(1.5))
    direction = jax.tree.map(lambda x: x * random.normal(size=x.shape), point)
    expected = oracles.difference(lambda x: quickly(*x), point, direction)
    assert_allclose(jax.jvp(quickly, point, direction)[1], expected, rtol=1e-7)


def test_with_no_feedback_the_closed_form_has_the_value_and_the_solver_its_derivative():
    @jax.jit
    def exponent(feedback):
        model = dataclasses.replace(TWO_FACTORS, feedback=feedback)
        return model.characteristic_exponent(-1j * jnp.asarray(POWERS), jnp.array(1.5))

    def by_scipy(feedback):
        model = jax.tree.map(np.asarray, TWO_FACTORS)
        object.__setattr__(model, "feedback", feedback)
        return densities.log_moment(model, POWERS, 1.5)

    none, direction = np.zeros(2), np.array([1.0, 2.0])
    assert_allclose(exponent(none), by_scipy(none), rtol=1e-12)
    expected = oracles.difference(by_scipy, none, direction, 1e-3)
    assert_allclose(jax.jvp(exponent, (none,), (direction,))[1], expected, rtol=1e-4)


def test_with_no_feedback_moments_explode_where_scipy_says():
    model, powers = dataclasses.replace(TWO_FACTORS, feedback=[0, 0]), np.arange(-12.0, 30, 7)
    finite = [np.isfinite(densities.log_moment(model, [power], 2.0)[0]) for power in powers]
    assert model.has_moment(jnp.asarray(powers), jnp.array(2.0)).tolist() == finite
    assert any(finite) and not all(finite)


@pytest.mark.slow
def test_jacobis_volatilities_are_right_within_their_estimate():
    """Both sets are near fits to an index, where the variance has a heavy tail."""
    engine, market = dp.Fourier(), dp.Market(1.0)
    maturity = np.repeat([0.02, 0.3, 3.0], 5)
    strike = np.exp(0.15 * maturity**0.5 * np.tile(np.linspace(-3, 1, 5), 3))
    option = dp.European(strike, maturity, strike > 1)
    vols = jax.jit(lambda model: engine.implied_vols(option, model, market, engine.prepare(option)))
    for heston in [(0.006, 9.3, 0.039, 3.5, -0.57), (0.011, 1.9, 0.044, 0.49, -0.76)]:
        found = vols(dp.Jacobi(*heston, 0.0, 1e12))
        error = abs(
            found.value
            - dp.implied_vol(dp.price(option, dp.Heston(*heston), market), option, market)
        )
        assert found.ok.all() and (error < found.error).all() and error.max() < 3e-5


class Seasonal(dp.NumericalModel):
    """Black-Scholes with a variance that swings, by the midpoint rule."""

    vol: float = dp.parameter(dp.Domain(0.0), role="spot_vol")

    def solved(self, u, maturity, steps):
        mean = sum(1 + jnp.sin(6 * (k + 0.5) / steps * maturity) / 2 for k in range(steps)) / steps
        return -0.5 * self.vol**2 * mean * maturity * u * (u + 1j)

    def characteristic_exponent(self, u, maturity):
        return self.solved(u, maturity, 2)

    def reference_exponent(self, u, maturity):
        return self.solved(u, maturity, 16)


def test_a_users_own_solver_reports_its_error():
    maturity, market = np.array([0.01, 0.05, 0.7]), dp.Market(100.0)
    option, vol = (
        dp.European(100.0, maturity),
        0.2 * np.sqrt(1 + (1 - np.cos(6 * maturity)) / (12 * maturity)),
    )
    found = dp.evaluate(option, Seasonal(0.2), market)
    error = abs(found.value - dp.price(option, dp.BlackScholes(vol), market))
    assert (error < found.error).all() and (found.error < 3 * error).all()
    assert found.ok.tolist() == [True, True, False]
