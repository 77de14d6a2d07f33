"""What is left of each contract after some of its dates, and what it paid on the way."""

import numpy as np
import pytest
import trades
from diffprice_tests.zoo import CONTRACTS, named
from manual import CLASSES
from numpy.testing import assert_allclose
from scipy.stats import norm
from trades import FLAT, MARKET

import diffprice as dp

FIXINGS = [72.0, 91.0, 84.0, 86.0]
ROWS = [[81.0, 95.0], [85.0, 80.0], [79.0, 99.0], [90.0, 92.0]]


def terms(contract, *names):
    return [np.asarray(getattr(contract, name)).tolist() for name in names]


@pytest.mark.parametrize(
    ("contract", "fixings", "paid"),
    [
        (dp.Asian(80, 1.0, 4), FIXINGS, [0, 0, 0, 3.25]),
        (dp.Asian(None, 1.0, 4), FIXINGS, [0, 0, 0, 2.75]),
        (dp.Asian(80, 1.0, 4, geometric=True), FIXINGS, [0, 0, 0, np.prod(FIXINGS) ** 0.25 - 80]),
        (dp.Asian(85, 1.0, 4, weights=[0.5, 0.5]), ROWS, [0, 0, 0, 2.625]),
        (dp.Barrier(80, 1.0, upper=90, dates=4, rebate=2), FIXINGS, [0, 2, 0, 0]),
        (dp.Barrier(80, 1.0, upper=90, dates=4, knock_in=True), FIXINGS, [0, 0, 0, 6]),
        (dp.Barrier(80, 1.0, 60, dates=4, knock_in=True, rebate=2), FIXINGS, [0, 0, 0, 2]),
        (dp.Touch(1.0, 75, dates=4, at_hit=True), FIXINGS, [1, 0, 0, 0]),
        (dp.Touch(1.0, 75, dates=4), FIXINGS, [0, 0, 0, 1]),
        (dp.Lookback(None, 1.0, 4), FIXINGS, [0, 0, 0, 14]),
        (dp.Lookback(85, 1.0, 4), FIXINGS, [0, 0, 0, 6]),
        (dp.Bermudan(88, 1.0, 4, False), FIXINGS, [0, 0, 0, 2]),
        (dp.Cliquet(1.0, 4, local_cap=0.1), FIXINGS, [0, 0, 0, 84 / 91 + 86 / 84 - 2]),
        (
            dp.VarianceSwap(0.04, 1.0, 4),
            FIXINGS,
            [0, 0, 0, np.sum(np.diff(np.log([80, *FIXINGS])) ** 2) - 0.04],
        ),
        (dp.Autocallable(110, 1.0, 4, 0.02), FIXINGS, [0, 0.04, 0.02, 1.02]),
        (dp.Autocallable(90, 1.0, 4, 0.02), FIXINGS, [0.02, 1.02, 0, 0]),
        (dp.Autocallable([100, 120], 1.0, 4, 0.02), ROWS, [0.02, 0, 0.04, 1.02]),
        (CLASSES["Note"](140, 0.02, maturity=1.0, dates=4), FIXINGS, [0, 0, 0, 86 / 140]),
        (dp.PathPayoff(lambda path: path[0] - path[3], 1.0, 4), FIXINGS, [0, 0, 0, -14]),
        (dp.AsianDigital([87.5, 97], 1.0, 4, highest=2), ROWS, [0, 0, 0, 1]),
    ],
    ids=lambda x: named(x) if hasattr(x, "maturity") else "",
)
def test_payments_are_the_same_in_one_go_and_in_two(contract, fixings, paid):
    spot = np.full(np.shape(fixings[0]), 80.0)
    left, whole = contract.rolled(1.0, fixings, spot=spot)
    assert left is None
    assert_allclose(whole, paid, atol=1e-12)

    left, early = contract.rolled(0.6, fixings[:2], spot=spot)
    later = np.zeros(2) if left is None else left.rolled(0.4, fixings[2:])[1]
    assert_allclose([*early, *later], paid, atol=1e-12)


@pytest.mark.parametrize("contract", CONTRACTS, ids=named)
def test_every_contract_ages(contract):
    spot = np.full(getattr(contract, "asset_shape", tuple)(), 80.0)
    continuous = getattr(contract, "dates", 0) is None
    if named(contract) == "VarianceOption":
        with pytest.raises(ValueError, match="cannot be rolled"):
            contract.rolled(0.1)
        return
    left, paid = contract.rolled(0.1, [81.0] * continuous, spot=spot)
    assert left.maturity == pytest.approx(contract.maturity - 0.1) and not paid.any()
    left.check()


def test_the_past_is_kept_in_the_contracts_own_terms():
    asian = dp.Asian(80, 1.0, 4).rolled(0.5, FIXINGS[:2])[0]
    assert terms(asian, "past", "past_average", "dates") == [2, 81.5, [0.25, 0.5]]
    asian = dp.Asian(80, 1.0).rolled(0.5, [84.0, 90.0], spot=80.0)[0]
    assert terms(asian, "past", "past_average") == [0.5, pytest.approx(84.5)]
    barriers = dp.Barrier(80, 1.0, [70, 75]).rolled(0.5, FIXINGS)[0]
    assert terms(barriers, "touched", "maturity") == [[0, 1], 0.5]
    lookbacks = dp.Lookback(80, 1.0, call=[False, True]).rolled(0.5, FIXINGS, spot=95.0)[0]
    assert terms(lookbacks, "extreme") == [[72, 95]]
    started = dp.ForwardStart(1.5, 1.0, start=0.25).rolled(0.5, [72.0])[0]
    assert (named(started), *terms(started, "strike", "maturity")) == ("European", 108, 0.5)


def test_the_holders_choices_are_followed():
    left, paid = dp.Bermudan(88, 1.0, 4, False).rolled(0.5, FIXINGS[:2], choices=[1, 0])
    assert left is None and paid.tolist() == [16, 0]
    swing = dp.Swing(80, 1.0, 4, ups=1, downs=1)
    left, paid = swing.rolled(0.5, FIXINGS[:2], choices=[2, 1])
    assert paid.tolist() == [8, 11] and not left.rolled(0.5, FIXINGS[2:], choices=[1, 2])[1].any()


@pytest.mark.parametrize(
    ("roll", "message"),
    [
        (
            lambda: dp.Asian(80, 1.0, 4).rolled(0.5, [72]),
            r"needs 2 fixings .* \[0.25, 0.5\], got 1",
        ),
        (lambda: dp.Asian(80, 1.0, 4).rolled(0.5, [72, np.nan]), "fixings must be"),
        (lambda: dp.Asian(80, 1.0, 4).rolled(-0.5), "time must be"),
        (lambda: dp.Cliquet(1.0, 4).rolled(0.25, [72]), "starts from the spot"),
        (lambda: dp.Barrier(80, 1.0, 70).rolled(0.25), "Give `rolled` the prices seen"),
        (lambda: dp.Barrier(80, 1.0, 70, dates=4).rolled(0.25, [[72, 80]]), "on one asset"),
        (lambda: dp.Asian(80, [1.0, 2.0], 4).rolled(0.25, [72]), "passed different dates"),
        (lambda: dp.Bermudan(80, 1.0, 4).rolled(0.25, [72], choices=[0, 1]), "one number for each"),
        (lambda: dp.Bermudan(80, 1.0, 4).rolled(0.25, [72], choices=[2]), "`choices` .* 0 to 1"),
    ],
)
def test_bad_input_is_named(roll, message):
    with pytest.raises(ValueError, match=message):
        roll()


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        dp.Autocallable(88.0, 1.0, [0.2, 0.5, 0.7, 0.9], 0.04, **trades.LEVELS),
        dp.Cliquet(1.0, [0.2, 0.5, 0.7, 0.9], **trades.LIMITS),
    ],
    ids=named,
)
def test_a_price_is_the_mean_of_what_is_paid_and_what_is_left(contract):
    """The first fixing is integrated between the levels at which the outcome is not smooth."""
    law = norm(np.log(80) + (0.02 - 0.25**2 / 2) * 0.2, 0.25 * 0.2**0.5)
    edges = law.cdf(np.log([1, 0.8 * 88, 0.95 * 80, 1.08 * 80, 88, 1000]))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    levels = edges[:-1, None] + np.outer(np.diff(edges), (1 + nodes) / 2)

    grid = dp.Quadrature(2048, tolerance=1e-2)

    def worth(fixing):
        left, paid = contract.rolled(0.2, [fixing], spot=80.0)
        return paid[0] + (dp.price(left, FLAT, dp.Market(fixing, 0.05, 0.03), grid) if left else 0)

    values = np.array([[worth(x) for x in row] for row in np.exp(law.ppf(levels))])
    expected = np.exp(-0.05 * 0.2) * np.diff(edges) @ values @ weights / 2
    assert dp.price(contract, FLAT, MARKET, grid) == pytest.approx(expected, rel=3e-4)
