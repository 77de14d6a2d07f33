"""Timing contestants in turn, so that a noisy machine slows them alike."""

import dataclasses
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax

_TURN_SECONDS = 0.05
# BLAS threads spin for a while after a peer has used them, and would take a core from the next job.
_REST_SECONDS = 0.15


@dataclasses.dataclass(frozen=True)
class Timing:
    """The first call, which compiles, and the warm calls after it."""

    result: Any
    first: float
    warm: list[float]

    @property
    def best(self) -> float:
        return min(self.warm)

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
