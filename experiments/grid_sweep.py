"""How the grids' prices and error estimates fare on random options, against better engines."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import diffprice as dp

COUNT = 150


def cases() -> Iterator[tuple[str, tuple[Any, ...], Any, Any]]:
    """A name, a book, the engine on trial, and the one that judges it."""
    generator = np.random.default_rng(0)

    def between(low: float, high: float) -> np.ndarray:
        return np.exp(generator.uniform(np.log(low), np.log(high), COUNT))

    time, vol, call = between(0.02, 10), between(0.05, 0.8), generator.random(COUNT) < 0.5
    deviation = vol * time**0.5
    strike = np.exp(deviation * generator.uniform(-1.5, 1.5, COUNT))
    market, lognormal = (
        dp.Market(1.0, *generator.uniform(0, 0.08, (2, COUNT))),
        dp.BlackScholes(vol),
    )
    variance = vol**2, between(0.3, 8), (vol * between(0.6, 1.6)) ** 2, between(0.1, 1.5)
    heston = *variance, generator.uniform(-0.9, 0.3, COUNT)
    jumps = between(0.05, 2), generator.uniform(-0.3, 0.1, COUNT), between(0.02, 0.3)
    lower, upper = (np.exp(side * deviation * between(0.1, 3)) for side in (-1, 1))

    european, american = dp.European(strike, time, call), dp.American(strike, time, call)
    yield "Heston, European", (european, dp.Heston(*heston), market), dp.PDE(), None
    yield "Bates, European", (european, dp.Bates(*heston, *jumps), market), dp.PDE(), None
    for engine in (dp.FixedPoint(), dp.PDE(), dp.Lattice()):
        yield "Black-Scholes, American", (american, lognormal, market), engine, dp.FixedPoint(32)
    barrier = dp.Barrier(strike, time, lower, upper, None, call)
    yield "Black-Scholes, barriers", (barrier, lognormal, market), dp.PDE(), None
    asian = dp.Asian(strike, time, None, call)
    yield "Black-Scholes, Asian", (asian, lognormal, market), dp.PDE(), dp.PDE(3200, 800)
    monthly = dp.Barrier(strike, time, lower, upper, 12, call)
    yield "Merton, barriers on 12 dates", (monthly, dp.Merton(vol, *jumps), market), dp.PDE(), None
    spiky = dp.VarianceGamma(vol, between(0.05, 0.5), generator.uniform(-0.3, 0, COUNT))
    yield (
        "Variance gamma, the same",
        (monthly, spiky, market),
        dp.Quadrature(),
        dp.Quadrature(2**17),
    )


def main() -> None:
    """Errors are relative to the spot, among the prices that were not flagged."""
    print("| Case | Engine | Flagged | Median error | Worst | Over the estimate | Worst ratio |")
    print("|---" * 7 + "|")
    for name, problem, engine, judge in cases():
        result = dp.evaluate(*problem, engine)
        miss = np.abs(result.value - dp.evaluate(*problem, judge).value)[result.ok]
        ratio = miss / (result.error[result.ok] + 1e-9)
        print(
            f"| {name} | `{type(engine).__name__}` | {COUNT - len(miss)} | {np.median(miss):.0e} "
            f"| {miss.max():.0e} | {(ratio > 1).sum()} | {ratio.max():.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
