"""`vmap` with the mapped axis innermost in memory.

`jax.vmap` puts the mapped axis first, and XLA's CPU back end stores arrays row-major and vectorises their last axis.
For a plant with three states, that leaves vector registers all but empty. `vmap_inner` traces the mapped function and
runs it again with every array's axes reversed, so that the long mapped axis is the contiguous one. It also places the
pins. An operation with no rule here is run as it is, between two transposes: slower, but never wrong.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jonc._xla.contraction import CONTRACTION, SHORT, added
from jonc._xla.entrywise import ELEMENTWISE, FLOATS, once
from jonc._xla.pinning import pinned, worth_pinning
from jonc._xla.programs import Operation, flattened, or_plainly, scan_parts
from jonc._xla.switch import is_on

_REDUCTIONS = frozenset([CONTRACTION.name, "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])


def vmap_inner(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.vmap(function)`, for array arguments that are all mapped over their first axis."""

    def mapped(*args: PyTree) -> PyTree:
        if not is_on("layout"):
            return jax.vmap(function)(*args)
        return or_plainly(reversing, jax.vmap(function), args)

    def reversing(jaxpr: Any, leaves: list[Array]) -> list[Array]:
        return _flip(_replay(len(leaves[0]), jaxpr, _flip(leaves)))

    return mapped


def either(condition: Bool[ArrayLike, "..."], new: Array, old: Array) -> Array:
    """`jnp.where`, three times as fast for two stored arrays, between whose addresses LLVM would choose one by one."""
    if new.dtype not in FLOATS:
        return jnp.where(condition, new, old)
    return jnp.where(condition, new, 0) + jnp.where(condition, 0, old)


def _flip(arrays: Sequence[Any]) -> list[Array]:
    return [jnp.transpose(array) if getattr(array, "ndim", 0) > 1 else array for array in arrays]


def _replay(lanes: int, jaxpr: Any, arguments: Sequence[Array], rows: int = 0) -> list[Array]:
    """Evaluate a jaxpr whose arguments, intermediates and results all have their axes reversed."""
    program = flattened(jaxpr)
    pins = worth_pinning(program, lanes, rows)

    def checked(values: list, arrays: Sequence[Array]) -> list[Array]:
        assert all(
            getattr(array, "shape", ()) == value.shape[::-1] for value, array in zip(values, arrays, strict=True)
        )
        return [pinned(array) if value in pins else array for value, array in zip(values, arrays, strict=True)]

    def apply(operation: Operation, operands: list[Array]) -> list[Array]:
        results = _reversed(operation, operands, functools.partial(_replay, lanes))
        return checked(operation.outputs, _flip(operation.bind(_flip(operands))) if results is None else results)

    return program.run(checked(program.inputs, arguments), lambda constant: _flip([constant])[0], apply)


def _reversed(operation: Operation, operands: list[Array], replay: Callable) -> list[Array] | None:
    """The operation on reversed operands, or None where there is no rule."""
    name, given = operation.name, operation.equation.params
    before, after = (values[0].shape if values else () for values in (operation.inputs, operation.outputs))

    def mirror(axes: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(len(shape) - 1 - axis for axis in reversed(axes))

    if name in ELEMENTWISE or (name == "bitcast_convert_type" and before == after):
        return operation.bind(operands)
    if name in ("reduce_max", "reduce_min") and len(given["axes"]) > 1:  # XLA vectorises only one axis at a time
        return functools.reduce(
            lambda x, axis: once(operation.bind(x, axes=(axis,))), mirror(given["axes"], before)[::-1], operands
        )
    if name in _REDUCTIONS:
        return operation.bind(operands, axes=mirror(given["axes"], before))
    match name:
        case "broadcast_in_dim":
            return [lax.broadcast_in_dim(operands[0], after[::-1], mirror(given["broadcast_dimensions"], after))]
        case "squeeze":
            return [lax.squeeze(operands[0], mirror(given["dimensions"], before))]
        case "transpose":
            return [lax.transpose(operands[0], mirror(given["permutation"], before))]
        case "slice":
            bounds = ("start_indices", "limit_indices", "strides")
            return operation.bind(operands, **{bound: given[bound] and given[bound][::-1] for bound in bounds})
        case "pad":
            return operation.bind(operands, padding_config=given["padding_config"][::-1])
        case "concatenate":
            return operation.bind(operands, dimension=len(after) - 1 - given["dimension"])
        case "stack":
            return operation.bind(operands, axis=len(after) - 1 - given["axis"])
        case "split" | "unstack":
            return operation.bind(operands, axis=len(before) - 1 - given["axis"])
        case "reshape" if given["dimensions"] is None and _without_ones(before) == _without_ones(after):
            return [jnp.reshape(operands[0], after[::-1])]
        case "dynamic_slice":
            return operation.bind([operands[0], *operands[:0:-1]], slice_sizes=given["slice_sizes"][::-1])
        case "dynamic_update_slice":
            return operation.bind([*operands[:2], *operands[:1:-1]])
        case "scatter" if _is_one_window(operation):  # as `vmap` writes `dynamic_update_slice`
            axes = given["dimension_numbers"].scatter_dims_to_operand_dims
            starts = dict(zip(axes, jnp.unstack(operands[1]), strict=True))
            corner = [starts.get(axis, jnp.zeros((), operands[1].dtype)) for axis in reversed(range(len(before)))]
            return [lax.dynamic_update_slice(operands[0], operands[2], corner, allow_negative_indices=False)]
        case "remat2" if not given["differentiated"]:
            options = {option: given[option] for option in ("policy", "prevent_cse")}
            return jax.checkpoint(lambda *inputs: replay(given["jaxpr"], inputs), **options)(*operands)
        case "scan":
            return _scan(operation, operands, replay)
        case "cond" if not given.get("branches_platforms"):
            return lax.switch(operands[0], [functools.partial(replay, one) for one in given["branches"]], operands[1:])
        case "dot_general":
            return _product(operation, operands)
        case "while":
            return _while(given, operands, replay)
    return None


def _is_one_window(scatter: Operation) -> bool:
    ranks, given = [len(value.shape) for value in scatter.inputs], scatter.equation.params
    whole = len(given["dimension_numbers"].update_window_dims) == ranks[0]
    return whole and ranks[1] == 1 and given["mode"] == lax.GatherScatterMode.CLIP


def _without_ones(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _product(operation: Operation, operands: list[Array]) -> list[Array] | None:
    """A short contraction of two mapped arrays as a written-out sum, and a matrix product with its sides swapped."""
    (left, right), precision = operands, operation.equation.params["precision"]
    (sum_left, sum_right), (batch_left, batch_right) = operation.equation.params["dimension_numbers"]
    # Narrower floats are summed in float32 by a real product, and an algorithm names its sides' types.
    usual = left.dtype == right.dtype == operation.outputs[0].dtype in FLOATS and isinstance(precision, tuple | None)
    if len(sum_left) != 1 or not usual:
        return None
    in_left, in_right = left.ndim - 1 - sum_left[0], right.ndim - 1 - sum_right[0]
    if not batch_left:
        return [lax.dot_general(right, left, (((in_right,), (in_left,)), ((), ())), precision and precision[::-1])]
    if not 0 < left.shape[in_left] <= SHORT:
        return None
    # Both sides get the result's axes, reversed, after the one that is summed over.
    sides = [(left, sum_left[0], batch_left), (right, sum_right[0], batch_right)]
    free = [[axis for axis in range(array.ndim) if axis not in (summed, *batch)] for array, summed, batch in sides]
    terms = []
    for side, (array, summed, batch) in enumerate(sides):
        ordered = jnp.transpose(array, [array.ndim - 1 - axis for axis in (summed, *free[side][::-1], *batch[::-1])])
        start = 1 + side * len(free[1])
        terms.append(jnp.unstack(jnp.expand_dims(ordered, range(start, start + len(free[1 - side])))))
    return [once(added(a * b for a, b in zip(*terms, strict=True)))]


def _scan(operation: Operation, operands: list[Array], replay: Callable) -> list[Array]:
    given, (constants, start, rows) = operation.equation.params, scan_parts(operation, operands)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = replay(given["jaxpr"], [*constants, *carry, *row], len(row))
        return results[: len(start)], results[len(start) :]

    rows = [jnp.moveaxis(array, -1, 0) for array in rows]
    end, stacked = lax.scan(step, start, rows, given["length"], given["reverse"], given["unroll"])
    return [*end, *(jnp.moveaxis(array, 0, -1) for array in stacked)]


def _while(given: dict[str, Any], operands: list[Array], replay: Callable) -> list[Array]:
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def test(carry: list[Array]) -> Array:
        return jnp.asarray(replay(given["cond_jaxpr"], [*operands[:first], *carry])[0])

    def step(carry: list[Array]) -> list[Array]:
        # Under `vmap` the test has one answer for each member, and those that are done must stand still.
        going, moved = test(carry), replay(given["body_jaxpr"], [*operands[first:second], *carry])
        return [either(going, new, old) for new, old in zip(moved, carry, strict=True)] if going.ndim else moved

    return lax.while_loop(lambda carry: test(carry).any(), step, operands[second:])
