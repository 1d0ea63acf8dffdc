"""Whether a program should be a kernel, and which of its parts XLA must compute beforehand."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from jonc._kernels.code import Unsupported
from jonc._kernels.jaxprs import bodies, entry_type, needed_for, program_of, values_read, varying
from jonc._kernels.rules import RULES
from jonc._xla.programs import Operation, Program, pruned

_LARGE_PRODUCT = 2**17  # multiplications by one matrix, from which XLA's blocked products are quicker


def obstacle(jaxpr: Any, mapped: Sequence[bool]) -> str | None:
    """Why XLA should run this program, if it should. It does not depend on the number of trials."""
    if jaxpr.effects:
        return "it has effects, such as a callback"
    return next(filter(None, map(_hindrance, _all_operations(divided(jaxpr, mapped)[1].operations))), None)


def divided(jaxpr: Any, mapped: Sequence[bool]) -> tuple[Program, Program]:
    """What XLA computes first, and the kernel, whose last inputs those results are.

    An operation with no rule is no obstacle if it lies outside all loops and is the same for every trial.
    """
    program = program_of(pruned(jaxpr))
    differing = varying(program, mapped)
    shared = [operation for operation in program.operations if differing.isdisjoint(operation.inputs)]
    handed = [value for each in shared if any(map(_hindrance, _all_operations([each]))) for value in each.outputs]
    read = values_read(needed_for(program.outputs, program, handed))
    handed = [value for value in handed if value in read]
    return needed_for(handed, program), needed_for(program.outputs, program, handed)


def _all_operations(operations: Sequence[Operation]) -> Iterator[Operation]:
    for operation in operations:
        yield operation
        for body in bodies(operation):
            yield from _all_operations(body.operations)


def _hindrance(operation: Operation) -> str | None:
    if operation.name not in RULES and not bodies(operation):
        return f"there is no rule for {operation.name}"
    if operation.name == "dot_general" and (size := _multiplications(operation)) >= _LARGE_PRODUCT:
        return f"it is quicker at a matrix product of {size:,} terms"
    try:
        for value in (*operation.inputs, *operation.outputs):
            entry_type(value.dtype)
    except Unsupported as error:
        return str(error)
    return None


def _multiplications(product: Operation) -> int:
    (summed, _), (batch, _) = product.equation.params["dimension_numbers"]
    return math.prod(product.outputs[0].shape[len(batch) :]) * math.prod(product.inputs[0].shape[a] for a in summed)
