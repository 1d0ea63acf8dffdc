"""A grid is built in full before it runs, so a `build` that refills one array would give every point its last value."""

import functools
import types
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jonc.runtime.memo import remembered
from jonc.runtime.packing import is_key

T = TypeVar("T")


def copied(tree: T) -> T:
    """`tree` with copies of its NumPy leaves. One that has none is returned as it is."""
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: _copy(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


@remembered
def _copy(array: np.ndarray) -> np.ndarray:
    return array.copy()


class Snapshots:
    """Copies of the NumPy leaves of what was built. Arrays that cannot be copied out are watched instead."""

    def __init__(self) -> None:
        self.watched: dict[int, tuple[Any, int]] = {}

    def of(self, tree: T) -> T:
        leaves, layout = jax.tree.flatten(tree)
        for leaf in leaves:
            self._watch([leaf] if isinstance(leaf, jax.Array) else _captured(leaf, 3) if callable(leaf) else [])
        self._watch(_in_static_parts(layout))
        return copied(tree)

    def require_unchanged(self) -> None:
        if any(_digest(array) != digest for array, digest in self.watched.values()):
            raise ValueError(
                "An array that a cost, a plant or a controller refers to changed while the grid was built, so every "
                "point would get its last value. Make a new array for each point, as with np.array(buffer)."
            )

    def _watch(self, arrays: Any) -> None:
        for array in arrays:
            if id(array) not in self.watched and not is_key(array):
                self.watched[id(array)] = array, _digest(array)


def _digest(array: Any) -> int:
    return hash(np.asarray(array).tobytes())


def _in_static_parts(layout: Any) -> Iterator[np.ndarray]:
    if (node := layout.node_data()) is not None:
        yield from _captured(node[1], 5)
    for child in layout.children():
        yield from _in_static_parts(child)


def _captured(value: Any, depth: int) -> Iterator[np.ndarray]:
    """The NumPy arrays that a function closes over or names, or that a container holds."""
    inside: Any = ()
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, types.FunctionType) and not str(value.__module__).startswith(("jonc.", "jax.")):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        inside = [*named, value.__defaults__, *(value.__closure__ or ())]
    elif isinstance(value, types.CellType) and "empty" not in repr(value):
        inside = [value.cell_contents]
    elif isinstance(value, functools.partial):
        inside = [value.func, value.args, value.keywords]
    elif isinstance(value, tuple | list | dict) and len(value) < 100:
        inside = value.values() if isinstance(value, dict) else value
    for each in inside if depth else ():
        yield from _captured(each, depth - 1)
