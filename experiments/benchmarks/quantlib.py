"""The same jobs in QuantLib. Building its objects is not timed."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql

import calibrate as cal
import diffprice as dp

_TODAY = ql.Date(5, 1, 2024)
ql.Settings.instance().evaluationDate = _TODAY


def _flat(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, float(rate), ql.Actual365Fixed()))


def _process(model: dp.Heston, market: dp.Market) -> ql.HestonProcess:
    spot = ql.QuoteHandle(ql.SimpleQuote(float(market.spot)))
    values = (float(getattr(model, name)) for name in model.parameters())
    return ql.HestonProcess(_flat(market.rate), _flat(market.dividend), spot, *values)


def _model(model: dp.Heston, market: dp.Market) -> ql.HestonModel:
    return ql.HestonModel(_process(model, market))


def american_pricer(
    options: dp.American, model: dp.BlackScholes, market: dp.Market, scheme: object
) -> Callable[[], np.ndarray]:
    """By `QdFpAmericanEngine`, for one-year options that each have a market of their own."""
    built = []
    for strike, call, vol, spot, rate, dividend in np.broadcast(
        options.strike, options.call, model.vol, market.spot, market.rate, market.dividend
    ):
        surface = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
        curves = _flat(dividend), _flat(rate), ql.BlackVolTermStructureHandle(surface)
        process = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(spot), *curves)
        built.append(_american(strike, call, 365, ql.QdFpAmericanEngine(process, scheme)))
    return _repricer(built)


def heston_american_pricer(
    strike: float, days: int, model: dp.Heston, market: dp.Market, grid: tuple[int, int, int]
) -> Callable[[], np.ndarray]:
    """A put by `FdHestonVanillaEngine`, on a grid of times, spots and variances."""
    engine = ql.FdHestonVanillaEngine(_model(model, market), *grid)
    return _repricer([_american(strike, False, days, engine)])


def _american(strike: float, call: bool, days: int, engine: object) -> ql.VanillaOption:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, _TODAY + days))
    option.setPricingEngine(engine)
    return option


def _repricer(options: list[ql.VanillaOption]) -> Callable[[], np.ndarray]:
    def price() -> np.ndarray:
        for option in options:
            option.recalculate()
        return np.array([option.NPV() for option in options])

    return price


def pricer(
    strike: np.ndarray, days: np.ndarray, model: dp.Heston, market: dp.Market
) -> Callable[[], np.ndarray]:
    """Calls by `ExponentialFittingHestonEngine`, its fastest engine at 1e-10 of spot."""
    engine = ql.ExponentialFittingHestonEngine(_model(model, market))
    price = _repricer(_calls(strike, days, engine))
    return lambda: price().reshape(strike.shape)


def rough_pricer(
    strike: np.ndarray, days: np.ndarray, model: dp.RoughHeston, market: dp.Market, *settings: int
) -> Callable[[], np.ndarray]:
    """Calls by `AnalyticRoughHestonEngine`, which solves each expiry once for all its strikes."""
    rough = ql.RoughHestonModel(_process(model.part(dp.Heston), market), float(model.hurst))
    engine = ql.AnalyticRoughHestonEngine(rough, *settings)
    reprice = _repricer(_calls(strike, days, engine))

    def price() -> np.ndarray:
        rough.setParams(rough.params())  # The engine forgets its solutions, as it would in a fit.
        return reprice().reshape(strike.shape)

    return price


def _calls(strike: np.ndarray, days: np.ndarray, engine: object) -> list[ql.VanillaOption]:
    options = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, k), ql.EuropeanExercise(_TODAY + int(n))
        )
        for k, n in np.broadcast(strike, days)
    ]
    for option in options:
        option.setPricingEngine(engine)
    return options


class _Calibration:
    """Levenberg-Marquardt on implied-volatility errors, with 64 nodes. Rates must be 0."""

    def __init__(
        self,
        strike: np.ndarray,
        days: np.ndarray,
        vols: np.ndarray,
        start: dp.Heston,
        market: dp.Market,
    ):
        self.model, self.quotes = _model(start, market), [ql.SimpleQuote(float(x)) for x in vols]
        engine, zero = ql.AnalyticHestonEngine(self.model, 64), _flat(0.0)
        self._start = ql.Array(list(self.model.params()))
        self._helpers = [
            ql.HestonModelHelper(
                ql.Period(int(n), ql.Days),
                ql.NullCalendar(),
                float(market.spot),
                float(k),
                ql.QuoteHandle(quote),
                zero,
                zero,
                ql.BlackCalibrationHelper.ImpliedVolError,
            )
            for k, n, quote in zip(strike, days, self.quotes, strict=True)
        ]
        for helper in self._helpers:
            helper.setPricingEngine(engine)

    def run(self, tolerance: float) -> None:
        self.model.setParams(self._start)
        criteria = ql.EndCriteria(400, 40, tolerance, tolerance, tolerance)
        self.model.calibrate(self._helpers, ql.LevenbergMarquardt(), criteria)


def fitter(
    strike: np.ndarray, days: np.ndarray, vols: np.ndarray, start: dp.Heston, market: dp.Market
) -> Callable[[], dp.Heston]:
    """From the same start each time."""
    calibration = _Calibration(strike, days, vols, start, market)
    model = calibration.model

    def fit() -> dp.Heston:
        calibration.run(1e-8)
        return dp.Heston(model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho())

    return fit


def bumper(
    fit: cal.Fit, calls: dp.European, quantities: np.ndarray, bumps: np.ndarray, tolerance: float
) -> Callable[[], np.ndarray]:
    """A book's change in value for each row of bumps to the quotes. Refits start at the optimum."""
    surface = fit.surface
    days, vols = np.round(365 * surface.maturity), surface.implied_vol
    calibration = _Calibration(surface.strike, days, vols, fit.model, fit.market)
    engine = ql.AnalyticHestonEngine(calibration.model, 64)
    price = _repricer(_calls(calls.strike, np.round(365 * calls.maturity), engine))

    def value(bump: np.ndarray) -> float:
        for quote, vol in zip(calibration.quotes, vols + bump, strict=True):
            quote.setValue(vol)
        calibration.run(tolerance)
        return quantities @ price()

    return lambda: np.array([value(bump) for bump in bumps]) - value(0 * vols)
