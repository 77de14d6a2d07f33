"""Every option that a message suggests is followed here, on the command line, and must help."""

import io
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.quotes.known import (
    DAYS,
    DIVIDEND,
    RATE,
    SPOT,
    black,
    chain,
    lines,
    priced,
    smile,
    vols,
)
from numpy.testing import assert_allclose

from calibrate.cli.main import main
from calibrate.quotes import options

CHAIN, PRICED, VOLS = chain(), priced(), vols()
CALLS = CHAIN.query("type == 'call'")
BY_DELTA = "Tenor,25P,ATM,25C\n1Y,11,10,10.5\n"
FX = "--spot 1.1 --rate 0 --dividend 0"
GRID = VOLS.pivot(index="days", columns="strike", values="vol")
CARRY = f"--rate {RATE} --dividend {DIVIDEND}"
HOURS = chain(days=(1.25,), strikes=range(3960, 4041, 20))[["strike", "type", "price", "rate"]]


def known(quotes):
    assert_allclose(quotes.implied_vol, smile(quotes.strike, quotes.maturity), 1e-6)
    assert_allclose(quotes.forward, SPOT * np.exp((RATE - DIVIDEND) * quotes.maturity), 1e-6)


def fx(at_the_money):
    return lambda quotes: assert_allclose(quotes.strike[1], at_the_money)


def first_expiry_alone(quotes):
    assert_allclose(quotes.maturity, DAYS[0] / 365)
    known(quotes)


def has_the_rate(rate):
    return lambda quotes: assert_allclose(quotes.discount, np.exp(-rate * quotes.maturity))


def without_early_exercise(quotes):
    puts = quotes.query("type == 'put'")
    quoted = black(puts.strike, puts.maturity, False, smile(puts.strike, puts.maturity))
    assert (puts.price < quoted - 0.01).all()


class Case(NamedTuple):
    content: object
    advice: str
    """As the message has it."""
    value: str = ""
    """What a user puts for its placeholders."""
    given: str = ""
    check: object = known


def times(rows, factor, *names):
    return rows.assign(**{name: factor * rows[name] for name in names})


def workbook():
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        for name in ("Open", "Close"):
            PRICED.to_excel(writer, sheet_name=name, index=False)
    return buffer.getvalue()


OTHER = times(PRICED, 15, "strike", "bid", "ask")
SHORT = chain(days=(20, 50))
AS_VOLS = VOLS.assign(bid=100 * VOLS.vol - 0.2, ask=100 * VOLS.vol + 0.2).drop(columns="vol")
CASES = {
    "no date": Case(PRICED.drop(columns="date"), "--date YYYY-MM-DD", "2024-03-14"),
    "two dates": Case(
        pd.concat([PRICED.assign(date=pd.Timestamp("2024-03-01")), PRICED]), "--date 2024-03-14"
    ),
    "a late date": Case(PRICED.assign(date="2024-05-14"), "--date YYYY-MM-DD", "2024-03-14"),
    "expiries under Date": Case(
        PRICED.drop(columns="date").rename(columns={"expiry": "Date"}),
        "--column expiry=Date",
        given="--date 2024-03-14",
    ),
    "no expiry": Case(
        priced(days=(99,)).drop(columns="expiry"), "--expiry YYYY-MM-DD", "2024-06-21"
    ),
    "an unknown expiry": Case(
        PRICED.rename(columns={"expiry": "End"}), "--column expiry=HEADER", "End"
    ),
    "an unknown strike": Case(
        PRICED.rename(columns={"strike": "Level"}), "--column strike=HEADER", "Level"
    ),
    "an unknown price": Case(
        PRICED.drop(columns=["bid", "ask"]).assign(Worth=CHAIN.price),
        "--column price=HEADER",
        "Worth",
    ),
    "empty bids": Case(
        PRICED.assign(bid=0, ask=0, Worth=CHAIN.price), "--column price=HEADER", "Worth"
    ),
    "an unknown type": Case(PRICED.rename(columns={"type": "Art"}), "--column type=HEADER", "Art"),
    "no spot": Case(VOLS.drop(columns="spot"), "--spot S", "4000"),
    "a wrong spot": Case(VOLS.assign(spot=40_000), "--spot S", "4000"),
    "relative prices": Case(
        CALLS[["days", "type", "price"]].assign(moneyness=CALLS.strike / SPOT),
        "--spot S",
        "4000",
        CARRY,
    ),
    "a grid with no corner": Case(GRID.rename_axis(None).to_csv(), "--spot S", "4000", CARRY),
    "no rate": Case(VOLS.drop(columns="rate"), "--rate R", "0.04"),
    "no dividend": Case(VOLS.drop(columns="dividend"), "--dividend Q", "0.015"),
    "a rate in percent": Case(VOLS, "--rate 0.04", given="--rate 4"),
    "a high rate": Case(VOLS.assign(rate=0.2), "--rate 0.002", check=has_the_rate(0.002)),
    "a doubtful rate": Case(
        VOLS.assign(rate=0.5), "--column rate_percent=rate", check=has_the_rate(0.005)
    ),
    "a doubtful title": Case(
        "Rate: 0.5\n" + VOLS.drop(columns="rate").to_csv(index=False),
        "--rate 0.005",
        check=has_the_rate(0.005),
    ),
    "a negative rate": Case(
        times(PRICED, np.exp(-0.08 * CHAIN.years), "strike"),
        "--rate R",
        "0.01",
        check=has_the_rate(0.01),
    ),
    "named underlyings": Case(
        pd.concat([PRICED.assign(underlying="A"), OTHER.assign(underlying="B")]),
        "--underlying NAME",
        "A",
    ),
    "no underlyings": Case(
        PRICED.assign(underlying_name=np.resize(["bid", "offered"], len(PRICED))),
        "--column ignore=underlying_name",
    ),
    "unnamed underlyings": Case(
        pd.concat([PRICED.assign(Asset="A"), OTHER.assign(Asset="B")]),
        "--column underlying=HEADER",
        "Asset",
        "--underlying A",
    ),
    "two sheets": Case(workbook(), "--sheet NAME", "Close"),
    "the order of dates": Case(
        SHORT[["strike", "type", "price"]].assign(expiry=SHORT.expiry.dt.strftime("%d/%m/%Y")),
        "--date-order dmy",
        given="--date 2024-03-14",
    ),
    "a decimal mark": Case(
        "days;strike;vol\n" + lines("{days};{strike:,};20", VOLS),
        "--decimal MARK",
        ".",
        f"--spot 4000 {CARRY}",
        lambda quotes: assert_allclose(quotes.strike, VOLS.strike),
    ),
    "a unit of time": Case(
        vols(days=(7, 14, 21)).rename(columns={"days": "Term"}), "--column days=Term"
    ),
    "logarithms": Case(
        VOLS.drop(columns="strike").assign(moneyness=np.log(CALLS.strike / CALLS.forward).array),
        "--column log_moneyness=moneyness",
    ),
    "an encoding": Case(
        PRICED.assign(name="对冲").to_csv(index=False).encode("gbk"), "--encoding NAME", "gbk"
    ),
    "a delta": Case(BY_DELTA, "--delta spot", given=FX, check=fx(1.1 * np.exp(0.005))),
    "at the money": Case(BY_DELTA, "--atm forward", given=f"{FX} --delta spot", check=fx(1.1)),
    "american": Case(PRICED.assign(style="A"), "--american", check=without_early_exercise),
    "a vendor's vols": Case(PRICED.assign(iv=3 * CHAIN.vol), "--column ignore=iv"),
    "a vendor's prices": Case(
        CHAIN[["days", "strike", "type", "spot", "rate", "dividend"]].assign(
            iv=2 * CHAIN.vol, last=CHAIN.price
        ),
        "--column last=last",
    ),
    "forward points": Case(
        VOLS.assign(forward=CALLS.forward.array - SPOT), "--column ignore=forward"
    ),
    "rates as discount factors": Case(VOLS.assign(df=RATE), "--column ignore=df"),
    "vols as prices": Case(AS_VOLS, "--column bid_vol=bid --column ask_vol=ask"),
    "vols as fractions": Case(
        times(AS_VOLS, 0.01, "bid", "ask"), "--column bid_vol=bid --column ask_vol=ask"
    ),
    "vols as calls and puts": Case(
        PRICED.assign(bid=100 * CHAIN.vol - 0.2, ask=100 * CHAIN.vol + 0.2, spot=SPOT),
        "--column bid_vol=HEADER --column ask_vol=HEADER",
        "bid ask",
        CARRY,
    ),
    "prices as vols": Case(
        CALLS[["days", "strike", "spot", "rate", "dividend"]]
        .assign(vol=black(CALLS.strike, CALLS.years, True, CALLS.vol))
        .query("days == 36"),
        "--column price=HEADER",
        "vol",
    ),
    "a jump": Case(
        times(VOLS, np.where(VOLS.days > 36, 0.2, 1), "vol"),
        "--max-maturity 0.184932",
        check=first_expiry_alone,
    ),
    "the expiries' time": Case(
        HOURS.assign(date="2024-03-14 10:00", expiry="2024-03-15"), "--expiry-time 16:00"
    ),
    "the quotes' time": Case(
        HOURS.assign(date="2024-03-14", expiry="2024-03-15 22:00"), "--date '2024-03-14 16:00'"
    ),
    "both times": Case(
        HOURS.assign(date="2024-03-14", expiry="2024-03-15"),
        "--date '2024-03-14 10:30'",
        given="--expiry-time 16:30",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_following_the_advice_gives_the_right_quotes(name, tmp_path, capsys):
    content, advice, value, given, check = CASES[name]
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    (path := tmp_path / "quotes").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    command = ["quotes", str(path), "--csv", *shlex.split(given)]
    main(command)
    message = capsys.readouterr().err
    assert advice in message.replace(" and --", " --"), message

    values = value.split()
    followed = (
        re.sub(r"(?<=[ =])[A-Z][A-Z-]*", lambda _: values.pop(0), advice) if value else advice
    )
    code = main([*command, *shlex.split(followed)])
    out, message = capsys.readouterr()
    assert code == 0, message
    check(pd.read_csv(io.StringIO(out)))


def test_each_option_that_the_source_suggests_is_followed():
    source = "".join(path.read_text() for path in Path(options.__file__).parent.rglob("*.py"))
    suggested = set(re.findall(r"\bflag\(['\"](\w+)", source))
    followed = {case.advice.split()[0][2:].replace("-", "_") for case in CASES.values()}
    assert len(suggested) > 10
    assert suggested <= followed
