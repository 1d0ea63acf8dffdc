"""`jax.jit` with the options that suit a chunk of trials on a CPU."""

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


def jit_for_chunks(function: Callable, platform: str, static_argnums: tuple[int, ...]) -> Any:
    return _jit(function, platform == "cpu" and is_on("options"), static_argnums)


@functools.cache
def _jit(function: Callable, tuned: bool, static_argnums: tuple[int, ...]) -> Any:
    options = _CPU_OPTIONS if tuned and _known(_CPU_OPTIONS) else {}
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options)


def _known(options: dict[str, Any]) -> bool:
    """The options are tuning only, and a later XLA may not have them."""
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
