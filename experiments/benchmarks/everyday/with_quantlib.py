"""The same job, with differences for derivatives. Its arguments are the count and the quotes."""

import csv
import json
import math
import sys
from pathlib import Path

import QuantLib as ql

TODAY, DAYS = ql.Date(21, 7, 2003), ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY
BASE = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "sigma": 0.6, "rho": -0.7}


def flat(rate: float) -> ql.YieldTermStructureHandle:
    """A curve."""
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def heston(spot: float, *curves: ql.YieldTermStructureHandle, **moved: float) -> ql.HestonModel:
    """With some parameters changed."""
    parameters = (BASE | moved).values()
    return ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(spot), *parameters))


def under(model: ql.HestonModel, strike: float, days: int) -> float:
    """A call's price."""
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days))
    option.setPricingEngine(ql.ExponentialFittingHestonEngine(model))
    return option.NPV()


def price(
    strike: float, spot: float = 100.0, rate: float = 0.03, days: int = 365, **moved: float
) -> float:
    """Of a call in the script's market."""
    return under(heston(spot, flat(rate), flat(0.01), **moved), strike, days)


def slopes(strike: float) -> dict[str, float]:
    """To each parameter and the rate."""
    return {
        name: (price(strike, **{name: x + 1e-5}) - price(strike, **{name: x - 1e-5})) / 2e-5
        for name, x in (BASE | {"rate": 0.03}).items()
    }


def greeks(strike: float) -> dict[str, float]:
    """Those, and the ones to the spot, the volatility and time."""
    steps = -1, 0, 1
    p = {
        (i, j): price(strike, 100 + 0.01 * i, v0=(0.2 + 1e-4 * j) ** 2)
        for i in steps
        for j in steps
    }
    return slopes(strike) | {
        "delta": (p[1, 0] - p[-1, 0]) / 0.02,
        "gamma": (p[1, 0] - 2 * p[0, 0] + p[-1, 0]) / 1e-4,
        "vega": (p[0, 1] - p[0, -1]) / 2e-4,
        "vanna": (p[1, 1] - p[1, -1] - p[-1, 1] + p[-1, -1]) / 4e-6,
        "volga": (p[0, 1] - 2 * p[0, 0] + p[0, -1]) / 1e-8,
        "time": (price(strike, days=364) - price(strike, days=366)) * 365 / 2,
    }


def fit(path: Path) -> tuple[ql.HestonModel, float]:
    """The model and its error. Each expiry of the file has a spot and a rate of its own."""
    lines = (line for line in path.read_text().splitlines() if not line.startswith("#"))
    rows = [{name: float(x) for name, x in row.items()} for row in csv.DictReader(lines)]
    expiries, spot = {int(row["days"]): row for row in rows}, rows[0]["spot"]
    dates = [TODAY + days for days in (0, *expiries)]
    discounts = [math.exp(-row["rate"] * days / 365) for days, row in expiries.items()]
    yields = [row["spot"] / spot for row in expiries.values()]
    curves = [
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *factors], DAYS))
        for factors in (discounts, yields)
    ]
    model = heston(spot, *curves)
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for row in rows:
        term = ql.Period(int(row["days"]), ql.Days), ql.NullCalendar(), spot, row["strike"]
        vol, kind = (
            ql.makeQuoteHandle(row["implied_vol"]),
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        helpers.append(ql.HestonModelHelper(*term, vol, *curves, kind))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return model, math.sqrt(sum(x.calibrationError() ** 2 for x in helpers) / len(helpers))


def spaced(low: float, high: float, count: int) -> list[float]:
    """Evenly."""
    return [low + (high - low) * i / (count - 1) for i in range(count)]


count = int(sys.argv[1])
strikes = spaced(90, 110, count)
prices = [price(strike) for strike in [*strikes, *spaced(90, 110, count + 2), 100.0]]
vols = [
    ql.blackFormulaImpliedStdDev(ql.Option.Call, k, 100 * math.exp(0.02), p, math.exp(-0.03))
    for k, p in zip(strikes, prices, strict=False)
]
each, gradient = [greeks(strike) for strike in strikes], slopes(100.0)
model, rmse = fit(Path(sys.argv[2]))
fitted = [under(model, strike, 73) for strike in spaced(3900, 4200, count)]

found = prices[0], vols[0], each[0]["gamma"], each[0]["vega"], gradient["rho"], rmse, fitted[0]
print(json.dumps(found))
