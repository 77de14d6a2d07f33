"""The confirmed option-pricing tables of Fusai and Roncoroni (2008), and the gap to each.

Printed values that are known to be misprints are left out, as NaN.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import nan

import diffprice as dp

Row = tuple[str, str, Any, Any]
"""The table, what it holds, the prices here, and the printed ones."""

LEVELS = np.linspace(0.7, 1.3, 7)
RATES, RATES_TODAY = dp.CIR(0.1, 0.1, 0.1), dp.Market(1.0, 0.05)


# fmt: off
def grids() -> Iterator[Row]:
    """Chapters 5 and 13."""
    model, market = dp.BlackScholes(0.4), dp.Market(1.0, 0.05)
    yield "5.8", "Calls, by `PDE`", dp.price(
        dp.European(1.0, 1.0), model, dp.Market(LEVELS, 0.1), dp.PDE()
    ), [0.049600, 0.088965, 0.140645, 0.203185, 0.274740, 0.353469, 0.437736]
    yield "5.11", "American puts, against its tree", dp.price(
        dp.American(LEVELS, 1.0, False), model, market
    ), [0.026658, 0.052277, 0.088904, 0.136691, 0.194813, 0.262322, 0.337895]
    elastic = dp.CEV(0.4, [[0.5], [1.0], [1.5]])
    yield "5.12", "European CEV puts", dp.price(dp.European(LEVELS, 1.0, False), elastic, market), [
        [0.033484, 0.057184, 0.089773, 0.131713, 0.182880, 0.242665, 0.310122],
        [0.026059, 0.050791, 0.085978, 0.131456, 0.186364, 0.249480, 0.319472],
        [0.019815, 0.045042, 0.082635, 0.131670, 0.190445, 0.257113, 0.330016],
    ]
    yield "5.12", "American CEV puts", dp.price(dp.American(LEVELS, 1.0, False), elastic, market), [
        [0.034127, 0.058544, 0.092386, 0.136360, 0.190639, 0.254961, 0.328763],
        [0.026717, 0.052303, 0.088954, 0.136692, 0.194825, 0.262279, 0.337851],
        [0.020448, 0.046661, 0.085932, 0.137443, 0.199531, 0.270347, nan],
    ]
    yield "5.14", "Double knock-outs", dp.price(
        dp.Barrier(1000, 0.5, [500, 800], [1500, 1200]),
        dp.BlackScholes([[0.2], [0.4]]), dp.Market(1000, 0.05),
    ), [[66.12866, 22.08201], [53.34555, 3.13712]]
    zeros = dp.BondOption(
        [98.7132, 75.3712, 94.5136, 78.4225, 93.5933, 71.027], [0.25, 0.25, 1, 1, 5, 5],
        [100], np.array([0.5, 5, 2, 5, 6, 10])[:, None],
    )
    yield "5.16", "Calls on zero bonds, by `PDE`", dp.price(zeros, RATES, RATES_TODAY, dp.PDE()), [
        0.106508, 1.20600, 0.731992, 2.046608, 1.0694595, 3.143115
    ]
    yield "5.17", "Calls on a coupon bond, by `PDE`", _coupon_calls(dp.PDE()), [
        2.3386243, 2.9534488, 3.2217921, 3.3090647, 3.2897274
    ]
    yield "13.1", "American puts, by a binomial `Lattice`", dp.price(
        dp.American(100, 0.5, False), model, dp.Market(np.arange(80, 125, 5), 0.06),
        dp.Lattice(branches=2),
    ), [21.6059, 18.0374, 14.9187, 12.2314, 9.9458, 8.0281, 6.4352, 5.1283, 4.0611]


def quadratures() -> Iterator[Row]:
    """Chapter 6."""
    yield "6.23", "Square-root calls", dp.price(
        dp.European([80, 90, 95, 100, 105, 110, 120], 1.0),
        dp.CEV(1.353885, 0.5), dp.Market(100, 0.0591),
    ), [24.704251, 15.907102, 11.996460, 8.603433, 5.834352, 3.724696, 1.252207]
    yield "6.24", "CEV calls", dp.price(
        dp.European(LEVELS, 1.0), dp.CEV(0.4, [[0.5], [1.0]]), dp.Market(1.0, 0.1)
    ), [
        [0.392836, 0.321699, 0.258349, 0.203433, 0.157091, 0.118996, 0.088464],
        [nan, 0.316001, 0.254849, 0.203185, 0.160499, 0.125858, 0.098142],
    ]
    yield "6.25", "Calls on a coupon bond", _coupon_calls(None), [
        2.3386119, 2.9535513, 3.2220002, 3.3093217, 3.2898931
    ]
    spots = [95.00022, 97, 99, 99.5, 100, 100.5, 102, 105, 107, 109.9997]
    yield "6.28", "Double knock-outs on 25 dates", dp.price(
        dp.Barrier(100, 0.5, 95, 110, 25), dp.BlackScholes(0.2), dp.Market(spots, 0.1)
    ), [0.068132, 0.115185, 0.151939, 0.158134, 0.162984,
        0.166476, 0.168981, 0.142338, 0.107707, 0.050843]
    yield "6.36", "NIG calls and puts", dp.price(
        dp.European(25.67 * np.exp(0.06 * np.arange(-3, 4)), 1.0, [[True], [False]]),
        dp.NIG(6.1882, -3.8941, 0.1622), dp.Market(25.67, 0.037),
    ), [
        [5.5710, 4.5074, 3.4588, 2.4677, 1.5964, 0.9183, 0.4741],
        [0.5635, 0.7776, 1.0858, 1.5352, 2.1936, 3.1398, 4.4204],
    ]


def transforms() -> Iterator[Row]:
    """Chapter 7."""
    yield "7.5", "Calls, by `Laplace`", dp.price(
        dp.European(100, [[0.001], [0.5], [1], [5], [20]]),
        dp.BlackScholes(0.2), dp.Market([90, 100, 110], 0.05), dp.Laplace(),
    ), [
        [0.0, 0.254814, 10.00500], [2.349428, 6.888729, 14.075384],
        [5.091222, 10.450584, 17.662954], [21.667727, 29.13862, 37.269127],
        [57.235426, 66.575748, 76.048090],
    ]
    yield "7.6", "Square-root Asians", dp.price(
        dp.Asian(np.linspace(0.9, 1.1, 5), 1.0),
        dp.CEV([[0.1], [0.3], [0.5]], 0.5), dp.Market(1.0, 0.1),
    ), [
        [0.137345, 0.09294, 0.05258, 0.02268, 0.00687],
        [0.15384, 0.12001, 0.09075, 0.06640, 0.04696],
        [0.18691, 0.15821, 0.13253, 0.10987, 0.09016],
    ]


def asians() -> Iterator[Row]:
    """Chapter 15."""
    yield "15.3", "Asians", dp.price(
        dp.Asian(2.0, [1, 1, 1, 1, 1, 2, 2]), dp.BlackScholes([0.5, 0.5, 0.5, 0.1, 0.3, 0.25, 0.5]),
        dp.Market([1.9, 2, 2.1, 2, 2, 2, 2], [0.05, 0.05, 0.05, 0.02, 0.18, 0.0125, 0.05]),
    ), [0.193, 0.246, 0.306, 0.056, 0.218, 0.172, 0.350]

    def priced(method: Any) -> Any:
        option = dp.Asian(np.linspace(90, 110, 5), 1.0)
        model, market = dp.BlackScholes([[0.05], [0.1], [0.3], [0.5]]), dp.Market(100, 0.1)
        return dp.price(option, model, market, method and dp.AsianApproximation(method))

    yield "15.4", "The lower bound", priced("lower"), [
        [13.72721, 9.20317, 4.72430, 1.18748, 0.07824],
        [13.73246, 9.28603, 5.25444, 2.29464, 0.73012],
        [15.23946, 11.90191, 9.05349, 6.71327, 4.85928],
        [18.37067, 15.62210, 13.20052, 11.09151, 9.27337],
    ]
    yield "15.4", "The lognormal approximation", priced("lognormal"), [
        [13.72721, 9.20319, 4.72553, 1.18786, 0.07680],
        [13.73335, 9.29086, 5.26260, 2.29627, 0.72385],
        [15.32305, 11.98084, 9.11390, 6.74629, 4.86279],
        [18.62493, 15.85178, 13.39332, 11.23974, 9.37383],
    ]
    yield "15.5", "The upper bound", priced("upper"), [
        [13.72721, 9.20319, 4.72445, 1.18765, 0.07851],
        [13.73321, 9.28719, 5.25483, 2.29511, 0.73106],
        [15.24972, 11.90843, 9.05914, 6.71942, 4.86690],
        [18.40774, 15.65638, 13.23400, 11.12574, 9.31044],
    ]
    yield "15.5", "Asians, against its double transform", priced(None), [
        [13.72721, 9.20317, 4.72430, 1.18754, 0.07828],
        [13.73246, 9.28604, 5.25448, 2.29478, 0.73035],
        [15.24058, 11.90301, 9.05468, 6.71471, 4.86111],
        [18.37642, 15.62764, 13.20608, 11.09735, 9.27973],
    ]


def lookbacks() -> Iterator[Row]:
    """Chapter 17."""
    market, model = dp.Market(100, 0.05), dp.BlackScholes(0.2)
    strikes, models = np.linspace(90, 110, 9), dp.BlackScholes([0.05, 0.2, 0.5])
    yield "17.1", "Lookback puts", [
        dp.price(dp.Lookback(strikes, 0.5, n, False), model, market) for n in (5, 25, 100)
    ], [
        [1.76898, 2.60123, 3.69009, nan, 6.69778, 9.13606, 11.57433, 14.01261, 16.45088],
        [2.20212, 3.20671, 4.51040, 6.14766, 8.12410, 10.56238, 13.00065, 15.43893, 17.87720],
        [2.43091, 3.51807, 4.91891, 6.66689, 8.78048, 11.21876, 13.65703, 16.09531, 18.53358],
    ]
    yield "17.2", "Floating lookback calls", [
        dp.price(dp.Lookback(None, 0.5, n), models, market)
        for n in (5, 25, 50, 100, 150, 250, 500, None)
    ], [
        [nan, 9.16679, 20.21359], [3.85405, 10.59311, 23.29912], [3.95357, 10.97201, 24.10732],
        [4.02721, 11.24949, 24.69628], [4.06071, 11.37495, 24.96177], [4.09485, 11.50235, 25.23083],
        [4.12976, 11.63214, 25.50445], [4.21636, 11.95198, 26.17645],
    ]
    yield "17.3", "Lookback puts", [
        dp.price(dp.Lookback(100, 0.5, n, False), model, market) for n in (10, 50, 100)
    ], [7.41906, 8.50299, 8.78048]


def swings() -> Iterator[Row]:
    """Chapter 20, on the book's own tree."""
    thresholds = [5, 10, 15, 20]
    yield "20.4", "Swings, by penalty", _swing(penalty=[0, 1, 3, 5, 7]), [
        26.9024, 23.4513, 21.3629, 20.9558, 20.8667
    ]
    yield "20.5", "By threshold", _swing(threshold=thresholds), [15.7126, 21.3629, 26.8605, 26.9024]
    yield "20.6", "The same, with a low penalty", _swing(penalty=0.05, threshold=thresholds), [
        26.4352, 26.6501, 26.8618, 26.9024
    ]
    yield "20.7", "By dates", [_swing(dates=n) for n in (7, 13, 25, 49)], [
        19.5901, 20.8096, 21.3629, 21.6317
    ]
    yield "20.8", "By rights", [_swing(rights=n) for n in (2, 4, 6, 10, 12)], [
        13.7417, 21.3629, 23.2434, 26.3706, 27.6269
    ]
# fmt: on


def _coupon_calls(engine: dp.PDE | None) -> Any:
    expiry, strikes = np.arange(1, 6), [95.703393, 94.825867, 94.129268, 93.576725, 93.138299]
    option = dp.BondOption(strikes, expiry, [5, 5, 5, 105], expiry[:, None] + np.arange(1, 5))
    return dp.price(option, RATES, RATES_TODAY, engine)


def _swing(dates: int = 25, rights: int = 4, penalty: Any = 3, threshold: Any = 10) -> Any:
    """The dates include today, and a right used on the last one escapes the penalty."""
    times = np.linspace(0, 1, dates)
    swing = dp.Swing(2.9, 1.0, times, rights, rights, 5, penalty, threshold, last_is_free=True)
    tree = dp.Lattice(48, smooth=False, tolerance=1e-2)
    return dp.price(swing, dp.BlackScholes(0.6), dp.Market(3.0, 0.04), tree)


def main() -> None:
    """Print each table's largest gap."""
    print("| Table | Holds | Prices | Largest gap |\n|---|---|---|---|")
    for chapter in (grids, quadratures, transforms, asians, lookbacks, swings):
        for table, title, found, printed in chapter():
            gaps = np.abs(np.array(found) - np.array(printed))
            print(f"| {table} | {title} | {np.isfinite(gaps).sum()} | {np.nanmax(gaps):.0e} |")


if __name__ == "__main__":
    main()
