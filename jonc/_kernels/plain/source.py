"""C99 functions that read and write the fields of structs, in place. No array is on the stack or the heap."""

import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jonc._kernels import code, storage
from jonc._kernels.code import NAMES, Array, Block, Statement, Unit
from jonc._kernels.control import Slot, advance
from jonc._kernels.interpreter import run
from jonc._kernels.jaxprs import by_jax, entry_type, needed_for, values_read, varying
from jonc._kernels.pruning import prune
from jonc._kernels.source import TYPES, improve, plain_line, printed, wrapping
from jonc._kernels.terms import F32, c_type, store
from jonc._kernels.values import Type, flat, in_memory, long_axes
from jonc._xla.programs import Program

_INTEGERS = {1: "char", 2: "short", 4: "int", 8: "long long"}
_SPREADING = "broadcast_in_dim", "iota"  # whose code is shorter than a table of their results
_COMPARISON = re.compile(r"(\S+) (<|<=|==|!=) (\S+)")


class File:
    """Functions that share their tables, their helpers, and one array of each type for what they have in hand."""

    def __init__(self, work: str) -> None:
        self.work, self.work_sizes = work, dict[np.dtype, int]()  # `work` and the type make such an array's name
        self._tables, self._functions = dict[tuple[str, str], str](), dict[str, str]()

    @property
    def text(self) -> str:
        tables = [f"static const {type} {name}[] = {entries};" for (type, entries), name in self._tables.items()]
        functions = [f"{head} {body}" for head, body in self._functions.items()]
        headers = [path.read_text() for path in (TYPES, Path(__file__).with_name("standard.h"))]
        return "\n\n".join([*headers, *tables, *functions])

    def add(self, head: str, program: Program, reads: Sequence[str], writes: Sequence[str]) -> None:
        """A function that takes the inputs of `program` from the fields that it `reads`, and `writes` its outputs."""
        with code.new_unit() as unit:
            fields = _write(_folded(program), reads, writes)
        improve(unit.root)
        plan = storage.Plan(unit.root, unit.arrays)
        places = {plan.names.get(name, name): f"&{field}" for name, field in fields.items()}
        for dtype in dict.fromkeys(unit.arrays[name].dtype for name in plan.names):
            alike = {name for name in plan.names if unit.arrays[name].dtype == dtype and name not in places}
            offsets, size = plan.offsets(lambda array: array.size, alike.__contains__, alignment=1)
            places |= {name: f"({self.work}{c_type(dtype)} + {offset})" for name, offset in offsets.items()}
            if offsets:
                self.work_sizes[dtype] = max(size, self.work_sizes.get(dtype, 1))

        used = set(NAMES.findall(body := _printed(unit.root, unit)))
        for array, numbers in unit.constants:
            if array.name in used:
                table = c_type(array.dtype), initialiser(numbers.ravel() if numbers.size else np.zeros(1, int))
                places[array.name] = self._tables.setdefault(table, f"table{len(self._tables)}")
        written = {each.target for each in unit.root.statements()}
        types = {name: "const " * (name not in written) + c_type(unit.arrays[name].dtype) for name in places}
        pointers = [f"{types[name]}* {name} = ({types[name]}*){at};" for name, at in places.items() if name in used]
        unread = [f"(void){parameter};" for parameter in re.findall(r"(\w+)[,)]", head)]
        self._functions |= _helpers(unit, body) | {head: "\n".join(["{", *pointers, *unread, body[2:]])}


def _write(program: Program, reads: Sequence[str], writes: Sequence[str]) -> dict[str, str]:
    """The code, as one turn of a loop that carries the fields that change. It gives the field of each array."""
    before, fields, slots, shorts = dict(zip(reads, program.inputs, strict=True)), dict[str, str](), {}, []
    after = {field: x for field, x in zip(writes, program.outputs, strict=True) if before.get(field) is not x}

    program = needed_for(list(after.values()), program)
    read = values_read(program)

    def bound(field: str, shape: tuple[int, ...], dtype: Any) -> Array:
        array = code.new_array(math.prod(shape), entry_type(dtype), False, given=True)
        fields[array.name] = field
        return array

    for field, x in after.items():
        type = Type(x.shape, entry_type(x.dtype), False)
        if long_axes(x.shape):
            slots[field] = Slot(type)
            fields[name := slots[field].array.name] = field  # type: ignore[union-attr]
            code.write("call", name, f"(void){name}")  # so that `storage` sees it filled from the start
        else:
            shorts.append((array := bound(field, x.shape, x.dtype), field))
            slots[field] = Slot(type, in_memory(array, x.shape) if before.get(field) in read else None)
    arguments = [
        slots[field].read() if field in slots else in_memory(bound(field, x.shape, x.dtype), x.shape)
        for field, x in before.items()
    ]
    advance(list(slots.values()), run(program, arguments))
    for array, field in shorts:
        for index, term in slots[field].variables.items():
            store(array, flat(index, slots[field].type.shape), term)
    for name in (name for name, field in fields.items() if field in after):
        code.write("call", "", f"(void){name}")  # and read at the end
    return fields


def _folded(program: Program) -> Program:
    """`program`, with what does not depend on its inputs computed now, by JAX, which has a rule for everything."""
    changing = varying(program, [True] * len(program.inputs))
    fixed = [each for each in program.operations if changing.isdisjoint(each.inputs) and each.name not in _SPREADING]
    rest = needed_for(program.outputs, program, known := [value for each in fixed for value in each.outputs])
    read = values_read(rest)
    known = [value for value in known if value in read]
    numbers = dict(zip(known, evaluated(program._replace(outputs=known)), strict=True))
    return rest._replace(inputs=program.inputs, constants=rest.constants | numbers)


def evaluated(program: Program) -> list[Any]:
    """The outputs, which must not depend on the inputs."""
    program = needed_for(program.outputs, program._replace(inputs=[]))
    return jax.jit(lambda: by_jax(program, []))() if program.outputs else []


def _printed(block: Block, unit: Unit) -> str:
    types = {each.target: each.detail for each in block.statements() if each.kind in ("let", "declare")}

    def line(each: Statement) -> str:
        if each.kind in ("copy", "swap"):
            return f"COPY({each.target}, {each.formula}, {unit.arrays[each.target].size});"
        if each.kind == "let" and (found := _COMPARISON.fullmatch(each.formula)):
            each = Statement("let", each.target, _compared(found[1], found[2], found[3], types), each.detail)
        return plain_line(wrapping(each))

    _mark_cyclic_loops(block)
    return printed(block.body, line)


def _mark_cyclic_loops(block: Block) -> None:
    """Clang 22 can vectorise a loop wrongly where an index goes round, as `i % 16` does."""
    cyclic = (x.detail[:1] in ("i", "u") and re.search(" [%&] ", x.formula) for x in block.statements())
    if block.counter and any(cyclic):
        block.head = f"NOT_VECTORISED {block.head}"
    for item in block.body:
        if isinstance(item, Block):
            _mark_cyclic_loops(item)


def _compared(a: str, sign: str, b: str, types: dict[str, str]) -> str:
    """A subnormal number counts as 0, as it does for XLA. A test that guards a division relies on that."""
    if not (type := types.get(a) or types.get(b, "")).startswith("f"):
        return str(int(sign in ("<=", "=="))) if a == b and type else f"{a} {sign} {b}"  # or compilers warn
    if a != b and all(x in types or x.rstrip("f") == "0.0" for x in (a, b)):
        a, b = (f"FLUSHED_{type}({x})" if x in types else x for x in (a, b))
    return f"{a} {sign} {b}"


def _helpers(unit: Unit, text: str) -> dict[str, str]:
    """The functions that `text` calls, each after those that it calls itself."""
    found = {}
    for head, body in reversed(unit.functions.items()):
        if isinstance(body, Block) and head.partition("(")[0].split()[-1] + "(" in text:
            prune(body)
            found[head] = _printed(body, unit)
            text += found[head]
    return dict(reversed(found.items()))


def declaration(name: str, shape: Sequence[int], dtype: Any) -> str:
    """In C's own types, so that a header needs no other. C has no empty array, so such a one gets an entry."""
    dtype = entry_type(dtype)
    if dtype.kind == "f":
        type = "float" if dtype == F32 else "double"
    else:
        type = ("signed " * (dtype.itemsize == 1) if dtype.kind == "i" else "unsigned ") + _INTEGERS[dtype.itemsize]
    return f"{type} {name}{''.join(f'[{max(size, 1)}]' for size in shape)}"


def initialiser(numbers: np.ndarray) -> str:
    def nested(numbers: Any) -> str:
        if numbers.ndim:
            return "{" + (", ".join(map(nested, numbers)) or nested(np.zeros(numbers.shape[1:], int))) + "}"
        if numbers.dtype.kind != "f":
            return f"{int(numbers)}{'u' * (numbers.dtype.kind == 'u')}".replace(str(-(2**63)), f"({1 - 2**63} - 1)")
        if np.isfinite(numbers):
            return np.format_float_scientific(numbers, trim="0").removesuffix("e+00") + "f" * (numbers.dtype == F32)
        return "NAN" if np.isnan(numbers) else "-" * bool(numbers < 0) + "INFINITY"

    return textwrap.fill(nested(numbers), 110, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False)
