"""Small files with invented numbers, in layouts of real downloads that are easy to misread."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.quotes.known import (
    MARKET,
    SPOT,
    assert_known,
    chain,
    forward,
    lines,
    priced,
    read,
    reasons,
    said,
)
from numpy.testing import assert_allclose

from calibrate.book import read_positions
from calibrate.quotes.options import Options, Remarks

FOLDER = Path(__file__).with_name("downloads")

# A file's options; then its first expiry's days, strikes, forward and vol at the money.
FILES = {
    "unpadded_symbols.csv": ({}, 36, 7, 10541.5, 0.25),
    "adjusted_root.csv": ({}, 36, 3, 40.16, 0.4),
    "morning_settlement.csv": ({}, 0.729, 5, 4000.32, 0.2),
    "coin_book_summary.json": ({}, 0.5, 3, 70000, 0.6),
    "bybit_tickers.json": ({}, 0.337, 3, 2000, 0.4),
    "tda_chain.json": ({}, 95.001, 6, 100.03, 0.2),
    "side_table.csv": ({}, 73, 3, 5000, 0.2),
    "bid_ask_are_vols.csv": ({}, 29.967, 9, 4000, 0.2),
    "nse_one_sided.json": ({}, 22, 5, 40100, 0.2),
    "wind_gbk.csv": ({"date": "2022-07-25"}, 30, 5, 3, 0.2),
    "unknown_type_label.csv": ({}, 99, 3, 4032.68, 0.202),
    "month_expiry.csv": ({"date": "2025-02-12"}, 37, 3, 8000, 0.2),
    "ivolatility.csv": ({}, 30, 3, 100, 0.2),
    "far_cell.xlsx": ({}, 99, 5, 101.09, 0.2),
}


@pytest.mark.parametrize("name", FILES)
def test_the_first_expiry(name):
    options, days, strikes, level, vol = FILES[name]
    quotes = read(FOLDER / name, **options).quotes
    first = quotes[quotes.maturity == quotes.maturity.min()]
    assert len(first) == strikes
    assert_allclose(365 * first.maturity, days, atol=1e-3)
    assert_allclose(first.forward, level, rtol=2e-4)
    nearest = first.implied_vol[(first.strike - level).abs().idxmin()]
    assert nearest == pytest.approx(vol, abs=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "unpadded_symbols.csv",
        "adjusted_root.csv",
        "coin_book_summary.json",
        "bybit_tickers.json",
        "tda_chain.json",
        "side_table.csv",
        "nse_one_sided.json",
    ],
)
def test_a_sound_file_gets_no_warning(name):
    assert not read(FOLDER / name).warnings


def test_an_adjusted_series_is_dropped_with_its_reason_or_read_when_named():
    assert reasons(read(FOLDER / "adjusted_root.csv"))["adjusted series"] == 28
    assert read(FOLDER / "adjusted_root.csv", underlying="XYZ1").market.spot < 25


def test_bybit_has_spreads_and_a_second_expiry():
    quotes = read(FOLDER / "bybit_tickers.json").quotes
    assert (quotes.bid_vol < quotes.ask_vol).all()
    assert 365 * quotes.maturity.max() == pytest.approx(6.337, abs=1e-3)


def test_stamps_may_differ_a_little_by_row():
    content = json.loads((FOLDER / "coin_book_summary.json").read_text())
    for i, record in enumerate(content["result"]):
        record["creation_timestamp"] -= 700 * i
    assert_allclose(read(json.dumps(content)).implied_vol, 0.6, atol=1e-3)


def test_two_unlabelled_indices_are_refused():
    with pytest.raises(ValueError, match=r"4000 and 60000.*more than one underlying"):
        read(FOLDER / "two_indices_unlabelled.csv")


@pytest.mark.parametrize(
    ("symbol", "strike"), [("SPX 031219P4000000", 4000), ("SPX 031219P950000", 950)]
)
def test_an_unpadded_symbol_in_a_book(symbol, strike, tmp_path):
    (book := tmp_path / "book.csv").write_text(f"symbol,quantity\n{symbol},3\n")
    assert list(read_positions(book, Options(date="2003-07-21"), Remarks()).strike) == [strike]


def test_a_book_in_a_chinese_code_page():
    positions = read_positions(FOLDER / "book_gbk.csv", Options(date="2024-03-14"), Remarks())
    assert list(positions.name) == ["对冲"]


@pytest.mark.parametrize(
    ("encoding", "strike", "name"),
    [
        ("gbk", "执行价格", "上证指数期权"),
        ("cp1251", "Страйк", "Индекс Мосбиржи"),
        ("cp932", "権利行使価格", "日経平均オプション"),
        ("cp949", "행사가격", "코스피 옵션"),
        ("big5", "履約價", "臺指選擇權"),
        ("cp1252", "Prix d'exercice €", "Société Générale"),
    ],
)
@pytest.mark.parametrize("told", [False, True])
def test_code_pages(encoding, strike, name, told):
    text = priced().assign(name=name).rename(columns={"strike": strike}).to_csv(index=False)
    options = {"encoding": encoding} if told else {}
    surface = read(text.encode(encoding), columns={"strike": strike}, **options)
    assert_known(surface)
    assert ("--encoding" in said(surface)) != told


@pytest.mark.parametrize(
    ("encoding", "message"), [("ascii", "Line 1 is not valid ascii"), ("zip", "text encoding")]
)
def test_a_wrong_encoding_is_refused(encoding, message):
    with pytest.raises(ValueError, match=message):
        read(FOLDER / "wind_gbk.csv", encoding=encoding)


@pytest.mark.parametrize("labels", [("Achat", "Vente"), ("1", "2"), ("2", "1"), ("콜", "put")])
def test_unknown_labels_are_learnt_from_the_prices(labels):
    surface = read(priced().replace({"type": dict(zip(("call", "put"), labels, strict=True))}))
    assert_known(surface)
    assert f"labelled '{labels[0]}' are calls" in said(surface)


def test_labels_that_cannot_be_learnt_are_named():
    rows = priced()
    with pytest.raises(ValueError, match="'ab', 'cd', 'ef' are not known"):
        read(rows.assign(type=np.resize(["ab", "cd", "ef"], len(rows))))


@pytest.mark.parametrize("spelling", ["%B-%Y", "%b %Y", "%Y-%m", "%m/%Y"])
def test_a_month_is_its_third_friday(spelling):
    rows = priced()
    surface = read(rows.assign(expiry=rows.expiry.dt.strftime(spelling)))
    assert_known(surface)
    assert "third Friday" in said(surface)


@pytest.mark.parametrize("axis", ["Maturity", "Bond"])
def test_a_curve_beside_the_quotes_is_left_out(axis):
    curve = pd.DataFrame({"": "", axis: [0.25, 1, 2], "Price": [0.99, 0.96, 0.92]})
    rows = chain()[["years", "strike", "type", "price"]]
    rows.columns = ["Maturity", "Strike", "Type", "Price"]
    surface = read(pd.concat([rows, curve], axis=1).to_csv(index=False))
    assert_known(surface)
    assert "second table" in said(surface)


def test_polygons_index_value_is_the_spot():
    records = [
        {
            "details": {"strike_price": q.strike, "expiration_date": f"{q.expiry:%F}"},
            "implied_volatility": q.vol,
            "underlying_asset": {"ticker": "I:SPX", "value": SPOT},
        }
        for q in chain().query("type == 'call'").itertuples()
    ]
    rates = {name: MARKET[name] for name in ("rate", "dividend")}
    assert_known(read(json.dumps({"results": records}), date="2024-03-14", **rates))


def test_parity_gives_the_forward_of_coin_prices_with_no_index():
    rows = chain()
    coin = rows.price * np.exp(MARKET["rate"] * rows.years) / rows.forward
    text = lines("2024-03-14,BTC-{expiry:%d%b%y}-{strike}-{letter},{coin}", rows.assign(coin=coin))
    surface = read("date,instrument_name,mark_price\n" + text.upper())
    assert_allclose(surface.quotes.forward, forward(surface.maturity), 1e-9)
    assert_allclose(surface.implied_vol, rows.vol[::2], 1e-7)


def test_a_workbooks_errors_name_the_sheet(tmp_path):
    priced().drop(columns="date").to_excel(path := tmp_path / "a.xlsx", sheet_name="March")
    with pytest.raises(ValueError, match=r"On the sheet 'March'.*on what date"):
        read(path)


@pytest.mark.parametrize("text", ["[" * 100_000 + "]" * 100_000, '{"a":' * 100_000], ids=len)
def test_json_that_is_nested_too_deeply(text):
    with pytest.raises(ValueError, match="nested too deeply"):
        read(text)
