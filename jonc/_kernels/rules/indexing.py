"""Rules for primitives whose indices are data. Every index is clamped, so nothing is read or written out of bounds."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jonc._kernels.arithmetic import clamped, maximum, minimum
from jonc._kernels.code import Unsupported
from jonc._kernels.terms import BOOL, Place, Term, as_term, literal, load, snapshot, store, where
from jonc._kernels.values import Entries, Index, Type, Value, copied, fill, flat, in_memory, indices, long_axes, ready

Mode = lax.GatherScatterMode
_TRUE = literal(True, BOOL)


def _corner(starts: Sequence[Value], shape: Sequence[int], window: Sequence[int]) -> list[Place]:
    return [clamped(start[()], size - own) for start, size, own in zip(starts, shape, window, strict=True)]


def _moved(index: Sequence[Place], corner: Sequence[Place]) -> Index:
    return tuple(map(operator.add, index, corner))


def _dynamic_slice(out: Type, x: Value, *starts: Value, **_: Any) -> Value:
    corner, x = _corner(starts, x.shape, out.shape), ready(x)
    return Value(out, lambda index: x[_moved(index, corner)], ready=not any(start.varies for start in starts))


def _dynamic_update_slice(out: Type, x: Value, update: Value, *starts: Value) -> Value | Entries:
    corner = _corner(starts, x.shape, update.shape)
    if long_axes(out.shape):
        fill(array := copied(x, out.varies), out.shape, update, lambda index: _moved(index, corner))
        return in_memory(array, out.shape)

    def entry(index: Index) -> Term:
        own = [as_term(place - start) for place, start in zip(index, corner, strict=True)]
        covered = _all([_within(place, size - 1) for place, size in zip(own, update.shape, strict=True)])
        return where(
            covered, update[[clamped(k, size - 1) for k, size in zip(own, update.shape, strict=True)]], x[index]
        )

    return entry if update.size else x


def _within(place: Term, most: int) -> Term:
    return (place >= 0) & (place <= min(most, np.iinfo(place.dtype).max))


def _all(conditions: Sequence[Term]) -> Term:
    return functools.reduce(operator.and_, conditions, _TRUE)


class _Windows:
    """Where a gather reads or a scatter writes. An index into the stack of windows has batch and window axes."""

    def __init__(self, shape: Sequence[int], starts: Value, sizes: Sequence[int], numbers: Sequence[Any]) -> None:
        self.shape, self.starts, self.sizes = shape, ready(starts), sizes
        self.window_axes, dropped, self.indexed_axes, self.batched_axes, self.batched_in_starts = numbers
        self.kept_axes = [axis for axis in range(len(shape)) if axis not in (*dropped, *self.batched_axes)]

    def locate(self, index: Index) -> tuple[Index, Term]:
        """The operand's index, and whether the window lay inside the operand before it was clamped."""
        batch = [place for axis, place in enumerate(index) if axis not in self.window_axes]
        found: list[Place] = [0] * len(self.shape)
        for axis, own in zip(self.kept_axes, self.window_axes, strict=True):
            found[axis] = index[own]
        for axis, own in zip(self.batched_axes, self.batched_in_starts, strict=True):
            found[axis] = batch[own]
        inside = []
        for number, axis in enumerate(self.indexed_axes):
            start, most = self.starts[(*batch, number)], self.shape[axis] - self.sizes[axis]
            found[axis] = found[axis] + clamped(start, most)
            inside.append(_within(start, most))
        return tuple(found), _all(inside)


def _gather(out: Type, x: Value, starts: Value, *, mode: Mode, fill_value: Any, **given: Any) -> Entries:
    windows, x = _Windows(x.shape, starts, given["slice_sizes"], given["dimension_numbers"]), ready(x)

    def entry(index: Index) -> Term:
        source, inside = windows.locate(index)
        return where(inside, x[source], _filler(fill_value)) if mode == Mode.FILL_OR_DROP else x[source]

    return entry


def _filler(fill_value: Any) -> Any:
    if fill_value is None or np.ndim(fill_value) or not isinstance(fill_value, int | float | np.generic | np.ndarray):
        raise Unsupported("it fills a gather with a random key")
    return fill_value


def _scatter(combine: Callable[[Term, Term], Term] | None) -> Callable[..., Value]:
    def rule(out: Type, x: Value, starts: Value, updates: Value, *, mode: Mode, **given: Any) -> Value:
        if combine is None and given["update_jaxpr"] is not None:
            raise Unsupported("it applies a function through a scatter")
        if not x.size:
            return x
        sizes = [1] * len(x.shape)
        windows = _Windows(x.shape, starts, sizes, given["dimension_numbers"])
        for axis, own in zip(windows.kept_axes, windows.window_axes, strict=True):
            sizes[axis] = updates.shape[own]
        array = copied(x, out.varies)
        for index in indices(updates.shape):
            target, inside = windows.locate(index)
            old = load(array, place := flat(target, x.shape), name=snapshot)
            new = combine(old, updates[index]) if combine else updates[index]
            store(array, place, new if mode == Mode.CLIP else where(inside, new, old))
        return in_memory(array, out.shape)

    return rule


RULES: dict[str, Callable] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(lambda old, new: old | new if old.dtype == BOOL else old + new),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(lambda old, new: old & new if old.dtype == BOOL else old * new),
    "scatter-max": _scatter(maximum),
    "scatter-min": _scatter(minimum),
}
