"""American options against QuantLib: each side's time beside its error, over several settings."""

import numpy as np
import QuantLib as ql

import diffprice as dp
from experiments.benchmarks import quantlib
from experiments.benchmarks.timing import Timing, race

COUNT = 10_000


def _report(names: list[str], timings: list[Timing], exact: np.ndarray) -> None:
    print("| Engine | RMS error | Worst | Time | First call |\n|---|---|---|---|---|")
    for name, timing in zip(names, timings, strict=True):
        miss = np.abs(np.asarray(timing.result) - exact)
        first = "" if name.startswith("QuantLib") else f"{timing.first:.0f} s"
        errors = f"{np.mean(miss**2) ** 0.5:.0e} | {miss.max():.0e}"
        print(f"| {name} | {errors} | {1e3 * timing.median:.0f} ms | {first} |")


def black_scholes() -> None:
    """Calls and puts, each with its own spot, rates and volatility, on a strike of 100."""
    generator = np.random.default_rng(0)
    ranges = (70, 130), (0.05, 3), (0, 0.1), (0, 0.08), (0.1, 0.6)
    spot, time, rate, dividend, vol = (generator.uniform(*ends, COUNT) for ends in ranges)
    # QuantLib counts whole days, so each maturity is folded into the rates and the volatility.
    options = dp.American(100.0, 1.0, generator.random(COUNT) < 0.5)
    book = options, dp.BlackScholes(vol * time**0.5), dp.Market(spot, rate * time, dividend * time)

    schemes = {
        "fast": ql.QdFpAmericanEngine.fastScheme(),
        "Legendre (16, 6, 12, 41)": ql.QdFpLegendreScheme(16, 6, 12, 41),
        "accurate": ql.QdFpAmericanEngine.accurateScheme(),
    }
    jobs = {f"QuantLib, {k}": quantlib.american_pricer(*book, x) for k, x in schemes.items()}
    for nodes in (6, 8, 12):
        jobs[f"`FixedPoint({nodes})`"] = lambda n=nodes: dp.evaluate(*book, dp.FixedPoint(n)).value
    jobs["`greeks`, `FixedPoint(12)`"] = lambda: dp.greeks(*book).price
    exact = quantlib.american_pricer(*book, ql.QdFpAmericanEngine.highPrecisionScheme())()
    _report(list(jobs), race(*jobs.values(), rounds=3), exact)


def heston() -> None:
    """Ikonen and Toivanen's put at the money, over 91 days. A much finer grid is the reference."""
    model, market = dp.Heston(0.0625, 5.0, 0.16, 0.9, 0.1), dp.Market(10.0, 0.1)
    problem = dp.American(10.0, 91 / 365, False), model, market
    jobs = {
        f"QuantLib, {grid}": quantlib.heston_american_pricer(10.0, 91, model, market, grid)
        for grid in ((100, 100, 50), (400, 100, 25), (1600, 200, 50))
    }
    for grid in ((60, 20, 16), (120, 40, 24), (240, 80, 48)):
        jobs[f"`PDE{grid}`"] = lambda x=grid: dp.evaluate(*problem, dp.PDE(*x)).value
    exact = np.asarray(dp.price(*problem, dp.PDE(720, 320, 96)))
    _report(list(jobs), race(*jobs.values(), rounds=2), exact)


if __name__ == "__main__":
    black_scholes()
    heston()
