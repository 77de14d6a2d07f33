"""Local volatilities that change faster in time than a grid's steps."""

import equinox as eqx
import exotics
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffprice as dp

MARKET, DAY = dp.Market(100.0, 0.03), 1 / 365


class Eventful(eqx.Module):
    """`usual`, except: `during` from `begin` to `end`, a bell at `centre`, and closed weekends."""

    usual: float = 0.25
    during: float = 0.0
    begin: float = 0.0
    end: float = 0.0
    bell: float = 0.0
    centre: float = 0.466
    width: float = DAY / 10
    closes: float = 0.0

    def __call__(self, spot, time):
        vol = jnp.where((time >= self.begin) & (time < self.end), self.during, self.usual)
        vol += self.bell * jnp.exp(-0.5 * ((time - self.centre) / self.width) ** 2)
        return vol * (1 - self.closes * (time / DAY % 7 >= 5))

    def exact(self, maturity):
        """Black's price of the call struck at 100, from the integral of the variance."""
        edges = [0, self.begin, self.end, *(self.centre + self.width * np.array([-9, 0, 9]))]
        if self.closes:
            edges += [day * DAY for day in range(round(maturity / DAY)) if day % 7 in (0, 5)]
        edges = np.unique(np.clip([*edges, maturity], 0, maturity))
        nodes, weights = np.polynomial.legendre.leggauss(40)
        lengths = np.diff(edges)
        times = edges[:-1, None] + lengths[:, None] * (nodes[None] + 1) / 2
        return black(lengths @ np.asarray(self(None, times)) ** 2 @ weights / 2, maturity)

    def model(self, **settings):
        return dp.LocalVol(jax.tree.map(np.float64, self), **settings)


def black(variance, maturity):
    growth = np.exp(0.03 * maturity)
    return exotics.black(100, 100 * growth, variance) / growth


ONE_DAY = Eventful(during=1.5, begin=170 * DAY, end=171 * DAY)
ONE_STEP = Eventful(0.2, during=0.4, end=0.3)
SHAPES = {
    "one day": (ONE_DAY, 1.0),
    "one step": (ONE_STEP, 1.0),
    "one hour": (Eventful(during=5.0, begin=0.4, end=0.4 + DAY / 24), 1.0),
    "one day in ten years": (Eventful(during=2.0, begin=3.3, end=3.3 + DAY), 10.0),
    "the first day": (Eventful(during=2.0, end=DAY), 1.0),
    "the last day": (Eventful(during=2.0, begin=1 - DAY, end=2.0), 1.0),
    "most of the variance in a day": (Eventful(during=15.0, begin=0.4, end=0.4 + DAY), 1.0),
    "no variance for months": (Eventful(begin=0.2, end=0.9), 1.0),
    "a narrow bell": (Eventful(bell=3.0), 1.0),
    "weekends": (Eventful(closes=1.0), 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(("vol", "maturity"), SHAPES.values(), ids=SHAPES)
def test_no_step_passes_over_an_event(vol, maturity):
    found = dp.evaluate(dp.European(100.0, maturity), vol.model(), MARKET)
    assert found.ok
    assert abs(found.value - vol.exact(maturity)) < min(found.error, 3e-5)


@pytest.mark.slow
def test_a_declared_event_can_be_shorter_than_any_sample():
    vol = Eventful(during=20.0, begin=0.4, end=0.4 + DAY / 1440)
    found = dp.price(dp.European(100.0, 1.0), vol.model(breaks=[vol.end, 7, vol.begin]), MARKET)
    assert found == pytest.approx(vol.exact(1.0), abs=1e-5)


@pytest.mark.slow
def test_more_breaks_than_a_timeline_holds_count_in_the_error():
    vol, engine = Eventful(0.1, closes=1.0), dp.PDE(steps=16, tolerance=1e-5)
    found = dp.evaluate(dp.European(100.0, 8.0), vol.model(), MARKET, engine)
    assert 1e-3 < abs(found.value - vol.exact(8.0)) < found.error
    assert found.status == dp.Status.TOLERANCE_NOT_MET


@pytest.mark.slow
def test_derivatives_across_a_break():
    def price(early, maturity):
        model = dp.LocalVol(lambda _, time: jnp.where(time < 0.3, early, 0.2))
        return dp.price(dp.European(100.0, maturity), model, MARKET)

    def exact(early, maturity):
        return black(0.3 * early**2 + 0.04 * (maturity - 0.3), maturity)

    expected = [(exact(0.4 + a, 1 + b) - exact(0.4 - a, 1 - b)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
    assert expected[1] == pytest.approx(4.229, abs=1e-3)
    assert_allclose(jax.grad(price, (0, 1))(0.4, 1.0), expected, rtol=1e-5)


@pytest.mark.slow
def test_theta_holds_the_function_still_and_shortens_the_maturity():
    found = dp.greeks(dp.European(100.0, 1.0), ONE_STEP.model(), MARKET)
    expected = (ONE_STEP.exact(1 - 1e-5) - ONE_STEP.exact(1 + 1e-5)) / 2e-5
    assert found.theta == pytest.approx(expected, rel=1e-5)


def test_simulation_does_not_step_over_a_short_event():
    option, model = dp.European(100.0, 1.0), ONE_DAY.model()
    found = dp.evaluate(option, model, MARKET, dp.MonteCarlo(0, 2**15, 16, "sobol"))
    assert abs(found.value - dp.price(option, model, MARKET)) < 4 * found.error + 0.01 < 0.05


class Announcement(dp.CharacteristicModel):
    """Black-Scholes with one wild day, which it does not declare."""

    vol: float = dp.parameter(dp.Domain(0.0))

    def characteristic_exponent(self, u, maturity):
        variance = self.vol**2 * maturity + 2 * jnp.clip(maturity - 0.2, 0, DAY)
        return -0.5 * variance * u * (u + 1j)

    def has_moment(self, power, maturity):
        return jnp.isfinite(power)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "breaks"),
    [
        (dp.PiecewiseHeston(0.04, [3, 3], [0.04, 0.16], [0.3, 0.3], [-0.5, -0.5], [0.5]), [0.5]),
        (Announcement(0.2), [0.2, 0.2 + DAY]),
    ],
    ids=["declared", "found"],
)
def test_dupire_keeps_a_models_breaks(model, breaks):
    option, local = dp.European([100, 90, 115, 100], [0.6, 0.5, 0.51, 1]), dp.dupire(model, MARKET)
    assert_allclose(local.breaks, breaks, rtol=1e-9)
    assert_allclose(dp.price(option, local, MARKET), dp.price(option, model, MARKET), atol=5e-5)
