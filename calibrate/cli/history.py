"""Fit a model to many days. Running it again resumes."""

import argparse
import errno
import os
from pathlib import Path

from calibrate.cli.console import say
from calibrate.cli.fitting import add_fit_arguments, check_outputs, fit_settings
from calibrate.cli.reading import add_quote_arguments, quote_options

_MOST_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="quotes, of one day each or of many"
    )
    parser.add_argument("--out", required=True, metavar="fits.csv", help="one row for each day")
    parser.add_argument("--plot", metavar="fits.png", help="draw the parameters through time")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")
    add_fit_arguments(parser)
    add_quote_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit the days that are not in the table yet."""
    import pandas as pd

    from calibrate.catalogue import model_named
    from calibrate.tracking.run import history

    check_outputs(arguments.files, [arguments.out, arguments.plot])
    for name in arguments.files:
        if not Path(name).expanduser().exists():
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    table = history(
        arguments.files,
        model_named(arguments.model),
        out=arguments.out,
        scheduler=arguments.scheduler,
        progress=True,
        **fit_settings(arguments) | quote_options(arguments),
    )
    if table["rmse"].isna().all():
        raise ValueError(f"No day could be fitted. {table['source'][0]}: {table['message'][0]}")
    bad = table[~table["converged"]]
    for date, source, message in bad[["date", "source", "message"]].to_numpy()[:_MOST_LISTED]:
        say(f"warning: {source}, {'no date' if pd.isna(date) else date.date()}: {message}")
    if arguments.plot:
        from calibrate.report.history import plot_history

        plot_history(table).savefig(Path(arguments.plot).expanduser(), dpi=130)
    print(
        f"{len(table) - len(bad):,} of {len(table):,} days converged, with a median RMSE of "
        f"{100 * table['rmse'].median():.3g} vol points. They are in {arguments.out}."
    )
    return int(len(bad) > 0)
