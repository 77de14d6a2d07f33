"""How accurate `Expansion()` is on ordinary parameters, and how honest its error estimate."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import diffprice as dp

MARKET = dp.Market(1.0)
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


def sweep(name: str, cases: int, contract: Any = dp.European, engine: Any = None) -> Sweep:
    """Maturities from 0.05 to 2, and five strikes within two deviations of the forward."""
    random = np.random.default_rng(5)

    def wide(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    rows = []
    for _ in range(cases):
        model, maturity = MODELS[name](random.uniform, wide), wide(0.05, 2)
        option = contract(np.exp(0.2 * maturity**0.5 * random.uniform(-2, 2, 5)), maturity)
        result = dp.evaluate(option, model, MARKET, engine or dp.Expansion())
        rows.append((abs(result.value - dp.price(option, model, MARKET)), result.error, result.ok))
    return Sweep(*map(np.array, zip(*rows, strict=True)))


def main() -> None:
    """Print a row for each model and contract."""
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


if __name__ == "__main__":
    main()
