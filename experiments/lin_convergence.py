"""Lin (2023), chapter 3: how fast COS converges for three polynomial payoffs under eight models."""

import argparse
import timeit

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import diffprice as dp

_HESTON, _JUMPS = (0.04, 3.0, 0.04, 0.1, -0.1), (140.0, 0.01, 0.02)
MODELS = [
    dp.BlackScholes(0.2),
    dp.Heston(*_HESTON),
    dp.Merton(0.2, *_JUMPS),
    dp.Kou(0.2, 1.0, 0.4, 10.0, 5.0),
    dp.Bates(*_HESTON, *_JUMPS),
    dp.NIG(15.624, 4.025, 1.326),
    dp.VarianceGamma(0.2, 0.2, -0.14),
    # The thesis could not price this model, so its variance jumps are our choice.
    dp.SVCJ(*_HESTON, *_JUMPS, 5e-4, -0.38),
]
# Spot and coefficients; then the terms and milliseconds for 1e-6 in his tables 3.1 to 3.3.
PAYOFFS = {
    "call": (
        100,
        [-100, 1],
        [187, 193, 168, 252, 179, 188, 222],
        [1.6, 2.4, 1.7, 2.3, 2.4, 2.4, 1.8],
    ),
    "right up": (
        90,
        [-20, -5, 0.05],
        [278, 768, 165, 307, 168, 254, 446],
        [3.6, 12.7, 2.4, 4.0, 3.0, 3.7, 6.1],
    ),
    "right down": (
        30,
        [-44.235, 39.474, -5.4793, 0.2358, -0.0031],
        [161, 174, 37, 191, 36, 115, 1156],
        [6.5, 7.8, 1.7, 7.9, 1.7, 4.8, 47.9],
    ),
}
TERMS = np.unique(np.append(np.arange(4, 120), np.geomspace(120, 4000, 90).astype(int)))


def study(model: object, spot: float, coefficients: list[float]) -> tuple[np.ndarray, int, float]:
    """The error at each length, the length from which it stays below 1e-6, and that call's time."""
    option, market = dp.PolynomialOption(coefficients, 0.5), dp.Market(spot, 0.05)
    exact = dp.price(option, model, market, dp.Fourier())

    def price(terms: int) -> float:
        return float(dp.evaluate(option, model, market, dp.COS(terms, 1e-8)).value)

    errors = np.abs([price(terms) - exact for terms in TERMS])
    needed = int(TERMS[np.flatnonzero(errors > 1e-6).max() + 1])
    return errors, needed, 1000 * min(timeit.repeat(lambda: price(needed), number=1, repeat=50))


def main() -> None:
    """Print the table and draw the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="lin_convergence.png")
    path = parser.parse_args().figure
    figure, table = Figure((12, 4), layout="constrained"), {}
    for axes, (name, (spot, coefficients, *his)) in zip(
        figure.subplots(1, 3, sharey=True), PAYOFFS.items(), strict=True
    ):
        for i, model in enumerate(MODELS):
            errors, terms, time = study(model, spot, coefficients)
            axes.loglog(TERMS, np.maximum(errors, 1e-14), linewidth=1, label=type(model).__name__)
            theirs = f" ({his[0][i]}, {his[1][i]})" if i < len(his[0]) else ""
            table.setdefault(name, {})[type(model).__name__] = f"{terms}, {time:.2f}{theirs}"
        axes.axhline(1e-6, color="grey", linestyle=":")
        axes.set(title=name, xlabel="terms")
    figure.axes[0].set_ylabel("absolute error")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    figure.savefig(path, dpi=90)
    print(
        "Terms and milliseconds for an error of 1e-6; Lin's in brackets.",
        pd.DataFrame(table).to_string(),
        sep="\n",
    )


if __name__ == "__main__":
    main()
