"""Reading a book."""

import io
from types import SimpleNamespace

import pytest
from calibrate_tests.quotes.known import MARKET, black
from numpy.testing import assert_allclose

import diffprice as dp
from calibrate.book import read_positions, value_book
from calibrate.quotes.options import Options, Remarks


def read(text, date="2024-03-14"):
    return read_positions(io.StringIO(text), Options(date=date), Remarks())


@pytest.mark.parametrize(
    "text",
    [
        "strike,maturity,type,quantity\n4000,0.2,call,10\n3900,1,put,-1500\n",
        "Qty;C/P;Strike;Expiry\n10;C;4.000,00;26.05.2024\n-1.500;P;3.900,00;14.03.2025\n",
        'K,tenor,right,position\n4000.0,73d,C,+10\n3900,1Y,P,"(1,500)"\n',
        "symbol,side,contracts\nSPX240526C04000000,Buy,10\nSPX250314P03900000,Sell,1500\n",
        "My book\ntrade date,strike,days,type,qty,price\n"
        "2024-01-02,4000,73,call,10,5\n2024-02-05,3900,365,put,-1500,6\n",
        "strike,expiry,type,qty\n4000,0.2,call,10\n3900,2025-03-14,put,-1500\n",
        "strike,maturity,type,qty\n4000,0.2,call,10\n3900,1Y,put,-1500\n",
    ],
)
def test_layouts(text):
    assert read(text).drop(columns="name").to_dict("list") == {
        "contract": ["european", "european"],
        "type": ["call", "put"],
        "strike": [4000, 3900],
        "maturity": [0.2, 1],
        "quantity": [10, -1500],
    }


def test_names_and_digitals():
    book = read('name,strike,years,type\n=1+1,90,1,digital put\n="007",95,1,call\n')
    assert list(book.name) == ["=1+1", "007"]
    assert list(book.contract) == ["digital", "european"]
    assert list(book.quantity) == [1, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("abc,2025-01-17,call,1", "strike"),
        ("100,2020-01-17,call,1", "expired"),
        ("100,,call,1", "maturity"),
        ("100,2025-01-17,straddle,1", "neither call nor put"),
        ("100,2025-01-17,asian put,1", "only European, American and digital"),
        ("100,2025-01-17,call,", "quantity"),
        ("100,2025-01-17,call,1,000", "more cells"),
    ],
)
def test_no_position_is_skipped(line, message):
    with pytest.raises(ValueError, match=f"line 3 .*{message}"):
        read(f"strike,expiry,type,quantity\n100,2025-01-17,call,1\n{line}\n")


def test_an_american_position_is_priced_as_one():
    positions = read("strike,years,type,style\n4200,1,put,American\n4200,1,put,E\n")
    assert list(positions.contract) == ["american", "european"]
    with pytest.raises(ValueError, match="only European, American and digital"):
        read("strike,years,type,style\n4200,1,digital put,American\n")


def test_missing_facts():
    with pytest.raises(ValueError, match="which are calls"):
        read("strike,years\n100,1\n")
    with pytest.raises(ValueError, match="--date"):
        read("strike,expiry,type\n100,2025-01-17,call\n", date=None)


def test_values_keep_the_order_of_the_book():
    positions = read("strike,years,type\n4200,2,put\n3900,0.5,call\n4000,1,put\n")
    model = dp.BlackScholes(0.2)
    fit = SimpleNamespace(model=model, market=dp.Market(**MARKET), parameters={"vol": 0.2})
    book = value_book(positions, fit)
    assert_allclose(book.price, black(book.strike, book.maturity, book.type == "call", 0.2))
    assert_allclose(book.d_vol, book.vega)
