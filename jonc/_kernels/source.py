"""The C file of one kernel."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jonc._kernels import code, storage
from jonc._kernels.code import Array, Block, Statement, Unit
from jonc._kernels.fusion import fuse
from jonc._kernels.interpreter import run
from jonc._kernels.jaxprs import entry_type
from jonc._kernels.pruning import prune
from jonc._kernels.terms import BOOL, F64, c_type
from jonc._kernels.values import Type, Value, allocate, copied, in_memory
from jonc._xla.programs import Program

_WIDEST = 64  # bytes in a vector. Where that is two registers, their operations overlap.
_CROWDED = 1500  # statements in one loop, which overlap enough by themselves, and are short of registers
_MOST_SCRATCH = 2**28  # for each thread. Beyond it, fewer trials run together.
_HERE = Path(__file__).parent


class Source(NamedTuple):
    """Its arguments are the program's inputs, and then the `constants`. Each thread needs `scratch` bytes."""

    text: str
    constants: list[np.ndarray]
    scratch: int
    lanes: int


def source(program: Program, mapped: Sequence[bool], register_bytes: int) -> Source:
    """A kernel that runs `program` for each row of its `mapped` inputs, however many they are."""
    with code.new_unit() as unit:
        given = [code.new_array(math.prod(x.shape), entry_type(x.dtype), False, given=True) for x in program.inputs]
        arguments = [in_memory(array, x.shape) for array, x in zip(given, program.inputs, strict=True)]
        with code.block("for", "for (i32 first; (first = NEXT_TRIALS) < trials;)") as trial:
            arguments = [_own_rows(x) if own else x for x, own in zip(arguments, mapped, strict=True)]
            for number, result in enumerate(run(program, arguments)):
                array = result.array if result.array and result.varies else copied(result, True)
                code.write("call", "", f"WRITE_ROWS({c_type(array.dtype)}, results[{number}], {_rows(array)})")
    prune(unit.root)
    fuse(unit.root)
    prune(unit.root)
    given += [array for array, _ in unit.constants]

    itemsize = 8 if any(x.dtype == F64 for x in (*program.inputs, *program.outputs)) else 4
    width = register_bytes if _longest_loop(trial) > _CROWDED else min(2 * register_bytes, _WIDEST)
    lanes, needed = width // itemsize, storage.Plan(unit.root, unit.arrays)
    while (laid := needed.offsets(functools.partial(_bytes, lanes=lanes)))[1] > _MOST_SCRATCH and lanes > 1:
        lanes //= 2
    text = _printed(unit, given, laid[0], lanes)
    return Source(text, [numbers for _, numbers in unit.constants], laid[1] + storage.ALIGNMENT, lanes)


def _longest_loop(block: Block) -> int:
    inner = [item for item in block.body if isinstance(item, Block)]
    return max((max(len(item.body) * bool(item.counter), _longest_loop(item)) for item in inner), default=0)


def _own_rows(rows: Value) -> Value:
    array = allocate(Type(rows.shape, rows.dtype, True))
    code.write("call", array.name, f"READ_ROWS({c_type(rows.dtype)}, {rows.array and rows.array.name}, {_rows(array)})")
    return in_memory(array, rows.shape)


def _rows(array: Array) -> str:
    return f"{array.name}, {array.size}, {'-' if array.dtype == BOOL else '+'}"


def _bytes(array: Array, lanes: int) -> int:
    if not array.varies:
        return array.size * array.dtype.itemsize
    return array.size * lanes * (4 if array.dtype == BOOL else array.dtype.itemsize)


def _printed(unit: Unit, given: list[Array], offsets: dict[str, int], lanes: int) -> str:
    def line(statement: Statement) -> str:
        kind, target, formula, detail = statement.kind, statement.target, statement.formula, statement.detail
        if kind == "swap":
            return f"{{ void* other = {target}; {target} = {formula}; {formula} = other; }}"
        if kind == "copy":
            return f"__builtin_memmove({target}, {formula}, {_bytes(unit.arrays[target], lanes)});"
        return _FORMS[kind].format(target=target, formula=formula, detail=detail)

    def body(block: Block) -> str:
        items = [f"{item.head} {body(item)}" if isinstance(item, Block) else line(item) for item in block.body]
        return "\n".join(["{", *items, "}"])

    for name, offset in offsets.items():
        own = c_type(unit.arrays[name].dtype, unit.arrays[name].varies)
        unit.root.body.insert(0, Statement("declare", name, f"({own}*)(scratch + {offset})", f"{own}*"))
    functions = [f"{head} {x if isinstance(x, str) else body(x)}" for head, x in unit.functions.items()]
    parameters = "".join(f"const {c_type(array.dtype)}* restrict {array.name}, " for array in given)
    arguments = "".join(f"arguments[{number}], " for number in range(len(given)))
    rest = "void** results, char* restrict scratch, i32 trials, i32* taken"
    return "\n".join(
        [
            f"#define LANES {lanes}",
            (_HERE / "lanes.h").read_text(),
            *functions,
            f"static inline void run({parameters}{rest}) {body(unit.root)}",
            f"static void kernel(void** arguments, {rest}) {{ run({arguments}results, scratch, trials, taken); }}",
            (_HERE / "handler.c").read_text(),
        ]
    )


_FORMS = {
    "let": "{detail} {target} = {formula};",  # with `const`, Clang takes exponential time to try to fold it
    "declare": "{detail} {target} = {formula};",
    "assign": "{target} = {formula};",
    "store": "{target}[{detail}] = {formula};",
    "call": "{formula};",
    "exit": "if ({formula}) break;",
}
