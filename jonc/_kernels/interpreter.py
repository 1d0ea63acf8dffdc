"""Running a program on values, which writes its C."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jonc._kernels import code
from jonc._kernels.control import CONTROL
from jonc._kernels.jaxprs import entry_type, is_key, results_vary
from jonc._kernels.rules import RULES
from jonc._kernels.terms import U64
from jonc._kernels.values import Type, Value, computed, constant, long_axes, ready
from jonc._xla.programs import Operation, Program

_DEEPEST = 24  # operations that one read may go through, since each takes several of Python's frames


def run(program: Program, arguments: Sequence[Value]) -> list[Value]:
    """A long value with one reader is computed inside that reader's loop, and one with more is stored."""
    readers = collections.Counter(program.outputs)
    readers.update(value for operation in program.operations for value in set(operation.inputs))
    known = {name: _constant(numbers, name.dtype) for name, numbers in program.constants.items()}
    for name, value in zip(program.inputs, arguments, strict=True):
        known[name] = ready(value) if readers[name] > 1 else value
    for operation in program.operations:
        operands = [known[name] for name in operation.inputs]
        with code.inside(code.outermost([x.home for x in operands])):  # so what a loop does not change precedes it
            for name, value in zip(operation.outputs, _applied(operation, operands), strict=True):
                known[name] = _settled(value, operands, readers[name])
    return [known[name] for name in program.outputs]


def _constant(numbers: Any, dtype: Any) -> Value:
    if is_key(dtype):
        with jax.core.eval_context():
            return constant(np.array(jax.random.key_data(numbers), order="C").view(U64)[..., 0])
    return constant(np.asarray(numbers, entry_type(dtype)))


def _applied(operation: Operation, operands: list[Value]) -> list[Value]:
    here, name = code.unit().here, operation.name
    operands = [x if x.home is here else ready(x) for x in operands]
    flags = results_vary(operation, [x.varies for x in operands])
    types = [Type(x.shape, entry_type(x.dtype), flag) for x, flag in zip(operation.outputs, flags, strict=True)]
    if name in CONTROL:
        return CONTROL[name](run, operation, types, operands)
    if name not in RULES:
        raise code.Unsupported(f"there is no rule for {name}")
    rule = functools.partial(RULES[name], **operation.equation.params)
    if operation.equation.primitive.multiple_results:
        return rule(types, *operands)
    result = rule(types[0], *operands)
    return [result if isinstance(result, Value) else Value(types[0], result)]


def _settled(value: Value, operands: list[Value], readers: int) -> Value:
    if value.array or not readers or any(value is x for x in operands if x.ready):
        return value
    value.depth = 1 + max((x.depth for x in operands), default=0)
    if value.depth > _DEEPEST:
        return computed(value)
    if long_axes(value.shape):
        return ready(value) if readers > 1 else value
    # A late read of a few entries would keep a whole array from being updated in place.
    return computed(value) if any(long_axes(x.shape) for x in operands) else ready(value)
