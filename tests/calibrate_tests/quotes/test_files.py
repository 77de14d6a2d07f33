"""Formats, encodings, spellings of numbers and dates, and files that cannot be read."""

import contextlib
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.quotes.known import MARKET, assert_known, chain, lines, priced, read, vols

import calibrate as cal
from calibrate.quotes.formats import limits

TEXT = priced().to_csv(index=False)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, rows in sheets.items():
            rows.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


FORMATS = {
    "gzip": gzip.compress(TEXT.encode()),
    "zip": zipped(quotes=TEXT),
    "xlsx": workbook(Notes=pd.DataFrame({"About": ["Closing quotes"]}), Quotes=priced()),
    "a sheet for each side": workbook(
        **{f"{side}s": rows.drop(columns="type") for side, rows in priced().groupby("type")}
    ),
    "parquet": priced().to_parquet(),
    "json": priced().to_json(orient="records", date_format="iso"),
    "json lines": priced().to_json(orient="records", date_format="iso", lines=True),
    "json columns": priced().to_json(date_format="iso"),
    "json split": priced().to_json(orient="split", date_format="iso"),
    "tabs": priced().to_csv(sep="\t"),
    "bars": priced().to_csv(sep="|"),
    "spaces": priced().to_string(index=False, float_format="{:.12f}".format),
    "commented header": "# " + priced().to_csv(sep=" ", index=False),
    "totals": TEXT + "Total,,,,900.5,950.5\n",
    "padded with nulls": TEXT.replace("call", "call\0", 1),
    "decimal commas": priced().to_csv(sep=";", decimal=","),
    "quoted decimal commas": priced().to_csv(decimal=",", quoting=1),
    "declared separator": "sep=;\n" + TEXT.replace(",", ";"),
    "old mac": TEXT.replace("\n", "\r"),
    "blank lines": TEXT.replace("\n", "\r\n\r\n,,,\r\n"),
    "title and footer": f"Prix de clôture, société\n\n{TEXT}\nSource: exchange\n".encode("cp1252"),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", FORMATS)
def test_format(name):
    surface = read(FORMATS[name])
    assert_known(surface)
    assert not surface.warnings


def test_path(tmp_path):
    (tmp_path / "chain.dat").write_text(TEXT)
    surface = cal.read_quotes(tmp_path / "chain.dat")
    assert_known(surface)
    assert (surface.origin.name, str(surface.origin.date)) == ("chain.dat", "2024-03-14")


def test_bundled_sample_is_kept_whole():
    surface = cal.read_quotes()
    assert (len(surface), len(surface.dropped)) == (54, 0)


def test_choice_of_sheet():
    data = workbook(Old=priced(days=[10]), New=priced())
    with pytest.raises(ValueError, match=r"'Old', 'New'.*--sheet"):
        read(data)
    with pytest.raises(ValueError, match="no sheet 'Newer'"):
        read(data, sheet="Newer")
    assert_known(read(data, sheet="New"))


@pytest.mark.parametrize(
    "spelling",
    ["{},{}.00", "{}.{},00", "{} {}", "{}\u00a0{},0", "{}'{}", "${},{}", "{}{} EUR", '="{}{}"'],
)
def test_spellings_of_numbers(spelling):
    rows = vols()
    strikes = [spelling.format(strike // 1000, f"{strike % 1000:03}") for strike in rows.strike]
    assert_known(read(rows.assign(strike=strikes).to_csv(sep=";")))


def test_decimal_mark_that_nothing_shows():
    text = "days;strike;iv\n30;3,900;20\n30;4,100;19\n"
    with pytest.raises(ValueError, match=r"'3,900'.*--decimal"):
        read(text, spot=4000)
    assert list(read(text, spot=4000, decimal=".").strike) == [3900, 4100]
    assert list(read(text, spot=4, decimal=",").strike) == [3.9, 4.1]


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d%b%Y",
        "%A, %B %d, %Y",
        "%FT%TZ",
        "%m.%d.%Y",
        "%d%b%Y:%T",
    ],
)
def test_spellings_of_dates(spelling):
    assert_known(read(priced().to_csv(date_format=spelling)))


def test_day_or_month_first():
    text = "date,expiry,strike,iv\n01/02/2024,01/03/2024,4000,0.2\n"
    with pytest.raises(ValueError, match="--date-order"):
        read(text, **MARKET)
    assert read(text, date_order="dmy", **MARKET).maturity == [29 / 365]
    assert read(text, date_order="mdy", **MARKET).maturity == [1 / 365]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b" \r\n\r\n", "empty"),
        (np.random.default_rng(0).bytes(5000), "not a table"),
        ("<!DOCTYPE html><p>Access denied", "web page"),
        ("days,strike,iv\n", "no rows"),
        ("Dear reader, hello.\n", "No column of strikes"),
        ("days,strike,open interest\n30,100,5\n", "No column of prices"),
        ('days,strike,iv\n30,"100,0.2\n', "quote may be left open"),
        ("x" * 2_000_000, "No column of strikes"),
        ("1," * 100_000, "5,000 columns"),
        ("[" * 10 + "{" * 100_000, "No column|damaged"),
        ('{"error": "rate limit"}', "list of records"),
        (FORMATS["json"][:200], "damaged"),
        (FORMATS["gzip"][:200], "damaged"),
        (FORMATS["xlsx"][:900], "damaged"),
        (FORMATS["parquet"][:900], "damaged"),
        (zipped(one=TEXT, two=TEXT), "zip of one file"),
        (pd.DataFrame(), "empty"),
        (priced().drop(columns="date"), "--date"),
        (priced(days=[99]).drop(columns="expiry"), "--expiry"),
        (priced().assign(expiry="21 Jun"), "not a full date"),
        (vols().drop(columns="spot"), "--spot"),
        (vols().assign(spot=40), "far from the strikes"),
        (vols().assign(vol=3.0), "percent or decimals"),
        (vols(days=[7, 14, 30]).rename(columns={"days": "T"}), "days, months or years"),
        (vols(days=[1, 3, 6]).rename(columns={"days": "T"}), "days, months or years"),
        (priced().to_csv(date_format="%y-%m-%d"), "start with the year"),
        (priced().eval("bid = 100 * bid\nask = 100 * ask"), "falls by 9"),
        (priced().assign(bid=19 + chain().vol, ask=21 + chain().vol), "bid_vol=HEADER"),
        (vols().eval("moneyness = log(strike / spot)").drop(columns="strike"), "log_moneyness"),
        (priced().drop(columns="type"), "which prices are calls"),
        (priced().assign(date="2030-01-01"), "54 expired. Check the date"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "content",
)
def test_refusal_names_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 5}, r"500% a year.*--rate 0\.05"),
        ({"spot": -1}, "spot must be"),
        ({"date": "soon"}, "must be a date"),
        ({"expiry": "30d"}, "this one does"),
        ({"date_order": "ymd"}, "'dmy' or 'mdy'"),
        ({"min_maturity": 2, "max_maturity": 1}, "at least 2"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises(ValueError, match=message):
        read(TEXT, **options)


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_ROWS", "MOST_CELLS"])
@pytest.mark.parametrize("name", ["tabs", "gzip", "zip", "xlsx", "parquet", "json"])
def test_limits(monkeypatch, limit, name):
    monkeypatch.setattr(limits, limit, 50)
    with pytest.raises(ValueError, match="too large"):
        read(FORMATS[name])


def test_line_cut_short_is_not_fitted():
    text = "days,strike,type,bid,ask,spot\n" + lines("{days},{strike},{type},{bid},{ask},4000")
    text += "281,4500,call,95.5,96"
    surface = read(text)
    assert_known(surface)
    assert "line 56" in surface.warnings[0]


def test_slipped_columns_are_not_fitted():
    surface = read(TEXT + "2024-03-14,2024-06-21,4,050,call,100,101\n")
    assert_known(surface)
    assert "line 56: more cells than the header" in surface.warnings[0]


@pytest.mark.slow
def test_random_damage_gives_a_surface_or_a_message():
    rng = np.random.default_rng(1)
    whole = chain(days=[36, 99], strikes=[3900, 4000, 4100])
    whole = whole[["date", "expiry", "strike", "type", "bid", "ask", "spot", "rate"]]
    rubbish = ["", "-", "0", "-1", "1e999", "1e-300", "x", "9999-99-99", "5%", "put", "1,5"]
    surfaces = []
    for _ in range(60):
        rows = whole.astype(str)
        for _ in range(rng.integers(1, 12)):
            rows.iloc[rng.integers(len(rows)), rng.integers(rows.shape[1])] = rng.choice(rubbish)
        with contextlib.suppress(ValueError):
            surfaces.append(read(rows.to_csv(index=False)))
    assert len(surfaces) > 30
    for surface in surfaces:
        assert np.isfinite(surface.implied_vol).all()
        assert len(surface) + len(surface.dropped) == len(whole)
