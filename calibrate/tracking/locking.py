"""A lock on a file that several processes write."""

import contextlib
import errno
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from calibrate.files import errors_naming

# The lock is held for one write, so a holder that takes this long has been suspended.
_PATIENCE_SECONDS = 120
_NO_LOCKS = errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the operating system's lock, which it releases if the process is killed.

    The lock is on an empty file beside `path`, because an atomic write replaces `path` itself.
    """
    target = path.resolve()
    with errors_naming(path):
        target.parent.stat()  # filelock would create a missing folder.
    lock = filelock.FileLock(target.with_name(f".{target.name[:100]}.lock"))
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(lock.acquire(timeout=_PATIENCE_SECONDS))
        except filelock.Timeout:
            raise TimeoutError(
                f"Another run has kept {path} locked for {_PATIENCE_SECONDS} s, and may be "
                "suspended. Continue or end it, and run again to resume."
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            message = f"The file system of {path} has no locks. Let one run at a time write it."
            warnings.warn(message, stacklevel=1)
        yield
