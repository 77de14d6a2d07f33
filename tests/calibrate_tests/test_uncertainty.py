"""Standard errors, and derivatives of a fit to its quotes."""

import jax
import numpy as np
import pytest
from calibrate_tests.surfaces import MARKET, TRUTH, grid, surface, values
from numpy.testing import assert_allclose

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
    ],
    ids=["plain", "constrained", "relative with a prior"],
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
