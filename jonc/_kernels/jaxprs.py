"""Jaxprs as the generator reads them: flat, pruned, and with a note of what varies between trials."""

import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jonc._kernels.code import Unsupported
from jonc._kernels.terms import U64
from jonc._xla.entrywise import ENTRYWISE
from jonc._xla.mapping import MAP, as_map
from jonc._xla.programs import HIGH_LEVEL, Operation, Program, Value, flattened, scan_parts

Flags = Sequence[bool]
VARIATION = ENTRYWISE + "variation"  # 0, whatever its operand
# Derivatives have been taken by now, so all of these are plain calls.
_CALLS = "jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call", HIGH_LEVEL
_BODIES = {"scan": ["jaxpr"], MAP.name: ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"], "cond": []}
_programs = weakref.WeakKeyDictionary[Any, Program]()


def program_of(jaxpr: Any) -> Program:
    if jaxpr not in _programs:
        program = flattened(jaxpr, _CALLS)
        _programs[jaxpr] = needed_for(program.outputs, program._replace(operations=[*map(as_map, program.operations)]))
    return _programs[jaxpr]


def needed_for(outputs: list[Value], program: Program, given: Iterable[Value] = ()) -> Program:
    """The part of `program` that computes `outputs` from its inputs, and from more values that are `given`."""
    wanted, kept, given = set(outputs), [], list(given)
    for operation in reversed(program.operations):
        if wanted.intersection(operation.outputs).difference(given):
            kept.append(operation._replace(inputs=[]) if operation.name == VARIATION else operation)
            wanted.update(kept[-1].inputs)
    constants = {value: numbers for value, numbers in program.constants.items() if value in wanted}
    return Program(program.inputs + given, constants, kept[::-1], outputs)


def values_read(program: Program) -> set[Value]:
    """By an operation, or as a result."""
    return {value for each in program.operations for value in each.inputs}.union(program.outputs)


def by_jax(program: Program, arguments: Sequence[Any]) -> list[Any]:
    def bound(operation: Operation, operands: list[Any]) -> list[Any]:
        if operation.name == VARIATION:  # which has lost its operand
            return [jnp.zeros(x.shape, x.dtype) for x in operation.outputs]
        return operation.bind(operands)

    return program.run(arguments, lambda constant: constant, bound)


def bodies(operation: Operation) -> list[Program]:
    """The programs inside a loop or a branch. Other operations have none."""
    if operation.name not in _BODIES:
        return []
    given = operation.equation.params
    return list(map(program_of, given.get("branches") or [given[name] for name in _BODIES[operation.name]]))


def is_key(dtype: Any) -> bool:
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def entry_type(dtype: Any) -> np.dtype:
    """The type of an entry in a kernel."""
    if is_key(dtype):
        if str(dtype) == "key<fry>":
            return U64
    elif isinstance(dtype, np.dtype) and (dtype.name in ("bool", "float32", "float64") or dtype.kind in "iu"):
        return dtype
    raise Unsupported(f"it has values of the type {dtype}")


def varying(program: Program, flags: Flags) -> set[Value]:
    """The values that vary between trials, if the flagged inputs do."""
    found = {value for value, flag in zip(program.inputs, flags, strict=True) if flag}
    for operation in program.operations:
        if not found.isdisjoint(operation.inputs):
            results = results_vary(operation, [value in found for value in operation.inputs])
            found.update(value for value, flag in zip(operation.outputs, results, strict=True) if flag)
    return found


def fixed_results(body: Program, fixed: Flags, mapped: Flags) -> list[Value]:
    """The scalars that a map's `body` computes from `fixed` inputs alone, some of them `mapped`, for the rest of it."""
    changing, own = varying(body, [not flag for flag in fixed]), varying(body, mapped)
    made = {value for each in body.operations for value in each.outputs} & own - changing
    read = (value for each in body.operations if not changing.isdisjoint(each.inputs) for value in each.inputs)
    return [value for value in dict.fromkeys(read) if value in made and not value.shape]


def _outputs_vary(program: Program, flags: Flags) -> list[bool]:
    found = varying(program, flags)
    return [value in found for value in program.outputs]


def _either(first: Flags, second: Flags) -> list[bool]:
    return [a or b for a, b in zip(first, second, strict=False)]


def results_vary(operation: Operation, flags: list[bool]) -> list[bool]:
    """Which results vary. A loop's carry does if it comes to in any turn, or if the number of turns does."""
    inner = bodies(operation)
    if not inner or (operation.name == "cond" and flags[0]):
        return [any(flags)] * len(operation.outputs)
    if operation.name == "cond":
        return list(map(any, zip(*(_outputs_vary(branch, flags[1:]) for branch in inner), strict=True)))
    if operation.name == MAP.name:
        return _outputs_vary(inner[0], flags)
    if operation.name == "scan":
        constants, carry, rows = scan_parts(operation, flags)
        while (grown := _either(carry, results := _outputs_vary(inner[0], constants + carry + rows))) != carry:
            carry = grown
        return carry + results[len(carry) :]
    tested, constants, carry = while_parts(operation, flags)
    while (grown := _either(carry, _outputs_vary(inner[1], constants + carry))) != carry:
        carry = grown
    return [True] * len(carry) if _outputs_vary(inner[0], tested + carry)[0] else carry


def while_parts(loop: Operation, operands: list) -> tuple[list, list, list]:
    """The constants of a loop's test, those of its body, and its first carry."""
    first = loop.equation.params["cond_nconsts"]
    second = first + loop.equation.params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]
