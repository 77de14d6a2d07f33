"""Many days: bad ones, resuming, the stored table, runs that share it, and patterns."""

import errno
import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import exotics
import filelock
import numpy as np
import pandas as pd
import pytest
from calibrate_tests.days import DATES, LEVELS, quotes
from jax.errors import JaxRuntimeError
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp
from calibrate.cli.main import main
from calibrate.tracking import locking
from calibrate.tracking.table import Ledger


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


def meanwhile(action):
    """An `on_stage` that does something once, during a run's first fit."""
    actions = [action]
    return lambda _: actions and actions.pop()()


def test_a_run_that_begins_and_ends_within_another_loses_nothing(tmp_path):
    out, link = tmp_path / "fits.csv", tmp_path / "link.csv"
    link.symlink_to(out)

    def second_run():
        cal.history(quotes(slice(2, 6)), dp.BlackScholes, out=link, on_stage=lambda _: None)
        # A mark on a day that both runs fit, and half a line from a third run that was killed.
        out.write_text(out.read_text().replace("True,3,", "True,99,", 1) + '2024-02-01,0.2,"cut')

    table = cal.history(quotes(slice(4)), dp.BlackScholes, out=out, on_stage=meanwhile(second_run))
    assert list(table["quotes"]) == [3, 3, 99, 3, 3, 3]
    assert_allclose(pd.read_csv(out)["vol"], LEVELS[:6], atol=1e-7)


def ledger(path, parameter="vol", model="BlackScholes"):
    ledger = Ledger(path, [parameter], model, "")
    ledger.start([])
    return ledger


def row(date, **values):
    fitted = {"rmse": 0.0, "converged": True, "quotes": 3, "source": "", "message": ""}
    return {"date": date.date()} | fitted | values


def test_writers_that_race_lose_nothing(tmp_path):
    out, dates = tmp_path / "fits.csv", pd.bdate_range("2024-01-01", periods=32)

    def write(share):
        for date in share:
            own = ledger(out)
            own.add(row(date, vol=date.day_of_year))
            own.finish()

    writers = [threading.Thread(target=write, args=[dates[i::4]]) for i in range(4)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert list(pd.read_csv(out)["vol"]) == list(dates.day_of_year)


def test_a_shared_table_keeps_its_first_model_and_its_fits(tmp_path):
    out = tmp_path / "fits.csv"
    first, second, other = ledger(out), ledger(out), ledger(out, "v0", "Other")
    first.add(row(DATES[0], vol=0.2))
    with pytest.raises(ValueError, match="was made with model 'BlackScholes'"):
        other.add(row(DATES[1], v0=0.04))
    second.add(row(DATES[0], quotes=0, converged=False, message="Unreadable."))
    assert list(pd.read_csv(out)["vol"]) == [0.2]
    out.unlink()
    assert list(first.finish()["vol"]) == list(pd.read_csv(out)["vol"]) == [0.2]


def test_the_lock_ends_with_its_process(tmp_path, monkeypatch):
    out = tmp_path / "fits.csv"
    hold = (
        "import pathlib, sys; from calibrate.tracking.locking import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, out], **pipes) as holder:
        holder.stdout.readline()
        with monkeypatch.context() as patch, pytest.raises(TimeoutError, match="Another run"):
            patch.setattr(locking, "_PATIENCE_SECONDS", 0)
            cal.history(quotes(slice(1)), dp.BlackScholes, out=out)
        assert not out.exists()
        holder.kill()
    assert cal.history(quotes(slice(1)), dp.BlackScholes, out=out)["converged"].all()


def test_a_missing_folder_and_a_file_system_without_locks(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"fits\.csv"):
        ledger(tmp_path / "typo" / "fits.csv")
    assert not list(tmp_path.iterdir())

    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(UserWarning, match="has no locks"):
        ledger(tmp_path / "fits.csv").add(row(DATES[0], vol=0.2))
    assert list(pd.read_csv(tmp_path / "fits.csv")["vol"]) == [0.2]


@pytest.mark.parametrize(
    ("error", "message"),
    [(MemoryError(), "MemoryError"), (JaxRuntimeError("Out of memory."), "Out of memory.")],
)
def test_a_day_that_runs_out_of_memory_is_a_bad_row(error, message):
    def exhaust():
        raise error

    table = cal.history(quotes(slice(2)), dp.BlackScholes, on_stage=meanwhile(exhaust))
    assert list(table["converged"]) == [False, True]
    assert table["message"][0] == message


NAMES = ["a1.csv", "a2.csv", "a[1].csv", "old [2]/b1.csv", "old [2]/b2.csv", ".hidden.csv"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A day in each of `NAMES`, in the working folder, which is also the home folder."""
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    for name in ("old [2]", "folder.csv"):
        Path(name).mkdir()
    for day, name in enumerate(NAMES):
        quotes(slice(day, day + 1)).to_csv(name, index=False)


@pytest.mark.parametrize(
    ("sources", "days"),
    [
        ("*.csv", [0, 1, 2]),
        (Path("~/a?.csv"), [0, 1]),
        ("a[12].csv", [0, 1]),
        ("a[1].csv", [2]),
        ("a[1]*", [2]),
        ("old [2]/*.csv", [3, 4]),
        ("old [2]/b[2-9].csv", [4]),
        ("**/*1.csv", [0, 3]),
        (["a*", "a2.csv", "*.csv", quotes(slice(7, 8))], [0, 1, 2, 7]),
    ],
)
def test_patterns_are_expanded(folder, sources, days):
    assert_allclose(cal.history(sources, dp.BlackScholes)["vol"], LEVELS[days], atol=1e-7)


def test_a_pattern_leaves_out_the_outputs_and_must_match(folder, capsys):
    flags = ["--out", "fits.csv", "--model", "blackscholes"]
    assert main(["history", "*.csv", *flags, "--plot", "fits"]) == 0
    assert Path("fits.png").read_bytes().startswith(b"\x89PNG")
    assert main(["history", "*", *flags, "--plot", "fits.png"]) == 0
    assert list(cal.history("*.csv", dp.BlackScholes, out="fits.csv")["source"]) == NAMES[:3]

    for pattern, message in (("*.txt", "No file of quotes matches"), ("a[3].csv", "No such file")):
        assert main(["history", "a1.csv", pattern, *flags]) == 2
        assert f"error: {pattern}: {message}" in capsys.readouterr().err
    with pytest.raises(FileNotFoundError, match="No file of quotes matches"):
        cal.history("missing/*.csv", dp.BlackScholes)

    before = Path("a1.csv").read_text()
    assert main(["history", "*.csv", "--out", "a1.csv"]) == 2
    assert Path("a1.csv").read_text() == before
