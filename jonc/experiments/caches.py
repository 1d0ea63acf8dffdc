"""What the command keeps on disk between its runs.

JAX's cache finds a compiled program by its traced form, so a warm run would still trace everything. A program that
holds none of the user's code depends only on its static arguments and the installed code, so that form is kept too.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import sys
import time
import types
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from jonc._xla.switch import platform, turned_off
from jonc.runtime.packing import packed, with_keys, without_keys

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy")
_KNOWN = {"jonc", "builtins", "functools", "_operator", "copyreg", *_LIBRARIES}
_traces: Path | None = None


def keep_programs(default: Path) -> None:
    """Turn both caches on, in JAX_COMPILATION_CACHE_DIR if that is set."""
    global _traces
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(default))
    jax.config.update("jax_compilation_cache_dir", folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder and "://" not in folder:
        _traces = Path(folder) / "traced"
        with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
            _traces.mkdir(parents=True, exist_ok=True)
            drop_damaged(Path(folder))


def drop_damaged(folder: Path) -> None:
    """JAX does not write its entries whole, and never replaces one that a kill cut short. Each is checked once."""
    stamp, now = folder / "traced" / "checked", time.time()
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


def traced_once(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` inside a `jit`, read from disk if an earlier run traced it. It has no derivative.

    An exported program rounds differently, so it is exported even with no disk: a resumed run must match to the bit.
    """
    arrays, static = packed(without_keys(arguments))
    if not (name := _name((function, static, [(array.shape, str(array.dtype)) for array in arrays]))):
        return function(*arguments)
    if not (data := _traces and _read(_traces / name)):
        flat = jax.jit(lambda *arrays: function(*with_keys(static.filled(list(arrays)))))
        try:
            exported = jax.export.export(flat)(*(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays))
            data = bytes(exported.serialize())
        except (ValueError, NotImplementedError):  # it holds what JAX cannot store
            return function(*arguments)
        if any(call in exported.mlir_module() for call in ("lapack_", "stablehlo.fft")):
            return function(*arguments)  # these must stay visible to `waits_on_the_pool`
        if _traces:
            _write(_traces / name, data)
    return jax.export.deserialize(bytearray(data)).call(*arrays)


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if data[:32] == hashlib.sha256(data[32:]).digest():
            return data[32:]
    return None


def _write(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError):
        partial = path.with_name(uuid.uuid4().hex)
        partial.write_bytes(hashlib.sha256(data).digest() + data)
        partial.replace(path)


class _Describer(pickle.Pickler):
    """A pickle names functions and classes, and does not hold their code. It is only hashed, and never loaded."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType) and value.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError
        if isinstance(value, jax.tree_util.PyTreeDef):
            return value.node_data(), value.children()
        return None


def _name(description: Any) -> str | None:
    buffer = io.BytesIO()
    describer = _Describer(buffer)
    describer.fast = True  # with no memo, equal values give equal bytes
    try:
        describer.dump(description)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    settings = (
        {name: value for name, value in jax.config.values.items() if "cache" not in name},
        sorted(turned_off.value),
        platform.value,
    )
    return hashlib.sha256(buffer.getvalue() + _code() + f"{settings}{jax.default_backend()}".encode()).hexdigest()


@functools.cache
def _code() -> bytes:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(sources + str(list(map(importlib.metadata.version, _LIBRARIES))).encode()).digest()
