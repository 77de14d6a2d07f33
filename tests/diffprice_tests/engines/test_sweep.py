"""A seeded sample of the sweep over extreme parameters."""

import pytest

from experiments.fourier_sweep import sweep


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cases"), [("Heston", 200), ("Bates", 25), ("VarianceGamma", 100)]
)
def test_prices_error_estimates_and_derivatives(name, cases):
    table = sweep(name, cases, seed=1)
    assert table["ok"].all()
    assert table["finite"].all()
    assert table["doubt"].max() < 1e-11
    assert (table["error"] <= table["estimate"] + table["doubt"] + 2e-15).all()
    assert table[["gamma", "slopes"]].max().max() < 1e-7
