"""Models with no closed form: rough Heston's surface beside QuantLib's, and each fit's time."""

import argparse

import numpy as np
import QuantLib as ql

import calibrate as cal
import diffprice as dp
from experiments.benchmarks import inputs, quantlib
from experiments.benchmarks.timing import duration, race

_ROUGH = dp.RoughHeston(0.04, 0.3, 0.04, 0.4, -0.7, 0.1)
# The nodes of QuantLib's Fourier integral, its time steps, and its method if that is not Adams's.
_SETTINGS = {
    "Pade": (48, 256, ql.AnalyticRoughHestonEngine.Pade),
    "Adams, 256 steps": (96, 256),
    "Adams, 1,024 steps": (96, 1024),
    "Adams, 4,096 steps": (128, 4096),
}


def surface() -> None:
    """Errors are the worst distances from our prices, relative to the spot."""
    options, market = inputs.calls(), inputs.MARKET
    terms = options.strike, inputs.DAYS[:, None], _ROUGH, market
    peers = (quantlib.rough_pricer(*terms, *settings) for settings in _SETTINGS.values())
    ours, *others = race(lambda: dp.evaluate(options, _ROUGH, market), *peers, rounds=2)
    print("| Engine | Time | Over ours | Error |\n|---|---|---|---|")
    error = float(ours.result.error.max() / market.spot)
    first = f"{ours.first:.0f} s at first"
    print(f"| diffprice | {duration(ours.median)}, and {first} | | {error:.0e}, by its estimate |")
    for name, peer in zip(_SETTINGS, others, strict=True):
        error = float(np.abs(peer.result - ours.result.value).max() / market.spot)
        cells = name, duration(peer.median), f"{peer.median / ours.median:.0f}x", f"{error:.0e}"
        print(f"| {' | '.join(cells)} |", flush=True)


def fits(chain: cal.Surface) -> None:
    """With default settings."""
    print("\n| Model | The sample | The chain |\n|---|---|---|")
    for model in (dp.RoughHeston, dp.TwoFactorBates, dp.Jacobi):
        cells = [f"`{model.__name__}`"]
        for quotes in (cal.read_quotes(), chain):
            (found,) = race(lambda model=model, quotes=quotes: cal.fit(model, quotes), rounds=1)
            state = f"RMSE {100 * found.result.rmse:.3f}" + ", not converged" * (
                not found.result.converged
            )
            cells.append(f"{duration(found.median)}, {state}")
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chain", help="a full option chain; the default is simulated")
    path = parser.parse_args().chain
    surface()
    fits(cal.read_quotes(path) if path else inputs.chain())


if __name__ == "__main__":
    main()
