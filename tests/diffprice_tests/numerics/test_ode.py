"""The solver of many small ODEs, on `y' = rate y**2`, whose solution from 1 is `1 / (1 - rate)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffprice.numerics.ode import solve_each


def solve(rate):
    return solve_each(
        lambda y, rate: rate[None] * y * y,
        jnp.ones((1, len(rate))),
        rate,
        jax.lax.stop_gradient(0.1 / (1 + jnp.abs(rate))),
        lambda y: jnp.full_like(y[0], 1e-12),
        lambda y: jnp.zeros_like(y[0], bool),
    )[0]


@pytest.mark.parametrize("count", [0, 1, 75])
def test_each_system_keeps_its_place_and_fails_alone(count):
    rate = np.random.default_rng(0).permutation(np.linspace(-30, 5, count))
    assert_allclose(jax.jit(solve)(rate), np.where(rate < 1, 1 / (1 - rate), np.nan), rtol=1e-10)


def test_second_derivatives():
    def slope(function):
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    rate = np.linspace(-5, 0.5, 40)
    assert_allclose(jax.jit(slope(slope(solve)))(rate), 2 / (1 - rate) ** 3, rtol=1e-8)
