"""Lowering an outermost map to a call of its kernel."""

import functools
import itertools
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
from jax.interpreters import mlir
from jaxtyping import Array

from jonc._kernels.code import Unsupported
from jonc._kernels.cpu import source as cpu
from jonc._kernels.cuda import launching as cuda
from jonc._kernels.jaxprs import by_jax, is_key
from jonc._kernels.suitability import divided
from jonc._xla.mapping import LOG, MAP, by_xla, left_to_xla

KERNELS = {"cpu": cpu.kernel, "cuda": cuda.kernel}
_failures = itertools.count()


def _lowered(context: Any, *operands: Any, **given: Any) -> Sequence:
    module, lowering = context.module_context, by_xla
    if given["threads"] and context.avals_out:
        if module.lowering_parameters.for_export or len(module.platforms) > 1:  # where the kernel will not be
            left_to_xla("it is being exported")
        elif module.platforms[0] not in KERNELS:
            left_to_xla(f"there are no kernels for the platform {module.platforms[0]}")
        else:
            lowering = functools.partial(_by_kernel, module.platforms[0])
    return mlir.lower_fun(lowering)(context, *operands, **given)


def _by_kernel(platform: str, *operands: Array, jaxpr: Any, mapped: tuple[bool, ...], threads: int) -> list[Array]:
    trials = len(operands[mapped.index(True)])
    try:
        before, program = divided(jaxpr, mapped)
        kernel = KERNELS[platform](program, mapped + (False,) * len(before.outputs), trials, threads)
    except Exception as error:  # a new JAX may give a primitive another form than its rule expects
        if os.environ.get("JONC_TRACEBACK") and not isinstance(error, Unsupported | OSError):
            raise
        if not isinstance(error, Unsupported) and next(_failures) == 0:
            warnings.warn(f"jonc cannot build kernels, so XLA runs the trials more slowly: {error}", RuntimeWarning, 2)
        left_to_xla(str(error))
        return by_xla(*operands, jaxpr=jaxpr, mapped=mapped)
    LOG.info("The kernel %s runs this program.", kernel.name)

    handed = by_jax(before, operands)
    types = [jax.ShapeDtypeStruct((trials, *x.shape), x.dtype) for x in jaxpr.out_avals]
    results = kernel([*map(_bare, [*operands, *handed])], [jax.eval_shape(_bare, type) for type in types])
    keyed = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
    return [keyed(x) if is_key(type.dtype) else x for x, type in zip(results, types, strict=True)]


def _bare(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(jax.typeof(array).dtype) else array


for _platform in ("cpu", "cuda", "rocm"):
    mlir.register_lowering(MAP, _lowered, platform=_platform)
