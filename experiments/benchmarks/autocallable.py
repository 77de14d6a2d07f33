"""An autocallable's Greeks by simulation, beside bumping at equal noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import diffprice as dp
from experiments.benchmarks.timing import duration, race

MATURITY, DATES, COUPON, RATE, DIVIDEND, SPOT = 3.0, 12, 0.02, 0.03, 0.01, 97.0
ENGINE = dp.MonteCarlo(0, 2**17)
# A desk's usual bumps: a hundredth of the spot, and one vol point.
SPOT_BUMP, VOL_BUMP = 0.01 * SPOT, 0.01


class Case(NamedTuple):
    """The model is a function of a shift of the first asset's volatility."""

    name: str
    model: Callable[[float], Any]
    spots: np.ndarray


def heston(v0: float, theta: float) -> Case:
    """With a variance that can reach 0, as an index's can."""
    return Case(
        f"Heston, v0 {v0}, theta {theta}",
        lambda shift: dp.Heston((v0**0.5 + shift) ** 2, 2.0, theta, 0.6, -0.7),
        np.array(SPOT),
    )


WORST_OF_THREE = Case(
    "Worst of three",
    lambda shift: dp.MultiBlackScholes([0.2 + shift, 0.25, 0.3], 0.5 + 0.5 * np.eye(3)),
    np.full(3, SPOT),
)


def plain_payoff(path: Array) -> Array:
    """The same note with no smoothing. Its payments are carried to maturity."""
    value, alive, missed = 0.0, True, 0.0
    worst = path.reshape(DATES, -1).min(axis=1) / 100
    for date, performance in enumerate(worst, 1):
        pays, redeems = performance >= 0.7, performance >= 1
        growth = np.exp(RATE * MATURITY * (1 - date / DATES))
        value += alive * growth * (pays * (missed + COUPON) + redeems)
        alive, missed = alive & ~redeems, ~pays * (missed + COUPON)
    return value + alive * jnp.where(worst[-1] >= 0.6, 1.0, worst[-1])


def bumped(case: Case) -> dict[str, np.ndarray]:
    """Independent estimates of three Greeks, from five prices on common paths."""

    def price(spot: float, vol: float) -> np.ndarray:
        spots = case.spots.copy()
        spots.flat[0] += spot
        contract, market = (
            dp.PathPayoff(plain_payoff, MATURITY, DATES),
            dp.Market(spots, RATE, DIVIDEND),
        )
        return np.asarray(dp.evaluate(contract, case.model(vol), market, ENGINE).replicates)

    up, down = price(SPOT_BUMP, 0), price(-SPOT_BUMP, 0)
    return {
        "delta": (up - down) / (2 * SPOT_BUMP),
        "gamma": (up + down - 2 * price(0, 0)) / SPOT_BUMP**2,
        "vega": (price(0, VOL_BUMP) - price(0, -VOL_BUMP)) / (2 * VOL_BUMP),
    }


def compare(case: Case) -> tuple[str, list[str]]:
    """A row of times, and a row for each Greek."""
    note = dp.Autocallable(100, MATURITY, DATES, COUPON)
    inputs = note, case.model(0.0), dp.Market(case.spots, RATE, DIVIDEND)
    price, greeks, first_order, bumps = race(
        lambda: dp.price(*inputs, ENGINE),
        lambda: dp.greeks(*inputs, ENGINE),
        lambda: dp.greeks(*inputs, ENGINE, order=1),
        lambda: bumped(case),
        rounds=5,
    )
    times = [
        case.name,
        duration(price.median),
        *(f"{duration(x.median)}, {x.median / price.median:.1f}x" for x in (greeks, first_order)),
        duration(bumps.median),
        f"{price.first:.0f} s, {greeks.first:.0f} s",
    ]
    grid, rows = None if case.spots.ndim else dp.greeks(*inputs), []
    for name, estimates in bumps.result.items():
        value, error = (np.ravel(getattr(x, name))[0] for x in (greeks.result, greeks.result.error))
        noise = estimates.std(ddof=1) / len(estimates) ** 0.5
        cells = [
            case.name if not rows else "",
            name,
            "" if grid is None else f"{getattr(grid, name):.2e}",
            f"{value:.2e} ({error:.1e})",
            f"{estimates.mean():.2e} ({noise:.1e})",
            f"{bumps.median * (noise / error) ** 2 / greeks.median:.3g}x",
        ]
        rows.append(f"| {' | '.join(cells)} |")
    return f"| {' | '.join(times)} |", rows


def main() -> None:
    """Print both tables."""
    greeks = []
    for case in (heston(0.04, 0.05), heston(0.09, 0.09), WORST_OF_THREE):
        times, rows = compare(case)
        greeks += rows
        print(times, flush=True)
    print("", *greeks, sep="\n")


if __name__ == "__main__":
    main()
