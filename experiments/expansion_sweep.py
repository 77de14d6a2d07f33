"""How accurate `Expansion()` is on ordinary parameters, and how honest its error estimate."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import diffprice as dp

MARKET = dp.Market(1.0)
GREEKS = "delta", "gamma", "theta", "vega", "vanna", "volga"
_Draw = Callable[[float, float], float]


def _heston(even: _Draw, wide: _Draw) -> tuple[float, ...]:
    return wide(0.01, 0.1), wide(0.5, 5), wide(0.02, 0.1), wide(0.15, 1), even(-0.9, 0.2)


def _jumps(even: _Draw, wide: _Draw) -> tuple[float, ...]:
    return wide(0.1, 2), even(-0.2, 0), even(0.05, 0.2)


# `even` draws uniformly, and `wide` uniformly in the logarithm.
MODELS: dict[str, Callable[[_Draw, _Draw], Any]] = {
    "Heston": lambda even, wide: dp.Heston(*_heston(even, wide)),
    "SteinStein": lambda even, wide: dp.SteinStein(
        even(0.1, 0.3), wide(0.5, 5), even(0.15, 0.3), wide(0.1, 0.5), even(-0.9, 0.2)
    ),
    "Bates": lambda even, wide: dp.Bates(*_heston(even, wide), *_jumps(even, wide)),
    "Kou": lambda even, wide: dp.Kou(
        even(0.1, 0.3), wide(0.3, 3), even(0.2, 0.5), wide(8, 30), wide(5, 20)
    ),
    "VarianceGamma": lambda even, wide: dp.VarianceGamma(
        even(0.1, 0.3), wide(0.05, 0.4), even(-0.3, 0)
    ),
}


class Sweep(NamedTuple):
    """For each case and strike, against the Fourier engine."""

    error: np.ndarray
    estimate: np.ndarray
    ok: np.ndarray


def _cases(name: str, cases: int, contract: Any) -> Iterator[tuple[Any, Any]]:
    """Maturities from 0.05 to 2, and five strikes within two deviations of the forward."""
    random = np.random.default_rng(5)

    def wide(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    for _ in range(cases):
        model, maturity = MODELS[name](random.uniform, wide), wide(0.05, 2)
        yield contract(np.exp(0.2 * maturity**0.5 * random.uniform(-2, 2, 5)), maturity), model


def sweep(name: str, cases: int, contract: Any = dp.European, engine: Any = None) -> Sweep:
    """Of prices."""
    rows = []
    for option, model in _cases(name, cases, contract):
        result = dp.evaluate(option, model, MARKET, engine or dp.Expansion())
        rows.append((abs(result.value - dp.price(option, model, MARKET)), result.error, result.ok))
    return Sweep(*map(np.array, zip(*rows, strict=True)))


def sweep_of_greeks(name: str, cases: int) -> dict[str, Sweep]:
    """Of calls whose prices are accepted. Errors are relative to each Greek's true value."""
    rows = []
    for option, model in _cases(name, cases, dp.European):
        if dp.evaluate(option, model, MARKET, dp.Expansion()).ok.all():
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                found = dp.greeks(option, model, MARKET, dp.Expansion())
            rows.append((found, dp.greeks(option, model, MARKET)))

    def of(greek: str) -> Sweep:
        own, estimate, true = np.array(
            [[getattr(x, greek) for x in (found, found.error, true)] for found, true in rows]
        ).swapaxes(0, 1)
        ok = np.array([getattr(x.status, greek) for x, _ in rows]) == dp.Status.OK
        return Sweep(abs(own / true - 1), estimate / abs(true), ok)

    return {greek: of(greek) for greek in GREEKS}


def main() -> None:
    """Print a row for each model and contract, and then for each Greek of a call."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    cases = parser.parse_args().cases
    print("| Model | Contract | Flagged | Median error | Worst accepted | Above estimate | By |")
    print("|---|---|---|---|---|---|---|")
    for name in MODELS:
        for contract in (dp.European, dp.Digital):
            error, estimate, ok = sweep(name, cases, contract)
            ratio = (error / estimate)[ok]
            print(
                f"| `{name}` | `{contract.__name__}` | {1 - ok.mean():.1%} | "
                f"{np.median(error[ok]):.0e} | {error[ok].max():.0e} | "
                f"{np.mean(ratio > 1):.1%} | {ratio.max():.1f} |",
                flush=True,
            )
    print("\n| Model | Greek | Flagged | Median error | Worst accepted | Above estimate | By |")
    print("|---|---|---|---|---|---|---|")
    for name in ("Heston", "Kou"):
        for greek, (error, estimate, ok) in sweep_of_greeks(name, cases).items():
            print(
                f"| `{name}` | {greek} | {1 - ok.mean():.1%} | {np.median(error):.2%} | "
                f"{error[ok].max():.0%} | {np.mean(error > estimate):.1%} | "
                f"{(error / estimate).max():.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
