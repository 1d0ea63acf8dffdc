"""An array whose short axes are taken apart, so that each entry is an array of its own, over the long axes alone."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Axes = tuple[int, ...]
_SHORT, _TINY, _MOST = 12, 4, 64  # an axis that may be taken apart, one that nearly always is, and the most entries


@functools.cache
def short_axes(shape: tuple[int, ...]) -> Axes:
    """The axes to take apart. They depend on the shape alone, so that arrays of one shape meet in one form."""
    for longest in (_SHORT, _TINY, 1):
        axes = tuple(axis for axis, size in enumerate(shape) if size <= longest)
        if math.prod(shape[axis] for axis in axes) <= _MOST:
            break
    return axes


def each(function: Callable, *tables: np.ndarray) -> np.ndarray:
    """`function` of corresponding entries, which is called once for entries that repeat."""
    tables, known = tuple(np.broadcast_arrays(*tables)), dict[tuple, Any]()
    results = np.empty(tables[0].shape, object)
    for index in np.ndindex(results.shape):
        entries = [table[index] for table in tables]
        if (key := tuple(map(id, entries))) not in known:
            known[key] = function(*entries)
        results[index] = known[key]
    return results


class Entries:
    """`table` has the array's rank, with length 1 on the axes that are not taken `apart`. Each entry has only those."""

    def __init__(self, table: np.ndarray, shape: Sequence[int], apart: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.forms: dict[Axes, np.ndarray] = {tuple(sorted(apart)): table}

    @classmethod
    def of(cls, array: Any) -> "Entries":
        table = np.empty((1,) * len(shape := getattr(array, "shape", ())), object)
        table[(0,) * table.ndim] = array
        return cls(table, shape, ())

    @classmethod
    def from_list(cls, entries: Sequence[Any], shape: tuple[int, ...], apart: Sequence[int]) -> "Entries":
        table = np.empty(_table_shape(shape, apart), object)
        for index, entry in zip(np.ndindex(table.shape), entries, strict=True):
            table[index] = entry
        return cls(table, shape, apart)

    @property
    def is_whole(self) -> bool:
        """Whether it was made as one array."""
        return all(self.shape[axis] == 1 for axis in next(iter(self.forms)))

    def whole(self) -> Any:
        return self.table(()).flat[0]

    def view(self) -> tuple[Axes, np.ndarray]:
        """The form in which it was made or, if that is whole, the usual one."""
        apart = tuple(sorted({*next(iter(self.forms)), *short_axes(self.shape)}))
        return apart, self.table(apart)

    def table(self, apart: Sequence[int]) -> np.ndarray:
        """The entries, with exactly these axes taken apart."""
        if (apart := tuple(sorted(apart))) not in self.forms:
            now, table = next(iter(self.forms.items()))
            for axis in sorted(set(apart) - set(now)):
                table, now = _cut(table, axis, self.shape[axis], place(axis, now)), (*now, axis)
            for axis in sorted(set(now) - set(apart), reverse=True):
                now = tuple(other for other in now if other != axis)
                join = functools.partial(_joined, place(axis, now))
                table = each(join, *np.split(table, table.shape[axis], axis))
            self.forms[apart] = table
        return self.forms[apart]

    def spread(self, shape: Sequence[int], axes: Sequence[int], apart: Sequence[int]) -> np.ndarray:
        """The table of `lax.broadcast_in_dim(self, shape, axes)`."""
        own = [axis for axis, target in enumerate(axes) if target in apart or self.shape[axis] == 1]
        long = [size for axis, size in enumerate(shape) if axis not in apart]
        kept = [place(target, apart) for axis, target in enumerate(axes) if axis not in own]
        table = self.table(own)
        if len(kept) < len(long) or kept != sorted(kept):
            table = each(lambda entry: lax.broadcast_in_dim(entry, long, kept), table)
        sizes = dict(zip(axes, table.shape, strict=True))
        table = table.transpose(np.argsort(axes)).reshape([sizes.get(axis, 1) for axis in range(len(shape))])
        return np.broadcast_to(table, _table_shape(shape, apart))


class Packing:
    """How the entries of these values pass through a loop or a branch.

    Small ones of one shape and type are `stacked`. One kernel then writes them all, where XLA would copy each.
    """

    def __init__(self, values: Sequence[Any], *, stacked: bool = True) -> None:
        self.forms, self.groups, count = list[tuple](), dict[Any, list[int]](), 0
        for value in values:
            usual = math.prod(value.shape) and isinstance(value.dtype, np.dtype)
            apart = short_axes(value.shape) if usual else ()
            long, size = (
                [n for axis, n in enumerate(value.shape) if axis not in apart],
                math.prod(_table_shape(value.shape, apart)),
            )
            for index in range(count, count := count + size):
                self.groups.setdefault(
                    (value.dtype, *long) if stacked and usual and 0 < math.prod(long[:-1]) <= _MOST and long else index,
                    [],
                ).append(index)
            self.forms.append((value.shape, apart, size))

    def pack(self, values: Sequence[Entries]) -> list[Any]:
        entries = [
            entry for value, (_, apart, _) in zip(values, self.forms, strict=True) for entry in value.table(apart).flat
        ]
        return [
            jnp.stack([entries[i] for i in group]) if group[1:] else entries[group[0]] for group in self.groups.values()
        ]

    def unpack(self, arrays: Sequence[Any]) -> list[Entries]:
        found: dict[int, Any] = {}
        for group, array in zip(self.groups.values(), arrays, strict=True):
            found.update(zip(group, jnp.unstack(array) if group[1:] else [array], strict=True))
        entries = (found[index] for index in range(len(found)))
        return [
            Entries.from_list([next(entries) for _ in range(size)], shape, apart) for shape, apart, size in self.forms
        ]


def place(axis: int, apart: Sequence[int]) -> int:
    """Where a long axis lies in each entry."""
    return axis - sum(other < axis for other in apart)


def _table_shape(shape: Sequence[int], apart: Sequence[int]) -> tuple[int, ...]:
    return tuple(size if axis in apart else 1 for axis, size in enumerate(shape))


def _cut(table: np.ndarray, axis: int, size: int, at: int) -> np.ndarray:
    def part(index: int, entry: jax.Array) -> jax.Array:
        return lax.index_in_dim(entry, index, at, keepdims=False)

    return np.concatenate([each(functools.partial(part, index), table) for index in range(size)], axis)


def _joined(at: int, *entries: Any) -> jax.Array:
    return jnp.stack(entries, at)
