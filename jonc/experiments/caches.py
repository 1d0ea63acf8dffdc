"""JAX's own cache of compiled programs, which the command keeps on disk for those that are not kernels."""

import contextlib
import importlib
import os
import sys
import time
from pathlib import Path

import jax

from jonc._kernels.building import cache_folder


def keep_programs() -> None:
    """Turn the cache on, in JAX_COMPILATION_CACHE_DIR if that is set."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(cache_folder()))
    jax.config.update("jax_compilation_cache_dir", folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder and "://" not in folder:
        with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            drop_damaged(Path(folder))


def drop_damaged(folder: Path) -> None:
    """JAX does not write its entries whole, and never replaces one that a kill cut short. Each is checked once."""
    stamp, now = folder / "checked", time.time()
    since = stamp.stat().st_mtime if stamp.exists() else 0
    for entry in folder.glob("*-cache"):
        if entry.stat().st_mtime >= since and _is_cut_short(entry.read_bytes()):
            entry.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (now - 2, now - 2))


def _is_cut_short(data: bytes) -> bool:
    """JAX compresses an entry with zlib or, where Python has it, Zstandard. The first byte tells which."""
    try:
        name = "zlib" if data[:1] == b"x" else "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
        return not (data and importlib.import_module(name).decompress(data))
    except Exception as error:  # each kind of compression has its own
        return not isinstance(error, ImportError)
