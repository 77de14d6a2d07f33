"""Outputs that are streams: they are written to, in order, and never replaced."""

import contextlib
import io
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from calibrate_tests.days import LEVELS, quotes
from numpy.testing import assert_allclose

from calibrate.cli.main import main
from calibrate.files import write_atomically

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these paths are Linux's")

FLAT = ["--model", "blackscholes"]
EARLIER = b"earlier\n"


@pytest.fixture
def log(tmp_path, monkeypatch):
    """A log with one line, beside a day's quotes in the working folder."""
    monkeypatch.chdir(tmp_path)
    quotes(slice(1)).to_csv("day.csv", index=False)
    Path("log").write_bytes(EARLIER)
    return Path("log")


@contextlib.contextmanager
def appending_to(path):
    """As `>> path` does."""
    saved = os.dup(1)
    with Path(path).open("a") as file, contextlib.redirect_stdout(file):
        os.dup2(file.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


@pytest.mark.parametrize("mode", ["a", "w"])
def test_every_name_of_a_descriptor_keeps_its_place_among_prints(log, mode):
    Path("link").symlink_to("/dev/stdout")
    Path("second").symlink_to("link")
    Path("descriptors").symlink_to("/dev/fd")
    names = ["/dev/stdout", "/dev/stderr", "/dev/fd/1", "/proc/self/fd/2", "/proc/thread-self/fd/1"]
    names += ["/dev/../dev/stdout", "link", "second", "descriptors/1"]
    script = (
        "import sys; from calibrate.files import write_atomically\n"
        "for name in sys.argv[1:]: print('<', end=''); write_atomically(name, name); print('>')"
    )
    with log.open(mode) as file:
        buffered = os.environ | {"PYTHONUNBUFFERED": ""}
        command = [sys.executable, "-c", script, *names]
        subprocess.run(command, stdout=file, stderr=file, env=buffered, check=True)
    assert log.read_text().split() == ["earlier"] * (mode == "a") + [f"<{x}>" for x in names]


def test_another_process_s_descriptor_is_appended_to(log):
    with (
        log.open("a") as file,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=file) as other,
    ):
        write_atomically(f"/proc/{other.pid}/fd/1", "later")
    assert log.read_bytes() == EARLIER + b"later"


def test_a_pipe_that_does_not_block_gets_everything():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    content = bytes(range(256)) * 10_000
    with os.fdopen(reading, "rb") as pipe, ThreadPoolExecutor(1) as reader:
        received = reader.submit(pipe.read)
        with os.fdopen(writing, "wb"):
            write_atomically(f"/dev/fd/{writing}", content)
        assert received.result() == content


def test_a_link_to_a_file_is_no_stream(log):
    Path("link").symlink_to(log)
    write_atomically("link", "new")
    assert Path("link").is_symlink() and log.read_text() == "new"


def test_a_fit_and_its_report_are_added_to_a_log(log):
    with appending_to(log):
        code = main(
            ["calibrate", "day.csv", *FLAT, "--save", "/dev/stdout", "--report", "/dev/fd/1"]
        )
    text = log.read_text()
    assert code == 0 and text.startswith("earlier\n{")
    _, end = json.JSONDecoder().raw_decode(text, len(EARLIER))
    assert end < text.index("<html") < text.index("</html>") < text.index("Time:")


def test_a_history_and_its_plot_are_added_to_a_log(log, capsys):
    quotes(slice(1, 3)).to_csv("later.csv", index=False)
    outputs = ["--out", "/dev/stdout", "--plot", "/dev/stdout"]
    with appending_to(log):
        assert main(["history", "later.csv", "day.csv", *FLAT, *outputs]) == 0
    text, picture = log.read_bytes().split(b"\x89PNG")
    assert text.startswith(EARLIER) and picture.endswith(b"IEND\xaeB`\x82")
    assert_allclose(pd.read_csv(io.BytesIO(text), skiprows=1)["vol"], LEVELS[:3], atol=1e-7)
    assert "3 of 3 days converged" in capsys.readouterr().err
    assert sorted(x.name for x in Path().iterdir()) == ["day.csv", "later.csv", "log"]


def test_a_named_pipe_gets_the_table_once(log):
    os.mkfifo("pipe")
    with subprocess.Popen(["cat", "pipe"], stdout=subprocess.PIPE) as reader:
        try:
            assert main(["history", "day.csv", *FLAT, "--out", "pipe"]) == 0
            assert_allclose(pd.read_csv(reader.stdout)["vol"], LEVELS[:1], atol=1e-7)
        finally:
            reader.kill()


def test_streams_that_would_lose_something_are_refused_before_the_fit(log, capsys):
    command = ["calibrate", "day.csv", *FLAT, "--save"]
    for target, more in (("day.csv", []), (log, ["--report", "log"])):
        with appending_to(target):
            assert main([*command, "/dev/stdout", *more]) == 2
        assert "named twice" in capsys.readouterr().err
    with log.open() as file:
        name = f"/dev/fd/{file.fileno()}"
        assert main([*command, name]) == 2
    assert capsys.readouterr().err == f"error: {name}: Bad file descriptor.\n"
    assert log.read_bytes() == EARLIER
