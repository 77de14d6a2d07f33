"""Quotes on American options."""

import itertools

import numpy as np
import pandas as pd
import peers
import pytest
from numpy.testing import assert_allclose

import calibrate as cal

SPOT, RATE, DIVIDEND = 100.0, 0.06, 0.02


def smile(strike):
    return 0.3 - 0.1 * np.log(strike / SPOT)


@pytest.mark.slow
def test_the_rate_the_forwards_and_the_vols_are_found():
    terms = itertools.product(np.arange(60.0, 150.0, 5.0), [0.25, 1.0, 2.0], [False, True])
    quotes = pd.DataFrame(terms, columns=["strike", "maturity", "call"])
    quotes["price"] = [
        peers.american(*row, smile(row[0]), SPOT, RATE, DIVIDEND) for row in quotes.to_numpy()
    ]
    quotes["type"], quotes["spot"] = np.where(quotes.pop("call"), "call", "put"), SPOT

    def worst(surface):
        return abs(surface.implied_vol - smile(surface.strike)).max()

    surface, times = cal.read_quotes(quotes, american=True), np.array([0.25, 1.0, 2.0])
    assert worst(surface) < 1e-4 < 0.01 < worst(cal.read_quotes(quotes))
    assert_allclose(surface.market.discount(times), np.exp(-RATE * times), rtol=3e-4)
    assert_allclose(surface.market.forward(times), SPOT * np.exp(0.04 * times), rtol=1e-4)
    assert len(surface) == 54
    assert not surface.warnings
