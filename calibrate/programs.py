"""Compiled programs on the disk, found again without tracing.

JAX's own cache saves compiling, but a program must be traced to be looked up in it, which takes
seconds. Here the key is the arguments' structure and the state of the code. That is sound only for
the package's own models, so only the command line turns it on.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

import diffprice
from diffprice.numerics.compiling import SMALL_STEPS, accepted

_LIBRARIES = "jax", "jaxlib", "equinox", "optax", "diffrax", "numpy"
_QUICK = SMALL_STEPS | {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    # The older code generator compiles in half the time, and its code is a sixth slower.
    _QUICK["xla_cpu_use_fusion_emitters"] = False

_folder: list[Path] = []
_loaded: dict[str, Any] = {}
_early: dict[Path, Future[Any]] = {}
_compiling = threading.Lock()


def keep_programs_in(folder: Path) -> None:
    """From now on. Whoever can write to the folder can run code as this user."""
    _folder[:] = [folder]


def are_kept() -> bool:
    """Whether this process keeps its programs."""
    return bool(_folder) and jax.default_backend() == "cpu"


def run_kept(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where `name` tells it from any other, and JAX can trace it."""
    if not are_kept():
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.asarray(leaf) for leaf in leaves]
    described = _code_state(), str(structure), [(x.shape, x.dtype.str) for x in leaves]
    key = f"{name}-{hashlib.sha256(repr(described).encode()).hexdigest()[:32]}"
    if key not in _loaded:
        path = _folder[0] / f"{key}.program"
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        found = _early.pop(path).result() if path in _early else _read(path)
        with contextlib.suppress(OSError):
            os.utime(path)
        _loaded[key] = found or _written(_compiled(flat.lower(*leaves)), path)
    return _loaded[key](*leaves)


def read_ahead(name: str) -> None:
    """Start to load the program of this name that was used last, which is likely to be wanted."""
    with contextlib.suppress(OSError):
        if are_kept() and (paths := list(_folder[0].glob(f"{name}*.program"))):
            latest = max(paths, key=lambda path: path.stat().st_mtime_ns)
            _early[latest] = ThreadPoolExecutor(1).submit(_read, latest)


@functools.cache
def _code_state() -> tuple[Any, ...]:
    packages = Path(__file__).parent, Path(diffprice.__file__).parent
    files = [
        (str(x), (s := x.stat()).st_size, s.st_mtime_ns)
        for root in packages
        for x in sorted(root.rglob("*.py"))
    ]
    machine = platform.node(), platform.machine(), platform.python_version()
    return files, machine, list(map(metadata.version, _LIBRARIES)), os.environ.get("XLA_FLAGS")


def _compiled(lowered: Any) -> Any:
    """Kept out of JAX's own cache, since a program that comes from there cannot be saved again."""
    setting = "jax_persistent_cache_min_compile_time_secs"
    with _compiling:
        usual = jax.config.values[setting]
        jax.config.update(setting, math.inf)
        try:
            return lowered.compile(accepted(_QUICK))
        finally:
            jax.config.update(setting, usual)


def _read(path: Path) -> Any:
    # A damaged entry only costs a compilation.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            if b"lapack" in content:  # Lowering any call to that library is what loads it.
                jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
            return serialize_executable.deserialize_and_load(*pickle.loads(content[32:]))
    return None


def _written(program: Any, path: Path) -> Any:
    scratch = path.with_suffix(f".{secrets.token_hex(4)}.tmp")
    with contextlib.suppress(OSError, ValueError, pickle.PicklingError, jax.errors.JaxRuntimeError):
        content = pickle.dumps(serialize_executable.serialize(program))
        scratch.write_bytes(hashlib.sha256(content).digest() + content)
        scratch.replace(path)
    with contextlib.suppress(OSError):
        scratch.unlink(missing_ok=True)
    return program
