"""Compiling C with the Clang of the `ziglang` package, and keeping kernels on disk."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib

from jonc._kernels.code import Unsupported

MOST_BYTES = 2**28  # that the folder holds. The kernels that were used longest ago make room.
_MOST_LOADED = 5000  # each takes five memory maps for good, since XLA cannot forget a name
_ABANDONED = 86_400  # seconds, after which a build belongs to a process that was killed
# -O2 takes up to ten times as long, for code that is no faster. There is no fast-math, since sums are compensated.
FLAGS = ["-O1", "-march=native", "-mprefer-vector-width=512", "-ffp-contract=fast", "-fno-math-errno", "-fwrapv"]
FLAGS += ["-fno-strict-aliasing", "-ffreestanding", "-nostdinc", "-fPIC", "-w"]
# The C library's functions are those of the running process.
_LINKING = ["-shared", "-nostdlib", *["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")]

_libraries: dict[str, ctypes.CDLL] = {}
_locks: dict[str, threading.Lock] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jonc"


def registered(text: str) -> str:
    """The name by which XLA can call the kernel with this source. If the compiler or the folder fails, an OSError."""
    name = "jonc_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    with _locks.setdefault(name, threading.Lock()):
        if name not in _libraries:
            if len(_libraries) >= _MOST_LOADED:
                raise Unsupported("this process holds as many kernels as it safely can")
            library = ctypes.CDLL(str(_built(text)))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.handler), platform="cpu")
            _libraries[name] = library
    return name


def _built(text: str) -> Path:
    def make(work: Path) -> bytes:
        (work / "kernel.c").write_text(text)
        headers = "-I", jax.ffi.include_dir(), "-I", _zig_folder() / "lib" / "include"
        _zig(work, "clang", *FLAGS, *headers, "-c", "kernel.c")  # `zig cc` would choose its own -O
        _zig(work, "cc", *_LINKING, "kernel.o", "-o", "kernel.so")
        return (work / "kernel.so").read_bytes()

    return kept(f"{_toolchain()}{FLAGS}{text}", "so", make)


def plain_library(text: str) -> Path:
    """A library from standard C, which the system's compiler can build too. A GPU's host need not have Zig's."""

    def make(work: Path) -> bytes:
        (work / "plain.c").write_text(text)
        _compiler(work, "cc", "-O1", "-shared", "-fPIC", "-I", jax.ffi.include_dir(), "plain.c", "-o", "plain.so")
        return (work / "plain.so").read_bytes()

    recipe = f"{jaxlib.__version__}{platform.machine()}{text}"
    return _built(text) if importlib.util.find_spec("ziglang") else kept(recipe, "so", make)


def kept(recipe: str, ending: str, make: Callable[[Path], bytes]) -> Path:
    """The file that `recipe` decides. Unless it is there, `make` gives its contents, with a folder to work in."""
    folder = _private_folder()
    path = folder / f"{hashlib.sha256(recipe.encode()).hexdigest()[:40]}.{ending}"
    if not _is_whole(path):
        with tempfile.TemporaryDirectory(dir=folder) as work:
            data = make(Path(work))
            (whole := Path(work, "whole")).write_bytes(data + hashlib.sha256(data).digest())
            _make_room(folder)
            whole.replace(path)  # in one step, so that no process sees a part of it
    return path


def contents(path: Path) -> bytes:
    return path.read_bytes()[:-32]


def _private_folder() -> Path:
    """Whoever can write to it can run code in this process."""
    folder = cache_folder().absolute() / "kernels"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and ((about := folder.stat()).st_uid != os.getuid() or about.st_mode & 0o022):
        raise PermissionError(f"others can write to {folder}")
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
    return jaxlib.__version__ + _zig(_private_folder(), "clang", "-march=native", "-dM", "-E", "-x", "c", "-")


def register_bytes() -> int:
    """The width of this processor's vectors. Arm's are half of the least here, but it has twice as many."""
    return 64 if "__AVX512F__" in _toolchain() else 32


def _zig_folder() -> Path:
    if not (package := importlib.util.find_spec("ziglang")) or not package.origin:
        raise FileNotFoundError("the package ziglang is not installed")
    return Path(package.origin).parent


def _zig(work: Path, *arguments: str | Path) -> str:
    return _compiler(work, _zig_folder() / "zig", *arguments)


def _compiler(work: Path, *command: str | Path) -> str:
    settings = os.environ | dict.fromkeys(["ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"], str(work))  # it has no bound
    done = subprocess.run(command, cwd=work, env=settings, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise ChildProcessError(f"the compiler ended with status {done.returncode}: {done.stderr[:500]}")
    return done.stdout
