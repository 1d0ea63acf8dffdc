"""A program in the form that suits an accelerator.

There, a small kernel costs some microseconds to launch however little it does, and operations fuse into one kernel when
they have one shape. So this pass takes short axes apart: each entry of a small matrix becomes its own array of trials,
and slicing, stacking and transposing cost nothing. It also unrolls loops, so that several steps fuse. An operation with
no rule here gets whole arrays: slower, but never wrong.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params
from jaxtyping import PyTree

from jonc._xla.contraction import CONTRACTION, SHORT
from jonc._xla.entries import Entries, Packing, each, place, short_axes
from jonc._xla.entrywise import ELEMENTWISE, ENTRYWISE
from jonc._xla.programs import Operation, Program, Value, flattened, or_plainly, scan_parts
from jonc._xla.switch import on_accelerator

_FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_FOLDS |= {"reduce_or": lax.bitwise_or, "reduce_and": lax.bitwise_and}
_UNROLLED = 8  # the most turns of a loop to write out
# XLA's time to fuse a stretch grows with the square of its operations. These bound a stretch, and a loop written out.
_FUSED, _WRITTEN_OUT = 1500, 6000


def for_device(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` of arrays, in the form that suits the device."""

    def shaped(*arguments: PyTree) -> PyTree:
        if not on_accelerator():
            return function(*arguments)
        return or_plainly(lambda jaxpr, leaves: _wholes(_run(jaxpr, _parts(leaves))), function, arguments)

    return shaped


def _parts(arrays: Sequence[Any]) -> list[Entries]:
    return list(map(Entries.of, arrays))


def _wholes(values: Sequence[Entries]) -> list[Any]:
    return [value.whole() for value in values]


def _run(jaxpr: Any, arguments: Sequence[Entries]) -> list[Entries]:
    def apply(operation: Operation, operands: list[Entries]) -> list[Entries]:
        values = *operation.inputs, *operation.outputs
        plain = all(0 not in x.shape and isinstance(x.dtype, np.dtype) for x in values) and id(operation) not in drawing
        results = _in_control(operation, operands) or (_apart(operation, operands) if plain else None)
        results = _parts(operation.bind(_wholes(operands))) if results is None else results
        assert [value.shape for value in results] == [value.shape for value in operation.outputs]
        return results

    drawing = _drawing(program := flattened(jaxpr))
    return program.run(arguments, Entries.of, apply)


def _drawing(program: Program) -> set[int]:
    """The operations that turn random bits into numbers. They are many, and alike, so they stay whole."""
    drawn, operations = set[Value](), set[int]()
    for operation in program.operations:
        arrays = [value for value in operation.inputs if value.shape]
        follows = operation.name in ELEMENTWISE and arrays and all(value in drawn for value in arrays)
        if follows or any(value.dtype == np.uint32 for value in operation.outputs):
            drawn.update(operation.outputs if operation.name in ELEMENTWISE else ())
            operations.add(id(operation))
    return operations


def _apart(operation: Operation, operands: list[Entries]) -> list[Entries] | None:
    """The operation on each entry, or None where there is no rule."""
    name, given = operation.name, operation.equation.params
    shape, x = operation.outputs[0].shape if operation.outputs else (), operands[0] if operands else Entries.of(0)
    if name in ELEMENTWISE or (name == "bitcast_convert_type" and shape == x.shape):
        tables = [value.spread(shape, range(len(value.shape)), short_axes(shape)) for value in operands]
        return [Entries(each(lambda *entries: operation.bind(entries)[0], *tables), shape, short_axes(shape))]
    if name in _FOLDS:
        return [_reduced(x, given["axes"], _FOLDS[name], lambda entry, axes: operation.bind([entry], axes=axes)[0])]
    match name:
        case CONTRACTION.name:
            return [_reshaped(_contracted(operands[0], operands[1], given["axes"]), shape)]
        case "broadcast_in_dim":
            return [_broadcast(x, shape, given["broadcast_dimensions"])]
        case "transpose":
            (apart, table), order = x.view(), given["permutation"]
            long = [place(axis, apart) for axis in order if axis not in apart]
            table = each(lambda entry: lax.transpose(entry, long), table).transpose(order)
            return [Entries(table, shape, [order.index(axis) for axis in apart])]
        case "squeeze" | "reshape" if given.get("dimensions") is None or name == "squeeze":
            return [_reshaped(x, shape)]
        case "slice":
            return [_sliced(x, given["start_indices"], given["limit_indices"], given["strides"])]
        case "split" | "unstack":
            sizes, axis = given.get("sizes", [1] * len(operation.outputs)), given["axis"]
            parts = [_along(x, axis, end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
            return [_reshaped(part, value.shape) for part, value in zip(parts, operation.outputs, strict=True)]
        case "concatenate":
            return [_concatenated(operands, given["dimension"])]
        case "stack":
            one = *shape[: given["axis"]], 1, *shape[given["axis"] + 1 :]
            return [_concatenated([_reshaped(value, one) for value in operands], given["axis"])]
        case "pad" if all(low >= 0 and high >= 0 and not gap for low, high, gap in given["padding_config"]):
            for axis, (low, high, _) in enumerate(given["padding_config"]):
                ends = [_broadcast(operands[1], (*x.shape[:axis], n, *x.shape[axis + 1 :]), ()) for n in (low, high)]
                x = _concatenated([part for part in (ends[0], x, ends[1]) if part.shape[axis]], axis)
            return [x]
        case "gather":
            return _looked_up(operation, x, operands[1])
        case "iota" if (axis := given["dimension"]) in short_axes(shape):
            numbers = Entries.from_list(list(np.arange(shape[axis], dtype=given["dtype"])), (shape[axis],), (0,))
            return [_broadcast(numbers, shape, [axis])]
    return None


def _looked_up(gather: Operation, x: Entries, indices: Entries) -> list[Entries] | None:
    """Whole rows of a table, as in `gains[index]`, from each entry's own column."""
    given, shape = gather.equation.params, gather.outputs[0].shape
    numbers, rest = given["dimension_numbers"], range(1, len(x.shape))
    axes = numbers.offset_dims[-len(rest) :]
    rows = numbers.start_index_map[:1] == (0,) and tuple(given["slice_sizes"]) == (1, *x.shape[1:])
    # The other starts can only be 0, unless one that is out of bounds is to give NaN.
    rows &= len(numbers.start_index_map) == 1 or given["mode"] != lax.GatherScatterMode.FILL_OR_DROP
    short = set(rest) <= set(short_axes(x.shape)) - set(numbers.collapsed_slice_dims)
    if not (rows and rest and short) or numbers.operand_batching_dims:
        return None
    numbers = numbers._replace(offset_dims=numbers.offset_dims[: -len(rest)], start_index_map=(0,))
    index, one = (
        _along(indices, len(indices.shape) - 1, 0, 1).whole(),
        {"dimension_numbers": numbers, "slice_sizes": (1,)},
    )
    found = each(lambda column: gather.bind([column, index], **one)[0], x.table(rest))
    return [Entries.from_list(list(found.flat), shape, axes)]


def _broadcast(x: Entries, shape: tuple[int, ...], axes: Sequence[int]) -> Entries:
    """Axes that were apart stay so, and so do new ones of length 1. Nothing is joined only to be cut again."""
    apart = {*short_axes(shape), *(axes[axis] for axis in x.view()[0] if x.shape[axis] > 1)}
    return Entries(x.spread(shape, axes, sorted(apart)), shape, sorted(apart))


def _reshaped(x: Entries, shape: tuple[int, ...]) -> Entries:
    (apart, table), ours, theirs = x.view(), *([i for i, n in enumerate(s) if n != 1] for s in (x.shape, shape))
    if [x.shape[axis] for axis in ours] == [shape[axis] for axis in theirs]:
        long = [new for old, new in zip(ours, theirs, strict=True) if old not in apart]
    elif x.shape and shape and apart == tuple(range(1, len(x.shape))) and x.shape[0] == shape[0]:
        long = [0]
    else:
        return Entries.of(lax.reshape(x.whole(), shape))
    table = table.reshape([1 if axis in long else size for axis, size in enumerate(shape)])
    return Entries(table, shape, [axis for axis in range(len(shape)) if axis not in long])


def _sliced(x: Entries, starts: Sequence[int], ends: Sequence[int], strides: Sequence[int] | None) -> Entries:
    (apart, table), parts = x.view(), list(map(slice, starts, ends, strides or [1] * len(starts)))
    table = table[(*(part if axis in apart else slice(None) for axis, part in enumerate(parts)), ...)]
    long = [(part.start, part.stop, part.step) for axis, part in enumerate(parts) if axis not in apart]
    if any(part != slice(0, x.shape[axis], 1) for axis, part in enumerate(parts) if axis not in apart):
        table = each(lambda entry: lax.slice(entry, *zip(*long, strict=True)), table)
    return Entries(table, [len(range(size)[part]) for size, part in zip(x.shape, parts, strict=True)], apart)


def _along(x: Entries, axis: int, start: int, end: int) -> Entries:
    starts, ends = [0] * len(x.shape), list(x.shape)
    starts[axis], ends[axis] = int(start), int(end)
    return _sliced(x, starts, ends, None)


def _concatenated(parts: Sequence[Entries], axis: int) -> Entries:
    shape = *parts[0].shape[:axis], sum(part.shape[axis] for part in parts), *parts[0].shape[axis + 1 :]
    apart = {*short_axes(shape), *([axis] if short_axes(shape[axis : axis + 1]) else [])}
    tables = [part.table(sorted(apart)) for part in parts]
    if axis in apart:
        return Entries(np.concatenate(tables, axis), shape, sorted(apart))
    return Entries(each(lambda *x: lax.concatenate(x, place(axis, sorted(apart))), *tables), shape, sorted(apart))


def _reduced(x: Entries, axes: Sequence[int], fold: Callable, reduce: Callable) -> Entries:
    """`fold` joins two entries, and `reduce(entry, axes)` takes the long axes."""
    apart, table = x.view()
    for axis in set(axes) & set(apart):
        table = each(lambda *entries: functools.reduce(fold, entries), *np.split(table, table.shape[axis], axis))
    if long := tuple(place(axis, apart) for axis in axes if axis not in apart):  # one kernel takes all the entries
        found = reduce(jnp.stack(list(table.flat)), tuple(axis + 1 for axis in long))
        table = Entries.of(found).table((0,)).reshape(table.shape)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    table = table.reshape([table.shape[axis] for axis in kept])
    return Entries(table, [x.shape[axis] for axis in kept], [kept.index(axis) for axis in apart if axis in kept])


def _contracted(a: Entries, b: Entries, axes: Sequence[int]) -> Entries:
    shape = np.broadcast_shapes(a.shape, b.shape)
    kept = short_axes(tuple(1 if axis in axes else size for axis, size in enumerate(shape)))
    apart = [axis for axis in kept if shape[axis] <= SHORT]
    products = each(lax.mul, *(value.spread(shape, range(len(shape)), apart) for value in (a, b)))
    return _reduced(Entries(products, shape, apart), axes, lax.add, jnp.sum)


def _in_control(operation: Operation, operands: list[Entries]) -> list[Entries] | None:
    """Loops and branches."""
    given, outputs = operation.equation.params, operation.outputs
    match operation.name:
        case "scan":
            return _scan(operation, operands)
        case "while":
            return _while(operation, operands)
        case "cond" if not given.get("branches_platforms"):
            return _branch(operation, operands[0].whole(), operands[1:])
        case "remat2" if given["differentiated"] and not given["prevent_cse"]:
            return _run(given["jaxpr"], operands)
        case "remat2" if not given["differentiated"] and isinstance(given["prevent_cse"], bool):
            options = {option: given[option] for option in ("policy", "prevent_cse")}
            before, after = Packing(operation.inputs, stacked=False), Packing(outputs, stacked=False)
            body = jax.checkpoint(lambda x: after.pack(_run(given["jaxpr"], before.unpack(x))), **options)
            return after.unpack(body(before.pack(operands)))
    return None


def _branch(operation: Operation, index: Any, operands: list[Entries]) -> list[Entries]:
    wholes = {i: value.whole() for i, value in enumerate(operands) if value.is_whole}
    apart = [i for i in range(len(operands)) if i not in wholes]
    before, after = Packing([operation.inputs[1 + i] for i in apart]), Packing(operation.outputs)

    def side(jaxpr: Any, packed: list) -> list:
        passed = dict(zip(apart, before.unpack(packed), strict=True))
        return after.pack(
            _run(jaxpr, [passed[i] if i in passed else Entries.of(wholes[i]) for i in range(len(operands))])
        )

    sides = [functools.partial(side, jaxpr) for jaxpr in operation.equation.params["branches"]]
    return after.unpack(lax.switch(index, sides, _fenced(before.pack([operands[i] for i in apart]))))


def _scan(operation: Operation, operands: list[Entries]) -> list[Entries]:
    given, (constants, carry, rows) = operation.equation.params, scan_parts(operation, operands)
    length, carried, body = given["length"], len(carry), given["jaxpr"]
    turns = max(1, min(_UNROLLED, _FUSED // (size := _size(body))))
    if 0 < length <= _UNROLLED and length * size <= _WRITTEN_OUT:
        records: list[list[Entries]] = [[]] * length
        apart = Packing(operation.outputs[:carried], stacked=False)
        for done, turn in enumerate(range(length)[:: -1 if given["reverse"] else 1]):
            if done and done % turns == 0:
                carry = apart.unpack(_fenced(apart.pack(carry)))
            row = [_reshaped(_along(x, 0, turn, turn + 1), x.shape[1:]) for x in rows]
            results = _run(body, [*constants, *carry, *row])
            carry, records[turn] = results[:carried], [_reshaped(x, (1, *x.shape)) for x in results[carried:]]
        return [*carry, *(_concatenated(parts, 0) for parts in zip(*records, strict=True))]

    def step(packed: list, row: list) -> tuple[list, list]:
        results = _run(body, [*_parts(fixed), *packing.unpack(packed), *_parts(row)])
        return packing.pack(results[:carried]), _wholes(results[carried:])

    fixed, packing = _wholes(constants), Packing(operation.outputs[:carried])
    end, stacked = lax.scan(step, packing.pack(carry), _wholes(rows), length, given["reverse"], turns)
    return [*packing.unpack(end), *_parts(stacked)]


def _fenced(arrays: list[Any]) -> list[Any]:
    """XLA fuses nothing across this. Scalars go round it, or each would take a kernel of its own."""
    large = iter(lax.optimization_barrier([array for array in arrays if jnp.ndim(array)]))
    return [next(large) if jnp.ndim(array) else array for array in arrays]


def _while(operation: Operation, operands: list[Entries]) -> list[Entries]:
    """The layout pass has left one test for all trials. A loop that rarely turns stands behind a branch."""
    given = operation.equation.params
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    if given["cond_jaxpr"].out_avals[0].shape:
        return _parts(operation.bind(_wholes(operands)))
    fixed, packing = _wholes(operands[:second]), Packing(operation.outputs)

    def test(packed: list) -> Any:
        return _run(given["cond_jaxpr"], [*_parts(fixed[:first]), *packing.unpack(packed)])[0].whole()

    def step(packed: list) -> list:
        return packing.pack(_run(given["body_jaxpr"], [*_parts(fixed[first:]), *packing.unpack(packed)]))

    loop, start = functools.partial(lax.while_loop, test, step), packing.pack(operands[second:])
    rare = any(each.name == ENTRYWISE + "rarely" for each in flattened(given["cond_jaxpr"]).operations)
    return packing.unpack(lax.cond(test(start), loop, lambda packed: packed, start) if rare else loop(start))


def _size(jaxpr: Any) -> int:
    """About how many operations a program has once it is taken apart. One with a long loop is not worth unrolling."""
    total, drawing = 1, _drawing(program := flattened(jaxpr))
    for operation in program.operations:
        given, inner = operation.equation.params, sum(map(_size, jaxprs_in_params(operation.equation.params)))
        if operation.name in ("while", "cond") or given.get("length", 0) > _UNROLLED:
            return _WRITTEN_OUT
        if id(operation) in drawing:
            inner = max(inner, 1)
        elif operation.name in ELEMENTWISE or operation.name == CONTRACTION.name:
            shape = np.broadcast_shapes(*(value.shape for value in operation.inputs))
            inner = math.prod(shape[axis] for axis in short_axes(shape)) * (1 + (operation.name == CONTRACTION.name))
        total += inner * given.get("length", 1)
    return total
