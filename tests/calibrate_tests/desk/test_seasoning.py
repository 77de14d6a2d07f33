import numpy as np
import pandas as pd
import pytest
from calibrate_tests.desk.books import contract_of, read, steady, table, years
from numpy.testing import assert_allclose

import diffprice as dp

BEGUN = {"start": "2023-12-14", "expiry": "2024-12-16"}


def holdings_of(fixings, **terms):
    return read(pd.DataFrame([{"name": "x", "quantity": 1} | BEGUN | terms]), fixings)[1]


def test_an_asian_takes_its_past_fixings_and_todays_spot():
    fixings = {"2024-03-14": 90.0}
    left = contract_of(fixings, contract="asian call", strike=100, dates="quarterly", **BEGUN)
    assert (left.past, left.past_average) == (2, pytest.approx(95))
    assert_allclose(left.dates, [years("2024-09-16"), years("2024-12-16")])


def test_a_continuous_average_weighs_its_past_by_time():
    left = contract_of(steady(90.0), contract="asian call", strike=100, **BEGUN)
    assert_allclose([left.past, left.past_average], [-years("2023-12-14"), 90.04], atol=0.01)


def test_a_missing_fixing_names_the_trade_and_the_date():
    fixings = steady().drop(pd.Timestamp("2024-02-14"))
    with pytest.raises(ValueError, match=r"'x' on line 2 .* needs the fixing of 2024-02-14\. Add"):
        holdings_of(fixings, contract="asian call", strike=100, dates="monthly")
    with pytest.raises(ValueError, match=r"fixing of 2023-12-14\. Give .* --fixings"):
        holdings_of(None, contract="cliquet", dates="quarterly")
    with pytest.raises(ValueError, match="fixing of 2024-02-14"):
        holdings_of(fixings, contract="knock-out call", strike=100, upper=130)


def test_a_holiday_moves_a_date_to_the_next_business_day():
    fixings = table("date,close\n2024-03-14,holiday\n2024-03-15,80")
    left = contract_of(fixings, contract="asian call", strike=100, dates="quarterly", **BEGUN)
    assert left.past_average == pytest.approx(90)


def test_levels_are_shares_of_the_fixing_at_the_start():
    fixings = steady(d2023_12_14=110.0)
    left = contract_of(fixings, contract="knock-in put", strike="90%", barrier="70%", **BEGUN)
    assert_allclose([left.strike, left.lower, left.touched], [99, 77, 0])


def test_a_days_high_touches_a_continuous_barrier_but_not_one_on_dates():
    fixings = steady().to_frame("close").assign(high=100.0)
    fixings.loc["2024-03-14", "high"] = 121.0
    terms = {"contract": "up-and-out call", "strike": 100, "barrier": 120}
    assert holdings_of(fixings, **terms).status.tolist() == ["knocked out"]
    assert holdings_of(fixings, dates="daily", **terms).status.tolist() == ["live"]
    assert contract_of(fixings, contract="lookback call", strike=90, **BEGUN).extreme == 121


def test_fixings_after_a_trade_is_decided_are_not_needed():
    called = {"2023-12-14": 100.0, "2024-01-15": 101.0}
    assert holdings_of(called, contract="autocall", dates="monthly", coupon=0.01).status == "ended"
    fixings = {"2024-01-15": 70.0}
    found = holdings_of(fixings, contract="down-and-in put", strike=90, barrier=75, dates="monthly")
    assert found.status == "knocked in" and found.lots[0].contract.touched
    stated = holdings_of(None, contract="down-and-in put", strike=90, barrier=75, touched="yes")
    assert stated.status == "knocked in"
    assert len(contract_of(contract="bermudan put", strike=90, dates="monthly", **BEGUN).dates) == 6


def test_an_autocallable_pays_today_the_coupons_that_it_missed():
    fixings = {"2023-12-14": 110.0, "2024-03-14": 60.0}
    found = holdings_of(fixings, contract="autocall", dates="quarterly", coupon="3%")
    assert found.status == "live" and found.paid == pytest.approx(0.06)
    assert found.lots[0].contract.initial == 110


def test_a_forward_start_becomes_a_european():
    left = contract_of({"2023-12-14": 110.0}, contract="forward start put", strike=0.9, **BEGUN)
    assert type(left) is dp.European
    assert_allclose([left.strike, left.maturity], [99, years("2024-12-16")])


def test_a_swing_needs_its_holders_choices():
    terms = {"contract": "swing", "strike": 95, "dates": "quarterly", "ups": 2}
    with pytest.raises(ValueError, match="what was done on 2 past dates"):
        holdings_of(steady(), **terms)
    found = holdings_of(steady(), choices="wait; buy", **terms)
    assert found.paid == 5 and np.array_equal(found.lots[0].contract.history[:, 0], [0, 0, 1])


def test_a_spot_beyond_a_barrier_pays_the_rebate_today():
    found = holdings_of(None, contract="up-and-out call", strike=90, upper=99, rebate=2, start=None)
    assert found.status == "knocked out" and found.paid == 2


@pytest.mark.parametrize(
    ("terms", "paid"),
    [
        ({"contract": "american put", "strike": 104}, 4.0),
        ({"contract": "bermudan put", "strike": 104, "dates": "monthly"}, 4.0),
        ({"contract": "asian put", "strike": 104, "dates": "quarterly"}, 9.0),
        ({"contract": "asian put", "strike": 104, "dates": "2024-03-14"}, 14.0),
        ({"contract": "floating lookback call"}, 10.0),
        ({"contract": "no touch", "upper": 101}, 1.0),
        ({"contract": "cliquet", "dates": "quarterly", "local_cap": 0.05}, 0.05),
    ],
)
def test_a_trade_that_expires_today_is_settled(terms, paid):
    found = holdings_of(steady(90.0), **terms, expiry="2024-06-14")
    assert found.status == "expired" and not found.lots and found.paid == pytest.approx(paid)
