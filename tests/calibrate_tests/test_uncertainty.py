"""Standard errors, and derivatives of a fit to its quotes."""

import jax
import numpy as np
import pytest
from calibrate_tests.surfaces import (
    MARKET,
    SHARED,
    TRUTH,
    by_deviations,
    grid,
    needs_real_quotes,
    part,
    quoted,
    surface,
    values,
)
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import calibrate as cal
import diffprice as dp

BOOK = dp.European([85.0, 130.0], [0.5, 3.0], [False, True])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"loss": "huber", "huber_width": 5e-4}, {"loss": "absolute"}], ids=str
)
def test_standard_errors_match_the_scatter_of_refits(options):
    fits = [cal.fit(TRUTH, surface(5e-4, seed), **options) for seed in range(200)]
    found = np.array([values(fit.model) for fit in fits])
    stated = np.array([list(fit.standard_errors.values()) for fit in fits])
    assert all(fit.converged and not fit.warnings for fit in fits)
    assert_allclose(np.sqrt(np.mean(stated**2, axis=0)), found.std(axis=0), rtol=0.25)
    assert_allclose(fits[0].correlation, np.corrcoef(found.T), atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fixed": {"kappa": 2.0}, "bounds": {"rho": (-0.5, 0)}},
        {"loss": "relative", "prior": TRUTH, "prior_weight": 1e-5},
        {"robust": True},
    ],
    ids=["plain", "constrained", "relative with a prior", "robust"],
)
def test_quote_risk_matches_bump_and_refit(options):
    fit = cal.fit(dp.Heston, surface(0.003), tolerance=1e-15, **options)
    risk = np.asarray(fit.quote_risk(BOOK))
    assert risk.shape == (2, 27)
    for quote in (0, 13, 26):
        up, down = (
            cal.fit(
                fit.model,
                surface(0.003, shift=bump * np.eye(27)[quote]),
                tolerance=1e-15,
                **options,
            )
            for bump in (1e-4, -1e-4)
        )
        expected = (dp.price(BOOK, up.model, MARKET) - dp.price(BOOK, down.model, MARKET)) / 2e-4
        assert_allclose(risk[:, quote], expected, rtol=2e-3, atol=1e-3)


def test_jax_grad_passes_through_fit():
    strike, maturity, vols = grid()

    def fitted(vols):
        return cal.fit(
            dp.BlackScholes, cal.Surface.from_implied_vols(strike, maturity, vols, MARKET)
        ).model.vol

    # One volatility fits best at the mean of the quotes.
    assert_allclose(jax.grad(fitted)(vols), np.full(27, 1 / 27), rtol=1e-9)
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(fitted)(vols)


def test_quote_risk_refuses_a_fit_that_did_not_converge():
    with pytest.raises(ValueError, match="converged"):
        cal.fit(TRUTH, surface(0.003), max_steps=0).quote_risk(BOOK)


def stated_errors(fit):
    return np.array(list(fit.standard_errors.values()))


def scatter_of_halves(fit, count):
    quotes, random = fit.surface, np.random.default_rng(1)
    expiries = np.unique(quotes.maturity)
    halves = (random.permutation(expiries)[: len(expiries) // 2] for _ in range(count))
    parts = (part(quotes, np.isin(quotes.maturity, half)) for half in halves)
    return np.std([values(cal.fit(fit.model, x, tolerance=1e-4).model) for x in parts], 0, ddof=1)


@pytest.mark.slow
def test_standard_errors_allow_for_errors_that_an_expiry_shares():
    deviations = np.linspace(-2, 1.5, 15)
    options = by_deviations(deviations, np.geomspace(0.1, 3, 16))

    def fitted(seed):
        level, tilt = 1e-3 * np.random.default_rng(seed).normal(size=(2, 16, 1))
        return cal.fit(TRUTH, quoted(*options, shift=(level + tilt * deviations).ravel()))

    fits = [fitted(seed) for seed in range(60)]
    scatter = np.std([values(fit.model) for fit in fits], axis=0)
    ratio = np.median([stated_errors(fit) for fit in fits], axis=0) / scatter
    assert_allclose(ratio[:4], 1, atol=0.3)
    assert_allclose(stated_errors(fits[0])[:4], scatter_of_halves(fits[0], 40)[:4], rtol=0.15)
    # Independent errors would move rho more than these do, and the larger of the two is stated.
    assert 1 < ratio[4] < 2


def test_errors_that_follow_one_smile_count_as_fewer_quotes():
    def fitted(seed):
        noise = lfilter([1.0], [1.0, -0.7], np.random.default_rng(seed).normal(size=220))[20:]
        strike = np.linspace(80, 120, 200)
        quotes = cal.Surface.from_implied_vols(strike, 1.0, 0.2 + 0.002 * noise, MARKET)
        return cal.fit(dp.BlackScholes(0.2), quotes)

    # The standard deviation of the mean of a long autoregressive series.
    expected = 0.002 / (1 - 0.7) / 200**0.5
    stated = np.mean([stated_errors(fitted(seed)) for seed in range(20)])
    assert stated == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
@needs_real_quotes
def test_standard_errors_of_a_full_chain_match_refits_to_half_of_its_expiries():
    fit = cal.fit(dp.Heston, cal.read_quotes(SHARED / "cboe_newlayout_spx_2024-01-05.csv"))
    assert_allclose(np.log2(scatter_of_halves(fit, 10) / stated_errors(fit)), 0, atol=1)
