"""A market whose every quote is known, priced without the code under test."""

import io

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.stats import norm

import calibrate as cal

SPOT, RATE, DIVIDEND = 4000.0, 0.04, 0.015
TODAY = pd.Timestamp("2024-03-14")
DAYS = (36, 99, 281)
STRIKES = tuple(range(3600, 4500, 100))
MARKET = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}


def smile(strike, maturity):
    moneyness = np.log(strike / SPOT)
    return 0.2 - 0.25 * moneyness + 0.4 * moneyness**2 + 0.02 * maturity


def forward(maturity):
    return SPOT * np.exp((RATE - DIVIDEND) * maturity)


def black(strike, maturity, call, vol):
    sign, deviation = np.where(call, 1, -1), vol * np.sqrt(maturity)
    d1 = np.log(forward(maturity) / strike) / deviation + deviation / 2
    value = forward(maturity) * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation))
    return sign * np.exp(-RATE * maturity) * value


def chain(days=DAYS, strikes=STRIKES):
    """A call and a put at each strike and expiry, with the true price midway in the spread."""
    axes = {"days": days, "strike": strikes, "type": ["call", "put"]}
    rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    years = rows.days / 365
    vol = smile(rows.strike, years)
    price = black(rows.strike, years, rows.type == "call", vol)
    half_spread = np.minimum(0.5, 0.1 * price)
    expiry = TODAY + pd.to_timedelta(rows.days, "D")
    letter = rows.type.str[0].str.upper()
    digits = (1000 * rows.strike).map("{:08.0f}".format)
    return rows.assign(
        years=years,
        date=TODAY,
        expiry=expiry,
        vol=vol,
        price=price,
        bid=price - half_spread,
        ask=price + half_spread,
        forward=forward(years),
        letter=letter,
        occ="SPXW" + expiry.dt.strftime("%y%m%d") + letter + digits,
        **MARKET,
    )


def priced(**axes):
    """The plainest table of bids and asks."""
    return chain(**axes)[["date", "expiry", "strike", "type", "bid", "ask"]]


def vols(**axes):
    """The plainest table of volatilities."""
    rows = chain(**axes).query("type == 'call'").reset_index(drop=True)
    return rows[["days", "strike", "vol", "spot", "rate", "dividend"]]


def lines(template, rows=None):
    """A line for each quote, whose fields the template names."""
    rows = chain() if rows is None else rows
    return "".join(template.format(**row) + "\n" for row in rows.to_dict("records"))


def paired_lines(template, rows=None):
    """A line for each strike, with the call as `c` and the put as `p`."""
    quotes = list((chain() if rows is None else rows).itertuples())
    pairs = zip(quotes[::2], quotes[1::2], strict=True)
    return "".join(template.format(c=call, p=put) + "\n" for call, put in pairs)


def read(source, **options):
    """Read text or bytes as a file's content, or else a DataFrame or a path."""
    content = source.encode() if isinstance(source, str) else source
    return cal.read_quotes(io.BytesIO(content) if isinstance(content, bytes) else source, **options)


def assert_known(surface, days=DAYS, strikes=STRIKES, tolerance=1e-8):
    """The surface is the known one, whole."""
    quotes = surface.quotes
    maturity, strike = np.repeat(days, len(strikes)) / 365, np.tile(strikes, len(days))
    call, vol = strike >= forward(maturity), smile(strike, maturity)
    assert_allclose(surface.strike, strike, tolerance)
    assert_allclose(surface.maturity, maturity, tolerance)
    assert_allclose(surface.market.forward(maturity), forward(maturity), tolerance)
    assert_allclose(surface.market.discount(maturity), np.exp(-RATE * maturity), tolerance)
    assert_allclose(surface.implied_vol, vol, tolerance)
    expected = black(strike, maturity, quotes.type == "call", vol)
    assert_allclose(quotes.price, expected, 100 * tolerance)
    if "in the money" in set(surface.dropped.reason):
        assert list(quotes.type == "call") == list(call)


def reasons(surface):
    return surface.dropped.reason.value_counts().to_dict()


def said(surface):
    """All of a surface's notes and warnings, as one text."""
    return " ".join([*surface.notes, *surface.warnings])
