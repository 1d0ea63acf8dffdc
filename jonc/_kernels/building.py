"""Compiling kernels with the Clang of the `ziglang` package, and keeping them on disk."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import jax
import jaxlib

MOST_BYTES = 2**28  # that the folder holds. The kernels that were used longest ago make room.
_ABANDONED = 86_400  # seconds, after which a build belongs to a process that was killed
# There is no fast-math, since sums are compensated. The C library's functions are those of the running process.
FLAGS = ["-O1", "-g0", "-march=native", "-mprefer-vector-width=512", "-ffp-contract=fast", "-fno-math-errno", "-fwrapv"]
FLAGS += ["-fno-strict-aliasing", "-fno-stack-protector", "-fno-sanitize=all", "-w", "-nostdlib", "-shared", "-fPIC"]
FLAGS += ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")
FLAGS += os.environ.get("XF", "").split()

_libraries: dict[str, ctypes.CDLL] = {}
_locks: dict[str, threading.Lock] = {}


class BuildError(Exception):
    """The compiler or the folder failed."""


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jonc"


def registered(text: str) -> str:
    """The name by which XLA can call the kernel with this source."""
    name = "jonc_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    with _locks.setdefault(name, threading.Lock()):
        if name not in _libraries:
            try:
                library = ctypes.CDLL(str(_built(text)))
            except (OSError, RuntimeError) as error:
                raise BuildError(error) from error
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.handler), platform="cpu")
            _libraries[name] = library
    return name


def _built(text: str) -> Path:
    folder = _private_folder()
    path = folder / f"{hashlib.sha256(f'{_toolchain()}{FLAGS}{text}'.encode()).hexdigest()[:40]}.so"
    if not _is_whole(path):
        with tempfile.TemporaryDirectory(dir=folder) as work:
            source, library = Path(work, "kernel.c"), Path(work, "kernel.so")
            source.write_text(text)
            _clang(work, *FLAGS, "-I", jax.ffi.include_dir(), source, "-o", library)
            data = library.read_bytes()
            library.write_bytes(data + hashlib.sha256(data).digest())
            _make_room(folder)
            library.replace(path)  # in one step, so that no process sees a part of it
    return path


def _private_folder() -> Path:
    """Whoever can write to it can run code in this process."""
    folder = cache_folder() / "kernels"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and ((about := folder.stat()).st_uid != os.getuid() or about.st_mode & 0o022):
        raise BuildError(f"others can write to {folder}")
    return folder


def _is_whole(path: Path) -> bool:
    """Each file ends with its own hash, since to load one that a crash cut short would end the process."""
    try:
        os.utime(path)
        data = path.read_bytes()
    except FileNotFoundError:
        return False
    return hashlib.sha256(data[:-32]).digest() == data[-32:]


def _make_room(folder: Path) -> None:
    with contextlib.suppress(FileNotFoundError):  # another process is doing the same
        total = 0
        for entry in sorted(os.scandir(folder), key=lambda entry: -entry.stat().st_mtime):
            if entry.is_dir():
                if entry.stat().st_mtime < time.time() - _ABANDONED:
                    shutil.rmtree(entry, ignore_errors=True)
            elif (total := total + entry.stat().st_size) > MOST_BYTES:
                os.unlink(entry)


@functools.cache
def _toolchain() -> str:
    """The macros that Clang defines name its version, and each feature of this processor."""
    with tempfile.TemporaryDirectory(dir=_private_folder()) as work:
        (empty := Path(work, "empty.c")).touch()
        return jaxlib.__version__ + _clang(work, "-march=native", "-nostdlib", "-dM", "-E", empty)


def _clang(work: str, *arguments: str | Path) -> str:
    if not (package := importlib.util.find_spec("ziglang")) or not package.origin:
        raise BuildError("the package ziglang is not installed")
    settings = os.environ | {"ZIG_GLOBAL_CACHE_DIR": work, "ZIG_LOCAL_CACHE_DIR": work}  # its own cache has no bound
    command = [Path(package.origin).with_name("zig"), "cc", *arguments]
    done = subprocess.run(command, env=settings, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise BuildError(f"the compiler ended with status {done.returncode}: {done.stderr[:500]}")
    return done.stdout
