"""Forwards, conventions of time, and which quotes are kept."""

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.quotes.known import (
    MARKET,
    RATE,
    SPOT,
    STRIKES,
    assert_known,
    black,
    chain,
    forward,
    lines,
    priced,
    read,
    reasons,
    smile,
    vols,
)
from numpy.testing import assert_allclose

from calibrate.cli.main import main

DENSE = tuple(range(3300, 4700, 25))
STALE = "stale: arbitrage against neighbouring strikes"
DEEP = "no volatility: deep in the money"
ONE_TICK = "no volatility: a minimum price far from the money"


def at(rows, strike, side):
    return (rows.expiry == "2024-06-21") & (rows.strike == strike) & (rows.type == side)


def test_clean_chain_loses_only_its_twins_in_the_money():
    surface = read(priced(strikes=DENSE))
    assert_known(surface, strikes=DENSE, tolerance=1e-10)
    assert reasons(surface) == {"in the money": 3 * len(DENSE)}


def test_chain_rounded_to_ticks_has_nothing_stale():
    rows = priced(strikes=DENSE)
    surface = read(rows.assign(bid=np.floor(rows.bid * 20) / 20, ask=np.ceil(rows.ask * 20) / 20))
    assert len(surface) == 3 * len(DENSE)
    assert_allclose(surface.quotes.forward, forward(surface.maturity), 1e-5)


def test_noisy_volatilities_are_all_kept():
    rows = vols(strikes=DENSE)
    rows["vol"] += np.random.default_rng(0).normal(0, 0.02, len(rows))
    assert_allclose(read(rows).implied_vol, rows.vol)


def test_parity_ignores_outliers():
    rows = priced(strikes=DENSE)
    for strike in (3800, 3875, 3900, 3950):
        rows.loc[at(rows, strike, "call"), ["bid", "ask"]] += 30
    assert_known(read(rows), strikes=DENSE)


@pytest.mark.parametrize(("strike", "side"), [(3700, "put"), (4000, "put"), (4300, "call")])
@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_stale_strike(strike, side, factor):
    rows = priced(strikes=DENSE)
    rows.loc[at(rows, strike, side), ["bid", "ask"]] *= factor
    surface = read(rows)
    assert list(surface.dropped.query("reason == @STALE").strike) == [strike]
    assert_allclose(surface.implied_vol, smile(surface.strike, surface.maturity))


@pytest.mark.parametrize(
    ("bid", "ask", "reason"),
    [
        (0, 5, "no bid"),
        ("-", 5, "no bid"),
        (5, 0, "no ask"),
        (6, 5, "crossed"),
        ("4.x", 5, "unreadable bid"),
        (5000, 5001, "arbitrage: above the upper bound"),
    ],
)
def test_dropped_with_line_and_reason(bid, ask, reason):
    rows = priced().astype({"bid": object})
    rows.loc[at(rows, 4400, "call"), ["bid", "ask"]] = bid, ask
    surface = read(rows.to_csv(index=False))
    assert surface.dropped.query("line == 36").reason.tolist() == [reason]
    assert len(surface) + len(surface.dropped) == len(rows)
    assert_allclose(surface.implied_vol, smile(surface.strike, surface.maturity))


def test_expired_and_repeated_quotes():
    rows = priced()
    surface = read(pd.concat([rows, rows[:4], rows[:2].assign(expiry=rows.date[0])]))
    assert_known(surface)
    assert reasons(surface) == {"in the money": 27, "duplicate": 4, "expired": 2}


def test_quote_below_forward_intrinsic():
    text = (
        "T,strike,type,price\n0.528,2600,call,1529.75\n0.528,4100,call,260\n0.528,4200,call,205\n"
    )
    surface = read(text, spot=4127.83, rate=0.01)
    assert list(surface.strike) == [4100, 4200]
    assert reasons(surface) == {"arbitrage: below intrinsic value": 1}


@pytest.mark.parametrize(
    ("side", "deep"), [("call", [200, 1400, 2200]), ("put", [7000, 8000, 12000])]
)
def test_options_deep_in_the_money_that_show_only_an_error_in_the_forward(side, deep):
    rows = priced(strikes=sorted([*STRIKES, *deep])).query("type == @side")
    # The last expiry has no strike near the money to measure distances by.
    rows = pd.concat([rows, priced(days=[300], strikes=deep).query("type == @side")])
    rows.loc[rows.strike.isin(deep), ["bid", "ask"]] += 25
    surface = read(rows, **MARKET)
    assert_known(surface)
    assert reasons(surface) == {DEEP: 12}


def test_options_deep_in_the_money_that_continue_the_smile_are_kept():
    strikes = range(3300, 4500, 100)
    rows = chain(strikes=strikes).query("type == 'call'")[["days", "strike", "type", "price"]]
    assert_known(read(rows, **MARKET), strikes=strikes)


@pytest.mark.parametrize("columns", [["bid", "ask"], ["price"]], ids=" ".join)
@pytest.mark.parametrize(
    ("side", "far", "dropped"),
    [
        ("put", [500, 1500, 3000, 3500], 4),
        ("call", [4500, 5000, 8000], 3),
        ("put", [3000, 3500], 0),
    ],
)
def test_a_minimum_price_that_reaches_an_absurd_distance(side, far, dropped, columns):
    strikes = range(3850, 4200, 50)
    wing = {"days": 4, "strike": far, "type": side, "bid": 0.05, "ask": 0.1, "price": 0.05}
    rows = pd.concat([chain([4], strikes), pd.DataFrame(wing)])
    surface = read(rows[["days", "strike", "type", *columns]], **MARKET)
    assert reasons(surface).get(ONE_TICK, 0) == dropped
    assert len(surface) == len(strikes) + len(far) - dropped


def test_parity_overrules_a_wrong_spot():
    surface = read(priced(), spot=4100)
    assert_known(surface)
    assert surface.market.spot == pytest.approx(SPOT)
    assert "4100, disagrees with put-call parity" in surface.warnings[0]


def test_wrong_spot_without_pairs_gets_a_warning():
    surface = read(priced().query("type == 'call'"), **MARKET | {"spot": 4400})
    assert "outside their arbitrage bounds" in surface.warnings[0]


def test_rate_that_may_be_a_small_percentage_gets_a_warning():
    assert "--rate 0.002" in read(vols().assign(rate=0.2)).warnings[0]


def test_wrong_rate_is_used_with_a_warning():
    surface = read(priced(), rate=0.1)
    assert_allclose(surface.quotes.discount, np.exp(-0.1 * surface.maturity))
    assert "-6.0% away" in surface.warnings[0]


@pytest.mark.parametrize("side", ["call", "put"])
def test_one_side_only(side):
    rows = priced().query("type == @side")
    assert_known(read(rows, **MARKET))
    assert_known(read(rows.drop(columns="type"), **MARKET))
    assert "--rate" in read(rows, spot=SPOT).warnings[0]
    with pytest.raises(ValueError, match="--spot"):
        read(rows)


def test_out_of_the_money_only():
    rows = priced(strikes=DENSE)[
        chain(strikes=DENSE).eval("(strike >= forward) == (type == 'call')")
    ]
    assert_known(read(rows, **MARKET), strikes=DENSE)
    assert_known(read(rows.drop(columns="type"), **MARKET), strikes=DENSE)
    surface = read(rows, spot=SPOT, rate=RATE)
    assert_allclose(surface.quotes.forward, forward(surface.maturity), 1e-4)


def test_one_short_expiry():
    strikes = range(3900, 4110, 10)
    assert_known(read(priced(days=[2], strikes=strikes)), [2], strikes)


def test_rates_in_percent():
    assert_known(read(vols().assign(rate=4.0, dividend=1.5)))
    with pytest.raises(ValueError, match="rate_percent"):
        read(vols().assign(rate=0.5))
    surface = read(vols().assign(rate=0.5), columns={"rate_percent": "rate"})
    assert_allclose(surface.quotes.discount, np.exp(-0.005 * surface.maturity))


def test_dividend_in_cash_is_not_taken_for_a_yield():
    with pytest.raises(ValueError, match="dividend_percent"):
        read(vols().assign(dividend=1.5))


def test_filters():
    surface = read(priced(), min_maturity=0.2, max_maturity=0.5, max_moneyness=1.05)
    assert_known(surface, [99], range(3600, 4300, 100))
    narrow = read(priced(), max_spread=0.02).quotes
    assert len(narrow) == (read(priced()).quotes.price >= 50).sum()


def test_morning_and_afternoon_roots_on_one_date():
    afternoon = chain(days=[36])
    early = 36 - 6.5 / 24
    price = black(
        afternoon.strike,
        early / 365,
        afternoon.type == "call",
        smile(afternoon.strike, early / 365),
    )
    morning = afternoon.assign(occ=afternoon.occ.str.replace("W", ""), price=price)
    assert_known(
        read(
            pd.concat([afternoon, morning])[["date", "occ", "price"]].rename(
                columns={"occ": "symbol"}
            )
        ),
        [early, 36],
    )


def test_weekend_stamp_means_friday():
    text = "Date: March 17 2024 at 10:52 AM EST\nexpiry,strike,iv\n2024-04-19,4000,0.2\n"
    assert read(text, **MARKET).maturity == [35 / 365]


def test_old_saturday_expiry_means_friday():
    surface = read("symbol,iv\nOEX110219C04000000,0.2\n", date="2011-01-24", **MARKET)
    assert surface.maturity == [25 / 365]


def test_last_prices_must_be_of_the_day():
    rows = chain()[["days", "strike", "type", "price"]].rename(columns={"price": "last"})
    surface = read(rows.assign(volume=np.where(rows.strike == 4400, 0, 5)))
    assert_known(surface, strikes=range(3600, 4400, 100))
    assert reasons(surface)["not traded that day"] == 6


def test_american_options_get_a_warning():
    assert "American" in read(priced().assign(exercise_style="A")).warnings[0]


@pytest.mark.parametrize(
    "rows",
    [priced(), vols(), vols(days=[365, 730]), chain()[["days", "strike", "type", "price"]]],
    ids=["bids and asks", "vols", "whole years", "prices"],
)
def test_printed_quotes_read_back_the_same(rows, tmp_path, capsys):
    def printed(text):
        (tmp_path / "quotes.csv").write_text(text)
        assert main(["quotes", str(tmp_path / "quotes.csv"), "--csv"]) == 0
        return capsys.readouterr().out

    text = rows.to_csv(index=False)
    first, second = read(text).quotes, read(printed(printed(text))).quotes
    pd.testing.assert_frame_equal(
        first.drop(columns="line"), second.drop(columns="line"), rtol=1e-11
    )


def test_command_reports_what_it_dropped(tmp_path, capsys):
    path = tmp_path / "quotes.csv"
    path.write_text("days,Basis,type,price\n" + lines("{days},{strike},{type},{price}"))
    flags = ["--column", "strike=Basis", "--max-maturity", "6M", "--dropped"]
    assert main(["quotes", str(path), *flags]) == 0
    output = capsys.readouterr()
    assert output.out.count("outside the maturity filter") == 9
    assert "Kept 18 quotes" in output.err
    assert main(["quotes", str(path)]) == 2
    assert "--column strike=HEADER" in capsys.readouterr().err
