"""Heston by the quadratic-exponential scheme: speed against PyFENG, and memory at scale."""

import argparse
import subprocess
import sys
import time

import jax

import diffprice as dp
from experiments.benchmarks.timing import peak_gigabytes, race

MODEL, MARKET = dp.Heston(0.03, 2.0, 0.05, 0.9, -0.7), dp.Market(100.0, 0.03, 0.01)
OPTION, PATHS, STEPS = dp.European(100.0, 1.0), 100_000, 100


def speed() -> None:
    """Both sides simulate the variance, and price by Black's formula given its path."""
    import pyfeng

    peer = pyfeng.HestonMcAndersen2008(
        0.03, 0.9, -0.7, 2.0, 0.05, n_path=PATHS, dt=1 / STEPS, rn_seed=0, intr=0.03, divr=0.01
    )
    engine = dp.MonteCarlo(0, PATHS, STEPS)
    ours, theirs = race(
        lambda: dp.evaluate(OPTION, MODEL, MARKET, engine),
        lambda: peer.price(100.0, 100.0, 1.0),
        rounds=15,
    )
    each = 1e9 / (PATHS * STEPS)
    cells = [
        f"{ours.median * each:.0f} ns",
        f"{theirs.median * each:.0f} ns",
        f"{theirs.median / ours.median:.1f}x",
        f"{ours.first:.1f} s",
        f"{ours.result.value:.3f} ({ours.result.error:.3f}), {float(theirs.result):.3f}",
    ]
    print(f"| {' | '.join(cells)} |\nThe exact price is {dp.price(OPTION, MODEL, MARKET):.3f}.")


def at_scale(gradient: bool) -> None:
    """Ten million paths of 250 steps, with this process's peak memory."""
    engine, start = dp.MonteCarlo(0, 10**7, 250), time.perf_counter()

    def price(model: dp.Heston) -> jax.Array:
        return dp.price(OPTION, model, MARKET, engine)

    result = jax.block_until_ready((jax.jit(jax.grad(price)) if gradient else price)(MODEL))
    print(f"{result}: {time.perf_counter() - start:.0f} s, {peak_gigabytes():.2f} GB")


def main() -> None:
    """Run one part, or each in a process of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "price", "gradient"])
    part = parser.parse_args().part
    if part is None:
        for each in ("speed", "price", "gradient"):
            subprocess.run([sys.executable, "-m", __spec__.name, each], check=True)
    elif part == "speed":
        speed()
    else:
        at_scale(part == "gradient")


if __name__ == "__main__":
    main()
