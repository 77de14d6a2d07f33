"""Under a flat volatility, where each trade alone has a formula or a grid of its own."""

import dataclasses
import datetime as dt
import functools
import html.parser
import io
import json

import distributed
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from calibrate_tests.desk.books import TODAY, flat_fit, read, steady, surface, table, years
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp
from calibrate.cli.main import main

GREEKS = ["price", "delta", "gamma", "vega", "theta", "rho"]
IN_DESK_UNITS = np.array([1, 100, 100**2 / 100, 1 / 100, 1 / 365, 1e-4])
FIXINGS = steady(96.0, d2024_06_03=104.0)
MIXED = """
    name,contract,strike,expiry,start,dates,barrier,quantity,multiplier
    call,call,105,2024-12-20,,,,3,100
    digital,digital put,95,2024-09-20,,,,-2000,
    american,american put,102,2025-03-21,,,,-2,100
    barrier,up-and-out call,100,2025-01-17,2024-01-17,,125,4,100
    asian,geometric asian call,98,2025-01-17,2024-01-17,monthly,,-5,100
    lookback,floating lookback put,,2024-11-15,2024-05-15,,,1,100
    old,put,100,2024-03-15,,,,7,100
    closed,american put,90,2025-03-21,,,,0,100
"""
VANILLAS = "type,strike,expiry,quantity\ncall,105,2024-12-20,300\nput,90,2025-03-21,-100"


@functools.cache
def mixed():
    return cal.risk(flat_fit(), table(MIXED), fixings=FIXINGS)


def black(vol, spot=100.0, rate=0.03, days_ago=0):
    maturities = np.array([years("2024-12-20"), years("2025-03-21")]) + days_ago / 365
    options = dp.European([105, 90], maturities, [True, False])
    prices = dp.price(options, dp.BlackScholes(vol), dp.Market(spot, rate, 0.01))
    return float(np.dot(prices, [300, -100]))


@pytest.mark.slow
def test_each_figure_is_that_of_the_trade_priced_alone():
    found, (book, holdings, _) = mixed(), read(MIXED, FIXINGS)
    alone = np.zeros((len(book.table), len(GREEKS)))
    for rows, contract, _ in holdings.lots:
        greeks = dp.greeks(contract, dp.BlackScholes(0.2), dp.Market(100.0, 0.03, 0.01))
        alone[rows] = np.ravel([getattr(greeks, name) for name in GREEKS]) * IN_DESK_UNITS
    assert_allclose(found.trades["unit_price"], alone[:, 0], rtol=5e-3)
    alone *= book.units()[:, None]
    methods = ["engine", "engine", "grid", "grid", "paths", "paths", "", "grid"]
    assert found.trades["method"].tolist() == methods
    errors = found.trades[[f"{name}_error" for name in GREEKS]].to_numpy()
    # The American's own engine has an error too.
    allowed = np.where(found.trades[["name"]] == "american", 1e-3, 1e-7) * abs(alone) + 3.5 * errors
    assert np.all(abs(found.trades[GREEKS] - alone) <= allowed)
    assert np.all(abs(found.total - alone.sum(axis=0)) <= allowed.sum(axis=0))
    assert np.all(errors[2:6] > 0) and np.all(errors[2:6, 1] < 0.005 * 100 * abs(book.units()[2:6]))
    assert np.all(errors[2:6, [0, 3]] < 0.005 * abs(alone[2:6, [0, 3]]))
    assert found.trades["status"].tolist() == ["live"] * 6 + ["expired", "live"]


@pytest.mark.slow
def test_the_buckets_add_up_to_the_vega_and_the_hedge_offsets_it():
    found = mixed()
    assert found.vega_by_expiry["expiry"].tolist() == ["2024-09-14", "2024-12-14", "2025-06-14"]
    assert_allclose(found.vega_by_expiry["vega"], found.vega_map.sum(axis=1))
    # Every quote weighs the same in a flat fit.
    assert_allclose(found.vega_by_expiry["vega"], found.total["vega"] / 3)
    assert_allclose(found.hedge["vega"].sum(), -found.total["vega"], rtol=0.02)
    assert_allclose(found.hedge_cost, 0.2 * found.hedge["vega"].abs().sum(), rtol=1e-3)
    assert found.hedged_share > 0.98 and found.sticky_strike_delta == pytest.approx(
        found.total["delta"]
    )


@pytest.mark.slow
def test_a_rung_of_the_ladder_is_the_book_in_that_market():
    ladder = mixed().ladder.set_index(["spot_shift", "vol_shift"])
    assert len(ladder) == 21 and ladder.loc[(0, 0), "price"] == mixed().total["price"]
    fixings = pd.concat([FIXINGS, pd.Series(100.0, [pd.Timestamp(TODAY)])])
    moved = cal.risk(flat_fit(0.23, spot=90.0), table(MIXED), fixings=fixings)
    rung = ladder.loc[(-0.1, 0.03)]
    assert abs(rung["price"] - moved.total["price"]) < 3 * rung["error"] < 0.05 * abs(rung["pnl"])


@pytest.mark.slow
def test_another_book_of_those_kinds_compiles_nothing(no_tracing):
    mixed()
    fit = flat_fit(0.25, spot=97.0)
    other = MIXED.replace("monthly", "weekly").replace("2025-01-17", "2025-04-17")
    with no_tracing():
        found = cal.risk(fit, table(other), fixings=FIXINGS, paths=4096, seed=3)
    assert found.total["price"] != mixed().total["price"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_gives_the_same_figures():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    settings |= {"processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        found = cal.risk(
            flat_fit(), table(MIXED), fixings=FIXINGS, scheduler=cluster.scheduler_address
        )
    for name in ("trades", "vega_map", "ladder"):
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(mixed(), name), check_exact=True
        )


@pytest.mark.slow
def test_a_days_theta_and_the_previous_value_explain_a_quiet_day():
    previous = flat_fit(date=TODAY - dt.timedelta(1))
    fixings = steady(96.0, d2024_06_03=104.0, d2024_06_13=100.0)
    found = cal.risk(flat_fit(), table(MIXED), fixings=fixings, previous=previous)
    each, trades = found.explain_by_trade, found.trades
    assert not each[["spot", "volatility", "rates", "cash_flows", "unexplained"]].any(axis=None)
    assert np.all(
        abs(each["time"] - trades["theta"]) <= 0.01 * abs(each["time"]) + 5 * trades["theta_error"]
    )
    before = cal.risk(previous, table(MIXED), fixings=fixings).total["price"]
    assert abs(found.explain.loc["previous", "amount"] - before) < 4 * found.total_error["price"]


def test_the_ladder_of_vanillas_is_exact():
    found = cal.risk(flat_fit(), table(VANILLAS), spot_shifts=[-0.1, 0.3], vol_shifts=[0.05])
    expected = [black(vol, spot) for vol in (0.2, 0.25) for spot in (90.0, 100.0, 130.0)]
    assert_allclose(found.ladder["price"], expected, rtol=1e-7)
    assert_allclose(found.ladder["pnl"], np.subtract(expected, expected[1]), atol=1e-4)


def test_the_change_in_value_is_split_by_its_causes():
    previous = flat_fit(0.22, spot=98.0, rate=0.02, date=TODAY - dt.timedelta(3))
    book = VANILLAS + "\ncall,96,2024-06-12,10\ncall,100,2024-12-20,1"
    book = pd.read_csv(table(book)).assign(**{"trade date": [None, None, None, "2024-06-13"]})
    found = cal.risk(flat_fit(), book, fixings={"2024-06-12": 101.0}, previous=previous)
    lapsed = 10 * float(dp.price(dp.European(96, 1 / 365), previous.model, previous.market))
    steps = black(0.22, 98.0, 0.02, 3), black(0.22, 98.0, 0.02), black(0.22, rate=0.02)
    expected = {
        "previous": steps[0] + lapsed,
        "time": steps[1] - steps[0] + 20 - lapsed,
        "spot": steps[2] - steps[1] + 30,
        "volatility": black(0.2, rate=0.02) - steps[2],
        "rates": black(0.22) - steps[2],
        "cash_flows": -50,
        "new_trades": found.trades["price"][3],
        "price": found.total["price"],
    }
    amounts = found.explain["amount"]
    assert_allclose(amounts[list(expected)], list(expected.values()), rtol=1e-6)
    together = black(0.2) - black(0.22) - expected["volatility"]
    assert_allclose(amounts["unexplained"], together, rtol=1e-5)
    assert_allclose(amounts["time":"unexplained"].sum(), amounts["price"] - amounts["previous"])
    assert_allclose(amounts["profit"], amounts["change"] + 50)


def test_fits_need_dates_in_order():
    undated = cal.fit(dp.BlackScholes, surface(0.2, date=None))
    book = pd.DataFrame({"type": ["call"], "strike": 100, "maturity": 0.5, "quantity": 1})
    assert (
        "no time is taken to have passed" in cal.risk(undated, book, previous=undated).warnings[0]
    )
    dates = {"date": "2024-06-14", "previous_date": "2024-06-13"}
    assert cal.risk(undated, book, previous=undated, **dates).explain.loc["time", "amount"] < 0
    with pytest.raises(ValueError, match="later than this one's 2024-06-14"):
        cal.risk(flat_fit(), book, previous=flat_fit(date=TODAY + dt.timedelta(1)))
    with pytest.raises(ValueError, match="Give the book as --positions"):
        cal.risk(undated)


def test_a_book_that_has_all_expired_is_worth_nothing(tmp_path):
    found = cal.risk(flat_fit(), table("type,strike,expiry,quantity\nput,100,2024-01-19,1"))
    assert not found.total.any() and not found.ladder["pnl"].any() and found.hedge.empty
    found.report(tmp_path / "risk.html")
    assert "1 expired" in (tmp_path / "risk.html").read_text() and "expired" in repr(found)


class CappedCall(dp.Scripted):
    strike: float
    cap: float

    def at_maturity(self, date, state):
        date.pay(jnp.clip(date.price - self.strike, 0, self.cap))


@pytest.mark.slow
def test_a_frame_may_hold_contracts_of_your_own():
    book = pd.DataFrame({"contract": [CappedCall(100, 10, maturity=1.0), "call", "call"]})
    book = book.assign(strike=[None, 100, 110], expiry=[None, "1Y", "1Y"], quantity=[1, -1, 1])
    found = cal.risk(flat_fit(), book, vol_shifts=[])
    assert found.trades["contract"].tolist() == ["CappedCall", "European", "European"]
    assert np.all(abs(found.total) < 1e-3 * abs(found.trades[GREEKS].iloc[1]))
    assert_allclose(found.ladder["pnl"], 0, atol=1e-3)


def test_a_trade_that_no_engine_prices_is_named():
    fit = dataclasses.replace(flat_fit(), model=dp.CEV(2.0, 0.5))
    with pytest.raises(ValueError, match=r"'v' on line 2 .* No engine can price VarianceOption"):
        cal.risk(fit, table("name,type,strike,expiry,quantity\nv,variance call,0.04,1Y,1"))


class Elements(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flat_fit().save("fit.json")
    names = ["<script>alert(1)</script>", "=1+1\x1b[2J"]
    pd.read_csv(table(VANILLAS)).assign(name=names, **{"<b>": 1}).to_csv("book.csv", index=False)

    def run(*arguments):
        return main(
            ["risk", "fit.json", "--positions", "book.csv", *arguments]
        ), *capsys.readouterr()

    return run


def test_json_has_the_totals_the_buckets_and_the_ladder(run):
    flat_fit(0.21, date=TODAY - dt.timedelta(1)).save("old.json")
    code, out, _ = run("--json", "--previous", "old.json", "--spot-shifts=-5%,5%")
    found = json.loads(out)
    assert code == 0 and list(found["total"]) == GREEKS
    assert found["total"]["price"] == pytest.approx(black(0.2))
    assert found["total"]["vega"] == pytest.approx((black(0.2001) - black(0.1999)) * 50, rel=1e-6)
    assert (len(found["vega_by_expiry"]), len(found["ladder"]), len(found["positions"])) == (
        3,
        9,
        2,
    )
    assert found["explain"]["volatility"] == pytest.approx(black(0.2) - black(0.21))


def test_a_users_text_stays_text(run, tmp_path):
    code, out, err = run("--report", "risk.html")
    assert code == 0 and "\x1b" not in out + err and "Vega by expiry" in out
    page = Elements((tmp_path / "risk.html").read_text())
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    assert "<script>alert(1)</script>" in page.text
    assert [x["src"][:15] for tag, x in page.tags if tag == "img"] == ["data:image/png;"] * 2
    printed = pd.read_csv(io.StringIO(run("--csv")[1]))
    assert printed["name"][1].startswith("'=") and printed["price"].sum() == pytest.approx(
        black(0.2)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--report", "book.csv"], "named twice"),
        (["--fixings", "none.csv"], "No such file"),
        (["--vol-shifts", "5"], "where 0.05 is 5%"),
        (["--date", "soon"], "--date must be a date"),
        (["--paths", "0"], "paths must be a whole number"),
    ],
)
def test_bad_flags_are_one_line_and_code_2(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "") and message in err.splitlines()[-1]
