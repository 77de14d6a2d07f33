"""Simulated maximum likelihood, and kernel estimates."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import calibrate as cal
import diffprice as dp


def jumping_rates(count, season=1.0, jump_mean=0.01, jump_std=0.002):
    """Fusai and Roncoroni's (2008) square-root process with jumps, daily, by fine Euler steps."""
    generator, dt, y, series = np.random.default_rng(0), 1 / 2500, 0.035, []
    for rate in np.broadcast_to(10 * season, count):
        series.append(y)
        for z, jumps in zip(
            generator.normal(size=10), generator.poisson(rate * dt, 10), strict=True
        ):
            y += 1.5 * (0.035 - y) * dt + 0.1 * np.sqrt(y * dt) * z
            y = abs(y + (generator.normal(jump_mean, jump_std) if jumps else 0))
    return np.array(series)


def test_the_exact_likelihood_of_cir_has_the_same_maximum():
    series = np.asarray(
        dp.CIR(1.5, 0.035, 0.1).simulate(0.035, np.arange(1, 600) / 52, jax.random.key(0), 1)
    )[0]

    def exact(x):
        kappa, theta, sigma = np.exp(x)
        scale = sigma**2 * -np.expm1(-kappa / 52) / (4 * kappa)
        centre = series[:-1] * np.exp(-kappa / 52) / scale
        return -stats.ncx2.logpdf(
            series[1:], 4 * kappa * theta / sigma**2, centre, scale=scale
        ).sum()

    best = np.exp(optimize.minimize(exact, np.log([1.5, 0.035, 0.1]), method="Nelder-Mead").x)
    estimate = cal.sml(dp.CIR, series, 1 / 52)
    found, errors = (
        np.array(list(x.values())) for x in (estimate.parameters, estimate.standard_errors)
    )
    assert estimate.converged
    assert (abs(found - best) < 0.15 * errors).all()
    assert errors[2] == pytest.approx(0.1 / np.sqrt(2 * 598), rel=0.15)


@pytest.mark.slow
def test_seasonal_jumps_are_found():
    season = 1 + np.sin(2 * np.pi * np.arange(10_000) / 250)
    estimate = cal.sml(
        dp.JumpCIR, jumping_rates(10_000, season), 1 / 250, season=season[:-1], paths=4, substeps=4
    )
    truth = dp.JumpCIR(1.5, 0.035, 0.1, 10.0, 0.01, 0.002)
    assert estimate.converged and not estimate.warnings
    for name, (low, high) in estimate.intervals(0.999).items():
        assert low < getattr(truth, name) < high, name
    assert estimate.standard_errors["jump_rate"] == pytest.approx((10 / 40) ** 0.5, rel=0.3)


def test_processes_that_it_cannot_take():
    series = np.random.default_rng(0).normal(size=100).cumsum()
    with pytest.raises(ValueError, match="normal jumps"):
        cal.sml(dp.Kou, series, 0.1)
    with pytest.raises(ValueError, match="variance would be negative"):
        cal.sml(dp.CIR, series - series.max(), 0.1)


def test_kernels_find_the_drift_the_diffusion_and_the_jumps():
    levels = np.array([0.03, 0.04, 0.05])
    series = jumping_rates(25_000, jump_mean=0.0, jump_std=0.004)
    estimate = cal.kernel_estimate(series, 1 / 250, levels=levels, bandwidth=0.003)
    truth = [*(1.5 * (0.035 - levels)), *(0.01 * levels), 10, 10, 10, 0.004]
    found, errors = (
        np.array(list(x.values())) for x in (estimate.parameters, estimate.standard_errors)
    )
    assert (abs(found - truth) < 3.5 * errors).all()
    assert (errors[3:] < 0.5 * np.array(truth[3:])).all()

    smooth = cal.kernel_estimate(jumping_rates(3000, season=0.0), 1 / 250)
    assert "taken as none" in smooth.warnings[-1]
    assert np.median(smooth.model.variance / smooth.model.levels) == pytest.approx(0.01, rel=0.1)
