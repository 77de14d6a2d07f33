"""Programs that are kept on the disk: when they are reused, and when they must not be."""

import io
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffprice as dp
from diffprice.programs import compiler, disk, notice, program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Linux's folders and permissions")

OPTION, MODEL, MARKET = dp.European(100.0, 1.0), dp.BlackScholes(0.2), dp.Market(100.0)
# 100 erf(0.1 / sqrt(2)), by mpmath.
PRICE = pytest.approx(7.965567455405797, rel=1e-13)


@pytest.fixture
def setting():
    """Changes a setting of JAX's until the test ends."""
    usual = {}

    def change(name, value):
        usual.setdefault(name, jax.config.values[name])
        jax.config.update(name, value)

    yield change
    for name, value in usual.items():
        jax.config.update(name, value)


@pytest.fixture
def folder(tmp_path, setting):
    setting("jax_compilation_cache_dir", str(tmp_path))
    return tmp_path / "diffprice"


@pytest.fixture
def afresh(monkeypatch):
    """Runs a function with no program in memory. Gives its result and how many it compiled."""
    compiled, original = [], compiler.compiled
    monkeypatch.setattr(
        compiler, "compiled", lambda *x, **y: compiled.append(1) or original(*x, **y)
    )

    def run(function=lambda: dp.price(OPTION, MODEL, MARKET)):
        program._loaded.clear()
        compiled.clear()
        return float(function()), len(compiled)

    return run


def test_a_kept_program_is_private_and_is_loaded_without_tracing(folder, afresh, no_tracing):
    assert afresh() == (PRICE, 1)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert [entry.stat().st_mode & 0o777 for entry in folder.iterdir()] == [0o600]
    with no_tracing():
        assert afresh() == (PRICE, 0)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda entry: entry.write_bytes(entry.read_bytes()[:-100]),
        lambda entry: entry.write_bytes(b""),
        lambda entry: entry.chmod(0o666),
    ],
    ids=["cut short", "empty", "open to others"],
)
def test_an_entry_that_cannot_be_trusted_is_replaced(folder, afresh, spoil):
    afresh()
    spoil(*folder.iterdir())
    assert [afresh(), afresh()] == [(PRICE, 1), (PRICE, 0)]


def test_an_entry_is_not_taken_for_another(folder):
    disk.write(disk.folder(), "first", 1)
    shutil.copy(folder / "first.program", folder / "second.program")
    assert (disk.read(folder, "first"), disk.read(folder, "second")) == (1, None)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch, _: patch.setattr(disk, "_processor", lambda: ("another",)),
        lambda patch, _: patch.setattr(disk, "_digest", lambda _: "other source"),
        lambda patch, _: patch.setattr("diffprice.programs.keys._versions", lambda: ("0",)),
        lambda patch, _: patch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " "),
        lambda _, setting: setting("jax_threefry_partitionable", False),
    ],
    ids=["CPU", "source", "versions", "flags", "settings"],
)
def test_the_key_covers(change, folder, afresh, monkeypatch, setting):
    afresh()
    change(monkeypatch, setting)
    assert afresh() == (PRICE, 1)
    assert len(list(folder.iterdir())) == 2


def test_a_users_payoff_is_known_by_what_it_computes(folder, afresh):
    amount = [1.0]

    def price():
        paying = dp.PathPayoff(lambda path: amount[0] + 0 * path[-1], 1.0, 1)
        return dp.price(paying, MODEL, MARKET, dp.MonteCarlo(0, 64))

    assert afresh(price)[0] == pytest.approx(1.0)
    assert afresh(price) == (pytest.approx(1.0), 0)
    amount[0] = 2.0
    assert afresh(price)[0] == pytest.approx(2.0)


def test_a_method_that_was_replaced_from_outside_is_seen(folder, afresh, monkeypatch):
    def price():
        return dp.price(dp.Digital(100.0, 1.0), MODEL, MARKET)

    usual = afresh(price)[0]
    monkeypatch.setattr(dp.BlackScholes, "average_vol", lambda self, _: 2 * self.vol)
    jax.clear_caches()
    try:
        assert afresh(price)[0] == pytest.approx(0.42074029056089696) != usual  # N(-0.2)
    finally:
        jax.clear_caches()


@pytest.mark.parametrize(
    ("name", "value"), [("jax_enable_compilation_cache", False), ("jax_compilation_cache_dir", "")]
)
def test_it_can_be_turned_off(name, value, folder, afresh, setting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    setting(name, value)
    assert [afresh(), afresh()] == [(PRICE, 1)] * 2
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_or_is_anothers_is_not_used(folder, afresh, monkeypatch):
    folder.touch()
    assert afresh() == (PRICE, 1)
    folder.unlink()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert afresh() == (PRICE, 1)
    assert not list(folder.iterdir())


def test_the_least_recently_used_entries_and_those_of_a_killed_process_go(folder, setting):
    setting("jax_compilation_cache_max_size", 2500)
    for age, name in enumerate("ab"):
        disk.write(disk.folder(), name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    for name, modified in ("killed", 0), ("writing", time.time()):
        (folder / f"{name}.partial").touch()
        os.utime(folder / f"{name}.partial", (modified, modified))
    disk.read(folder, "a")
    disk.write(folder, "c", bytes(1000))
    assert {x.name for x in folder.iterdir()} == {"a.program", "c.program", "writing.partial"}


def test_programs_are_unloaded_before_the_memory_maps_run_out(afresh, monkeypatch):
    afresh()
    (first,) = program._loaded
    monkeypatch.setattr(disk, "share_of_memory_maps", lambda: 0.9 * (first in program._loaded))
    assert dp.implied_vol(7.965567455405797, OPTION, MARKET) == pytest.approx(0.2)
    assert first not in program._loaded
    assert float(dp.price(OPTION, MODEL, MARKET)) == PRICE


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_is_announced_once_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notice, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(notice, "_said", type(notice._said)())
    for _ in range(2):
        with notice.if_long(kept=True):
            notice._said.wait(5.0 if terminal else 0.1)
    assert stream.getvalue().count("compiling") == terminal


def test_batches_of_lapack_calls_do_not_run_side_by_side():
    def may_overlap(*shape):
        return compiler.may_overlap(jax.jit(jnp.linalg.cholesky).lower(np.ones(shape)).as_text())

    assert may_overlap(2, 2)
    assert not may_overlap(9, 2, 2)


SCRIPT = """
import jax, diffprice as dp
events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: events.append("backend" in event and "_one_" in fun_name)
)
option, model, market = dp.European(100.0, 1.0), dp.BlackScholes(0.2), dp.Market(100.0)
paths = dp.evaluate(option, model, market, dp.MonteCarlo(0, 10_000))
assert abs(paths.value - 7.9656) < 4 * paths.error
print(float(dp.price(option, model, market)), sum(events))
"""


def start(home, **environment):
    ours = "JAX_COMPILATION_CACHE_DIR"
    inherited = {name: value for name, value in os.environ.items() if name != ours}
    environment = inherited | {"XDG_CACHE_HOME": str(home)} | environment
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, cwd=home, env=environment, stdout=subprocess.PIPE, text=True)


def compilations(process):
    price, count = process.communicate()[0].split()
    assert (process.returncode, float(price)) == (0, PRICE)
    return int(count)


@pytest.mark.slow
def test_processes_share_a_folder_whatever_their_devices_and_settings(tmp_path):
    assert max(map(compilations, [start(tmp_path), start(tmp_path)])) > 0
    assert compilations(start(tmp_path)) == 0
    for other in {"JAX_NUM_CPU_DEVICES": "2"}, {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "True"}:
        assert compilations(start(tmp_path, **other)) > 0
        compilations(start(tmp_path, **other))


@pytest.mark.slow
def test_an_edit_to_the_package_compiles_again(tmp_path):
    copy = shutil.copytree(Path(dp.__file__).parent, tmp_path / "code" / "diffprice")
    place = {"PYTHONPATH": str(copy.parent)}
    assert [compilations(start(tmp_path, **place)) > 0 for _ in range(2)] == [True, False]
    with (copy / "numerics" / "mills.py").open("a") as file:
        file.write("# An edit.\n")
    assert compilations(start(tmp_path, **place)) > 0
