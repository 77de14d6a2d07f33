"""Fusai and Roncoroni (2008), chapter 26: Duan's NGARCH fitted to the FTSE 100 sample."""

import numpy as np

import calibrate as cal
import diffprice as dp


def main() -> None:
    """One model for all six expiries, judged again on other and more paths."""
    surface, start = cal.read_quotes(), dp.NGARCH(0.04, 1e-3, 0.85, 0.06, 1.0)
    fit = cal.fit(start, surface, engine=dp.MonteCarlo(0, 4096, martingale=True), tolerance=1e-4)
    fresh = cal.residuals(fit.model, surface, engine=dp.MonteCarlo(1, 65_536, martingale=True))
    print(f"{fit}\nOn fresh paths the RMSE is {100 * np.mean(fresh**2) ** 0.5:.2f} vol points.")


if __name__ == "__main__":
    main()
