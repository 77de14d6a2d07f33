"""Tables 1 to 3, with the printed value in brackets beside ours."""

from pathlib import Path

import numpy as np
import pandas as pd

import diffprice as dp
from experiments.expansions import setups

LOG_STRIKES = np.array([-0.1, 0.0, 0.1])
_MIXTURES = [(cells, extended) for cells in (3, 10, 50) for extended in (False, True)]


def printed(table: int) -> pd.DataFrame:
    """The paper's figures, by order."""
    whole = pd.read_csv(Path(__file__).with_name("printed.csv"), comment="#", index_col=[0, 1])
    return whole.loc[table]


def jacobi_errors() -> np.ndarray:
    """Table 1, against order 100 with the same weight."""
    weights = setups.jacobi_weights()
    vols = np.stack([setups.vols_by_order(setups.JACOBI, w, LOG_STRIKES, 100) for w in weights], -1)
    return np.abs(vols - vols[100]).reshape(len(vols), -1)


def mixture_vols(model: dp.PolynomialModel) -> np.ndarray:
    """The columns of tables 2 and 3."""
    weights = [setups.one_step_weight(*mixture) for mixture in _MIXTURES]
    return np.stack([setups.vols_by_order(model, w, 0.0, 50) for w in weights], axis=-1)


def _show(number: int, title: str, heads: list[str], ours: np.ndarray) -> None:
    theirs = printed(number)
    print(f"\nTable {number}: {title}\n\n| Order | {' | '.join(heads)} |\n" + "|---" * 7 + "|")
    for order, row in theirs.iterrows():
        cells = (f"{a:.2f} ({b:.2f})" for a, b in zip(ours[order], row, strict=True))
        print(f"| {order} | {' | '.join(cells).replace('nan', '-')} |")
    gaps = np.abs(ours[theirs.index] - theirs.to_numpy())
    agree = (gaps < 0.0151) | (np.isnan(ours[theirs.index]) & theirs.isna().to_numpy())
    print(f"\nCells within 0.01 of the printed ones, by column: {agree.sum(0)} of {len(agree)}")


def show_tables() -> None:
    """Print all three, and what the default weight gives."""
    heads = [f"k = {k:g}, K = {count}" for k in LOG_STRIKES for count in (1, 2)]
    _show(1, "errors in vol points, Jacobi", heads, jacobi_errors())
    heads = [f"K = {cells}, GM{'+' * extended}" for cells, extended in _MIXTURES]
    exact = setups.converged_vol(setups.STEIN_STEIN, 0.0)
    errors = np.abs(mixture_vols(setups.STEIN_STEIN) - exact)
    _show(2, "errors in vol points, Stein-Stein", heads, errors)
    _show(3, "implied volatilities, Hull-White", heads, mixture_vols(setups.HULL_WHITE))

    print("\n| Model | Converged vols | Order | Worst error with the default weight |")
    print("|---|---|---|---|")
    for name, orders in (
        ("NARROW_JACOBI", (20, 50, 100)),
        ("JACOBI", (20, 50, 100)),
        ("STEIN_STEIN", (20,)),
        ("HULL_WHITE", (20,)),
        ("HESTON", (20,)),
    ):
        model = getattr(setups, name)
        exact = setups.converged_vol(model, LOG_STRIKES)
        for order in orders:
            vols = setups.vols_by_order(model, dp.QuantisedWeight(), LOG_STRIKES, order)[-1]
            print(f"| {name} | {exact.round(4)} | {order} | {np.abs(vols - exact).max():.4f} |")
