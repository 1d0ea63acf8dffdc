"""`jax.jit` with the options that suit a chunk of trials."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from jonc._xla.switch import is_on

# Each core has a chunk of its own, so XLA should not hand parts of one operation to other threads.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# The autotuner picks kernels by timing, so two runs could round differently. It also takes memory of its own.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0}


def jit_for_chunks(function: Callable, platform: str, static_argnums: tuple[int, ...]) -> Any:
    return _jit(function, platform if platform != "cpu" or is_on("options") else None, static_argnums)


@functools.cache
def _jit(function: Callable, platform: str | None, static_argnums: tuple[int, ...]) -> Any:
    options = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}.get(str(platform), {})
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options if _known(options) else {})


def _known(options: dict[str, Any]) -> bool:
    """A later XLA may not have them."""
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
