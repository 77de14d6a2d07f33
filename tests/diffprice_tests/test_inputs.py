"""What is accepted, and what users are told when it is not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffprice as dp

MARKET, MODEL, OPTION = dp.Market(100.0, 0.03, 0.01), dp.BlackScholes(0.2), dp.European(100.0, 1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dp.Heston(0.04, 2, 0.05, 0.6, -1.5), r"Heston.rho must be .* \[-1, 1\], got -1.5"),
        (lambda: dp.Heston(np.nan, 2, 0.05, 0.6, 0), r"Heston.v0 .* got nan"),
        (
            lambda: dp.Bates(0.04, 2, 0.05, 0.6, 0, -1, 0, 0),
            r"Bates.jump_rate .* \[0, inf\), got -1",
        ),
        (lambda: dp.European([90, -5], 1), r"European.strike .* \(0, inf\), got -5.0 at index 1"),
        (lambda: dp.European(90, np.inf), r"European.maturity .* got inf"),
        (
            lambda: dp.European(90, pd.Series([pd.Timedelta(days=3)])),
            "European.maturity must be a number",
        ),
        (lambda: dp.European(90, 1, call="put"), "European.call must be True or False"),
        (lambda: dp.European(90, "3M"), "a number of years"),
        (lambda: dp.Barrier(90, 1, True), "Barrier.lower must be a number"),
        (lambda: dp.Fourier(128), "share of the spot"),
        (lambda: dp.COS(1e-8), "whole number of terms"),
        (lambda: dp.Domain(1, 0), "lower <= upper"),
        (lambda: dp.parameter(dp.Domain(), role="vol"), "'spot_vol'"),
        (lambda: dp.European(90, 1, call=-1), "European.call must be True or False, got -1"),
        (lambda: dp.European([90, 100, 110], [1, 2]), r"strike \(3,\), maturity \(2,\)"),
        (lambda: dp.Market(0), "Market.spot"),
        (lambda: dp.Market(100, None), "Market.rate must be a number"),
        (lambda: dp.Market(dp.Curve([1], [0.1])), "Market.spot must be a number"),
        (lambda: dp.Curve([2, 1], [0.01, 0.02]), "strictly increasing"),
        (lambda: dp.Curve([1, 2], [0.01]), "one length"),
        (lambda: dp.Fourier(0), "Fourier.tolerance"),
        (
            lambda: dp.price(OPTION, dp.Heston(0.04, 2, 0.05, 0.6, 0), MARKET, dp.ClosedForm()),
            "Engines that can: Fourier, COS, FFT",
        ),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_swapped_arguments_and_bare_classes_are_named():
    with pytest.raises(TypeError, match=r"`contract` must be .* got BlackScholes"):
        dp.price(MODEL, OPTION, MARKET)
    with pytest.raises(TypeError, match="got the class Fourier"):
        dp.price(OPTION, MODEL, MARKET, dp.Fourier)
    with pytest.raises(TypeError, match="one whose fields are arrays"):
        dp.price([OPTION, OPTION], MODEL, MARKET)
    with pytest.raises(TypeError, match="European"):
        dp.implied_vol(0.5, dp.Digital(100, 1), MARKET)


@pytest.mark.parametrize("container", [list, tuple, np.array, jnp.array, pd.Series, np.float32])
def test_any_container_gives_float64(container):
    price = dp.price(dp.European(container([90, 110]), 1), MODEL, MARKET)
    assert price.dtype == np.float64
    assert_allclose(
        price, [dp.price(dp.European(k, 1.0), MODEL, MARKET) for k in (90.0, 110.0)], rtol=1e-14
    )


def test_a_contract_does_not_change_with_the_array_that_it_was_built_from():
    strikes = np.array([90.0, 110.0])
    option = dp.European(strikes, 1.0)
    strikes[0] = 1.0
    assert option.strike[0] == 90


def test_no_options_give_no_prices():
    assert dp.price(dp.European([], []), MODEL, MARKET, dp.Fourier()).shape == (0,)


def test_invalid_traced_values_give_nan_and_a_status():
    def evaluate(vol):
        return dp.evaluate(OPTION, dp.BlackScholes(vol), MARKET)

    result = jax.vmap(evaluate)(jnp.array([0.2, -0.2]))
    assert result.status.tolist() == [dp.Status.OK, dp.Status.INVALID_INPUT]
    assert np.isnan(result.value).tolist() == [False, True]
    assert np.isnan(jax.grad(lambda vol: dp.price(OPTION, dp.BlackScholes(vol), MARKET))(-0.2))


def test_a_model_edited_past_its_domain_is_caught():
    with pytest.raises(ValueError, match=r"BlackScholes\.vol"):
        dp.price(OPTION, eqx.tree_at(lambda model: model.vol, MODEL, -0.2), MARKET)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        dp.price(OPTION, MODEL, MARKET)


def test_curves_have_flat_forward_rates_on_the_host_and_when_traced():
    market = dp.Market(100.0, dp.Curve([1.0, 3.0], [0.02, 0.04]), 0.01)
    times, accrued = (
        np.array([0.0, 0.5, 1.0, 2.0, 3.0, 10.0]),
        np.array([0, 0.01, 0.02, 0.07, 0.12, 0.4]),
    )
    for transform in (lambda f: f, jax.jit):
        assert_allclose(
            transform(lambda t: market.discount(t))(times), np.exp(-accrued), rtol=1e-14
        )
        assert_allclose(
            transform(lambda t: market.forward(t))(times),
            100 * np.exp(accrued - 0.01 * times),
            rtol=1e-14,
        )


def test_objects_print_their_values():
    assert (
        repr(dp.European([90, 100], 1, False))
        == "European(strike=[ 90., 100.], maturity=1.0, call=False)"
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dp.BlackScholes(20), "20% is 0.2"),
        (lambda: dp.Market(100, 3), "Market.rate .* 3% is 0.03"),
        (lambda: dp.Market(100, 0.03, 1), "Market.dividend"),
        (lambda: dp.European(100, [30, 365]), "in years"),
    ],
)
def test_a_likely_wrong_unit_warns(build, message):
    with pytest.warns(UserWarning, match=message):
        build()


def test_pairs_that_an_engine_cannot_price_are_refused():
    assets, spots = dp.MultiBlackScholes([0.2, 0.2], np.eye(2)), dp.Market([1.0, 1.0])
    with pytest.raises(ValueError, match="No engine"):
        dp.price(dp.ForwardStart(1, 1, start=0.5), assets, spots, dp.MonteCarlo(0))
    with pytest.raises(ValueError, match="cash dividends"):
        dp.Expansion().series(OPTION, MODEL, dp.Market(100.0, cash=dp.CashDividends([0.5], [1])))
