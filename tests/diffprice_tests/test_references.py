"""Reference prices, each with its source, through the default engine wherever there is one."""

import json
from pathlib import Path

import pytest

import diffprice as dp


def rows(name):
    return list(map(json.loads, Path(__file__).with_name(name).read_text().splitlines()))


# Of the trades, those with no formula compile for long.
TRADES = [
    pytest.param(row, marks=pytest.mark.slow if {"dates", "weights"} & {*row["terms"]} else ())
    for row in rows("reference_trades.jsonl")
]


@pytest.mark.parametrize(
    "row",
    [*rows("reference_prices.jsonl"), *TRADES],
    ids=lambda row: f"{row['model']}-{row['value']:.6g}",
)
def test_published_price(row):
    contract = getattr(dp, row["contract"])(**row["terms"])
    model = getattr(dp, row["model"])(**row["parameters"])
    worst_of = (row["contract"], row["model"]) == ("Autocallable", "MultiBlackScholes")
    engine = dp.MonteCarlo(0, 2**17, sampler="sobol") if worst_of else None
    price = dp.price(contract, model, dp.Market(**row["market"]), engine)
    assert price == pytest.approx(row["value"], abs=row["tolerance"], rel=0), row["source"]
