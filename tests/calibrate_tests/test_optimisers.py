"""Optimisers that want more of the loop than a gradient."""

import optax
import pytest
from calibrate_tests.surfaces import surface

import calibrate as cal
import diffprice as dp


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(2e-2), 3),
        optax.lookahead(optax.adam(2e-2), 5, 0.5),
        optax.contrib.sophia(2e-2, weight_decay=0.0),
    ],
    ids=["MultiSteps", "lookahead", "sophia"],
)
def test_each_reaches_the_optimum_and_compiles_once(optimizer, no_tracing):
    quotes = surface(0.003)
    cal.fit(dp.BlackScholes(0.3), quotes, optimizer=optimizer, tolerance=1e-9)
    with no_tracing():
        fit = cal.fit(dp.BlackScholes(0.4), quotes, optimizer=optimizer, tolerance=1e-9)
    assert fit.converged
    assert fit.model.vol == pytest.approx(quotes.implied_vol.mean(), rel=1e-5)


def test_one_that_needs_what_a_fit_lacks_is_refused():
    def update(gradient, state, params=None, *, batch, **_):
        return gradient * batch, state

    optimizer = optax.GradientTransformationExtraArgs(lambda _: (), update)
    with pytest.raises(TypeError, match=r"cannot use this optimiser.*`residuals`.*'batch'"):
        cal.fit(dp.BlackScholes, surface(), optimizer=optimizer)
