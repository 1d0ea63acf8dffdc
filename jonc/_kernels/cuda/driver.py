"""The few calls of NVIDIA's driver that load a kernel. Each failure is an OSError."""

import ctypes
import functools
from collections.abc import Sequence
from ctypes import byref, c_char_p, c_int, c_void_p
from typing import Any

LIBRARY = "libcuda.so.1"
OUT_OF_MEMORY = 2  # CUDA_ERROR_OUT_OF_MEMORY
_CAPABILITY_MAJOR, _CAPABILITY_MINOR = 75, 76  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_…


@functools.cache
def _driver(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(name)


def _call(function: str, *arguments: Any) -> None:
    if not hasattr(driver := _driver(LIBRARY), function):
        raise OSError(f"NVIDIA's driver is too old to have {function}")
    if status := getattr(driver, function)(*arguments):
        driver.cuGetErrorName(status, byref(name := c_char_p()))
        raise OSError(f"{function} failed with {name.value.decode() if name.value else status}")


def device_count() -> int:
    """The GPUs that this process is shown. It takes none of them."""
    _call("cuInit", 0)
    _call("cuDeviceGetCount", byref(count := c_int()))
    return count.value


def _device(ordinal: int) -> c_int:
    _call("cuInit", 0)
    _call("cuDeviceGet", byref(device := c_int()), ordinal)
    return device


def architecture(ordinal: int) -> str:
    _call("cuDeviceGetAttribute", byref(major := c_int()), _CAPABILITY_MAJOR, _device(ordinal))
    _call("cuDeviceGetAttribute", byref(minor := c_int()), _CAPABILITY_MINOR, _device(ordinal))
    return f"sm_{major.value}{minor.value}"


def launch_function() -> Any:
    return _driver(LIBRARY).cuLaunchKernel


def loaded(cubin: bytes, names: Sequence[str], ordinals: Sequence[int]) -> list[c_void_p]:
    """Kernels that belong to no context, so each runs on the GPU of the stream that it is launched on."""
    kernels = [c_void_p() for _ in names]
    _call("cuLibraryLoadData", byref(library := c_void_p()), cubin, None, None, 0, None, None, 0)
    for kernel, name in zip(kernels, names, strict=True):
        _call("cuLibraryGetKernel", byref(kernel), library, name.encode())
    # The driver would put loading off until the launch, when it is too late to leave the program to XLA.
    for ordinal in ordinals:
        _call("cuDevicePrimaryCtxRetain", byref(context := c_void_p()), _device(ordinal))  # which XLA uses too
        _call("cuCtxPushCurrent_v2", context)
        try:
            for kernel in kernels:
                _call("cuKernelGetFunction", byref(c_void_p()), kernel)
        finally:
            _call("cuCtxPopCurrent_v2", byref(context))
    return kernels
