"""A history on Dask, with workers that die and processes that lack diffprice."""

import contextlib
import json
import subprocess
import sys

import distributed
import pandas as pd
import psutil
import pytest
from calibrate_tests.days import DATES, LEVELS, quotes
from numpy.testing import assert_allclose

import calibrate as cal
import diffprice as dp
from calibrate import cluster as dispatch
from calibrate.cli.main import main
from calibrate.tracking import run
from calibrate.tracking.days import fit_day

pytestmark = pytest.mark.filterwarnings("ignore")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}

SERVER = """
import asyncio, json, sys
role, address, blocked = json.loads(sys.argv[1])
sys.modules.update(dict.fromkeys(blocked))  # Importing these now fails.
import distributed

async def serve():
    if role == "Scheduler":
        server = distributed.Scheduler(host="127.0.0.1", port=0, dashboard_address=None)
    else:
        server = distributed.Worker(address, host="127.0.0.1", nthreads=2, dashboard_address=None)
    async with server:
        print(server.address, flush=True)
        await server.finished()

asyncio.run(serve())
"""
OURS = ["diffprice", "calibrate", "jax"]


@pytest.fixture
def serve():
    """Starts a scheduler, or a worker that nothing restarts. Gives its address and process."""
    with contextlib.ExitStack() as stack:

        def serve(role, address=None, without=()):
            command = [sys.executable, "-c", SERVER, json.dumps([role, address, without])]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            return process.stdout.readline().decode().strip(), process

        yield serve


def fatal(monkeypatch, folder, date, times):
    """Make a date kill its process, so many times. Each death leaves a file in the folder."""
    folder.mkdir()

    def fit_or_die(day, **arguments):
        deaths = len(list(folder.iterdir()))
        if day.date == date.date() and not isinstance(day.quotes, str) and deaths < times:
            (folder / str(deaths)).touch()
            psutil.Process().kill()
        return fit_day(day, **arguments)

    monkeypatch.setattr(run, "fit_day", fit_or_die)


@pytest.mark.slow
def test_a_day_that_kills_its_worker_is_the_only_bad_row(tmp_path, monkeypatch):
    out = tmp_path / "fits.csv"
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **LOOPBACK) as cluster:
        settings = {"out": out, "scheduler": cluster.scheduler_address}
        fatal(monkeypatch, tmp_path / "always", DATES[3], 99)
        table = cal.history(quotes(), dp.BlackScholes, **settings)
        assert list(table.index[~table["converged"]]) == [3]
        assert "worker died" in pd.read_csv(out)["message"][3]
        assert_allclose(table["vol"].drop(3), pd.Series(LEVELS).drop(3), atol=1e-7)
        assert len(list((tmp_path / "always").iterdir())) <= 2

        # The next run tries that day again, and one death is not held against it.
        fatal(monkeypatch, tmp_path / "once", DATES[3], 1)
        table = cal.history(quotes(), dp.BlackScholes, **settings)
        assert_allclose(table["vol"], LEVELS, atol=1e-7)
        assert len(list((tmp_path / "once").iterdir())) == 1


@pytest.mark.slow
def test_a_day_that_kills_the_last_worker_is_a_bad_row(serve, tmp_path, monkeypatch):
    address, _ = serve("Scheduler")
    for _ in range(2):
        serve("Worker", address)
    monkeypatch.setattr(dispatch, "_QUIET_SECONDS", 0.2)
    fatal(monkeypatch, tmp_path / "deaths", DATES[0], 99)
    table = cal.history(quotes(slice(1)), dp.BlackScholes, scheduler=address)
    assert "worker died" in table["message"][0]


class Scripted(dp.CharacteristicModel):
    __module__ = "__main__"
    vol: float = dp.parameter(dp.Domain(0.0), typical=(0.1, 0.2))

    def characteristic_exponent(self, u, maturity):
        return -0.5 * self.vol**2 * maturity * u * (u + 1j)


@pytest.mark.slow
def test_only_workers_need_diffprice(serve, tmp_path, capsys, monkeypatch):
    address, scheduler = serve("Scheduler", without=OURS)
    quotes(slice(4)).to_csv(tmp_path / "days.csv", index=False)
    out = tmp_path / "fits.csv"
    command = ["history", str(tmp_path / "days.csv"), "--out", str(out), "--model", "blackscholes"]
    command += ["--scheduler", address]

    _, bare = serve("Worker", address, without=OURS)
    assert main(command) == 2
    assert "Every worker needs this version of diffprice" in capsys.readouterr().err
    bare.kill()

    serve("Worker", address)
    assert main(command) == 0
    assert_allclose(pd.read_csv(out)["vol"], LEVELS[:4], atol=1e-7)

    monkeypatch.setattr(sys.modules["__main__"], "Scripted", Scripted, raising=False)
    with pytest.raises(ValueError, match=r"'Scripted'.* in a module that it can import"):
        cal.history(quotes(slice(1)), Scripted, scheduler=address)

    def end_scheduler(_, pid=scheduler.pid):
        psutil.Process(pid).kill()

    with (
        distributed.Client(address, timeout=2, set_as_default=False) as client,
        pytest.raises(ConnectionError, match="Run again to resume"),
    ):
        cal.history(quotes(slice(1)), dp.BlackScholes, scheduler=client, on_stage=end_scheduler)
