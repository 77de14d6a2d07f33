"""Every model fitted to one surface, with no start given."""

import argparse
import inspect
import time

import calibrate as cal
import diffprice as dp


def main() -> None:
    """Print a line for each model as its fit ends."""
    public = (getattr(dp, name) for name in dp.__all__)
    models = [
        kind
        for kind in public
        if inspect.isclass(kind)
        and issubclass(kind, dp.CharacteristicModel)
        and not inspect.isabstract(kind)
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="quotes; the default is the bundled sample")
    parser.add_argument("--robust", action="store_true", help="as for a downloaded chain")
    arguments = parser.parse_args()
    surface = cal.read_quotes(arguments.file) if arguments.file else cal.read_quotes()

    print("| Model | Parameters | At the money | RMSE | Inside the spread | Seconds |")
    print("|---|---|---|---|---|---|")
    for model in (*models, dp.CEV, dp.LocalVol, dp.StochasticLocalVol):
        # A fit of one step compiles all that the whole one needs.
        cal.fit(model, surface, robust=arguments.robust, max_steps=1)
        started = time.perf_counter()
        fit = cal.fit(model, surface, robust=arguments.robust)
        seconds = time.perf_counter() - started
        cells = (
            f"`{model.__name__}`" + ", not converged" * (not fit.converged),
            "a table"
            if model in (dp.LocalVol, dp.StochasticLocalVol)
            else len(fit.standard_errors),
            f"{100 * fit.atm_rmse:.2f}",
            f"{100 * fit.rmse:.2f}",
            f"{fit.inside_spread:.1%}",
            f"{seconds:.2g}" if seconds < 10 else f"{seconds:.0f}",
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
