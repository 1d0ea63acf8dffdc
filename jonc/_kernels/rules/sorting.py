"""Rules for sorting. Every lane must take the same steps, so it is by exchanges of neighbours, which is stable."""

from collections.abc import Callable, Sequence
from typing import Any

from jonc._kernels import code
from jonc._kernels.arithmetic import is_nan
from jonc._kernels.rules.entrywise import each
from jonc._kernels.rules.shapes import view
from jonc._kernels.terms import I32, Term, as_term, counting, integers_like, load, snapshot, store, where
from jonc._kernels.values import Type, Value, copied, flat, in_memory, indices

_LONGEST = 512  # the steps grow with the square of the length, and beyond this XLA's sort is quicker

Precedes = Callable[[Sequence[Term], Sequence[Term]], Term]


def _sorted(values: Sequence[Value], axis: int, precedes: Precedes, varies: bool) -> list[Value]:
    shape = values[0].shape
    if shape[axis] > _LONGEST:
        raise code.Unsupported(f"it is quicker at sorting {shape[axis]:,} entries")
    arrays = [copied(value, varies) for value in values]
    for k in indices(shape[:axis] + shape[axis + 1 :]):
        with counting(shape[axis]) as done, counting(shape[axis] - 1 - done) as j:
            places = [flat((*k[:axis], place, *k[axis:]), shape) for place in (j, j + 1)]
            first, second = ([load(array, place, name=snapshot) for array in arrays] for place in places)
            exchange = precedes(second, first)
            for array, a, b in zip(arrays, first, second, strict=True):
                store(array, places[0], where(exchange, b, a))
                store(array, places[1], where(exchange, a, b))
    return [in_memory(array, shape) for array in arrays]


def _less(a: Term, b: Term) -> Term:
    """NaN comes last."""
    return (a < b) | (is_nan(b) & ~is_nan(a)) if a.dtype.kind == "f" else a < b


def _sort(outs: list[Type], *values: Value, dimension: int, num_keys: int, **_: Any) -> list[Value]:
    def precedes(first: Sequence[Term], second: Sequence[Term]) -> Term:
        found = _less(first[num_keys - 1], second[num_keys - 1])
        for key in reversed(range(num_keys - 1)):
            found = _less(first[key], second[key]) | (~_less(second[key], first[key]) & found)
        return found

    return _sorted(values, dimension, precedes, outs[0].varies)


def _in_total_order(x: Term) -> Term:
    """Integers that are ordered as IEEE 754 orders floats, with −NaN first, −0 before 0, and NaN last."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(integers_like(x.dtype))
    return where(bits < 0, bits ^ (2 ** (8 * x.dtype.itemsize - 1) - 1), bits)


def _top_k(outs: list[Type], x: Value, *, axis: int = -1, **_: Any) -> list[Value]:
    axis %= len(x.shape)
    places = Value(Type(x.shape, I32, False), lambda index: as_term(index[axis]), ready=True)
    whole = _sorted([x, places], axis, lambda a, b: _in_total_order(a[0]) > _in_total_order(b[0]), x.varies)
    return [view(value, outs[0].shape, tuple) for value in whole]


RULES: dict[str, Callable] = {
    "sort": _sort,
    "top_k": _top_k,
    "lt_to": each(lambda a, b: _in_total_order(a) < _in_total_order(b)),
    "le_to": each(lambda a, b: _in_total_order(a) <= _in_total_order(b)),
}
