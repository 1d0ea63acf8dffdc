"""The C file of one kernel for a CPU."""

import functools
from collections.abc import Sequence
from pathlib import Path

from jonc._kernels import building, storage
from jonc._kernels.code import Array, Block, Statement
from jonc._kernels.source import Kernel, Written, functions, plain_line, printed, written
from jonc._kernels.terms import BOOL, F64, c_type
from jonc._xla.programs import Program

_WIDEST = 64  # bytes in a vector. Where that is two registers, their operations overlap.
_CROWDED = 1500  # statements in one loop, which overlap enough by themselves, and are short of registers
_MOST_SCRATCH = 2**28  # for each thread. Beyond it, fewer trials run together.
_HERE = Path(__file__).parent


def kernel(program: Program, mapped: Sequence[bool], trials: int, threads: int) -> Kernel:
    """Its text does not depend on the numbers of trials and threads."""
    found, register = written(program, mapped, in_lanes=True), building.register_bytes()
    itemsize = 8 if any(x.dtype == F64 for x in (*program.inputs, *program.outputs)) else 4
    width = register if _longest_loop(found.trials) > _CROWDED else min(2 * register, _WIDEST)
    lanes, needed = width // itemsize, storage.Plan(found.unit.root, found.unit.arrays)
    while (laid := needed.offsets(functools.partial(_bytes, lanes=lanes)))[1] > _MOST_SCRATCH and lanes > 1:
        lanes //= 2
    name = building.registered(_text(found, len(program.outputs), laid[0], lanes))
    return Kernel(name, name, {}, found.constants, [(min(threads, -(-trials // lanes)), laid[1] + storage.ALIGNMENT)])


def _longest_loop(block: Block) -> int:
    inner = [item for item in block.body if isinstance(item, Block)]
    return max((max(len(item.body) * bool(item.counter), _longest_loop(item)) for item in inner), default=0)


def _bytes(array: Array, lanes: int) -> int:
    if not array.varies:
        return array.size * array.dtype.itemsize
    return array.size * lanes * (4 if array.dtype == BOOL else array.dtype.itemsize)


def _text(found: Written, results: int, offsets: dict[str, int], lanes: int) -> str:
    unit, given = found.unit, found.given

    def line(each: Statement) -> str:
        if each.kind == "copy":
            return f"__builtin_memmove({each.target}, {each.formula}, {_bytes(unit.arrays[each.target], lanes)});"
        return plain_line(each)

    first = [Statement("let", f"result{number}", f"results[{number}]", "void*") for number in range(results)]
    for name, offset in offsets.items():
        own = c_type(unit.arrays[name].dtype, unit.arrays[name].varies)
        first.append(Statement("declare", name, f"({own}*)(scratch + {offset})", f"{own}*"))
    parameters = "".join(f"const {c_type(array.dtype)}* restrict {array.name}, " for array in given)
    arguments = "".join(f"arguments[{number}], " for number in range(len(given)))
    rest = "void** results, char* restrict scratch, i32 trials, i32* taken"
    return "\n".join(
        [
            f"#define LANES {lanes}",
            (_HERE / "lanes.h").read_text(),
            *functions(unit, line),
            f"static inline void run({parameters}{rest}) {printed([*first, *unit.root.body], line)}",
            f"static void kernel(void** arguments, {rest}) {{ run({arguments}results, scratch, trials, taken); }}",
            (_HERE.parent / "ffi.h").read_text(),
            (_HERE / "handler.c").read_text(),
        ]
    )
