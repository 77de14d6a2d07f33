"""Copulas and basket default swaps."""

import jax
import mpmath as mp
import numpy as np
import oracles
import pytest
from diffprice_tests.zoo import named
from numpy.testing import assert_allclose
from scipy import integrate, stats

import calibrate as cal
import diffprice as dp

MATRIX = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])
POINTS = np.array([[0.3, 0.5, 0.9], [1e-4, 1e-3, 0.5], [0.99, 0.9999, 0.9]])
GENERATORS = {
    "ClaytonCopula": lambda a: (lambda t: (1 + t) ** (-1 / a), lambda u: u**-a - 1),
    "GumbelCopula": lambda a: (lambda t: mp.exp(-(t ** (1 / a))), lambda u: (-mp.log(u)) ** a),
    "FrankCopula": lambda a: (
        lambda t: -mp.log(1 + mp.expm1(-a) * mp.exp(-t)) / a,
        lambda u: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
    ),
}


def frank_tau(theta):
    debye = integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta
    return 1 + 4 * (debye - 1) / theta


TAUS = [
    (dp.GaussianCopula(MATRIX), 2 * np.arcsin(0.6) / np.pi),
    (dp.StudentCopula(MATRIX, 4.5), 2 * np.arcsin(0.6) / np.pi),
    (dp.ClaytonCopula(2.0, 3), 0.5),
    (dp.GumbelCopula(2.5, 3), 0.6),
    (dp.FrankCopula(-6.0), frank_tau(-6.0)),
]


@pytest.mark.parametrize("degrees", [0.7, 4.5, 300.0])
def test_students_density(degrees):
    x = stats.t.ppf(POINTS, degrees)
    expected = stats.multivariate_t(shape=MATRIX, df=degrees).logpdf(x) - stats.t.logpdf(
        x, degrees
    ).sum(1)
    assert_allclose(dp.StudentCopula(MATRIX, degrees).log_density(POINTS), expected, atol=3e-6)


def test_the_gaussian_density():
    x = stats.norm.ppf(POINTS)
    expected = stats.multivariate_normal(cov=MATRIX).logpdf(x) - stats.norm.logpdf(x).sum(1)
    assert_allclose(dp.GaussianCopula(MATRIX).log_density(POINTS), expected, atol=1e-10)


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("theta", [1.001, 12.0])
def test_archimedean_densities_are_mixed_derivatives(name, theta):
    with mp.workdps(120):
        psi, phi = GENERATORS[name](mp.mpf(theta))
        expected = [
            float(mp.log(mp.diff(lambda *u: psi(sum(map(phi, u))), tuple(point), (1, 1, 1))))
            for point in POINTS
        ]
    assert_allclose(getattr(dp, name)(theta, 3).log_density(POINTS), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("copula", "tau"), TAUS, ids=[named(x) for x, _ in TAUS])
def test_samples_have_uniform_margins_and_their_tau_and_are_fitted(copula, tau):
    u = np.asarray(copula.sample(0, 3000))
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-3
    assert stats.kendalltau(u[:, 0], u[:, 1])[0] == pytest.approx(tau, abs=0.03)

    estimate = cal.fit_copula(type(copula), np.exp(3 * u))
    truth = np.concatenate([np.ravel(x) for x in jax.tree.leaves(copula)])
    found, errors = (
        np.array(list(x.values())) for x in (estimate.parameters, estimate.standard_errors)
    )
    assert estimate.converged and not estimate.warnings
    assert (abs(found - truth) <= 4 * errors + 1e-12).all()
    assert (errors < 0.15 * np.maximum(abs(truth), 1)).all()


def test_a_correlation_is_fixed_from_either_side():
    sample = dp.GaussianCopula(MATRIX).sample(0, 3000)
    found = cal.fit_copula(dp.GaussianCopula, sample, fixed={"correlation[0, 1]": 0.55}).model
    assert found.correlation[0, 1] == found.correlation[1, 0] == 0.55
    assert_allclose(found.correlation, MATRIX, atol=0.06)


def test_standard_errors_count_the_noise_in_the_ranks():
    fits = [
        cal.fit_copula(dp.ClaytonCopula, dp.ClaytonCopula(2.0).sample(i, 500)) for i in range(100)
    ]
    scatter = np.std([fit.parameters["theta"] for fit in fits])
    assert np.mean([fit.standard_errors["theta"] for fit in fits]) == pytest.approx(
        scatter, rel=0.2
    )


def spread(k, hazard, loading):
    return 1e4 * dp.default_spread(k, hazard, loading, 5, dp.Market(1.0, 0.05), recovery=0.5)


@pytest.mark.parametrize(
    ("names", "k", "expected"),
    [
        (5, 1, [262.927, 258.202, 229.104, 124.693, 51.530]),
        (50, 2, [1205.865, 1071.935, 674.218, 206.420, 51.530]),
    ],
)
def test_spreads_match_the_book(names, k, expected):
    """Fusai and Roncoroni (2008), tables 22.1 and 22.4, with three misprints corrected."""
    found = [spread(k, np.full(names, 0.01), loading) for loading in (0, 0.2, 0.5, 0.9, 1)]
    assert_allclose(found, expected, atol=1.1e-3)


def test_unlike_names_against_a_simulated_copula_with_sensitivities():
    hazard, loading = np.array([0.01, 0.05, 0.1]), np.array([0.3, 0.9, 0.6])
    matrix = np.outer(loading, loading) + np.diag(1 - loading**2)
    second = np.sort(-np.log1p(-np.asarray(dp.GaussianCopula(matrix).sample(1, 400_000))) / hazard)[
        :, 1
    ]
    years = np.arange(1, 6)
    premiums = np.mean(second[:, None] > years, axis=0) @ np.exp(-0.05 * years)
    simulated = 0.5e4 * np.mean((second < 5) * np.exp(-0.05 * second)) / premiums
    assert spread(2, hazard, loading) == pytest.approx(simulated, rel=0.015)

    slopes = np.concatenate(jax.grad(spread, (1, 2))(2, hazard, loading))
    point = np.concatenate([hazard, loading])
    expected = [oracles.difference(lambda x: spread(2, x[:3], x[3:]), point, e) for e in np.eye(6)]
    assert_allclose(slopes, expected, rtol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="positive definite"):
        dp.GaussianCopula([[1, 1], [1, 1]])
    with pytest.raises(ValueError, match="more than two variables"):
        dp.FrankCopula(-1.0, 3)
    with pytest.raises(ValueError, match=r"u must be .* \(0, 1\)"):
        dp.ClaytonCopula(1.0).density([0.5, 1.0])
    with pytest.raises(ValueError, match="k must be a whole number from 1 to 2"):
        spread(3, [0.01, 0.01], 0.5)
