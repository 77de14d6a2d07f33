"""Many days: bad ones, resuming, the stored table, and a cluster."""

import json
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import distributed
import exotics
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp
from calibrate.cli.main import main

DATES = pd.bdate_range("2024-01-01", periods=24)
LEVELS = 0.2 + 0.005 * np.arange(len(DATES))


def quotes(days=slice(None)):
    """Smiles whose mean, which is Black-Scholes' best fit, is each day's level."""
    smile = {"strike": [90.0, 100.0, 110.0], "maturity": 0.5, "spot": 100.0, "rate": 0.02}
    return pd.concat(
        pd.DataFrame(
            smile | {"date": f"{date:%Y-%m-%d}", "implied_vol": level + np.array([0.01, 0, -0.01])}
        )
        for date, level in zip(DATES[days], LEVELS[days], strict=True)
    )


def test_many_days_in_one_source_need_one_compilation(no_tracing):
    cal.history(quotes(slice(1)), dp.BlackScholes)
    with no_tracing():
        table = cal.history(quotes().iloc[::-1], dp.BlackScholes)
    assert list(table.columns[:4]) == ["date", "vol", "rmse", "converged"]
    assert (table["date"] == DATES).all() and table["converged"].all()
    assert_allclose(table["vol"], LEVELS, atol=1e-7)
    assert_allclose(table["rmse"], 0.01 * (2 / 3) ** 0.5)


def test_bad_days_are_recorded_and_tried_again(tmp_path, capsys):
    paths = [
        tmp_path / name for name in ("a.csv", "spx_20240102.csv", "spx_2024-01-03.csv", "again.csv")
    ]
    for path, day in zip(paths, (0, 1, 2, 0), strict=True):
        quotes(slice(day, day + 1)).drop(columns=["date"] if day == 1 else []).to_csv(
            path, index=False
        )
    good = paths[2].read_text()
    paths[2].write_text("not quotes at all")
    out, plot = tmp_path / "fits.csv", tmp_path / "fits.png"
    command = ["history", *map(str, paths), "--out", str(out), "--model", "blackscholes"]

    assert main([*command, "--plot", str(plot)]) == 1
    table = pd.read_csv(out)
    assert list(table["converged"]) == [True, True, False, False]
    assert list(table["date"][:3]) == ["2024-01-01", "2024-01-02", "2024-01-03"]
    assert "taken from a.csv" in table["message"][3]
    assert "spx_2024-01-03.csv, 2024-01-03" in capsys.readouterr().err
    assert plot.read_bytes().startswith(b"\x89PNG")

    paths[2].write_text(good)
    quotes(slice(3, 4)).to_csv(paths[3], index=False)
    assert main(command) == 0
    assert_allclose(pd.read_csv(out)["vol"], LEVELS[:4], atol=1e-7)


def test_a_run_that_was_cut_off_resumes(tmp_path):
    out = tmp_path / "fits.csv"
    cal.history(quotes(slice(4)), dp.BlackScholes, out=out)
    # A mark on a finished day shows that it is not fitted again.
    out.write_text(out.read_text().replace("True,3,", "True,99,", 1)[:-30])
    table = cal.history(quotes(slice(6)), dp.BlackScholes, out=out)
    assert list(table["quotes"]) == [99, 3, 3, 3, 3, 3]
    assert_allclose(pd.read_csv(out)["vol"], LEVELS[:6], atol=1e-7)

    before = out.read_text()
    for model, settings in ((dp.Heston, {}), (dp.BlackScholes, {"loss": "huber"})):
        with pytest.raises(ValueError, match="was made with"):
            cal.history(quotes(), model, out=out, **settings)
    assert out.read_text() == before
    quotes().to_csv(out)
    with pytest.raises(ValueError, match="not a history table"):
        cal.history(quotes(), dp.BlackScholes, out=out)


def test_version_1_opens_whole(tmp_path):
    stored = Path(__file__).parent / "fixtures" / "history_v1.csv"
    out = shutil.copy(stored, tmp_path)
    table = cal.history([], dp.Heston, out=out, fixed={"kappa": 2})
    expected = pd.read_csv(stored, parse_dates=["date"]).fillna({"message": ""})
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    Path(out).write_text(stored.read_text().replace(",1\n", ",2\n"))
    with pytest.raises(ValueError, match="Upgrade diffprice"):
        cal.history([], dp.Heston, out=out, fixed={"kappa": 2})


@pytest.mark.filterwarnings("ignore")
def test_two_workers_on_loopback_of_which_one_is_killed(tmp_path):
    out, killed = tmp_path / "fits.csv", []
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill_midway():
            while (done := out.read_text().count("\n") - 1 if out.exists() else 0) < 4:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            killed.append(done)

        threading.Thread(target=kill_midway, daemon=True).start()
        table = cal.history(quotes(), dp.BlackScholes, out=out, scheduler=cluster.scheduler_address)
    assert killed[0] < len(DATES) - 4
    assert_allclose(table["vol"], cal.history(quotes(), dp.BlackScholes)["vol"], atol=1e-7)
    assert table["converged"].all()


def test_the_hedge_command_on_a_saved_fit(tmp_path, capsys):
    cal.fit(dp.BlackScholes, cal.read_quotes(quotes(slice(1)))).save(tmp_path / "fit.json")
    flags = "--contract european --strategy delta --dates 20 --paths 500 --maturity 6M --json"
    assert main(["hedge", str(tmp_path / "fit.json"), *flags.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["price"] == pytest.approx(
        np.exp(-0.01) * exotics.black(100, 100 * np.exp(0.01), 0.02)
    )
    assert abs(result["pnl_mean"]) < 4 * result["pnl_error"]
    assert result["pnl_std"] == pytest.approx(1.1, rel=0.15)


class TwoVols(dp.CharacteristicModel):
    vol: float = dp.parameter(dp.Domain(0.0), typical=(0.1, 0.2), ndim=1)

    def characteristic_exponent(self, u, maturity):
        return -0.5 * (self.vol**2).sum() * maturity * u * (u + 1j)


def test_a_vector_has_a_column_for_each_element(tmp_path):
    for days in (1, 2):
        table = cal.history(
            quotes(slice(days)), TwoVols([0.1, 0.1]), out=tmp_path / "a.csv", fixed={"vol[0]": 0.1}
        )
    assert_allclose(np.hypot(table["vol[0]"], table["vol[1]"]), LEVELS[:2], atol=1e-6)


def test_an_engine_of_another_size_cannot_resume(tmp_path):
    unreadable, out = tmp_path / "spx_2024-01-02.csv", tmp_path / "a.csv"
    cal.history(unreadable, out=out, engine=dp.Expansion(10))
    with pytest.raises(ValueError, match="was made with settings"):
        cal.history(unreadable, out=out, engine=dp.Expansion(40))
