"""Closed forms against the equations that they solve, and against their limits."""

import densities
import jax
import numpy as np
import oracles
import pytest
from diffprice_tests.zoo import HESTON, MODELS, named
from numpy.testing import assert_allclose

import diffprice as dp

POINTS = np.add.outer([-1e-3, 0.5, 0.99], 1j * np.array([1e-3, 0.3, 4.0, 30.0])).ravel()
AFFINE = [model for model in MODELS if named(model) in densities.RICCATI]


@jax.jit
def exponent(model, z, maturity):
    return model.characteristic_exponent(-1j * z, maturity)


@jax.jit
def forward_exponent(model, z, start, maturity):
    return model.forward_exponent(-1j * z, start, maturity)


def hard(kind, random):
    """Large vol of vol, slow reversion and strong correlation, where branches go wrong."""
    kappa, sigma, rho = (
        10 ** random.uniform(-2, 0.5),
        random.uniform(0.3, 2),
        random.uniform(-0.95, 0.95),
    )
    jumps = (
        (1.0, -0.1, 0.02, random.uniform(0, 0.5), random.uniform(-3, 1.5))
        if kind is dp.SVCJ
        else ()
    )
    return kind(0.04, kappa, 0.06, sigma, rho, *jumps)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dp.Heston, dp.SVCJ, dp.SteinStein])
def test_exponents_stay_on_the_right_branch(kind):
    random, z = np.random.default_rng(0), POINTS + 1e-3 + 1e-6
    for maturity in np.geomspace(0.01, 20, 12):
        model = hard(kind, random)
        assert_allclose(
            exponent(model, z, maturity),
            densities.log_moment(model, z, maturity),
            rtol=1e-9,
            atol=1e-12,
        )
        expected = densities.log_moment(model, z, 0.5 + maturity, 0.5)
        assert_allclose(
            forward_exponent(model, z, 0.5, 0.5 + maturity), expected, rtol=1e-9, atol=1e-12
        )


@pytest.mark.parametrize("model", AFFINE, ids=named)
def test_returns_that_start_later(model):
    for start in (0.0, 0.5, 1.0):
        assert_allclose(
            forward_exponent(model, POINTS, start, 2.0),
            densities.log_moment(model, POINTS, 2.0, start),
            rtol=1e-9,
            atol=1e-12,
        )


@pytest.mark.slow
@pytest.mark.parametrize("model", [model for model in AFFINE if named(model) != "SVCJ"], ids=named)
def test_moments_are_finite_until_the_equations_blow_up(model):
    powers = np.array([-20.0, -9.0, -4.0, -2.0, -0.5, 0.5, 1.3, 3.0, 12.0, 25.0, 45.0])
    found = jax.jit(lambda m: (m.has_moment(powers, 2.0), m.has_forward_moment(powers, 1.5, 2.0)))(
        model
    )
    for start, finite in zip((0.0, 1.5), found, strict=True):
        with np.errstate(all="ignore"):
            values = [densities.log_moment(model, [power], 2.0, start)[0].real for power in powers]
        # Finite moments that overflow may go either way.
        sure = ~(np.array(values) > 700)
        assert np.array_equal(np.asarray(finite)[sure], np.isfinite(values)[sure])
        assert 0 < finite.sum() < len(powers)


def test_variance_jumps_end_svcjs_moments_early():
    model = dp.SVCJ(0.04, 2.0, 0.06, 0.0, 0.0, 1.0, 0.0, 0.0, 0.5, 0.0)
    # With sigma 0 the loading tends to p (p - 1) / (2 kappa), which reaches 1 / 0.5 at p = 3.372.
    assert model.has_moment(np.array([3.36, 3.38]), 50.0).tolist() == [True, False]


@pytest.mark.parametrize(
    ("model", "simpler"),
    [
        (dp.SVCJ(*HESTON, 0.4, -0.1, 0.1, 0.0, -0.4), dp.Bates(*HESTON, 0.4, -0.1, 0.1)),
        (dp.SVCJ(0.04, 0, 0.06, 0, 0, 0.4, -0.1, 0.1, 0, 0), dp.Merton(0.2, 0.4, -0.1, 0.1)),
        (dp.SteinStein(0.2, 0.0, 0.3, 0.0, 0.5), dp.BlackScholes(0.2)),
        (dp.SteinStein(0.2, 1.0, 0.0, 0.3, 0.5), dp.Heston(0.04, 2.0, 0.045, 0.6, 0.5)),
        (dp.VarianceGamma(0.2, 0.0, -0.3), dp.BlackScholes(0.2)),
        (dp.LogStable(0.2, 2.0), dp.BlackScholes(0.2)),
        (dp.CGMY(5.0, 5.0, 10.0, 0.0), dp.VarianceGamma(0.2**0.5, 0.2, -0.5)),
        (dp.CGMY(1.0, 5.0, 10.0, 1.0), dp.CGMY(1.0, 5.0, 10.0, 1 + 1e-12)),
    ],
    ids=named,
)
def test_limits(model, simpler):
    assert_allclose(
        exponent(model, POINTS, 1.5), exponent(simpler, POINTS, 1.5), rtol=1e-9, atol=1e-13
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: dp.NIG(3.0, 2.5, 1.0),
            r"NIG needs tails light enough for a finite forward, got NIG\(alpha=3",
        ),
        (lambda: dp.VarianceGamma(0.5, 5.0, 0.1), "finite forward"),
        (lambda: dp.Meixner(3.0, 0.5, 1.0), "finite forward"),
        (lambda: dp.Kou(0.2, 1, 0.5, 0.9, 5), r"Kou.eta_up .* \(1, inf\)"),
        (lambda: dp.SVCJ(*HESTON, 1, 0, 0, 0.5, 3), "jump_rho"),
        (lambda: dp.PiecewiseHeston(0.04, [1], [1], [1], [0], [1]), "one more element"),
        (lambda: dp.PiecewiseHeston(0.04, 1, 1, 1, 0, []), "kappa must be a vector"),
    ],
)
def test_conditions_between_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("model", MODELS, ids=named)
def test_slopes_to_the_parameters_match_differences(model):
    generator = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: x * generator.uniform(-1, 1, x.shape), model)

    @jax.jit
    def with_slope(model):
        return jax.jvp(lambda moved: exponent(moved, POINTS, 1.5), (model,), (direction,))

    expected = oracles.difference(lambda moved: with_slope(moved)[0], model, direction, 1e-3)
    assert_allclose(with_slope(model)[1], expected, rtol=1e-6, atol=1e-8)
