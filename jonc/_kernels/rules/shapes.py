"""Rules for primitives that move entries to places that are known beforehand. Most only change the index."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jonc._kernels.terms import Place, Term, as_term, load
from jonc._kernels.values import (
    Index,
    Type,
    Value,
    allocate,
    fill,
    flat,
    in_memory,
    long_axes,
    ready,
    stored,
    tabulated,
)

Axes = Sequence[int]


def view(x: Value, shape: tuple[int, ...], source: Callable[[Index], Sequence[Place]]) -> Value:
    """The value whose entry at each index is that of `x` at its `source`."""
    return Value(Type(shape, x.dtype, x.varies), lambda index: x[source(index)], ready=x.ready)


def with_place(index: Sequence[Place], axis: int, *places: Place) -> Index:
    return *index[:axis], *places, *index[axis + 1 :]


def _broadcast(out: Type, x: Value, *, broadcast_dimensions: Axes, **_: Any) -> Value:
    kept = [axis if size > 1 else None for axis, size in zip(broadcast_dimensions, x.shape, strict=True)]
    x = x if set(long_axes(out.shape)) <= set(kept) else ready(x)
    return view(x, out.shape, lambda index: [0 if axis is None else index[axis] for axis in kept])


def _transpose(out: Type, x: Value, *, permutation: Axes) -> Value:
    inverse = np.argsort(permutation)
    return view(x, out.shape, lambda index: [index[axis] for axis in inverse])


def _reverse(out: Type, x: Value, *, dimensions: Axes) -> Value:
    def source(index: Index) -> list[Place]:
        return [x.shape[axis] - 1 - place if axis in dimensions else place for axis, place in enumerate(index)]

    return view(x, out.shape, source)


def _slice(out: Type, x: Value, *, start_indices: Axes, strides: Axes | None, **_: Any) -> Value:
    steps = list(zip(map(int, start_indices), map(int, strides or [1] * len(x.shape)), strict=True))
    return view(x, out.shape, lambda index: [k * step + start for k, (start, step) in zip(index, steps, strict=True)])


def _reshape(out: Type, x: Value, **given: Any) -> Value:
    if "new_sizes" in given and (order := given["dimensions"]) is not None:
        x = _transpose(x.type._replace(shape=tuple(x.shape[axis] for axis in order)), x, permutation=order)
    before, after = ([axis for axis, size in enumerate(shape) if size != 1] for shape in (x.shape, out.shape))
    if not x.array and [x.shape[axis] for axis in before] == [out.shape[axis] for axis in after]:
        moved = dict(zip(before, after, strict=True))
        return view(x, out.shape, lambda index: [index[moved[a]] if a in moved else 0 for a in range(len(x.shape))])
    if x.array or long_axes(x.shape) or long_axes(out.shape):
        return in_memory(stored(x), out.shape)
    return tabulated(out, {new: x[old] for new, old in zip(np.ndindex(out.shape), np.ndindex(x.shape), strict=True)})


def _tile(out: Type, x: Value, **_: Any) -> Value:
    return view(ready(x), out.shape, lambda index: [place % size for place, size in zip(index, x.shape, strict=True)])


def _split(outs: list[Type], x: Value, *, axis: int, sizes: Axes) -> list[Value]:
    def part(out: Type, start: int) -> Value:
        return view(x, out.shape, lambda index: with_place(index, axis, index[axis] + start))

    return list(map(part, outs, itertools.accumulate(map(int, sizes), initial=0)))


def _unstack(outs: list[Type], x: Value, *, axis: int) -> list[Value]:
    x = ready(x)
    return [view(x, out.shape, lambda k, j=j: (*k[:axis], j, *k[axis:])) for j, out in enumerate(outs)]  # type: ignore[misc]


def _concatenate(out: Type, *parts: Value, dimension: int) -> Value:
    starts = list(itertools.accumulate((part.shape[dimension] for part in parts), initial=0))
    if dimension in long_axes(out.shape):
        array = allocate(out)
        for part, start in zip(parts, starts, strict=False):
            fill(array, out.shape, part, lambda k, start=start: with_place(k, dimension, k[dimension] + start))  # type: ignore[misc]
        return in_memory(array, out.shape)

    def entry(index: Index) -> Term:
        if isinstance(place := index[dimension], Term):
            return load(stored(whole), flat(index, out.shape))
        number = bisect.bisect_right(starts, place) - 1
        return parts[number][with_place(index, dimension, place - starts[number])]

    whole = Value(out, entry, ready=all(part.ready for part in parts))
    return whole


def _stack(out: Type, *parts: Value, axis: int) -> Value:
    shape = *out.shape[:axis], 1, *out.shape[axis + 1 :]
    return _concatenate(out, *(view(x, shape, lambda k: with_place(k, axis)) for x in parts), dimension=axis)


def _pad(out: Type, x: Value, padding: Value, *, padding_config: Sequence[Axes]) -> Value:
    """Each axis of the result takes, at `targets`, the entries of `x` at `sources`. A negative pad drops some."""
    sources, targets = [], []
    for (low, _, between), before, after in zip(padding_config, x.shape, out.shape, strict=True):
        places = range(low, low + before * (between + 1), between + 1)
        sources.append(range(bisect.bisect_left(places, 0), bisect.bisect_left(places, after)))
        targets.append(places[sources[-1].start : sources[-1].stop])
    kept = view(x, tuple(map(len, sources)), lambda k: [j + own.start for j, own in zip(k, sources, strict=True)])
    if any(targets[axis] != range(out.shape[axis]) for axis in long_axes(out.shape)):
        fill(array := allocate(out), out.shape, view(padding, out.shape, lambda index: ()))
        fill(array, out.shape, kept, lambda k: tuple(j * to.step + to.start for j, to in zip(k, targets, strict=True)))
        return in_memory(array, out.shape)

    def entry(index: Index) -> Term:
        padded = {axis: index[axis] for axis, size in enumerate(out.shape) if targets[axis] != range(size)}
        if any(isinstance(place, Term) for place in padded.values()):
            return load(stored(whole), flat(index, out.shape))
        if any(place not in targets[axis] for axis, place in padded.items()):
            return padding[()]
        return kept[[targets[a].index(place) if a in padded else place for a, place in enumerate(index)]]  # type: ignore[arg-type]

    whole = Value(out, entry, ready=x.ready)
    return whole


def _iota(out: Type, *, dimension: int, **_: Any) -> Value:
    return Value(out, lambda index: as_term(index[dimension]).astype(out.dtype), ready=True)


def _platform_index(out: Type, *, platforms: Sequence[Sequence[str] | None]) -> Value:
    number = next(number for number, names in enumerate(platforms) if names is None or "cpu" in names)
    return Value(out, lambda index: as_term(number), ready=True)


RULES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform_index,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
