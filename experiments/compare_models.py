"""Every model fitted to one surface, with no start given."""

import argparse
import inspect

import calibrate as cal
import diffprice as dp


def main() -> None:
    """Print a line for each model as its fit ends."""
    public = {name: getattr(dp, name) for name in dp.__all__}
    models = [
        name
        for name, kind in public.items()
        if inspect.isclass(kind)
        and issubclass(kind, dp.CharacteristicModel)
        and not inspect.isabstract(kind)
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="quotes; the default is the bundled sample")
    arguments = parser.parse_args()
    surface = cal.read_quotes(arguments.file) if arguments.file else cal.read_quotes()

    print("| Model | Parameters | RMSE, vol points | Converged | Warnings |\n|---|---|---|---|---|")
    for name in models:
        fit = cal.fit(public[name], surface)
        cells = (
            name,
            len(fit.standard_errors),
            f"{100 * fit.rmse:.3f}",
            fit.converged,
            len(fit.warnings),
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
