"""Arrays of one trial. Short axes are written out entry by entry, and long ones become loops."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jonc._kernels import code
from jonc._kernels.code import Array
from jonc._kernels.terms import Place, Term, counting, literal, load, store, where

SHORT = 8  # the longest axis that is written out
MOST = 64  # the most entries that are written out together

Shape = tuple[int, ...]
Index = tuple[Place, ...]
Entries = Callable[[Index], Term]


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype
    varies: bool


class Value:
    """An array as a function from an index to a term. Nothing is computed until an entry is read.

    The entries of a `ready` value take no arithmetic, so they may be read any number of times. `array` is the memory
    that holds exactly these entries, in rows, if any does. `home` is the block in which the value is known.
    """

    __slots__ = ("array", "depth", "dtype", "entries", "home", "ready", "shape", "varies")

    def __init__(self, type: Type, entries: Entries, *, ready: bool = False, array: Array | None = None) -> None:
        self.shape, self.dtype, self.varies = type
        self.entries, self.ready, self.array = entries, ready, array
        self.home, self.depth = code.unit().here, 0  # the depth counts the operations that a read goes through

    def __getitem__(self, index: Sequence[Place]) -> Term:
        return self.entries(tuple(index))

    @property
    def type(self) -> Type:
        return Type(self.shape, self.dtype, self.varies)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def broadcast(self, index: Sequence[Place]) -> Term:
        """The entry at an index into a larger shape, of the same rank unless this is a scalar."""
        return self[[0 if size == 1 else place for size, place in zip(self.shape, index, strict=False)]]


@functools.cache
def long_axes(shape: Shape) -> tuple[int, ...]:
    short = sorted((axis for axis, size in enumerate(shape) if size <= SHORT), key=lambda axis: (shape[axis], -axis))
    while math.prod(shape[axis] for axis in short) > MOST:
        short.pop()
    return tuple(axis for axis in range(len(shape)) if axis not in short)


def indices(shape: Shape) -> Iterator[Index]:
    """Every index of `shape`. While this is iterated over, code goes into the loops over its long axes."""
    if 0 not in shape:
        with contextlib.ExitStack() as loops:
            counters = {axis: [loops.enter_context(counting(shape[axis]))] for axis in long_axes(shape)}
            yield from itertools.product(*(counters.get(axis, range(size)) for axis, size in enumerate(shape)))


def is_fixed(index: Sequence[Place]) -> bool:
    return not any(isinstance(place, Term) for place in index)


def flat(index: Sequence[Place], shape: Shape) -> Place:
    """The position in row-major order. The fixed part is added last, so that neighbours share the rest."""
    parts = [place * math.prod(shape[axis + 1 :]) for axis, place in enumerate(index)]
    return sum(part for part in parts if isinstance(part, Term)) + sum(p for p in parts if not isinstance(p, Term))


def allocate(type: Type) -> Array:
    return code.new_array(math.prod(type.shape), type.dtype, type.varies)


def in_memory(array: Array, shape: Shape) -> Value:
    type = Type(shape, array.dtype, array.varies)
    return Value(type, lambda index: load(array, flat(index, shape)), ready=True, array=array)


def fill(array: Array, shape: Shape, value: Value, target: Callable[[Index], Index] = lambda index: index) -> None:
    """Write each entry of `value` to its `target` in an array of that shape."""
    for index in indices(value.shape):
        store(array, flat(target(index), shape), value[index])


def overwrite(array: Array, value: Value) -> None:
    """Make `array` hold `value`. A whole copy is free wherever `storage` can let the two share their memory."""
    if value.array and value.array.varies == array.varies and not value.array.given:
        code.write("copy", array.name, value.array.name)
    else:
        fill(array, value.shape, value)


def copied(value: Value, varies: bool) -> Array:
    overwrite(array := allocate(value.type._replace(varies=varies)), value)
    return array


def stored(value: Value) -> Array:
    """The value's memory, which is filled in its home when it is first asked for."""
    if value.array is None:
        with code.inside(value.home):
            value.array = copied(value, value.varies)
            if long_axes(value.shape):
                value.entries, value.ready, value.depth = in_memory(value.array, value.shape).entries, True, 0
    return value.array


def computed(value: Value) -> Value:
    """`value`, with every entry computed now: into named terms if it is short, and else into memory."""
    if long_axes(value.shape):
        stored(value)
        return value
    with code.inside(value.home):
        return tabulated(value.type, {index: value[index] for index in indices(value.shape)})


def ready(value: Value) -> Value:
    return value if value.ready else computed(value)


def tabulated(type: Type, table: dict[Index, Term]) -> Value:
    def entry(index: Index) -> Term:
        if is_fixed(index):
            return table[index]
        for axis, place in enumerate(index):
            if isinstance(place, Term) and place.varies:  # a few selections are quicker than a load for each lane
                options = [entry((*index[:axis], own, *index[axis + 1 :])) for own in range(type.shape[axis])]
                return chosen(place, options)
        return load(stored(value), flat(index, type.shape))

    value = Value(type, entry, ready=True)
    return value


def chosen(place: Term, options: Sequence[Term]) -> Term:
    """`options[place]`, and the nearest one if there is none."""
    found = options[0]
    for number, option in enumerate(options[1:], 1):
        found = where(place >= number, option, found)
    return found


def constant(numbers: np.ndarray) -> Value:
    """Few numbers are written into the code, and many are one more argument of the kernel."""
    type = Type(numbers.shape, numbers.dtype, False)
    with code.inside(code.unit().root):
        if not long_axes(numbers.shape):
            return tabulated(type, {index: literal(number, type.dtype) for index, number in np.ndenumerate(numbers)})
        array = code.new_array(numbers.size, numbers.dtype, False, given=True)
        code.unit().constants.append((array, numbers))
        return in_memory(array, numbers.shape)
