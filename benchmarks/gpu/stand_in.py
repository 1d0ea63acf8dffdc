"""A GPU's kernels on a CPU: the same text, launched by the same handler, through a stand-in for the driver."""

import contextlib
import ctypes
import functools
from pathlib import Path
from unittest import mock

import jax

from jonc._kernels import building, calling
from jonc._kernels.cuda import driver, launching, nvrtc
from jonc._xla.switch import platform

_HERE = Path(__file__).parent
# With no -fwrapv, as under NVRTC. Undefined behaviour, such as an index outside a local array, ends the process.
_FLAGS = ["-O1", "-std=c++17", "-march=native", "-fsanitize=undefined", "-fsanitize-trap=undefined", "-fPIC", "-w"]
_FLAGS += ["-fno-exceptions", "-fno-rtti", "-fno-strict-aliasing", "-nostdinc"]


def _driver_path():
    from cuda.pathfinder import find_nvidia_header_directory

    def make(work):
        headers = "-I", jax.ffi.include_dir(), "-I", find_nvidia_header_directory("cudart")
        building._compiler(work, "cc", "-shared", "-fPIC", *headers, _HERE / "stand_in.c", "-o", "driver.so")
        return (work / "driver.so").read_bytes()

    return building.kept(jax.__version__ + (_HERE / "stand_in.c").read_text(), "so", make)


@functools.cache
def library():
    """The stand-in for the driver. Its globals `failing`, `launches` and `cards` may be read and set."""
    found = ctypes.CDLL(str(_driver_path()))
    ctypes.c_void_p.in_dll(found, "real_handler").value = ctypes.cast(
        launching._launcher().handler, ctypes.c_void_p
    ).value
    jax.ffi.register_ffi_target(launching.TARGET, jax.ffi.pycapsule(found.handler), platform="cpu")
    return found


def _for_the_cpu(text):
    text = text.replace("#define MATH(name) name", "#define MATH(name) __builtin_##name")
    text = text.replace("return first[entry * THREADS];", "return owned(first[entry * THREADS]);")
    text = f"{(_HERE / 'stand_in.h').read_text()}{text}\nLAUNCHER(prepare) LAUNCHER(run)"

    def make(work):
        (work / "kernel.cpp").write_text(text)
        building._zig(work, "clang", *_FLAGS, "-c", "kernel.cpp")
        building._zig(work, "cc", "-shared", "-nostdlib", "kernel.o", "-o", "kernel.so")
        return (work / "kernel.so").read_bytes()

    return bytes(building.kept(f"{building._toolchain()}{_FLAGS}{text}", "so", make))


@contextlib.contextmanager
def standing_in(*, by_nvrtc_too=False):
    real = nvrtc.cubin

    def cubin(text, architecture):
        if by_nvrtc_too:
            assert real(text, architecture).startswith(b"\x7fELF")
        return _for_the_cpu(text)

    with (
        mock.patch.object(driver, "LIBRARY", library()._name),
        mock.patch.object(launching, "gpus", jax.local_devices),
        mock.patch.object(nvrtc, "cubin", cubin),
        mock.patch.dict(calling.KERNELS, cpu=launching.kernel),
        platform("gpu"),
    ):
        yield library()
