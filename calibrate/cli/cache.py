"""The cache of compiled programs, so that only the first run compiles."""

import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs

from calibrate.programs import keep_programs_in


def use_compilation_cache(own_process: bool) -> None:
    """Keep compiled programs in the user's cache folder, unless it cannot be written.

    A process that does nothing else can also skip tracing, as it has no models but the package's.
    """
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if (folder := jax.config.values["jax_compilation_cache_dir"]) is None:
        try:
            folder = platformdirs.user_cache_path("diffprice", appauthor=False)
            # Whoever can write compiled programs here can run code as this user.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError, KeyError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if own_process and Path(folder).is_dir():
        keep_programs_in(Path(folder))
