"""Tables and grids that people lay out themselves."""

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.quotes.known import (
    MARKET,
    SPOT,
    assert_known,
    chain,
    lines,
    paired_lines,
    priced,
    read,
    smile,
    vols,
)
from numpy.testing import assert_allclose

DATE = {"date": "2024-03-14"}


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("T,K,IV", "{years},{strike},{vol}"),
        ("Maturity (years),Strike Price,Implied Volatility (%)", "{years},{strike},{percent}"),
        ("DTE,STRIKE,IMPLIED_VOL", "{days},{strike},{percent}"),
        ("time_to_maturity,strike_px,market_implied_vol", "{years},{strike},{percent}%"),
        ("Days to Exp.,Strike ($),Imp. Vol.", "{days},${strike},{vol}"),
        ("ttm_days,moneyness,sigma", "{days},{ratio},{vol}"),
        ("tenor,Strike (%),vol", "{days}D,{ratio:.4%},{vol}"),
        ("expiry_years,K/F,black_vol", "{years},{of_forward},{vol}"),
        ("tau,log_moneyness,iv", "{years},{log},{vol}"),
        ("maturity,strike,bid_iv,ask_iv", "{days},{strike},{low},{high}"),
        ("Valuation Date,Expiry,Strike,Mid IV", "14.03.2024,{expiry:%d.%m.%Y},{strike},{vol}"),
        ("Datum,Fälligkeit,Basispreis,Volatilität", "45365,{expiry:%d %B %Y},{strike},{vol}"),
        ("T,K,Call Price", "{years},{strike},{price}"),
        ("T,K,C", "{years},{strike},{price}"),
        ("days,strike,price,vol", "{days},{strike},{price},1200"),
        ("days,strike,mid_price", "{days},{strike},{price}"),
        ("days,strike,last,vol", "{days},{strike},{price},{days}"),
        ("days,strike,price,type", "{days},{strike},{price},European Call"),
    ],
)
def test_tidy_table(header, template):
    rows = (
        chain()
        .query("type == 'call'")
        .eval("percent = 100 * vol\nratio = strike / spot\nof_forward = strike / forward")
        .eval("log = log(of_forward)\nlow = vol - 0.01\nhigh = vol + 0.01")
    )
    assert_known(read(f"{header}\n{lines(template, rows)}", **MARKET))


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("days,strike,call,put", "{c.days},{c.strike},{c.price},{p.price}"),
        (
            "days,strike,PutBid,PutAsk,CallBid,CallAsk",
            "{c.days},{c.strike},{p.bid},{p.ask},{c.bid},{c.ask}",
        ),
        (
            "days,bid_c,ask_c,strike,bid_p,ask_p",
            "{c.days},{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}",
        ),
        ("days,bid,ask,strike,ask,bid", "{c.days},{c.bid},{c.ask},{c.strike},{p.ask},{p.bid}"),
        (
            ",Puts,,,Calls\ndays,bid,ask,strike,bid,ask",
            "{c.days},{p.bid},{p.ask},{c.strike},{c.bid},{c.ask}",
        ),
        (
            ",,Call,Call,Put,Put\ndays,strike,bid,ask,bid,ask",
            "{c.days},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}",
        ),
        (
            "days,strike,Call,,Put,\n,,bid,ask,bid,ask",
            "{c.days},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}",
        ),
    ],
)
def test_side_by_side(header, template):
    assert_known(read(f"{header}\n{paired_lines(template)}"))


def test_swapped_sides_are_refused():
    text = paired_lines("{c.days},{p.bid},{p.ask},{c.strike},{c.bid},{c.ask}")
    with pytest.raises(ValueError, match="swapped"):
        read("days,bid,ask,strike,bid,ask\n" + text)


def test_sections_of_calls_and_puts():
    text = "".join(
        f"{side.upper()}S\ndays,strike,bid,ask\n"
        + lines("{days},{strike},{bid},{ask}", rows)
        + "\n"
        for side, rows in chain().groupby("type")
    )
    assert_known(read(text))


def test_sections_whose_columns_differ_are_refused():
    calls, puts = (rows for _, rows in chain().groupby("type"))
    text = "days,strike,type,price\n" + lines("{days},{strike},C,{price}", calls)
    text += "strike,days,type,price,iv\n" + lines("{strike},{days},P,{price},{vol}", puts)
    with pytest.raises(ValueError, match="Line 29 is a second header"):
        read(text)


@pytest.mark.parametrize(
    "banner", ["{expiry:%F}", "Expiry: {expiry:%d %b %Y}", "Expiry,{expiry:%F}"]
)
def test_sections_by_expiry(banner):
    text = "".join(
        lines(banner + "\nstrike,type,price", rows[:1]) + lines("{strike},{type},{price}", rows)
        for _, rows in chain().groupby("days")
    )
    assert_known(read(text, **DATE))


def test_expiry_written_once_for_its_group():
    rows = priced()
    assert_known(read(rows.assign(expiry=rows.expiry.mask(rows.expiry.duplicated()))))


def test_titles_give_the_market():
    titles = "As of,2024-03-14\nSpot: 4000\nRisk-free rate,4%\nDividend yield = 0.015\n\n"
    assert_known(read(titles + "expiry,strike,iv\n" + lines("{expiry:%F},{strike},{vol}")))


@pytest.mark.parametrize(
    "title", ["Options (spot 4,000.00)", "Spot,4,000", "Q 1, the last 30 days, S = 4000"]
)
def test_spot_in_a_title(title):
    text = f"{title}\ndays,strike,iv\n" + lines("{days},{strike},{vol}")
    assert_known(read(text, rate=0.04, dividend=0.015))


def test_row_of_units():
    rows = vols().eval("vol = 100 * vol")
    text = "maturity,strike,iv,rate\ndays,USD,%,%\n" + lines("{days},{strike},{vol},4", rows)
    assert_known(read(text, spot=SPOT, dividend=0.015))


def test_price_that_is_the_underlyings():
    assert_known(read(vols().assign(price=SPOT)))


def test_p_beside_types_is_any_price():
    assert_known(read("type,K,T,P\n" + lines("{letter},{strike},{years},{price}")))


def test_sections_by_date():
    text = "".join(
        f"Date: 2024-03-{day}\ndays,strike,iv\n" + lines("{days},{strike}," + vol, vols())
        for day, vol in [(13, "0.5"), (14, "{vol}")]
    )
    assert_known(read(text, **MARKET, **DATE))


@pytest.mark.parametrize("flags", [(True, False), (1, 0), (1, -1), ("CE", "PE"), ("c", "p")])
def test_spellings_of_type(flags):
    rows = priced()
    assert_known(read(rows.assign(type=np.where(rows.type == "call", *flags))))


def test_flag_for_puts():
    rows = priced()
    assert_known(read(rows.assign(is_put=rows.type == "put").drop(columns="type")))


def test_columns_named_by_the_user():
    rows = priced().rename(columns={"strike": "Basis", "bid": "Køb", "ask": "卖价"})
    with pytest.raises(ValueError, match="--column strike=HEADER"):
        read(rows)
    assert_known(
        read(rows.assign(备注=1), columns={"strike": "Basis", "bid": "køb", "ask": "卖价"})
    )
    with pytest.raises(ValueError, match="names the header 'Base'"):
        read(rows, columns={"strike": "Base"})
    with pytest.raises(ValueError, match="does not know the name 'strik'"):
        read(rows, columns={"strik": "Basis"})


def test_one_of_several_dates():
    rows = pd.concat([priced(), priced().assign(date=pd.Timestamp("2024-03-13"), bid=0.1)])
    with pytest.raises(ValueError, match=r"holds 2 dates.*--date"):
        read(rows)
    assert_known(read(rows, **DATE))


def test_one_of_several_underlyings():
    rows = pd.concat([priced().assign(ticker="NDX", bid=0.1), priced().assign(ticker="^SPX")])
    with pytest.raises(ValueError, match=r"'NDX', 'SPX'.*--underlying"):
        read(rows)
    assert_known(read(rows, underlying="spx"))


def grid(times, strikes, values="vol"):
    rows = chain().query("type == 'call'").eval("ratio = strike / spot\npercent = 100 * vol")
    table = rows.pivot(index="days", columns="strike", values=values)
    table.index = lines(times, rows.drop_duplicates("days")).splitlines()
    table.columns = lines(strikes, rows.drop_duplicates("strike")).splitlines()
    return table


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("strikes", ["{strike}", "{ratio}", "{ratio:.1%}", "K={strike}"])
@pytest.mark.parametrize(
    "times", ["{days}D", "{expiry:%F}", "{expiry:%d-%b-%y}", "{days}", "{years}"]
)
def test_grid(times, strikes, transposed):
    table = grid(times, strikes)
    assert_known(read((table.T if transposed else table).to_csv(), **MARKET, **DATE))


@pytest.mark.parametrize(
    ("titles", "corner"),
    [
        ("Implied volatility (%)\nSpot,4000\nDate,2024-03-14\n", "Expiry \\ Strike"),
        ("Spot: 4000, as of 14 March 2024\n\n,Strike\n", "Expiry"),
        ("Date,Spot\n2024-03-14,4000\n\n", ""),
    ],
)
def test_grid_under_titles(titles, corner):
    text = titles + grid("{expiry:%F}", "{strike}", "percent").to_csv(index_label=corner)
    assert_known(read(text, rate=0.04, dividend=0.015))


def test_grid_of_prices():
    text = grid("{days}D", "{strike}", "price").to_csv()
    assert_known(read("Call prices\n" + text, **MARKET))
    with pytest.raises(ValueError, match="look like prices"):
        read(text, **MARKET)


def test_grid_with_gaps_and_a_damaged_cell():
    table = grid("{days}D", "{strike}").astype(object)
    table.iloc[0, 0], table.iloc[1, 1], table.iloc[1, 2] = None, "n/a", "oops"
    surface = read(table.to_csv(), **MARKET)
    assert len(surface) == 24
    assert_allclose(surface.implied_vol, smile(surface.strike, surface.maturity))
    assert "line 3" in surface.warnings[0]


def test_grid_with_a_damaged_label():
    text = grid("{days}D", "{strike}").to_csv()
    assert "Column 4" in read(text.replace(",3800,", ",38oo,"), **MARKET).warnings[0]
    assert "Column 2" in read(text.replace(",3600,", ",about 3600,"), **MARKET).warnings[0]
    assert_known(read(text[:-30], **MARKET), days=[36, 99])
    assert_known(read(text.replace("99D", "9?D"), **MARKET), days=[36, 281])


@pytest.mark.parametrize("transposed", [False, True])
def test_grid_with_forwards_and_rates(transposed):
    table = grid("{days}D", "{strike}").assign(Forward=chain().forward.unique(), Rate="4%")
    assert_known(read((table.T if transposed else table).to_csv().replace("\n", "\n\n")))


def test_stacked_grids():
    text = "".join(
        f"Date:,2024-03-{day}\nSpot:,{spot}\n"
        + (scale * grid("{days}D", "{strike}")).to_csv()
        + "\n"
        for day, spot, scale in [(13, 3900, 2), (14, SPOT, 1)]
    )
    assert_known(read(text, rate=0.04, dividend=0.015, **DATE))


def test_grid_that_could_run_either_way():
    with pytest.raises(ValueError, match="which way"):
        read(",30,60,90\n40,0.2,0.2,0.2\n80,0.2,0.2,0.2\n", spot=60)


@pytest.mark.parametrize("axes", [("days", "strike"), ("strike", "days"), ("strike", "expiry")])
@pytest.mark.parametrize("values", ["vol", ["vol"]])
def test_pivoted_frame(axes, values):
    table = chain().pivot_table(index=axes[0], columns=axes[1], values=values)
    assert_known(read(table, **MARKET, **DATE))


def test_frames_with_indexes():
    assert_known(read(vols().set_index(["days", "strike"])))
    assert_known(read(vols().sample(frac=1, random_state=0)))
    assert_known(
        read(chain().pivot(index=["days", "strike"], columns="type", values=["bid", "ask"]))
    )


def test_frames_with_other_types():
    rows = priced()
    assert_known(read(rows.convert_dtypes().astype({"type": "category"})))
    assert_known(
        read(rows.assign(date=rows.date.dt.tz_localize("UTC"), expiry=rows.expiry.dt.date))
    )
    assert_known(read(vols().assign(days=lambda rows: pd.to_timedelta(rows.days, "D"))))
