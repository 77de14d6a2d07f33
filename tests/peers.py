"""QuantLib's prices for options with early exercise or barriers. A year is 365 days."""

import QuantLib as ql

TODAY = ql.Date(1, 1, 2020)


def _curves(rate, dividend):
    ql.Settings.instance().evaluationDate = TODAY
    flat = (ql.FlatForward(TODAY, x, ql.Actual365Fixed()) for x in (rate, dividend))
    return [ql.YieldTermStructureHandle(curve) for curve in flat]


def lognormal(vol, spot, rate, dividend):
    interest, dividends = _curves(rate, dividend)
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(spot), dividends, interest, ql.BlackVolTermStructureHandle(surface)
    )


def bates(parameters, spot, rate, dividend):
    quote = ql.makeQuoteHandle(spot)
    return ql.BatesModel(ql.BatesProcess(*_curves(rate, dividend), quote, *parameters))


def payoff(strike, call):
    return ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)


def vanilla(engine, strike, call, days=365, american=True):
    end = TODAY + days
    exercise = ql.AmericanExercise(TODAY, end) if american else ql.EuropeanExercise(end)
    option = ql.VanillaOption(payoff(strike, call), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def american(strike, maturity, call, vol, spot, rate, dividend):
    """Time is scaled to a year, so that any maturity is a whole number of days."""
    process = lognormal(vol * maturity**0.5, spot, rate * maturity, dividend * maturity)
    engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    return vanilla(engine, strike, call)
