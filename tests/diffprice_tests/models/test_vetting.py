"""A user's model that would give a wrong price is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffprice as dp

OPTION, MARKET = dp.European(100.0, 1.0), dp.Market(100.0, 0.03)


def with_exponent(exponent):
    class Own(dp.CharacteristicModel):
        vol: float = dp.parameter(dp.Domain(0.0))

        def characteristic_exponent(self, u, maturity):
            return exponent(u, self.vol**2 * maturity)

    return Own


@pytest.mark.parametrize(
    ("exponent", "message"),
    [
        (lambda u, v: jnp.exp(-0.5 * v * u * (u + 1j)), "0 at u = 0"),
        (lambda u, v: -0.5 * v * u * (u - 1j), "0 at u = -1j"),
        (lambda u, v: -0.5 * v * u * u, "0 at u = -1j"),
        (lambda u, v: 0.5 * v * u * (u + 1j), "signs"),
        (lambda u, v: (-0.5 * v * u * (u + 1j)).real, "complex array"),
        (lambda u, v: (-0.5 * v * u * (u + 1j)).sum(), "complex array"),
        (lambda u, v: None, "complex array"),
    ],
)
@pytest.mark.parametrize("vol", [0.2, [0.2, 0.3]])
def test_a_wrong_exponent_is_named(exponent, message, vol):
    with pytest.raises(ValueError, match=message):
        with_exponent(exponent)(vol)


def test_under_a_transformation_it_gives_nan():
    driftless = with_exponent(lambda u, v: -0.5 * v * u * u)
    assert np.isnan(jax.jit(lambda vol: dp.price(OPTION, driftless(vol), MARKET))(0.2))


def test_a_levy_exponent_must_vanish_at_0():
    class Forgetful(dp.LevyModel):
        rate: float = dp.parameter(dp.Domain(0.0))

        def levy_exponent(self, z):
            return self.rate * jnp.exp(-0.1 * z)

    with pytest.raises(ValueError, match="0 at z = 0"):
        Forgetful(0.5)


@pytest.mark.parametrize(
    ("parent", "method"),
    [(dp.Heston, "characteristic_exponent"), (dp.BlackScholes, "levy_exponent")],
)
def test_one_description_of_a_finished_model_cannot_change_alone(parent, method):
    with pytest.raises(TypeError, match=f"overrides `{method}`.* plain {parent.__name__}"):
        type("Changed", (parent,), {method: lambda *_: 0.0})


def test_a_model_can_be_built_from_another():
    doubled = with_exponent(lambda u, v: dp.BlackScholes(1.0).characteristic_exponent(u, 4 * v))
    expected = dp.price(OPTION, dp.BlackScholes(0.4), MARKET)
    assert_allclose(dp.price(OPTION, doubled(0.2), MARKET), expected, atol=1e-8)
