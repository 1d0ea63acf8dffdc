"""Where the layout pass places pins: values that are computed once, and not again in each loop that reads them.

XLA's CPU back end copies a chain of cheap operations into each of its readers, until the loops are too large to
vectorise.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jonc._xla.contraction import CONTRACTION
from jonc._xla.entrywise import ELEMENTWISE, ENTRYWISE, FLOATS, once, wants_pins
from jonc._xla.programs import Operation, Program, Value

_WORTH = 6  # repeated operations, which take as long as a pin
_VIEWS = {"broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze", "stack", "transpose", "unstack"}
_COSTS = {"sin": 20, "cos": 20, "concatenate": _WORTH, "stack": _WORTH, "dynamic_slice": _WORTH, "gather": _WORTH}
_NEVER_COPIED = {"div", "exp", "expm1", "log", "log1p", "pow", "rem", "rsqrt", "sqrt", "tanh", ENTRYWISE + "_once"}


def pinned(value: Array) -> Array:
    return once(value.astype(jnp.float32)) > 0 if value.dtype == bool else once(value)


def worth_pinning(program: Program, lanes: int, rows: int = 0) -> set[Value]:
    """The values for which `operations × (reads − 1) ≥ 6`, counting operations since the last pin.

    The last `rows` inputs are a scan's. A loop that reads one in place, several times, is not vectorised.
    """
    reads, chosen, behind = _reads(program), set(), dict[Value, float]()

    def judge(value: Value, operations: float) -> None:
        suits = lanes in value.shape and value.dtype in (*FLOATS, bool)
        if suits and operations * (reads.get(value, 0) - 1) >= _WORTH:
            chosen.add(value)
        else:
            behind[value] = operations

    for value in program.inputs[len(program.inputs) - rows :]:
        judge(value, _WORTH)
    for operation in program.operations if wants_pins() else ():
        name, before = operation.name, [behind.get(value, 0) for value in set(operation.inputs)]
        for value in operation.outputs:
            if name in _VIEWS:  # a pin would have to store what it spreads
                behind[value] = max(before)
            if name in _COSTS:
                judge(value, _COSTS[name] + max(before))
            elif name == CONTRACTION.name:
                judge(value, (2 + sum(before)) * _span(operation) / _size(value))
            elif name in ELEMENTWISE and name not in _NEVER_COPIED:
                judge(value, 1 + sum(before))
    return chosen


def _reads(program: Program) -> dict[Value, float]:
    """How often each entry of each value is read. Readers that fuse into one loop, and read alike, count once."""
    readers: dict[Value, dict[Any, float]] = {value: {value: 1} for value in program.outputs}
    for operation in reversed(program.operations):
        name, given = operation.name, operation.equation.params
        for place, output in enumerate(operation.outputs if name != ENTRYWISE + "variation" else ()):
            loops = readers.get(output, {})
            fuses = name in _VIEWS or (name in ELEMENTWISE and sum(loops.values()) <= 1 and name not in _NEVER_COPIED)
            for value in operation.inputs if loops else ():
                span = _span(operation) if name == CONTRACTION.name else _size(output)
                spread = span / _size(value) if name in (*_VIEWS, CONTRACTION.name) or name in ELEMENTWISE else 1
                way = None if name in ELEMENTWISE and spread == 1 else (name, place, spread, given.get("start_indices"))
                for loop, times in loops.items() if fuses else [(operation.outputs[0], 1)]:
                    share = min(spread, 1) if name in ("concatenate", "stack") else spread
                    readers.setdefault(value, {})[(loop, way) if way else loop] = times * share
    return {value: sum(loops.values()) for value, loops in readers.items()}


def _size(value: Value) -> int:
    return max(1, math.prod(value.shape))


def _span(contraction: Operation) -> int:
    return math.prod(map(max, *(value.shape for value in contraction.inputs)))
