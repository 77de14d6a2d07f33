"""Volatilities by delta, whose strikes are checked against QuantLib."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from calibrate_tests.quotes.known import read, reasons, said
from numpy.testing import assert_allclose

MARKET = {"spot": 1.1, "rate": 0.05, "dividend": 0.03}
YEARS = {"1M": 1 / 12, "1Y": 1.0, "5Y": 5.0}
SMILE = {-0.1: 0.135, -0.25: 0.115, 0: 0.1, 0.25: 0.105, 0.1: 0.115}
DELTAS = {
    "spot": ql.DeltaVolQuote.Spot,
    "forward": ql.DeltaVolQuote.Fwd,
    "spot-pa": ql.DeltaVolQuote.PaSpot,
    "forward-pa": ql.DeltaVolQuote.PaFwd,
}
AT_THE_MONEY = {
    None: ql.DeltaVolQuote.AtmDeltaNeutral,
    "forward": ql.DeltaVolQuote.AtmFwd,
    "spot": ql.DeltaVolQuote.AtmSpot,
}


def strike(delta, vol, years, convention, atm=None, market=MARKET):
    calculator = ql.BlackDeltaCalculator(
        ql.Option.Put if delta < 0 else ql.Option.Call,
        DELTAS[convention],
        market["spot"],
        np.exp(-market["rate"] * years),
        np.exp(-market["dividend"] * years),
        vol * np.sqrt(years),
    )
    return calculator.strikeFromDelta(delta) if delta else calculator.atmStrike(AT_THE_MONEY[atm])


def assert_smile(surface, convention, atm=None):
    expected = sorted(
        (years, strike(delta, vol, years, convention, atm), vol)
        for years in YEARS.values()
        for delta, vol in SMILE.items()
    )
    found = np.transpose([surface.maturity, surface.strike, surface.implied_vol])
    # QuantLib's inverse of the normal distribution is good to about 1e-9.
    assert_allclose(found, expected, 2e-9)


def grid(labels, values):
    row = ",".join(map(str, values))
    return f"Tenor,{labels}\n" + "".join(f"{tenor},{row}\n" for tenor in YEARS)


def transposed(text):
    rows = [line.split(",") for line in text.splitlines()]
    return "".join(",".join(column) + "\n" for column in zip(*rows, strict=True))


def long(header, cells):
    rows = [f"{tenor},{cells(delta)},{vol}" for tenor in YEARS for delta, vol in SMILE.items()]
    return "\n".join([f"tenor,{header},vol", *rows])


PILLARS = grid("10P,25P,ATM,25C,10C", SMILE.values())
LABELS, LEVELS = ["ATM", "25D RR", "25D BF", "10D RR", "10D BF"], [10, -1, 1, -2, 2.5]
SPREADS = grid(",".join(LABELS), LEVELS)
BIDS_AND_ASKS = [level + side for level in LEVELS for side in (-0.25, 0.25)]
LAYOUTS = {
    "pillars": PILLARS,
    "pillars down": transposed(PILLARS),
    "words": grid("10D Put,25D Put,ATM,25D Call,10D Call", [13.5, 11.5, 10, 10.5, 11.5]),
    "risk reversals": SPREADS,
    "risk reversals down": transposed(SPREADS),
    "percent signs": grid("ATM,RR25,BF25,RR10,BF10", ["10%", "-1%", "1%", "-2%", "2.5%"]),
    "bids and asks": grid(",".join(f"{label} Bid,{label} Ask" for label in LABELS), BIDS_AND_ASKS),
    "bids and asks under their labels": f",{',,'.join(LABELS)},\n"
    + grid(",".join(["Bid,Ask"] * 5), BIDS_AND_ASKS),
    "signed": long("delta", lambda delta: delta or "ATM"),
    "typed": long(
        "delta,type", lambda d: f"{100 * abs(d):g},{'put' if d < 0 else 'call'}" if d else "ATM,"
    ),
}


@pytest.mark.parametrize("convention", DELTAS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_strikes_are_quantlibs(layout, convention):
    surface = read(LAYOUTS[layout], delta=convention, **MARKET)
    assert_smile(surface, convention)
    assert not surface.warnings


@pytest.mark.parametrize("convention", ["spot", "forward-pa"])
@pytest.mark.parametrize("atm", ["forward", "spot"])
def test_other_strikes_at_the_money(convention, atm):
    assert_smile(read(SPREADS, delta=convention, atm=atm, **MARKET), convention, atm)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_convention_must_be_stated(layout):
    with pytest.raises(ValueError, match=r"quoted by delta.*--delta spot"):
        read(LAYOUTS[layout], **MARKET)


def test_a_grid_of_bare_numbers_that_its_corner_calls_deltas():
    path = Path(__file__).with_name("downloads") / "delta_grid.csv"
    with pytest.raises(ValueError, match="--delta"):
        read(path)
    market = {"spot": 83.2, "rate": 0.07, "dividend": 0.05}
    surface = read(path, delta="spot", rate=0.07, dividend=0.05)
    pillars = zip([0.9, 0.75, 0.5, 0.25, 0.1], [0.046, 0.044, 0.045, 0.05, 0.058], strict=True)
    expected = [strike(*pillar, 31 / 365, "spot", market=market) for pillar in pillars]
    assert_allclose(surface.strike[:5], expected, 2e-9)
    assert "those of calls" in said(surface)


@pytest.mark.parametrize("labels", ["-10,-25,50,25,10", "5,25,50,75,95", "0.1,0.3,0.5,0.7,0.9"])
def test_bare_numbers_that_can_only_be_deltas(labels):
    with pytest.raises(ValueError, match="quoted by delta"):
        read(grid(labels, SMILE.values()), spot=83)


def test_strikes_that_lie_evenly_about_a_spot_of_50():
    surface = read(grid("20,35,50,65,80", SMILE.values()), spot=51)
    assert list(surface.strike[:5]) == [20, 35, 50, 65, 80]


def test_maturities_that_lie_evenly_about_a_half_are_no_deltas():
    surface = read(
        ",0.1,0.3,0.5,0.7,0.9\n" + "".join(f"{k}{',0.2' * 5}\n" for k in (90, 110)), spot=100
    )
    assert list(surface.maturity[::2]) == [0.1, 0.3, 0.5, 0.7, 0.9]


def test_optionmetrics_keeps_the_side_that_is_out_of_the_money():
    deltas = [*range(-80, -15, 15), *range(20, 85, 15)]
    rows = pd.DataFrame({"date": 20240314, "days": 91, "delta": deltas, "impl_volatility": 0.2})
    surface = read(rows.assign(cp_flag=np.where(rows.delta < 0, "P", "C")), delta="spot", **MARKET)
    expected = [strike(d / 100, 0.2, 91 / 365, "spot") for d in deltas if abs(d) <= 50]
    assert_allclose(surface.strike, sorted(expected), 2e-9)
    assert reasons(surface) == {"in the money": 4}


def test_a_delta_that_no_strike_has_is_dropped():
    text = "tenor,delta,vol\n" + "".join(f"5Y,{d},0.3\n" for d in (-0.25, -0.1, 0.1, 0.25, 0.45))
    assert reasons(read(text, delta="forward-pa", **MARKET)) == {"no strike has this delta": 1}


def test_a_risk_reversal_needs_its_butterfly():
    with pytest.raises(ValueError, match="needs the butterfly"):
        read(grid("ATM,25RR,10RR", [10, -1, -2]), delta="spot", **MARKET)


def test_an_unknown_convention():
    with pytest.raises(ValueError, match="delta must be 'spot', 'forward'"):
        read(PILLARS, delta="fwd", **MARKET)
