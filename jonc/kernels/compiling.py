"""`jax.jit` with the options that suit a chunk of trials on a CPU."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

# Each core has a chunk of its own, so XLA should not hand parts of one operation to other threads.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# These halve the time to compile, and add a half or more to the time to run.
_HURRIED: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_LIGHT = 4e6  # numbers computed for each operation that is compiled, below which hurrying pays
_TURNS = 8  # a guess, for a `while` loop
LOAD = "load_"


@functools.cache
def jit_for_chunks(function: Callable, platform: str, static_argnums: tuple[int, ...], hurried: bool = False) -> Any:
    wanted = [_CPU_OPTIONS | _HURRIED] * hurried + [_CPU_OPTIONS] if platform == "cpu" else []
    return jax.jit(function, static_argnums=static_argnums, compiler_options=next(filter(_known, wanted), {}))


def _known(options: dict[str, Any]) -> bool:
    """The options are tuning only, and a later XLA may not have them."""
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_light(program: Any, calls: int) -> bool:
    """Whether so many calls of a jaxpr take less time than compiling it well would."""
    operations, numbers = load(program)
    return calls * numbers < _LIGHT * operations


def load(program: Any) -> tuple[int, int]:
    """How many operations a jaxpr has, and about how many numbers they compute. A stored one says so in its name."""
    operations = numbers = 0
    for operation in getattr(program, "jaxpr", program).eqns:
        given, name = operation.params, operation.primitive.name
        parts = [load(inner) for inner in jax.extend.core.jaxprs_in_params(given)]
        if "exported" in given and given["exported"].fun_name.startswith(LOAD):
            parts = [tuple(map(int, given["exported"].fun_name.split("_")[1:]))]  # type: ignore[list-item]
        turns = given["length"] if name == "scan" else _TURNS if name == "while" else 1
        for count, size in parts or [
            (1, sum(math.prod(getattr(each.aval, "shape", ())) for each in operation.outvars))
        ]:
            operations, numbers = operations + count, numbers + turns * size
    return operations, numbers
