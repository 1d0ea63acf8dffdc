"""Making a kernel ready to launch on this process's GPUs. With none, a program for one can still be compiled."""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jonc._kernels import building
from jonc._kernels.cuda import driver, nvrtc
from jonc._kernels.cuda.source import THREADS, Source, source
from jonc._kernels.jaxprs import program_of
from jonc._kernels.source import Kernel
from jonc._xla.programs import Program

TARGET = "jonc_launch"
_MOST_SCRATCH = 2**31  # for the whole grid. Beyond it, there are fewer threads, and each takes several trials.
_HERE = Path(__file__).parent
_cubins: dict[int, bytes] = {}  # which the driver may read again for as long as they are loaded
_adding = threading.Lock()


def kernel(program: Program, mapped: Sequence[bool], trials: int, threads: int) -> Kernel:
    if gpus() and (fault := _fault_of_a_first_launch()):
        raise OSError(fault)
    return ready(source(program, mapped), trials)


def ready(written: Source, trials: int) -> Kernel:
    key = int.from_bytes(hashlib.sha256(written.text.encode()).digest()[:7])
    with _adding:
        launcher = _launcher()
    if key not in _cubins and (ordinals := [gpu.local_hardware_id for gpu in gpus()]):
        cubin = nvrtc.cubin(written.text, driver.architecture(ordinals[0]))
        entries = driver.loaded(cubin, ["prepare", "run"], ordinals)
        with _adding:
            if key not in _cubins and launcher.add(ctypes.c_int64(key), driver.launch_function(), *entries):
                raise MemoryError
            _cubins.setdefault(key, cubin)
    row = max(1, written.scratch)
    scratch = [(max(1, written.shared),), (max(1, min(-(-trials // THREADS), _MOST_SCRATCH // row)), row)]
    return Kernel(f"jonc_{key:014x}", TARGET, {"key": np.int64(key)}, written.constants, scratch)


def gpus() -> list[Any]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def launcher_text() -> str:
    numbers = f"#define THREADS {THREADS}\n#define OUT_OF_MEMORY {driver.OUT_OF_MEMORY}\n"
    return numbers + (_HERE.parent / "ffi.h").read_text() + (_HERE / "launch.c").read_text()


@functools.cache
def _launcher() -> ctypes.CDLL:
    library = ctypes.CDLL(str(building.plain_library(launcher_text())))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.handler), platform="CUDA")
    return library


@functools.cache
def _fault_of_a_first_launch() -> str | None:
    """Run a small kernel on each GPU. It has shared work, scratch memory, and a last block that is not full."""
    table, rows = np.arange(200, dtype=np.int32), np.arange(200 * 70, dtype=np.int32).reshape(70, 200) % 7
    try:
        with jax.core.eval_context():
            jaxpr = jax.make_jaxpr(lambda table, row: jnp.cumsum(jnp.cumsum(table) * row[::-1]))(table, rows[0])
            small = ready(source(program_of(jaxpr), [False, True]), len(rows))
            program = jax.jit(lambda *operands: small(operands, [jax.ShapeDtypeStruct(rows.shape, rows.dtype)])[0])
            found = [np.asarray(program(*jax.device_put((table, rows), gpu))) for gpu in gpus()]
    except (OSError, jax.errors.JaxRuntimeError) as error:
        return str(error)
    expected = np.cumsum(np.cumsum(table) * rows[:, ::-1], axis=1)
    return None if all(np.array_equal(each, expected) for each in found) else "a test kernel's answer is wrong"
