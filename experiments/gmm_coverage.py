"""How often `gmm`'s 95% intervals hold the true parameters, on exactly simulated series."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import calibrate as cal
import diffprice as dp

STEP = 1 / 52
_Random = np.random.Generator


def _ornstein_uhlenbeck(p: Any, y: np.ndarray, random: _Random) -> np.ndarray:
    decay = np.exp(-p.kappa * STEP)
    deviation = p.sigma * np.sqrt((1 - decay**2) / (2 * p.kappa))
    return random.normal(p.theta + (y - p.theta) * decay, deviation)


def _cir(p: Any, y: np.ndarray, random: _Random) -> np.ndarray:
    decay = np.exp(-p.kappa * STEP)
    scale = p.sigma**2 * (1 - decay) / (4 * p.kappa)
    freedom = 4 * p.kappa * p.theta / p.sigma**2
    return scale * random.noncentral_chisquare(freedom, y * decay / scale)


def _jacobi(p: Any, y: np.ndarray, random: _Random, parts: int = 50) -> np.ndarray:
    """It has no exact step, so this takes 50 of Euler's."""
    dt = STEP / parts
    for _ in range(parts):
        noise = p.sigma * np.sqrt(y * (1 - y) * dt) * random.standard_normal(y.shape)
        y = np.clip(y + p.kappa * (p.theta - y) * dt + noise, 0, 1)
        y = np.where(random.random(y.shape) < p.jump_rate * dt, 1 - y, y)
    return y


CASES: dict[str, tuple[Any, Callable[..., np.ndarray]]] = {
    "OrnsteinUhlenbeck": (dp.OrnsteinUhlenbeck(3.0, 0.02, 0.015), _ornstein_uhlenbeck),
    "CIR": (dp.CIR(3.0, 0.04, 0.4), _cir),
    "JacobiProcess": (dp.JacobiProcess(4.0, 0.25, 0.5, 2.0), _jacobi),
}


def simulate(name: str, series: int, length: int) -> np.ndarray:
    """Weekly values, a row for each series."""
    (process, advance), random = CASES[name], np.random.default_rng(11)
    rows = [np.full(series, process.theta)]
    for _ in range(length - 1):
        rows.append(advance(process, rows[-1], random))
    return np.transpose(rows)


def coverage(name: str, series: int, length: int) -> dict[str, float]:
    """By parameter. Each estimation starts from the class."""
    truth = CASES[name][0]
    intervals = [cal.gmm(type(truth), y, STEP).intervals() for y in simulate(name, series, length)]
    return {
        key: float(np.mean([x[key][0] < getattr(truth, key) < x[key][1] for x in intervals]))
        for key in truth.parameters()
    }


def main() -> None:
    """Print a row for each process and length."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=500)
    series = parser.parse_args().series
    for name in CASES:
        for years in (5, 40):
            shares = (f"{k} {x:.1%}" for k, x in coverage(name, series, 52 * years).items())
            print(f"| `{name}` | {years} | {', '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
