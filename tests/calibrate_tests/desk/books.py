"""Small books and fits whose right answers are easy to state."""

import dataclasses
import datetime as dt
import io

import numpy as np
import pandas as pd

import calibrate as cal
import diffprice as dp
from calibrate.desk.positions.fixings import read_fixings
from calibrate.desk.positions.reader import read_book
from calibrate.desk.positions.seasoning import Day
from calibrate.quotes.options import Options, Remarks

TODAY = dt.date(2024, 6, 14)  # A Friday.
MATURITIES = np.array([[0.25], [0.5], [1.0]])
STRIKES = np.linspace(80, 120, 9)


def years(date):
    return (dt.date.fromisoformat(date) - TODAY).days / 365


def surface(vols, spot=100.0, rate=0.03, date=TODAY):
    market = dp.Market(spot, rate, 0.01)
    made = cal.Surface.from_implied_vols(
        STRIKES, MATURITIES, vols, market, bid_vol=vols - 0.002, ask_vol=vols + 0.002
    )
    return dataclasses.replace(made, origin=dataclasses.replace(made.origin, date=date))


def flat_fit(vol=0.2, **market):
    return cal.fit(dp.BlackScholes, surface(vol, **market))


def table(text):
    return io.StringIO("\n".join(line.strip() for line in text.strip().splitlines()) + "\n")


def read(positions, fixings=None, **options):
    """The book, its holdings today at a spot of 100, and the remarks."""
    positions = table(positions) if isinstance(positions, str) else positions
    remarks, options = Remarks(), Options(date=TODAY, **options)
    prices = read_fixings(fixings, TODAY, 100.0, options, remarks).with_spot(0.0, 100.0)
    book = read_book(positions, prices.calendar, 100.0, options, remarks)
    return book, book.on(Day(0.0, 100.0, prices, -1 / 365)), remarks


def contract_of(fixings=None, **terms):
    """What is left of one position."""
    [lot] = read(pd.DataFrame([{"name": "x", "quantity": 1} | terms]), fixings)[1].lots
    return lot.contract


def steady(price=100.0, since="2023-01-02", **changed):
    """A price on every weekday before today, with others on days written as `d2024_03_14`."""
    prices = pd.Series(price, pd.bdate_range(since, TODAY - dt.timedelta(1)))
    for name, value in changed.items():
        prices[pd.Timestamp(name[1:].replace("_", "-"))] = value
    return prices
