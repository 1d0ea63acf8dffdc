"""Rules for sums, extremes and products of matrices."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jonc._kernels.arithmetic import convert, extreme, is_nan, maximum, minimum
from jonc._kernels.code import Unsupported
from jonc._kernels.rules.entrywise import reread
from jonc._kernels.terms import (
    BOOL,
    F32,
    F64,
    Place,
    Term,
    as_term,
    assign,
    counting,
    literal,
    snapshot,
    store,
    variable,
    where,
)
from jonc._kernels.values import (
    Index,
    Shape,
    Type,
    Value,
    allocate,
    computed,
    flat,
    in_memory,
    indices,
    long_axes,
    tabulated,
)
from jonc._xla.contraction import CONTRACTION

_MANY_TERMS = 256  # more than these are summed in float64, since the error of a running sum grows with their number
_MOST_TOTALS = 6  # that share a loop, and so its loads, in registers. None waits for another.

Axes = Sequence[int]


class _Fold(NamedTuple):
    join: Callable[[Term, Term], Term]
    identity: Callable[[np.dtype], Term]

    def working_type(self, dtype: np.dtype, count: int) -> np.dtype:
        return F64 if self.join is operator.add and dtype == F32 and count > _MANY_TERMS else dtype


_FOLDS = {
    "sum": _Fold(operator.add, functools.partial(literal, 0)),
    "prod": _Fold(operator.mul, functools.partial(literal, 1)),
    "max": _Fold(maximum, functools.partial(extreme, highest=False)),
    "min": _Fold(minimum, functools.partial(extreme, highest=True)),
    "and": _Fold(operator.and_, functools.partial(literal, -1)),
    "or": _Fold(operator.or_, functools.partial(literal, 0)),
    "xor": _Fold(operator.xor, functools.partial(literal, 0)),
}


def _folded(out: Type, span: Shape, term: Callable[[Index, Index], Term], fold: _Fold) -> Value:
    """The value whose entry at k joins `term(k, j)` for every j of the shape `span`."""
    if not long_axes(span):
        first = fold.identity(out.dtype)
        return Value(out, lambda k: functools.reduce(fold.join, [term(k, j) for j in indices(span)] or [first]))
    dtype = fold.working_type(out.dtype, math.prod(span))

    def totals(wanted: list[Index]) -> list[Term]:
        running = [variable(fold.identity(dtype), out.varies) for _ in wanted]
        for j in indices(span):
            for total, k in zip(running, wanted, strict=True):
                assign(total, fold.join(snapshot(total.text, dtype, out.varies), term(k, j).astype(dtype)))
        return [total.astype(out.dtype) for total in running]

    def in_groups(wanted: list[Index]) -> dict[Index, Term]:
        groups = [wanted[start : start + _MOST_TOTALS] for start in range(0, len(wanted), _MOST_TOTALS)]
        return {k: total for group in groups for k, total in zip(group, totals(group), strict=True)}

    if not long_axes(out.shape):
        return tabulated(out, in_groups(list(indices(out.shape))))
    array = allocate(out)
    for tile in _tiles(out.shape):
        for index, total in in_groups(tile).items():
            store(array, flat(index, out.shape), total)
    return in_memory(array, out.shape)


def _tiles(shape: Shape) -> Iterator[list[Index]]:
    """Like `indices`, but a few neighbours at a time."""
    *outer, last = long_axes(shape)
    short = [axis for axis in range(len(shape)) if axis not in (*outer, last)]
    corners = list(np.ndindex(*(shape[axis] for axis in short)))
    count, rest = divmod(shape[last], width := max(1, _MOST_TOTALS // max(1, len(corners))))
    with contextlib.ExitStack() as loops:
        counters = [loops.enter_context(counting(shape[axis])) for axis in outer]

        def tile(start: Place, size: int) -> list[Index]:
            return [_merged(k, (*outer, last), (*counters, start + j)) for j in range(size) for k in corners]

        with counting(count) as turn:
            yield tile(turn * width, width)
        yield tile(count * width, rest)


def _merged(kept: Index, axes: Axes, places: Index) -> Index:
    """The index that has `places` at `axes`, and `kept` in order at the rest."""
    own, rest = dict(zip(axes, places, strict=True)), iter(kept)
    return tuple(own[axis] if axis in own else next(rest) for axis in range(len(kept) + len(own)))


def _reduce(fold: _Fold, out: Type, x: Value, *, axes: Axes, **_: Any) -> Value:
    return _folded(out, tuple(x.shape[axis] for axis in axes), lambda k, j: x[_merged(k, axes, j)], fold)


def _contraction(out: Type, a: Value, b: Value, *, axes: Axes) -> Value:
    shape = np.broadcast_shapes(a.shape, b.shape)
    a, b = reread(a, shape), reread(b, shape)

    def term(k: Index, j: Index) -> Term:
        index = _merged(tuple(place for axis, place in enumerate(k) if axis not in axes), axes, j)
        return a.broadcast(index) * b.broadcast(index)

    return _folded(out, tuple(shape[axis] for axis in axes), term, _FOLDS["sum"])


def _dot_general(out: Type, a: Value, b: Value, *, dimension_numbers: Any, **_: Any) -> Value:
    if out.dtype == BOOL:
        raise Unsupported("it multiplies matrices of truth values")
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    a, b = (x if x.ready else computed(x) for x in (a, b))
    batch, middle = len(batch_a), len(a.shape) - len(summed_a)

    def term(k: Index, j: Index) -> Term:
        left = a[_merged(k[batch:middle], (*batch_a, *summed_a), (*k[:batch], *j))]
        right = b[_merged(k[middle:], (*batch_b, *summed_b), (*k[:batch], *j))]
        return convert(left, out.dtype) * convert(right, out.dtype)

    return _folded(out, tuple(a.shape[axis] for axis in summed_a), term, _FOLDS["sum"])


def _arg_extreme(beats: Callable, out: Type, x: Value, *, axes: Axes, **_: Any) -> Value:
    """The first place of the extreme, or of a NaN."""

    def entry(k: Index) -> Term:
        best, found = variable(x[_merged(k, axes, (0,))], out.varies), variable(literal(0, out.dtype), out.varies)
        for (j,) in indices((x.shape[axes[0]],)):
            new, old = x[_merged(k, axes, (j,))], snapshot(best.text, x.dtype, out.varies)
            wins = beats(new, old) | (is_nan(new) & ~is_nan(old)) if x.dtype.kind == "f" else beats(new, old)
            assign(found, where(wins, as_term(j).astype(out.dtype), found))
            assign(best, where(wins, new, old))
        return found

    return computed(Value(out, entry))


def _cumulative(fold: _Fold, out: Type, x: Value, *, axis: int, reverse: bool) -> Value:
    size, array = x.shape[axis], allocate(out)
    dtype = fold.working_type(out.dtype, size)
    for k in indices(x.shape[:axis] + x.shape[axis + 1 :]):
        total = variable(fold.identity(dtype), out.varies)
        with counting(size) as turn:
            index = _merged(k, (axis,), (size - 1 - turn if reverse else turn,))
            assign(total, new := fold.join(snapshot(total.text, dtype, out.varies), x[index].astype(dtype)))
            store(array, flat(index, out.shape), new.astype(out.dtype))
    return in_memory(array, out.shape)


RULES: dict[str, Callable] = {
    **{f"reduce_{name}": functools.partial(_reduce, fold) for name, fold in _FOLDS.items()},
    **{f"cum{name}": functools.partial(_cumulative, _FOLDS[name]) for name in ("sum", "prod", "max", "min")},
    "argmax": functools.partial(_arg_extreme, operator.gt),
    "argmin": functools.partial(_arg_extreme, operator.lt),
    "dot_general": _dot_general,
    CONTRACTION.name: _contraction,
}
