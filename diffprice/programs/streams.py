"""Running programs side by side. JAX runs one stream's calls in turn, whatever the cores."""

import collections
import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxlib import xla_client

from diffprice.programs import disk
from diffprice.programs.program import Bound

# One thread prepares every call, and cannot keep more streams than this busy.
_MOST_STREAMS = 8
# JAX has no public name for this. Without it, calls run in turn and give the same results.
_stream = getattr(xla_client, "execution_stream_id", lambda _: contextlib.nullcontext())


def in_streams(program: Bound, calls: Iterable[tuple[Any, ...]]) -> Iterator[list[np.ndarray]]:
    """The leaves of each call's result, in order. Each core has a call running."""
    streams, running = stream_count() if program.may_overlap else 1, collections.deque()
    for index, data in enumerate(calls):
        with _stream(1 + index % streams) if index % streams else contextlib.nullcontext():
            running.append(program(*data))
        if len(running) > 2 * streams:
            yield [np.asarray(leaf) for leaf in running.popleft()]
    for leaves in running:
        yield [np.asarray(leaf) for leaf in leaves]


@functools.cache
def stream_count() -> int:
    """How many calls run side by side."""
    return min(disk.cores(), _MOST_STREAMS)
