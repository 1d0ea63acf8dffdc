"""The CUDA file of one kernel.

It has two entry points, which take the same arguments. One thread runs `prepare`, which computes all that the trials
share, and leaves it in `shared`. Then each thread of `run` takes trials in turn, with its block's row of `scratch`.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jonc._kernels import storage
from jonc._kernels.code import NAMES, Array, Statement
from jonc._kernels.source import TYPES, functions, plain_line, printed, wrapping, written
from jonc._kernels.terms import c_type
from jonc._xla.programs import Program

THREADS = 64  # in a block. So few spread a small run over many multiprocessors, and still fill each in a large one.
# Bytes of a thread's smallest arrays that are the compiler's to place, in registers if it can. The driver sets local
# memory aside for every thread that the GPU could hold, so the rest are in scratch, which XLA counts.
_MOST_LOCAL = 512
_SLOT = 8  # bytes for each number or pointer that `prepare` hands on


class Source(NamedTuple):
    text: str
    constants: list[np.ndarray]
    shared: int  # bytes
    scratch: int  # bytes for each block


def source(program: Program, mapped: Sequence[bool]) -> Source:
    unit, trials, given, constants = written(program, mapped, in_lanes=False)
    own = {each.target for each in trials.statements() if each.kind == "create"}
    plan, before = storage.Plan(unit.root, unit.arrays), [item for item in unit.root.body if item is not trials]
    local = _smallest(plan, own)
    common, common_bytes = plan.offsets(_bytes, lambda name: name not in own)
    strided, row = _strided(plan, own - local)

    def type_of(name: str) -> str:
        return c_type(unit.arrays[name].dtype)

    def line(each: Statement) -> str:
        if each.kind == "copy" or (each.kind == "swap" and each.target in local):
            return f"COPY({each.target}, {each.formula}, {unit.arrays[each.target].size});"
        return plain_line(wrapping(each))

    def pointers(qualifier: str) -> list[str]:
        return [f"auto {name} = ({qualifier}{type_of(name)}*)(shared + {at});" for name, at in common.items()]

    # An array that has changed places is handed on as a number is.
    types = {x.target: x.detail for x in before if isinstance(x, Statement) and x.kind in ("let", "declare")}
    types |= {name: f"const {type_of(name)}*" for name in common if len(plan.exchanged[name]) > 1}
    body = printed([trials], line)
    handed = [name for name in dict.fromkeys(NAMES.findall(body)) if name in types]
    slots = {name: f"*({types[name]}*)(shared + {common_bytes + _SLOT * j})" for j, name in enumerate(handed)}

    inputs = [f"const {c_type(array.dtype)}* __restrict__ {array.name}" for array in given]
    results = [f"void* __restrict__ result{number}" for number in range(len(program.outputs))]
    parameters = ", ".join([*inputs, *results, "{}char* __restrict__ shared, char* __restrict__ scratch, i32 trials"])
    lines = [
        f"#define THREADS {THREADS}",
        TYPES.read_text(),
        Path(__file__).with_name("threads.h").read_text(),
        *functions(unit, line),
        f'extern "C" __global__ void prepare({parameters.format("")}) {{',
        *pointers(""),
        printed([*before, *(Statement("assign", slot, name) for name, slot in slots.items())], line),
        "}",
        f'extern "C" __global__ void __launch_bounds__(THREADS) run({parameters.format("const ")}) {{',
        *pointers("const "),
        f"char* own = scratch + blockIdx.x * (i64){row};",
        *(f"auto {name} = OWN({type_of(name)}, {at});" for name, at in strided.items()),
        *(f"{type_of(name)} {name}[{max(1, unit.arrays[name].size)}];" for name in sorted(local)),
        "{",
        *(f"{types[name]} {name} = {slot};" for name, slot in slots.items()),
        body,
        "}}",
    ]
    return Source("\n".join(lines), constants, common_bytes + _SLOT * len(slots), row)


def _bytes(array: Array) -> int:
    return array.size * array.dtype.itemsize


def _smallest(plan: storage.Plan, own: set[str]) -> set[str]:
    """The arrays for local memory. Those that may change places are all local, or none is."""
    groups = {frozenset(plan.names[each] for each in plan.exchanged[name]) for name in own}
    sizes = sorted((len(group) * _bytes(plan.arrays[min(group)]), sorted(group)) for group in groups)
    totals = itertools.accumulate(size for size, _ in sizes)
    return {name for total, (_, group) in zip(totals, sizes, strict=True) if total <= _MOST_LOCAL for name in group}


def _strided(plan: storage.Plan, names: set[str]) -> tuple[dict[str, int], int]:
    """Offsets in a block's row of scratch, and its size.

    Threads do not keep in step. So only arrays with entries of one size share memory, in which each byte has one owner.
    """
    offsets, end = dict[str, int](), 0
    for itemsize in (8, 4, 2, 1):
        alike = {name for name in names if plan.arrays[name].dtype.itemsize == itemsize}
        own, size = plan.offsets(lambda array: THREADS * _bytes(array), alike.__contains__)
        offsets, end = offsets | {name: end + offset for name, offset in own.items()}, end + size
    return offsets, end
