"""Compiling CUDA source with NVRTC, which needs no GPU."""

import io
from typing import Any

from jonc._kernels import building

OPTIONS = {"std": "c++17", "device_as_default_execution_space": True, "disable_warnings": True}


def cubin(text: str, architecture: str) -> bytes:
    """Machine code for an architecture such as "sm_90", from the folder of kernels if it is there."""
    try:
        from cuda.bindings import nvrtc

        recipe = f"{nvrtc.nvrtcVersion()}{architecture}{OPTIONS}{text}"
        return building.contents(building.kept(recipe, "cubin", lambda work: compiled(text, architecture)[0]))
    except Exception as error:  # NVIDIA's packages have errors of their own, which they do not export
        raise OSError(f'NVRTC, which pip install "jonc[cuda]" brings, failed: {str(error)[:500]}') from error


def compiled(text: str, architecture: str, **options: Any) -> tuple[bytes, str]:
    """The machine code, and the compiler's log."""
    from cuda.core import Program, ProgramOptions

    chosen, log = ProgramOptions(arch=architecture, **OPTIONS, **options), io.StringIO()
    return bytes(Program(text, "c++", chosen).compile("cubin", logs=log).code), log.getvalue()
