"""Lowering an outermost map to a call of its kernel."""

import functools
import logging
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import mlir
from jaxtyping import Array

from jonc._kernels import building
from jonc._kernels.code import Unsupported
from jonc._kernels.source import source
from jonc._kernels.suitability import divided
from jonc._xla.mapping import MAP, by_xla

_log = logging.getLogger("jonc")


def left_to_xla(reason: str) -> None:
    _log.info("XLA runs this program, since %s.", reason)


def _lowered(context: Any, *operands: Any, **given: Any) -> Sequence:
    module = context.module_context
    elsewhere = module.lowering_parameters.for_export or len(module.platforms) > 1  # where the kernel will not be
    if elsewhere and given["threads"]:
        left_to_xla("it is being exported")
    return mlir.lower_fun(by_kernel if given["threads"] and not elsewhere else by_xla)(context, *operands, **given)


def by_kernel(*operands: Array, jaxpr: Any, mapped: tuple[bool, ...], threads: int) -> list[Array]:
    if not jaxpr.out_avals:
        return []
    before, program = divided(jaxpr, mapped)
    try:
        kernel = source(program, mapped + (False,) * len(before.outputs))
        name = building.registered(kernel.text)
    except (Unsupported, building.BuildError) as error:
        if isinstance(error, building.BuildError) and not _warned:
            _warned.append(error)
            warnings.warn(f"jonc cannot build kernels, so XLA runs the trials more slowly: {error}", RuntimeWarning, 2)
        left_to_xla(str(error))
        return by_xla(*operands, jaxpr=jaxpr, mapped=mapped)
    _log.info("The kernel %s runs this program.", name)
    trials = len(operands[mapped.index(True)])
    handed = before.run(operands, lambda constant: constant, lambda each, inputs: _bound(each, inputs))
    shapes = [jax.ShapeDtypeStruct((trials, *x.shape), x.dtype) for x in jaxpr.out_avals]
    scratch = jax.ShapeDtypeStruct((min(threads, trials), kernel.scratch), jnp.uint8)
    call = jax.ffi.ffi_call(name, [*(jax.eval_shape(_as_numbers, shape) for shape in shapes), scratch])
    results = call(*map(_as_numbers, [*operands, *handed]), *map(_as_bytes, kernel.constants))
    return [
        jax.random.wrap_key_data(x, impl="threefry2x32") if _is_key(shape) else x
        for x, shape in zip(results, shapes, strict=False)
    ]


def _bound(operation: Any, inputs: list) -> list:
    if not inputs and operation.equation.invars:
        return [jnp.zeros(x.shape, x.dtype) for x in operation.outputs]
    return operation.bind(inputs)


def _as_bytes(numbers: Any) -> Any:
    return jnp.asarray(numbers.ravel().view("uint8"))


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _as_numbers(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(jax.typeof(array)) else array


_warned: list = []
mlir.register_lowering(MAP, _lowered, platform="cpu")
