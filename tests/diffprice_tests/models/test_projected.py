"""Characteristic functions by projection, against closed forms in limits and against moments."""

import dataclasses

import jax
import numpy as np
import oracles
import pytest
from diffprice_tests.zoo import PROJECTED, named
from numpy.testing import assert_allclose

import diffprice as dp
from experiments.projection_sweep import sweep

MARKET = dp.Market(80.0, 0.05, 0.03)
OPTION = dp.European([70.0, 82.0, 110.0], 0.5, [False, True, True])


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["Heston", "SteinStein"])
def test_limits_are_right_within_the_estimate(limit):
    error, estimate, ok = sweep(limit, 12)
    assert ok.mean() > 0.8 and np.median(error) < 1e-7
    assert (error < 5 * estimate + 1e-10).all()


@pytest.mark.parametrize("model", PROJECTED, ids=named)
def test_the_characteristic_function_sums_the_exact_moments(model):
    u, n = np.array([0.3, 1.0, 2.0]) - 0.5j, np.arange(17)
    moments = np.asarray(dp.moments(model, np.outer(n, [1, 0]), 0.25))
    expected = (1j * u[:, None]) ** n @ (moments / np.cumprod(np.maximum(n, 1.0)))
    found = jax.jit(lambda model: model.characteristic_exponent(jax.numpy.asarray(u), 0.25))(model)
    assert_allclose(np.exp(found), expected, atol=1e-9)


def test_garch_with_correlation_matches_simulation():
    """Given the variance's path, the price is Black's."""
    model, random, steps = (
        dataclasses.replace(PROJECTED[2], rho=-0.7),
        np.random.default_rng(6),
        200,
    )
    v, dt, shift, variance = np.full(40_000, 0.04), 0.5 / steps, 0.0, 0.0
    for _ in range(steps):
        dz = random.normal(0, dt**0.5, len(v) // 2)
        dz = np.append(dz, -dz)
        shift, variance = shift - 0.7 * v**0.5 * dz - 0.245 * v * dt, variance + 0.51 * v * dt
        v = v + 2.0 * (0.05 - v) * dt + (0.8 * v - 0.004) * dz
    spots, vols = 80 * np.exp(shift) / np.exp(shift).mean(), np.sqrt(variance / 0.5)
    each = jax.vmap(lambda s, vol: dp.price(OPTION, dp.BlackScholes(vol), dp.Market(s, 0.05, 0.03)))
    prices = each(spots, vols)
    gap = dp.price(OPTION, model, MARKET) - prices.mean(axis=0)
    assert (abs(gap) < 3 * prices.std(axis=0) / len(v) ** 0.5).all()


@pytest.mark.slow
def test_a_projection_that_is_too_coarse_is_flagged_or_right():
    heston = (0.002, 0.1, 0.01, 3.0, -0.999)
    result = dp.evaluate(OPTION, dp.Jacobi(*heston, 0.0, 1e12), MARKET)
    error = abs(result.value - dp.price(OPTION, dp.Heston(*heston), MARKET))
    assert (error < result.error).all() and (error[result.ok] < 1e-5 * 80).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"sigma": 0.0}, {"kappa": 0.0}, {"rho": -1.0}, {"v0": 0.005}, {"v0": 0.3}]
)
def test_the_edges_of_jacobis_domain(changes):
    model = dataclasses.replace(PROJECTED[0], **changes)
    expanded = dp.evaluate(OPTION, model, MARKET, dp.Expansion())
    assert (abs(dp.price(OPTION, model, MARKET) - expanded.value) < expanded.error + 1e-6).all()


@pytest.mark.slow
def test_reverse_mode_matches_differences():
    def total(inputs):
        return dp.evaluate(*inputs).value.sum()

    point = OPTION, PROJECTED[0], MARKET
    slopes = jax.grad(total)(point)
    # The differences divide the projection's own error by their step.
    noise = float(dp.evaluate(*point).error.sum()) / 0.01
    zero = jax.tree.map(np.zeros_like, point)
    for name in PROJECTED[0].parameters():
        moved = jax.tree.map_with_path(lambda p, x, n=name: x * (p[0].name == n), PROJECTED[0])
        expected = oracles.difference(total, point, (zero[0], moved, zero[2]), 0.01)
        found = getattr(slopes[1], name) * getattr(PROJECTED[0], name)
        assert_allclose(found, expected, atol=noise, err_msg=name)


def test_cumulants_come_from_the_moments():
    found = dp.cumulants(dp.Jacobi(0.04, 2.0, 0.06, 0.5, -0.7, 0.0, 1e14), [0.5], order=3)
    assert_allclose(found, dp.cumulants(dp.Heston(0.04, 2.0, 0.06, 0.5, -0.7), [0.5], 3), 1e-9)
