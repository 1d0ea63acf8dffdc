"""What the sources for a CPU, a GPU and plain C share: the loop over trials, the text of statements, and the call."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array as JaxArray

from jonc._kernels import code
from jonc._kernels.code import Array, Block, Statement, Unit
from jonc._kernels.fusion import fuse
from jonc._kernels.interpreter import run
from jonc._kernels.jaxprs import entry_type
from jonc._kernels.pruning import prune
from jonc._kernels.terms import BOOL, c_type
from jonc._kernels.values import Type, Value, allocate, copied, in_memory
from jonc._xla.programs import Program

TYPES = Path(__file__).with_name("types.h")
Line = Callable[[Statement], str]
_MAY_OVERFLOW = re.compile(r"(?:(\S+) (\+|-|\*|<<) |-)(\S+)")


class Kernel(NamedTuple):
    """Its arguments are the program's inputs and then the `constants`. After its results come arrays of `scratch`."""

    name: str
    target: str  # by which XLA knows its handler
    attributes: dict[str, Any]
    constants: list[np.ndarray]
    scratch: list[tuple[int, ...]]  # their shapes, in bytes

    def __call__(self, operands: Sequence[JaxArray], types: Sequence[jax.ShapeDtypeStruct]) -> Sequence[JaxArray]:
        constants = [jnp.asarray(numbers.ravel().view("uint8")) for numbers in self.constants]
        scratch = [jax.ShapeDtypeStruct(shape, jnp.uint8) for shape in self.scratch]
        return jax.ffi.ffi_call(self.target, [*types, *scratch])(*operands, *constants, **self.attributes)[: len(types)]


class Written(NamedTuple):
    unit: Unit
    trials: Block  # the loop over them. What precedes it is the same for all.
    given: list[Array]
    constants: list[np.ndarray]


def written(program: Program, mapped: Sequence[bool], *, in_lanes: bool) -> Written:
    """The code that runs `program` for each row of its `mapped` inputs. Unless it is `in_lanes`, it has no vectors."""
    with code.new_unit() as unit:
        given = [code.new_array(math.prod(x.shape), entry_type(x.dtype), False, given=True) for x in program.inputs]
        arguments = [in_memory(array, x.shape) for array, x in zip(given, program.inputs, strict=True)]
        with code.block("for", "EACH_TRIAL") as trials:
            arguments = [_own_row(x, in_lanes) if own else x for x, own in zip(arguments, mapped, strict=True)]
            for number, result in enumerate(run(program, arguments)):
                array = result.array if result.array and result.varies == in_lanes else copied(result, in_lanes)
                code.write("call", "", f"WRITE_ROWS({c_type(array.dtype)}, result{number}, {_rows(array)})")
    improve(unit.root)
    return Written(unit, trials, given + [array for array, _ in unit.constants], [x for _, x in unit.constants])


def improve(root: Block) -> None:
    prune(root)
    fuse(root)
    prune(root)


def _own_row(rows: Value, in_lanes: bool) -> Value:
    array = allocate(Type(rows.shape, rows.dtype, in_lanes))
    code.write("call", array.name, f"READ_ROWS({c_type(rows.dtype)}, {rows.array and rows.array.name}, {_rows(array)})")
    return in_memory(array, rows.shape)


def _rows(array: Array) -> str:
    return f"{array.name}, {array.size}, {'-' if array.dtype == BOOL and array.varies else '+'}"


def plain_line(statement: Statement) -> str:
    return _FORMS[statement.kind].format(target=statement.target, formula=statement.formula, detail=statement.detail)


def wrapping(let: Statement) -> Statement:
    """Integers wrap round in JAX. In C only unsigned ones are sure to, unless the compiler has an option for it."""
    narrow = let.kind == "let" and let.detail[0] in "iu" and let.detail not in ("u32", "u64")
    if not narrow or not (found := _MAY_OVERFLOW.fullmatch(let.formula)):
        return let
    wide = "u64" if let.detail == "i64" else "u32"
    formula = f"({let.detail})(({wide}){found[1] or 0} {found[2] or '-'} ({wide}){found[3]})"
    return Statement("let", let.target, formula, let.detail)


def printed(items: Sequence[Statement | Block], line: Line) -> str:
    lines = [f"{item.head} {printed(item.body, line)}" if isinstance(item, Block) else line(item) for item in items]
    return "\n".join(["{", *lines, "}"])


def functions(unit: Unit, line: Line) -> list[str]:
    return [f"{head} {x if isinstance(x, str) else printed(x.body, line)}" for head, x in unit.functions.items()]


_FORMS = {
    "let": "{detail} {target} = {formula};",  # with `const`, Clang takes exponential time to try to fold it
    "declare": "{detail} {target} = {formula};",
    "assign": "{target} = {formula};",
    "store": "{target}[{detail}] = {formula};",
    "swap": "SWAP({target}, {formula});",
    "call": "{formula};",
    "exit": "if ({formula}) break;",
}
