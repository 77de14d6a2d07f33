import datetime as dt
import inspect

import jax
import numpy as np
import pandas as pd
import pytest
from calibrate_tests.desk.books import contract_of, read, steady, table, years
from numpy.testing import assert_allclose

import diffprice as dp
from calibrate.desk.positions.vocabulary import kind_of
from diffprice.contracts.base import Contract

QUARTERS = [0.25, 0.5, 0.75, 1.0]

CASES = [
    ({"type": "put", "strike": 95}, dp.European([95], [1.0], [False])),
    ({"type": "binary call", "strike": 95}, dp.Digital([95], [1.0], [True])),
    ({"type": "Asset-or-nothing put", "strike": 95}, dp.AssetOrNothing([95], [1.0], [False])),
    ({"type": "P", "style": "A", "strike": 95}, dp.American(95, 1.0, False)),
    ({"type": "put", "strike": "95%"}, dp.European(95, 1.0, False)),
    (
        {"contract": "Bermudan put", "strike": 95, "dates": "quarterly"},
        dp.Bermudan(95, 1.0, QUARTERS, False),
    ),
    (
        {"contract": "ForwardStart", "type": "call", "strike": "105%", "start": "6M"},
        dp.ForwardStart(1.05, 1.0, start=0.5),
    ),
    (
        {"contract": "polynomial", "coefficients": "-20; -5; 0.05"},
        dp.PolynomialOption([-20, -5, 0.05], 1.0),
    ),
    ({"type": "variance call", "strike": 0.04}, dp.VarianceOption(0.04, 1.0)),
    (
        {"type": "variance swap", "strike": 0.04, "dates": "quarterly"},
        dp.VarianceSwap(0.04, 1.0, QUARTERS, past_variance=0, last_fixing=100),
    ),
    (
        {"type": "varswap", "strike": 0.04, "past": 0.5, "realised variance": 0.03},
        dp.VarianceSwap(0.04, 1.0, past=0.5, past_variance=0.03, last_fixing=100),
    ),
    (
        {"type": "Up-and-In Call", "strike": 100, "barrier": "120%", "rebate": 2, "dates": 4},
        dp.Barrier(100, 1.0, upper=120, dates=QUARTERS, knock_in=True, rebate=2),
    ),
    (
        {"type": "double knock-out put", "strike": 100, "lower": 80, "upper": 120},
        dp.Barrier(100, 1.0, 80, 120, call=False),
    ),
    (
        {"contract": "barrier", "type": "put", "strike": 90, "barrier": 70, "knock in": "yes"},
        dp.Barrier(90, 1.0, lower=70, call=False, knock_in=True),
    ),
    ({"contract": "one touch at hit", "barrier": 110}, dp.Touch(1.0, upper=110, at_hit=True)),
    ({"contract": "DNT", "lower": 90, "upper": 110}, dp.Touch(1.0, 90, 110, no_touch=True)),
    (
        {"contract": "geometric asian put", "strike": 100, "schedule": "3M"},
        dp.Asian(100, 1.0, QUARTERS, False, True),
    ),
    (
        {"contract": "asian call", "strike": "floating", "dates": [0.5, 1.0]},
        dp.Asian(None, 1.0, [0.5, 1.0]),
    ),
    (
        {"contract": "asian call", "strike": 99, "dates": 4, "past": 3, "past average": 97},
        dp.Asian(99, 1.0, QUARTERS, past=3, past_average=97),
    ),
    ({"contract": "floating lookback put"}, dp.Lookback(None, 1.0, call=False, extreme=100)),
    ({"contract": "lookback call", "strike": 90, "extreme": 104}, dp.Lookback(90, 1, extreme=104)),
    (
        {"contract": "cliquet", "dates": "quarterly", "Local cap (%)": 4, "global floor": 0},
        dp.Cliquet(1.0, QUARTERS, local_cap=0.04, global_floor=0, history=[[0, 100]]),
    ),
    (
        {"contract": "phoenix", "dates": 4, "coupon": "2%", "protection": 0.5, "memory": "no"},
        dp.Autocallable(100, 1, QUARTERS, 0.02, protection=0.5, memory=False, history=[[0, 100]]),
    ),
    (
        {"contract": "swing", "strike": 100, "dates": 4, "ups": 2, "downs": 1, "load": 5},
        dp.Swing(100, 1.0, QUARTERS, 2, 1, 5.0, history=[[0, 100]]),
    ),
]


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for first, second in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(first, second, rtol=1e-12, strict=True)


@pytest.mark.parametrize(("terms", "expected"), CASES)
def test_terms_are_columns(terms, expected):
    assert_same(contract_of(expiry="1Y", **terms), expected)


def test_every_contract_on_one_asset_can_be_written_in_a_table():
    public = (getattr(dp, name) for name in dp.__all__)
    contracts = {x for x in public if inspect.isclass(x) and issubclass(x, Contract)}
    several = {dp.Basket, dp.Rainbow, dp.MultiDigital, dp.AsianDigital, dp.TripleObligation}
    others = {dp.BondOption, dp.PathPayoff, dp.Scripted}
    assert {type(x) for _, x in CASES} == contracts - several - others
    for kind in contracts - several - others:
        assert kind_of(kind.__name__).contract is kind


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        # A date on a weekend moves to Monday, or back to Friday if the month would change.
        (
            {"start": "2024-05-31", "expiry": "2024-12-02", "dates": "monthly"},
            ["2024-06-28", "2024-07-31", "2024-08-30", "2024-09-30", "2024-10-31", "2024-12-02"],
        ),
        (
            {"expiry": "2025-03-21", "dates": "Quarterly"},
            ["2024-06-21", "2024-09-23", "2024-12-23", "2025-03-21"],
        ),
        (
            {"expiry": "2024-06-20", "dates": "daily"},
            ["2024-06-17", "2024-06-18", "2024-06-19", "2024-06-20"],
        ),
        (
            {"start": "2024-07-01", "expiry": "2024-07-24", "dates": "weekly"},
            ["2024-07-08", "2024-07-15", "2024-07-22", "2024-07-24"],
        ),
        ({"expiry": "2024-12-20", "dates": "20/09/2024; 01/11/2024"}, ["2024-09-20", "2024-11-01"]),
        ({"expiry": "2024-12-20", "dates": "2024-09-20, 2024-11-01"}, ["2024-09-20", "2024-11-01"]),
        ({"expiry": "2024-12-20", "dates": [dt.date(2024, 9, 20)]}, ["2024-09-20"]),
    ],
)
def test_schedules_fall_on_business_days(terms, expected):
    found = contract_of(contract="asian call", strike=100, **terms)
    assert_allclose(found.dates, [years(x) for x in expected], rtol=1e-12)


def test_quantities_count_directions_multipliers_and_notionals():
    book = read("""
        name,type,strike,expiry,qty,side,multiplier,notional
        a,call,100,1Y,3,sell,100,
        b,put,100,1Y,-2,,,
        c,digital call,100,1Y,,buy,,5000
        d,digital put,100,1Y,2,sell,,5000
        e,digital put,100,1Y,,,,-700
        f,call,100,1Y,4,,10,999999
    """)[0]
    assert book.units().tolist() == [-300, -2, 5000, -10000, -700, 40]


def test_formats_give_the_same_book(tmp_path):
    frame = pd.DataFrame(
        {
            "Trade ID": ["a", "b"],
            "Product": ["down-and-out put", "asian call"],
            "Strike": [99.5, 1001.25],
            "Start Date": pd.to_datetime(["2024-06-14", "2024-07-15"]),
            "Maturity Date": pd.to_datetime(["2025-01-17", "2024-12-20"]),
            "Frequency": ["weekly", "monthly"],
            "Barrier": [80.5, None],
            "Quantity": [1500, -2.5],
        }
    )
    with pd.ExcelWriter(tmp_path / "book.xlsx") as workbook:
        steady().rename("close").rename_axis("date").to_excel(workbook, sheet_name="fixings")
        frame.to_excel(workbook, sheet_name="trades", index=False, startrow=2)
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "utf-16"}
    frame.to_csv(tmp_path / "book.csv", index=False, **german)
    expected = read(frame)
    for book, holdings, _ in (
        read(tmp_path / x, tmp_path / "book.xlsx") for x in ("book.xlsx", "book.csv")
    ):
        assert book.units().tolist() == [1500, -2.5]
        assert_same([x.contract for x in holdings.lots], [x.contract for x in expected[1].lots])


def test_symbols_and_named_columns_are_read_as_for_quotes():
    text = "Contract,Stueck\nXYZ250117P00095000,-3"
    book, holdings, _ = read(text, columns={"quantity": "Stueck"})
    assert_same(holdings.lots[0].contract, dp.European([95], [years("2025-01-17")], [False]))
    assert book.units().tolist() == [-3]
    text = "type,strike,expiry,Schwelle\nknock-out call,100,1Y,130"
    assert read(text, columns={"upper": "Schwelle"})[1].lots[0].contract.upper == 130


def test_dividends_may_be_text_or_a_dict():
    frame = pd.DataFrame({"type": "put", "strike": 100, "expiry": "1Y", "quantity": [1, 1, 1]})
    frame["dividends"] = ["2024-09-13: 0.5; 2024-03-01=0.4", {dt.date(2024, 9, 13): 0.5}, None]
    cash = read(frame)[0].cash
    assert_same(cash[0], dp.CashDividends([years("2024-03-01"), years("2024-09-13")], [0.4, 0.5]))
    assert_same(cash[1], dp.CashDividends([years("2024-09-13")], [0.5]))
    assert 2 not in cash


def test_no_line_is_left_out_unsaid():
    book, holdings, remarks = read("""
        name,type,strike,expiry,quantity,desk
        Total,call,100,2025-01-17,1,paris
        # 2,call,100,2025-01-17,2,paris
        old,put,100,2024-01-19,3,paris

        # the hedges follow
        name,type,strike,expiry,quantity,desk
        today,put,103,2024-06-14,4,paris
        Total,,,,10,
    """)
    assert book.table["name"].tolist() == ["Total", "# 2", "old", "today"]
    assert holdings.status.tolist() == ["live", "live", "expired", "expired"]
    assert holdings.paid.tolist() == [0, 0, 0, 3]
    assert [x[:6] for x in remarks.notes if "remark" in x] == ["Line 6", "Line 9"]
    assert remarks.warnings == ["These columns are not known, and are left out: 'desk'."]


@pytest.mark.parametrize("header", ["underlying", "Ticker", "Symbol", "Underlying Symbol", "root"])
def test_other_underlyings_must_be_left_out_on_purpose(header):
    text = f"{header},type,strike,expiry,quantity\nABC,call,100,1Y,1\nXYZ,put,90,1Y,2"
    with pytest.raises(ValueError, match="Choose with --underlying"):
        read(text)
    book, _, remarks = read(text, underlying="XYZ")
    assert book.units().tolist() == [2]
    assert any("other underlyings" in x for x in remarks.notes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"type": "chooser"}, "'chooser' is no contract that is known here"),
        ({"type": "american barrier put"}, "says two things"),
        ({"type": "call", "contract": "put"}, "says two things"),
        ({"type": "asian"}, "whether it is a call or a put"),
        ({"type": "asian call", "strike": None}, "needs its strike, or `floating`"),
        ({"strike": "abc"}, "its strike, 'abc', is no number"),
        ({"strike": -5}, "strike must be a finite number in"),
        ({"barrier": 120}, "a European has no barrier"),
        ({"dates": "monthly"}, "a European has no dates"),
        ({"type": "barrier call"}, "a lower or an upper level"),
        ({"type": "up-and-out call", "lower": 80}, "needs a barrier on the upper side"),
        ({"type": "knock-out call", "upper": 120, "knock_in": "yes"}, "disagrees with its name"),
        ({"type": "knock-out call", "upper": 120, "touched": "maybe"}, "must be yes or no"),
        ({"type": "bermudan put"}, "a Bermudan needs its dates"),
        ({"type": "bermudan put", "dates": "often"}, "'often', in its dates, cannot be read"),
        ({"type": "bermudan put", "dates": "2030-01-04"}, "comes after its expiry"),
        ({"type": "asian put", "dates": 4, "start": "2030-01-04"}, "starts after it expires"),
        ({"type": "lookback put", "start": "3M"}, "it starts after today"),
        ({"type": "variance put", "strike": 20}, "its strike is a variance"),
        ({"type": "variance put", "strike": 0.04, "start": "2024-01-05"}, "it has begun"),
        ({"type": "autocall", "strike": None, "dates": 4, "coupon": 2}, "write 2%"),
        ({"expiry": "soon"}, "its expiry is unreadable"),
        ({"quantity": "many"}, "its quantity or direction is unreadable"),
        ({"quantity": None}, "its quantity or direction is unreadable"),
        ({"quantity": None, "notional": 1e6}, "needs a quantity, not a notional"),
        ({"multiplier": 0}, "its multiplier is not a positive number"),
        ({"dividends": "0.5"}, "are not written as DATE:AMOUNT"),
    ],
)
def test_a_bad_position_is_an_error_that_names_it(terms, message):
    good = {"name": "fine", "type": "call", "strike": 100, "expiry": "1Y", "quantity": 1}
    with pytest.raises(ValueError, match="The position 'bad' on line 3 cannot be valued") as caught:
        read(pd.DataFrame([good, good | terms | {"name": "bad"}]))
    assert message in str(caught.value)


def test_a_level_in_another_unit_gives_a_warning():
    remarks = read("type,strike,expiry,barrier,quantity\ndown-and-in put,100,1Y,0.8,1")[2]
    assert "has a level of 0.8, far from the spot of 100" in remarks.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,close\n2024-06-12,99\n2024-06-12,98", "2024-06-12 has two prices, 99 and 98"),
        ("date,close\n2024-06-12,99\nsoon,98", "'soon' on line 3 is no date"),
        ("date,close\n2024-06-12,0", "'0' on line 2 is no positive price"),
        ("when,what\n2024-06-12,99", "The columns `date` and `close` are needed"),
    ],
)
def test_bad_fixings_are_errors(text, message):
    with pytest.raises(ValueError, match=f"In the fixings: {message}"):
        read("type,strike,expiry\ncall,100,1Y", table(text))


def test_fixings_of_another_underlying_give_a_warning():
    remarks = read("type,strike,expiry,quantity\ncall,100,1Y,1", steady(4000.0))[2]
    assert np.size(remarks.warnings) == 1 and "far from the fit's spot" in remarks.warnings[0]
