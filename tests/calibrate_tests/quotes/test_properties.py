"""One surface, written in random layouts and spellings, reads back the same or is refused."""

import gzip

import numpy as np
import pandas as pd
import pytest
from calibrate_tests.quotes.known import MARKET, TODAY, assert_known, chain, read
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

HEADERS = {
    "date": ["date", "Quote Date", "tradeDate", "AS_OF"],
    "expiry": ["expiry", "Expiration Date", "exdate", "Maturity", "Verfall"],
    "days": ["days", "DTE", "Maturity (days)", "T", "term"],
    "years": ["years", "T", "tau", "Time to maturity"],
    "months": ["months", "Maturity (months)", "term"],
    "strike": ["strike", "K", "Strike Price", "strike_price", "Basispreis"],
    "type": ["type", "cp_flag", "Put/Call", "Right"],
    "occ": ["symbol", "contractSymbol", "Option"],
    "bid": ["bid", "Best Bid", "bidPrice"],
    "ask": ["ask", "Offer", "askPrice"],
    "price": ["mid", "Price", "settlement", "Mark"],
    "vol": ["iv", "Implied Vol", "impliedVolatility", "sigma"],
    "spot": ["spot", "S0", "Underlying Price"],
    "rate": ["rate", "r", "Risk-free rate"],
    "dividend": ["dividend", "q", "Div Yield"],
}
DATES = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y"]
TYPES = [("call", "put"), ("C", "P"), ("CE", "PE"), ("1", "2"), ("2", "1"), ("Achat", "Vente")]
# The second has no day above 12, so that its dates do not show their order.
EXPIRIES = [(36, 99, 281), (20, 50), (99,), (7, 14, 21)]
SETTINGS = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)


def one_of(draw, *choices):
    return draw(st.sampled_from(choices))


def as_text(draw, rows):
    """Each cell in the file's own spelling of numbers and dates."""
    mark, grouped, dates = one_of(draw, ".", ","), draw(st.booleans()), one_of(draw, *DATES)
    marks = str.maketrans(".,", ",." if mark == "," else ".,")

    def spell(cell):
        if isinstance(cell, pd.Timestamp):
            return cell.strftime(dates)
        if isinstance(cell, str):
            return cell
        return format(cell, ",.13g" if grouped else ".13g").translate(marks)

    return rows.map(spell)


def as_file(draw, rows, titles=""):
    text = titles + rows.to_csv(
        index=False, sep=one_of(draw, ",", ";", "\t", "|"), lineterminator="\n"
    )
    text = text.replace("\n", one_of(draw, "\n", "\r\n"))
    data = text.encode(one_of(draw, "utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return gzip.compress(data) if draw(st.booleans()) else data


@st.composite
def tables(draw):
    """A long table or one with calls beside puts, and the days of its expiries."""
    days = one_of(draw, *EXPIRIES)
    rows = chain(days=days).assign(months=lambda rows: 12 * rows.years)
    rows["vol"] *= one_of(draw, 1, 100)
    rows[["rate", "dividend"]] *= one_of(draw, 1, 100)
    time = one_of(draw, ["date", "expiry"], ["days"], ["years"], ["months"])
    quotes = one_of(
        draw, ["bid", "ask"], ["price"], ["vol"], ["bid", "ask", "vol"], ["price", "vol"]
    )
    market = list(MARKET) if quotes == ["vol"] else one_of(draw, [], ["spot"], list(MARKET))
    names = {name: one_of(draw, *spellings) for name, spellings in HEADERS.items()}
    layout = one_of(draw, "long", "symbols", "side by side")
    if layout == "side by side":
        calls, puts = (rows.iloc[i::2].reset_index(drop=True) for i in (0, 1))
        pattern = one_of(draw, "{side} {name}", "{name}_{side}", "{side[0]}_{name}")
        sides = {
            pattern.format(side=side, name=names[name]): part[name]
            for side, part in (("Call", calls), ("Put", puts))
            for name in quotes
        }
        rows = calls[[*time, "strike", *market]].assign(**sides)
    elif layout == "symbols":
        rows = rows[["date", "occ", *quotes, *market]]
    else:
        labels = dict(zip(("call", "put"), one_of(draw, *TYPES), strict=True))
        rows = rows[[*time, "strike", "type", *quotes, *market]].replace({"type": labels})
        rows["strike"] *= one_of(draw, 1, 1000)
    rows = rows[draw(st.permutations(list(rows)))].sample(
        frac=1, random_state=draw(st.integers(0, 99))
    )
    return as_file(draw, as_text(draw, rows).rename(columns=names)), days


@st.composite
def grids(draw):
    days = one_of(draw, *EXPIRIES)
    rows = chain(days=days).query("type == 'call'")
    time = one_of(draw, "days", "years", "expiry")
    rows = rows.assign(
        vol=rows.vol * one_of(draw, 1, 100), strike=rows.strike / one_of(draw, 1, 40, 4000)
    )
    axes = draw(st.permutations([time, "strike"]))
    grid = rows.pivot(index=axes[0], columns=axes[1], values="vol").astype(object)
    corner = one_of(draw, "", axes[0], f"{axes[0]}/{axes[1]}")
    cells = pd.DataFrame([[corner, *grid.columns], *np.column_stack([list(grid.index), grid])])
    text = as_text(draw, cells)
    title = one_of(draw, "", "Implied volatilities\n")
    return as_file(draw, text[1:].set_axis(text.iloc[0], axis=1), title), days


def same_or_refused(content, days, **options):
    try:
        surface = read(content, **options)
    except ValueError:
        return False
    assert_known(surface, days, tolerance=1e-7)
    return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "options"),
    [(tables(), {}), (grids(), MARKET | {"date": TODAY})],
    ids=["table", "grid"],
)
def test_the_same_or_refused(files, options):
    outcomes = []

    @SETTINGS
    @given(files)
    def check(file):
        outcomes.append(same_or_refused(*file, **options))

    check()
    assert np.mean(outcomes) > 0.6  # Refusing everything would pass too.
