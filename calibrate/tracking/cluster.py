"""Fitting a stream of days on a Dask cluster.

Dask's scheduler unpickles every task. So a task here is `pickle.loads` of some bytes, and its
result is bytes too: only the workers need diffprice.

When a worker dies, Dask gives its tasks to others, and a day that kills one would go on to kill
several. So a task sets an event on the scheduler as it starts, and gives up if the event is set
already. Such a day is tried once more at the end, alone, which shows whether it was the cause.
"""

import contextlib
import inspect
import io
import itertools
import logging
import pickle
import queue
import uuid
from collections.abc import Iterator
from typing import Any

import equinox as eqx

from calibrate.tracking.days import Day
from calibrate.tracking.workers import Fitter, Starts

try:
    import cloudpickle
    import distributed
    from distributed.utils import sync
except ImportError:
    raise ValueError('A scheduler needs Dask: pip install "diffprice[dask]".') from None

_CONNECT_SECONDS = 20
_QUIET_SECONDS = 10  # After so long without a result, see whether any worker is left.
_DAYS_PER_THREAD = 2  # One to fit and one on its way.
_KILLED = (
    "A Dask worker died while fitting this day, and again when the day was fitted alone. "
    "It may have run out of memory: see the workers' logs."
)


def on_cluster(days: Iterator[Day], fitter: Fitter, start: Starts, scheduler: Any) -> Iterator[Any]:
    """Each day's result as it finishes. Workers need no files."""
    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            connected = distributed.Client(
                scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
            )
            client = stack.enter_context(connected)
        try:
            interrupted = []
            for day, result in _attempts(client, days, fitter, start):
                if result is None:
                    interrupted.append(day)
                else:
                    yield result
            for day in interrupted:
                [(_, result)] = _attempts(client, iter([day]), fitter, start)
                yield result or fitter(day._replace(quotes=_KILLED), start=None)
        except ImportError as error:
            raise ValueError(
                f"A Dask worker cannot load the fit: {error}. Every worker needs this version of "
                "diffprice, and any model of your own in a module that it can import. Install "
                "them, and run again to resume."
            ) from None
        except (distributed.CancelledError, OSError) as error:
            raise ConnectionError(
                f"The cluster failed: {str(error).rstrip('.')}. Run again to resume."
            ) from None


def _attempts(
    client: Any, days: Iterator[Day], fitter: Fitter, start: Starts
) -> Iterator[tuple[Day, Any]]:
    """Each day with its result, or with None if its worker died."""
    running: dict[distributed.Future, Day] = {}
    finished: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
    warned = False
    while True:
        room = _DAYS_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(running)
        for day in itertools.islice(days, max(room, 0)):
            key = f"diffprice-{uuid.uuid4().hex}"
            task = _Task(key, _dumps((fitter, day, start(day))))
            future = client.submit(pickle.loads, pickle.dumps(task), key=key)
            future.add_done_callback(finished.put)
            running[future] = day
        if not running:
            return
        try:
            future = finished.get(timeout=_QUIET_SECONDS)
        except queue.Empty:
            if client.nthreads():
                continue
            # No worker is left to find that a task had started.
            for future in [x for x in running if _started(x).is_set()]:
                future.cancel()
                yield running.pop(future), None
            if running and not warned:
                logging.getLogger(__name__).warning("The cluster has no workers. Waiting for one.")
                warned = True
        else:
            if future in running:
                yield running.pop(future), _result(future)


def _started(future: distributed.Future) -> distributed.Event:
    return distributed.Event(future.key, future.client)


def _result(future: distributed.Future) -> Any:
    try:
        result = pickle.loads(future.result())
    except distributed.KilledWorker:
        result = None
    _started(future).clear()  # The scheduler keeps an event for as long as it is set.
    return result


class _Task:
    """Unpickling it fits the day."""

    def __init__(self, key: str, job: bytes):
        self._arguments = key, job

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_worker, self._arguments


class _Pickler(cloudpickle.Pickler):
    """Sends what a script defines by value, but not a class whose copy would lose its fields."""

    def reducer_override(self, obj: Any) -> Any:
        is_module = isinstance(obj, type) and issubclass(obj, eqx.Module)
        if is_module and inspect.get_annotations(obj) and "<locals>" not in obj.__qualname__:
            return NotImplemented  # By name, as `pickle` does.
        return super().reducer_override(obj)


def _dumps(content: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(content)
    return buffer.getvalue()


def _on_worker(key: str, job: bytes) -> bytes:
    # An `Event` would open a client here, and make it the default one of the worker's process.
    worker = distributed.get_worker()
    if sync(worker.loop, worker.scheduler.event_is_set, name=key):
        return pickle.dumps(None)
    sync(worker.loop, worker.scheduler.event_set, name=key)
    try:
        fitter, day, start = pickle.loads(job)
    except (AttributeError, TypeError) as error:  # A class is missing, or has other fields.
        raise ImportError(str(error)) from error
    return _dumps(fitter(day, start=start))
