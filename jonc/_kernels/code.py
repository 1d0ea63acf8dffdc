"""C as a tree of blocks and statements, and the place in that tree where the next statement goes.

A block joins its parent only when it closes. What is written to an outer block meanwhile thus comes before it, which
is how work is moved out of a loop.
"""

import contextlib
import contextvars
import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

NAMES = re.compile(r"\b[xa]\d+\b")  # x for a number, and a for an array


class Unsupported(Exception):
    """A program has no kernel. The message says why."""


@dataclasses.dataclass(eq=False, slots=True)
class Array:
    """`size` entries in scratch memory, or else in an argument that is `given` to the kernel."""

    name: str
    size: int
    dtype: np.dtype
    varies: bool
    given: bool = False


@dataclasses.dataclass(eq=False, slots=True)
class Statement:
    """`target` is the name that it writes, and `formula` is what that name stands for.

    kind     what it does
    let      names the value of a formula, whose C type is `detail`
    declare  begins a variable, likewise
    assign   changes a variable
    create   begins an array, whose entries are not yet set
    store    sets the array's entry at the index `detail`
    copy     sets the whole array to the one that `formula` names
    swap     does the same by exchanging their memory, where that one is not read again
    call     is C that may write any part of its target or, with no target, a result
    exit     leaves the loop if the formula holds
    """

    kind: Literal["let", "declare", "assign", "create", "store", "copy", "swap", "call", "exit"]
    target: str
    formula: str = ""
    detail: str = ""

    @property
    def reads(self) -> list[str]:
        return NAMES.findall(f"{self.formula} {self.detail}")


@dataclasses.dataclass(eq=False, slots=True)
class Block:
    """A `for` has a `counter`. A `choice` holds branches, of which exactly one runs."""

    kind: Literal["function", "for", "while", "if", "choice"]
    head: str = ""
    parent: "Block | None" = None
    counter: str = ""
    mask: Any = None  # the lanes that are active here, where some may not be
    depth: int = 0
    body: "list[Statement | Block]" = dataclasses.field(default_factory=list)
    known: dict[tuple[str, str], Any] = dataclasses.field(default_factory=dict)  # terms, by their type and formula

    def statements(self) -> Iterator[Statement]:
        for item in self.body:
            if isinstance(item, Block):
                yield from item.statements()
            else:
                yield item


class Unit:
    """All that one C file holds."""

    def __init__(self) -> None:
        self.root = self.here = Block("function")
        self.arrays: dict[str, Array] = {}
        self.functions: dict[str, Block | str] = {}  # by their signatures, each after those that it calls
        self.constants: list[tuple[Array, np.ndarray]] = []
        self.numbers = itertools.count()


_UNIT = contextvars.ContextVar[Unit]("unit")
unit = _UNIT.get


@contextlib.contextmanager
def new_unit() -> Iterator[Unit]:
    token = _UNIT.set(Unit())
    try:
        yield unit()
    finally:
        _UNIT.reset(token)


def new_name() -> str:
    return f"x{next(unit().numbers)}"


def new_array(size: int, dtype: np.dtype, varies: bool, *, given: bool = False) -> Array:
    if size >= 2**31:
        raise Unsupported("one trial holds an array of 2**31 entries or more")
    array = Array(f"a{next(unit().numbers)}", size, dtype, varies, given)
    unit().arrays[array.name] = array
    if not given:
        write("create", array.name)
    return array


def write(kind: Any, target: str, formula: str = "", detail: str = "") -> None:
    unit().here.body.append(Statement(kind, target, formula, detail))


@contextlib.contextmanager
def inside(block: Block) -> Iterator[None]:
    current = unit()
    before, current.here = current.here, block
    try:
        yield
    finally:
        current.here = before


@contextlib.contextmanager
def block(kind: Any, head: str = "", *, counter: str = "") -> Iterator[Block]:
    parent = unit().here
    child = Block(kind, head, parent, counter, parent.mask, parent.depth + 1)
    with inside(child):
        yield child
    parent.body.append(child)


def outermost(needed: list[Block]) -> Block:
    """The outermost block that lies within all of `needed`, and is sure to reach the current one."""
    found, least = unit().here, max((each.depth for each in needed), default=0)
    while found.depth > least and found.kind == "for" and found.parent:
        found = found.parent
    return found
