"""The variance that a polynomial control saves under Bates (Cuchiero et al., section 6)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import diffprice as dp

MODEL = dp.Bates(0.04, 2.0, 0.06, 0.5, -0.7, 0.4, -0.1, 0.15)
SPOT, STRIKE, RATE, PATHS, STEPS = 100.0, 100.0, 0.03, 2**19, 24


def _call(path: Any) -> Any:
    return jnp.maximum(path[-1] - STRIKE, 0)


def variances(contract: Any, degree: int) -> np.ndarray:
    """Of the engine's price and delta, times the number of paths."""
    engine = dp.MonteCarlo(0, PATHS, STEPS, control=dp.PolynomialControl(degree), pathwise=True)

    def replicates(spot: Any) -> Any:
        return dp.evaluate(contract, MODEL, dp.Market(spot, RATE), engine).replicates

    both = np.array(jax.jvp(replicates, (SPOT,), (1.0,)))
    return both.var(axis=1, ddof=1) * PATHS / both.shape[1]


def on_a_uniform_grid(spots: np.ndarray, degree: int) -> np.ndarray:
    """The same for the paper's fit: evenly in the log price from a tenth to ten times the spot."""
    grid, x = np.arange(np.log(SPOT / 10), np.log(10 * SPOT), 0.01), np.log(spots)
    fitted = np.polynomial.Polynomial.fit(grid, np.maximum(np.exp(grid) - STRIKE, 0), degree)
    price = np.maximum(spots - STRIKE, 0) - fitted(x)
    delta = ((spots > STRIKE) * spots - fitted.deriv()(x)) / SPOT
    return np.exp(-2 * RATE) * np.array([price.var(), delta.var()])


def main() -> None:
    """Print how many times less the variance is than without a control: price, and delta."""
    spots = dp.simulate(MODEL, dp.Market(SPOT, RATE), [1.0], 0, paths=PATHS, steps=STEPS).spots
    spots = np.asarray(spots)[:, 0]
    plain = on_a_uniform_grid(spots, 0)
    print("| Degree | Uniform grid | Under the law | Under the law, with conditioning |")
    print("|---|---|---|---|")
    for degree in range(9):
        columns = (
            on_a_uniform_grid(spots, degree),
            variances(dp.PathPayoff(_call, 1.0, 1), degree),
            variances(dp.European(STRIKE, 1.0), degree),
        )
        cells = ("{:.3g}, {:.3g}".format(*(plain / column)) for column in columns)
        print(f"| {degree} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
