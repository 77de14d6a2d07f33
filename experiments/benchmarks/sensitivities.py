"""Parameter sensitivities of an expansion by autodiff, complex step and finite differences."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import diffprice as dp
from experiments.benchmarks.complex_step import PapersMethod
from experiments.benchmarks.timing import race

MATURITY, MARKET = 1 / 12, dp.Market(1.0)
HESTON = np.array([0.04, 0.5, 0.04, 0.5, -0.5])
_RELATIVE_BUMP = 1e-4


class Variances(dp.PolynomialModel):
    """Heston's model with a sum of independent variances: five parameters for each."""

    v0: Any = dp.parameter(dp.Domain(0.0), ndim=1)
    kappa: Any = dp.parameter(dp.Domain(0.0), ndim=1)
    theta: Any = dp.parameter(dp.Domain(0.0), ndim=1)
    sigma: Any = dp.parameter(dp.Domain(0.0), ndim=1)
    rho: Any = dp.parameter(dp.Domain(-1.0, 1.0), ndim=1)

    def factors(self) -> Sequence[Any]:
        return list(self.v0)

    def characteristics(self, x: Any, *variances: Any) -> dp.Characteristics:
        size, total = 1 + len(variances), sum(variances)
        drift, covariance = [-total / 2], [[0] * size for _ in range(size)]
        covariance[0][0] = total
        for i, v in enumerate(variances):
            drift.append(self.kappa[i] * (self.theta[i] - v))
            covariance[i + 1][i + 1] = self.sigma[i] ** 2 * v
            covariance[0][i + 1] = covariance[i + 1][0] = self.rho[i] * self.sigma[i] * v
        return dp.Characteristics(drift, covariance)


def _calls(count: int) -> dp.European:
    return dp.European(np.exp(np.linspace(-0.1, 0.1, count + 2)[1:-1]), MATURITY)


def compare(variances: int, options: int, order: int, rounds: int = 20) -> str:
    """The gradient of the options' total. The two autodiff modes also build the weight."""
    parameters = np.outer(HESTON, np.linspace(1, 1.3, variances))
    parameters[[0, 2]] /= variances
    option, kind = _calls(options), Variances if variances > 1 else _heston
    series = dp.Expansion(order).series(option, kind(*parameters), MARKET)
    peer = PapersMethod(series, MATURITY, variances)

    def total(parameters: Any, engine: dp.Expansion) -> Any:
        return dp.price(option, kind(*parameters), MARKET, engine).sum()

    automatic = functools.partial(total, engine=dp.Expansion(order))
    frozen = jax.jit(functools.partial(total, engine=dp.Expansion(order, series.weight)))

    def differences() -> np.ndarray:
        bumps = _RELATIVE_BUMP * np.diag(parameters.ravel()).reshape(-1, *parameters.shape)
        slopes = [(frozen(parameters + h) - frozen(parameters - h)) / (2 * h.sum()) for h in bumps]
        return np.reshape(slopes, parameters.shape)

    reverse, forward = (jax.jit(mode(automatic)) for mode in (jax.grad, jax.jacfwd))
    jobs = [functools.partial(f, parameters) for f in (peer.gradient, reverse, forward)]
    step, *others = race(*jobs, differences, rounds=rounds)
    cells = [f"{parameters.size}", f"{options:,}", f"{order}", f"{1000 * step.median:.0f} ms"]
    for timing in others:
        gap = np.abs(timing.result - step.result).max() / np.abs(step.result).max()
        cells.append(f"{step.median / timing.median:.1f}x, {gap:.0e}")
    return f"| {' | '.join(cells)} | {others[0].first:.0f} s |"


def _heston(*rows: Any) -> dp.Heston:
    return dp.Heston(*(row[0] for row in rows))


def strikes() -> str:
    """What more strikes cost."""
    model, counts = dp.Heston(*HESTON), (1, 100, 1000)
    lines = []
    for engine in (dp.Expansion(), dp.Fourier()):
        jobs = [functools.partial(dp.price, _calls(n), model, MARKET, engine) for n in counts]
        timings = race(*jobs, rounds=40)
        ratios = (f"{timing.median / timings[0].median:.2f}x" for timing in timings[1:])
        name = type(engine).__name__
        lines.append(f"| `{name}` | {1000 * timings[0].median:.2f} ms | {' | '.join(ratios)} |")
    return "\n".join(lines)


def main() -> None:
    """Print two tables. A method's cell has its speed over the complex step's, and their gap."""
    print(
        "| Parameters | Options | Order | Complex step | Reverse | Forward | Differences "
        "| First call, reverse |\n" + "|---" * 8 + "|"
    )
    for case in ((1, 1, 20), (1, 100, 20), (1, 1000, 20), (1, 1, 10), (2, 1, 10), (4, 1, 10)):
        print(compare(*case), flush=True)
    print("\n| Engine | One strike | 100 strikes | 1,000 strikes |\n|---|---|---|---|")
    print(strikes())


if __name__ == "__main__":
    main()
