"""The projected characteristic function's accuracy, in the limits that have closed forms."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

import diffprice as dp

MARKET = dp.Market(1.0)


def _cases(limit: str, count: int) -> Iterator[tuple[dp.European, Any, Any]]:
    random = np.random.default_rng(4)
    low, high = np.log([[0.005, 0.1, 0.01, 0.001, 0.02], [0.2, 20, 0.1, 2.5, 5]])
    for _ in range(count):
        (v0, kappa, theta, sigma, maturity), rho = (
            np.exp(random.uniform(low, high)),
            random.uniform(-0.95, 0.3),
        )
        option = dp.European(np.exp(0.2 * maturity**0.5 * random.uniform(-3, 3, 3)), maturity)
        if limit == "Heston":
            values = v0, kappa, theta, sigma, rho
            yield option, dp.Jacobi(*values, 0.0, 1e12), dp.Heston(*values)
        else:
            values = v0**0.5, kappa, theta**0.5, sigma / 3
            yield option, dp.HullWhite(*values, 0.0, rho), dp.SteinStein(*values, rho)


def sweep(limit: str, count: int) -> np.ndarray:
    """The errors, their estimates, and which prices were accepted."""
    rows = []
    for option, projected, exact in _cases(limit, count):
        result = dp.evaluate(option, projected, MARKET)
        rows.append((abs(result.value - dp.price(option, exact, MARKET)), result.error, result.ok))
    return np.swapaxes(rows, 0, 1)


def main() -> None:
    """Print a row for Jacobi without a ceiling, and one for Hull-White with `gamma` at 0."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    cases = parser.parse_args().cases
    print("| Limit | Flagged | Median error | Worst accepted | Above estimate | By |")
    print("|---|---|---|---|---|---|")
    for limit in ("Heston", "SteinStein"):
        error, estimate, ok = sweep(limit, cases)
        error, ratio = error[ok > 0], (error / (estimate + 1e-10))[ok > 0]
        print(
            f"| `{limit}` | {1 - ok.mean():.1%} | {np.median(error):.0e} | {error.max():.0e} | "
            f"{np.mean(ratio > 1):.1%} | {ratio.max():.1f} |"
        )


if __name__ == "__main__":
    main()
