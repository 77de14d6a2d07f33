"""Fitting a stream of days, in this process or on a Dask cluster."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from calibrate.tracking.days import Day, Start

Fitter = Callable[..., tuple[dict[str, Any], Start | None]]
Starts = Callable[[Day], Start | None]

# Days read ahead, which keeps the reader busy while the first fit compiles.
_AHEAD = 256
_CONNECT_SECONDS = 20


def in_process(days: Iterator[Day], fitter: Fitter, start: Starts) -> Iterator[Any]:
    """One after another, while a second thread reads the days to come."""
    reader = ThreadPoolExecutor(1)

    def read_next() -> Day | None:
        return day.read() if (day := next(days, None)) else None

    try:
        waiting = collections.deque(reader.submit(read_next) for _ in range(_AHEAD))
        while day := waiting.popleft().result():
            waiting.append(reader.submit(read_next))
            yield fitter(day, start=start(day))
    finally:
        reader.shutdown(cancel_futures=True)


def on_cluster(days: Iterator[Day], fitter: Fitter, start: Starts, scheduler: Any) -> Iterator[Any]:
    """As they finish. Workers need no files, and Dask runs a lost worker's days again."""
    try:
        import distributed
    except ImportError:
        raise ValueError('A scheduler needs Dask: pip install "diffprice[dask]".') from None

    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            connected = distributed.Client(
                scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
            )
            client = stack.enter_context(connected)
        running: Any = distributed.as_completed(loop=client.loop)

        def fill() -> None:
            room = 2 * max(sum(client.nthreads().values()), 1) - running.count()  # pyright: ignore[reportAttributeAccessIssue]
            for day in itertools.islice(days, max(room, 0)):
                running.add(client.submit(_call, fitter, _Parcel(day, start(day)), pure=False))

        fill()
        for future in running:
            try:
                yield future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise ConnectionError(
                    f"The cluster failed: {error}. Run again to resume."
                ) from None
            fill()


class _Parcel:
    """Keeps Dask from taking the tuples inside apart, in search of its own tasks."""

    def __init__(self, day: Day, start: Start | None):
        self.day, self.start = day, start


def _call(fitter: Fitter, parcel: _Parcel) -> Any:
    return fitter(parcel.day, start=parcel.start)
