"""Lowering an outermost map to a call of its kernel."""

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import mlir
from jaxtyping import Array

from jonc._kernels import building
from jonc._kernels.code import Unsupported
from jonc._kernels.jaxprs import VARIATION, is_key
from jonc._kernels.source import source
from jonc._kernels.suitability import divided
from jonc._xla.mapping import LOG, MAP, by_xla, left_to_xla
from jonc._xla.programs import Operation

_failures = itertools.count()


def _lowered(context: Any, *operands: Any, **given: Any) -> Sequence:
    module = context.module_context
    elsewhere = module.lowering_parameters.for_export or len(module.platforms) > 1  # where the kernel will not be
    if elsewhere and given["threads"]:
        left_to_xla("it is being exported")
    is_kernel = given["threads"] and context.avals_out and not elsewhere
    return mlir.lower_fun(_by_kernel if is_kernel else by_xla)(context, *operands, **given)


def _by_kernel(*operands: Array, jaxpr: Any, mapped: tuple[bool, ...], threads: int) -> list[Array]:
    try:
        before, program = divided(jaxpr, mapped)
        kernel = source(program, mapped + (False,) * len(before.outputs), building.register_bytes())
        name = building.registered(kernel.text)
    except (Unsupported, OSError) as error:
        if isinstance(error, OSError) and next(_failures) == 0:
            warnings.warn(f"jonc cannot build kernels, so XLA runs the trials more slowly: {error}", RuntimeWarning, 2)
        left_to_xla(str(error))
        return by_xla(*operands, jaxpr=jaxpr, mapped=mapped)
    LOG.info("The kernel %s runs this program.", name)

    trials, handed = len(operands[mapped.index(True)]), before.run(operands, lambda constant: constant, _bound)
    arguments = [*map(_bare, [*operands, *handed]), *(jnp.asarray(x.ravel().view("uint8")) for x in kernel.constants)]
    types = [jax.ShapeDtypeStruct((trials, *x.shape), x.dtype) for x in jaxpr.out_avals]
    scratch = jax.ShapeDtypeStruct((min(threads, -(-trials // kernel.lanes)), kernel.scratch), jnp.uint8)
    *results, _ = jax.ffi.ffi_call(name, [*(jax.eval_shape(_bare, type) for type in types), scratch])(*arguments)
    keyed = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
    return [keyed(x) if is_key(type.dtype) else x for x, type in zip(results, types, strict=True)]


def _bound(operation: Operation, operands: list[Array]) -> list[Array]:
    if operation.name == VARIATION:  # which has lost its operand
        return [jnp.zeros(x.shape, x.dtype) for x in operation.outputs]
    return operation.bind(operands)


def _bare(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(jax.typeof(array).dtype) else array


mlir.register_lowering(MAP, _lowered, platform="cpu")
