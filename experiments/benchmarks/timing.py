"""Timing contestants in turn, so that a noisy machine slows them alike."""

import dataclasses
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_TURN_SECONDS = 0.05
# BLAS threads spin for a while after a peer has used them, and would take a core from the next job.
_REST_SECONDS = 0.15

# A first call is to include compiling, whatever earlier runs have kept.
jax.config.update("jax_enable_compilation_cache", False)


@dataclasses.dataclass(frozen=True)
class Timing:
    """The first call, which compiles, and the warm calls after it."""

    result: Any
    first: float
    warm: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.warm)


@dataclasses.dataclass(frozen=True)
class Row:
    """One line of the table. Where `cost`, the ratio is our time over the peer's."""

    workload: str
    peer_name: str
    ours: Timing
    peer: Timing
    agreement: str
    cost: bool = False


def duration(seconds: float) -> str:
    """For a table."""
    return f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    import resource  # Windows has none.

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1e-9 if sys.platform == "darwin" else 1e-6)


def process(cache: str, *arguments: str | Path) -> tuple[float, str]:
    """The seconds that Python takes with these arguments and this cache, and what it prints."""
    started = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, *arguments],
        cwd=cache,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
        capture_output=True,
        check=True,
        text=True,
    )
    return time.perf_counter() - started, finished.stdout


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return result, time.perf_counter() - start


def race(*jobs: Callable[[], Any], rounds: int) -> list[Timing]:
    """In each round, every job runs for a twentieth of a second, and at least once."""
    timings = [Timing(*_timed(job), warm=[]) for job in jobs]
    for _ in range(rounds):
        time.sleep(_REST_SECONDS)
        for job, timing in zip(jobs, timings, strict=True):
            deadline = time.perf_counter() + _TURN_SECONDS
            while time.perf_counter() < deadline:
                timing.warm.append(_timed(job)[1])
    return timings
