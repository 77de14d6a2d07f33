import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibrate as cal
import diffprice as dp
from experiments.gmm_coverage import STEP, coverage, simulate

RATES = simulate("OrnsteinUhlenbeck", 1, 1000)[0]


def test_ornstein_uhlenbeck_is_the_exact_likelihoods_regression():
    line = stats.linregress(RATES[:-1], RATES[1:])
    kappa = -np.log(line.slope) / STEP
    noise = np.var(RATES[1:] - line.intercept - line.slope * RATES[:-1])
    expected = (
        kappa,
        line.intercept / (1 - line.slope),
        np.sqrt(2 * kappa * noise / (1 - line.slope**2)),
    )
    found = cal.gmm(dp.OrnsteinUhlenbeck, pd.Series(RATES), STEP)
    errors = np.array(list(found.standard_errors.values()))
    assert found.converged and not found.warnings
    assert (abs(np.subtract(list(found.parameters.values()), expected)) < 0.02 * errors).all()
    assert errors[0] == pytest.approx(line.stderr / line.slope / STEP, rel=0.1)


def test_the_units_and_the_level_do_not_matter():
    plain, moved = (cal.gmm(dp.OrnsteinUhlenbeck, y, STEP) for y in (RATES, 1e4 + 5e3 * RATES))
    assert moved.model.kappa == pytest.approx(plain.model.kappa, rel=1e-4)
    assert moved.model.sigma == pytest.approx(5e3 * plain.model.sigma, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CIR", "JacobiProcess"])
def test_intervals_cover_as_they_say(name):
    shares = list(coverage(name, 60, 1000).values())
    assert min(shares) >= 0.85 and 0.91 <= np.mean(shares) <= 0.99


@pytest.mark.parametrize("longest", [3, 30])
def test_uneven_steps(longest):
    gaps = np.random.default_rng(0).integers(1, longest + 1, 150)
    series = simulate("CIR", 1, 3000)[0][np.append(0, np.cumsum(gaps))]
    low, high = cal.gmm(dp.CIR, series, gaps * STEP).intervals(0.99)["sigma"]
    assert low < 0.4 < high < 1.6 * low


def test_heston_from_its_price_and_variance():
    random, dt, rows, (x, v) = np.random.default_rng(1), STEP / 20, [], (0.0, 0.04)
    for dz, dw in random.normal(0, dt**0.5, (20_000, 2)):
        rows.append((x, v))
        x += -v / 2 * dt + v**0.5 * (-0.6 * dz + 0.8 * dw)
        v = abs(v + 3 * (0.04 - v) * dt + 0.3 * v**0.5 * dz)
    found = cal.gmm(dp.Heston, rows[::20], STEP, fixed={"theta": 0.04})
    assert found.model.v0 == rows[::20][-1][1] and found.standard_errors["theta"] == 0
    for name, true in {"kappa": 3.0, "sigma": 0.3, "rho": -0.6}.items():
        assert abs(found.parameters[name] - true) < 3 * found.standard_errors[name] < abs(true)


def test_warnings_name_what_the_data_cannot_say():
    vague = cal.gmm(dp.OrnsteinUhlenbeck, RATES, STEP, order=1)
    assert np.isinf(vague.standard_errors["sigma"]) and "sigma is not identified" in str(vague)
    held = cal.gmm(dp.OrnsteinUhlenbeck, RATES, STEP, bounds={"kappa": (None, 1.0)})
    assert "kappa ended on its bound" in held.warnings[0]


@pytest.mark.parametrize(
    ("process", "series", "step", "message"),
    [
        (dp.CIR, RATES - 0.02, STEP, "where CIR cannot be"),
        (dp.CIR, np.append(RATES, np.nan), STEP, "got nan at index 1000"),
        (dp.CIR, np.ones(100), STEP, "no noise"),
        (dp.CIR, RATES[:5], STEP, "too few"),
        (dp.CIR, RATES, 0.0, "step must be"),
        (dp.CIR, RATES, np.full(1000, STEP), "one for each gap"),
        (dp.Heston, RATES, STEP, "Heston has 2 coordinates, but series has 1 column"),
    ],
)
def test_bad_input_is_named(process, series, step, message):
    with pytest.raises(ValueError, match=message):
        cal.gmm(process, series, step)
