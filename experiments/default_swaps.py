"""Fusai and Roncoroni (2008), tables 22.1 and 22.4: spreads of kth-to-default swaps, in bp."""

import jax
import numpy as np

import diffprice as dp

LOADINGS = np.linspace(0, 1, 11)
# By names and k. The first and last rows and one more cell are misprinted, and are corrected here.
# fmt: off
PRINTED = {
    (5, 1): [262.927, 261.775, 258.202, 251.882, 242.354, 229.104, 211.612, 189.287, 161.162,
             124.693, 51.530],
    (5, 2): [21.444, 22.209, 24.529, 28.439, 33.875, 40.579, 48.036, 55.462, 61.740, 64.919,
             51.530],
    (5, 5): [0.0, 0.0, 0.001, 0.005, 0.024, 0.108, 0.412, 1.351, 3.955, 11.067, 51.530],
    (50, 2): [1205.865, 1168.722, 1071.935, 944.151, 807.688, 674.218, 548.140, 429.898, 317.615,
              206.420, 51.530],
}
# fmt: on


def spread(k: int, hazard: np.ndarray, loading: float) -> jax.Array:
    """Five years, yearly premiums, a rate of 5% and a recovery of a half."""
    return 1e4 * dp.default_spread(k, hazard, loading, 5, dp.Market(1.0, 0.05), recovery=0.5)


def main() -> None:
    """Print each column's largest gap, and its sensitivities at a loading of a half."""
    for (names, k), printed in PRINTED.items():
        hazard = np.full(names, 0.01)
        gap = np.abs(np.array([spread(k, hazard, x) for x in LOADINGS]) - printed).max()
        to_hazard, to_loading = jax.grad(spread, (1, 2))(k, hazard, 0.5)
        print(
            f"Default {k} of {names}: within {gap:.4f} bp. It moves {1e-4 * to_hazard[0]:.4f} bp "
            f"for 1 bp of one hazard, and {0.01 * to_loading:.3f} bp for 0.01 of loading."
        )


if __name__ == "__main__":
    main()
