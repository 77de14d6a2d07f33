import dataclasses
import json
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from calibrate_tests.surfaces import surface
from numpy.testing import assert_allclose, assert_equal

import calibrate as cal
import diffprice as dp

VERSION_1 = Path(__file__).parent / "fixtures" / "fit_v1.json"


class OwnModel(dp.BlackScholes):
    pass


def test_version_1_opens_whole():
    fit = cal.load(VERSION_1)
    assert type(fit.model) is dp.Heston
    assert (len(fit.surface), len(fit.surface.dropped), str(fit.surface.origin.date)) == (
        48,
        6,
        "2003-07-21",
    )
    assert fit.parameters["kappa"] == 2.0
    assert fit.setup.loss.kind == "huber"
    assert_allclose(fit.market.forward(336 / 365), 3927.41 * np.exp(0.0351 * 336 / 365), rtol=1e-13)
    option = fit.surface.options()
    vols = dp.implied_vol(dp.price(option, fit.model, fit.market), option, fit.market)
    assert_allclose(vols - fit.surface.implied_vol, fit.residuals, atol=1e-9)


@pytest.mark.parametrize("source", [cal.read_quotes, lambda: surface(0.01, half_spread=0.01)])
def test_everything_survives_a_round_trip(source, tmp_path):
    quotes = source()
    options = {
        "weights": np.arange(len(quotes)),
        "prior": OwnModel(0.2),
        "bounds": {"vol": (0.1, None)},
    }
    fit = cal.fit(OwnModel, quotes, engine=dp.ClosedForm(), **options)
    fit.save(tmp_path / "a.json")
    loaded = cal.load(tmp_path / "a.json")
    assert type(loaded.model) is OwnModel
    assert repr(loaded) == repr(fit)
    assert_equal(
        jax.tree.leaves([loaded.model, loaded.surface]), jax.tree.leaves([fit.model, fit.surface])
    )
    pd.testing.assert_frame_equal(loaded.surface.quotes, fit.surface.quotes, check_dtype=False)
    assert_equal(
        np.asarray(loaded.quote_risk(dp.European(quotes.strike[0], 1))),
        np.asarray(fit.quote_risk(dp.European(quotes.strike[0], 1))),
    )
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"version": 3}, "version 3, which is newer"),
        ({"version": "1"}, "damaged"),
        ({"format": None}, "not a saved fit"),
        ({"model": "Sabr"}, "uses 'Sabr', which is not known"),
        ({"parameters": {"v0": 0.04}}, "damaged: the entry 'kappa' is missing"),
        ({"parameters": dict.fromkeys(dp.Heston.parameters(), 7)}, "damaged: Heston.rho"),
        ({"residuals": [0.0]}, "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_explained(edit, message, tmp_path):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(VERSION_1.read_text()) | edit))
    with pytest.raises(ValueError, match=message):
        cal.load(tmp_path / "fit.json")


def test_no_entry_of_the_wrong_kind_gives_anything_but_a_value_error(tmp_path):
    content, refused = json.loads(VERSION_1.read_text()), 0
    for key in content:
        for junk in (None, "x", [], {}, [[1]], 1e400):
            (tmp_path / "fit.json").write_text(json.dumps(content | {key: junk}))
            try:
                repr(cal.load(tmp_path / "fit.json"))
            except ValueError:
                refused += 1
    assert refused > 4 * len(content)


@pytest.mark.parametrize(
    "data", [b"", b"\xff\xfe\x00", VERSION_1.read_bytes()[:500], b"[" * 100_000], ids=len
)
def test_a_file_that_is_not_json(data, tmp_path):
    (tmp_path / "fit.json").write_bytes(data)
    with pytest.raises(ValueError, match="damaged or is not a saved fit"):
        cal.load(tmp_path / "fit.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        cal.load(VERSION_1).save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_users_model_is_not_taken_for_the_packages_of_that_name(tmp_path):
    own = type("BlackScholes", (dp.BlackScholes,), {"__module__": __name__})
    for kind in (own, dp.BlackScholes):
        cal.fit(kind, surface(0.01)).save(tmp_path / "fit.json")
        assert type(cal.load(tmp_path / "fit.json").model) is kind


def test_a_model_that_holds_a_function_is_not_saved(tmp_path):
    fit = dataclasses.replace(cal.load(VERSION_1), model=dp.LocalVol(lambda spot, time: 0.2))
    with pytest.raises(ValueError, match="holds a function"):
        fit.save(tmp_path / "fit.json")
