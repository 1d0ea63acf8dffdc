"""`vmap` with the mapped axis innermost in memory.

`jax.vmap` puts the mapped axis first, and XLA's CPU back end stores arrays row-major and vectorises their last axis.
For a plant with three states, that leaves vector registers all but empty. `vmap_inner` traces the mapped function and
replays it with every array's axes reversed, so that the long mapped axis is the contiguous one. The results are those
of `vmap`. An operation with no rule here is run as it is, between two transposes: slower, but never wrong.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jonc.kernels.contraction import CONTRACTION, contracted
from jonc.kernels.entrywise import ENTRYWISE
from jonc.kernels.linalg import SHORT, added, either, stored

_ELEMENTWISE = frozenset(
    """
    abs add add_any and bitcast_convert_type clamp convert_element_type copy cos div eq erf_inv exp expm1 floor ge
    gt integer_pow is_finite le log log1p logistic lt max min mul name ne neg not or pow rem rsqrt select_n shift_left
    shift_right_logical sign sin pvary sqrt square stop_gradient sub tanh xor
    """.split()  # noqa: SIM905
)
_REDUCTIONS = frozenset([CONTRACTION.name, "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])


def vmap_inner(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.vmap(function)`, for array arguments that are all mapped over their first axis."""

    def mapped(*args: PyTree) -> PyTree:
        jaxpr, shapes = jax.make_jaxpr(jax.vmap(function), return_shape=True)(*args)
        results = _replay(jaxpr, _flip(jax.tree.leaves(args)))
        return jax.tree.unflatten(jax.tree.structure(shapes), _flip(results))

    return mapped


def staggered(lanes: int, platform: str) -> int:
    """A few more lanes, if rows of so many would all start in the same sets of a CPU's cache, and evict each other."""
    return lanes + 16 if platform == "cpu" and lanes % 256 == 0 else lanes


def _flip(arrays: Sequence[Any]) -> list[Array]:
    return [jnp.transpose(array) if eqx.is_array(array) and array.ndim > 1 else array for array in arrays]


def _replay(program: Any, arguments: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr whose arguments, intermediates and results all have their axes reversed."""
    jaxpr = getattr(program, "jaxpr", program)
    constants = _flip([jnp.asarray(constant) for constant in getattr(program, "consts", ())])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Array:
        if isinstance(atom, Literal):
            return jnp.transpose(jnp.asarray(atom.val)) if jnp.ndim(atom.val) > 1 else atom.val
        return values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        results = _reversed_operation(equation, operands)
        if results is None:
            results = _flip(_bind(equation, _flip(operands)))
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bind(equation: JaxprEqn, operands: Sequence[Array], **changes: Any) -> list[Array]:
    parameters = equation.primitive.get_bind_params({**equation.params, **changes})
    results = equation.primitive.bind(*operands, **parameters)
    return list(results) if equation.primitive.multiple_results else [results]


def _reversed_operation(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
    """The operation on reversed operands, or None where there is no rule."""
    name, given = equation.primitive.name, equation.params
    before, after = (
        getattr(atoms[0].aval, "shape", ()) if atoms else () for atoms in (equation.invars, equation.outvars)
    )

    def mirror(axes: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(len(shape) - 1 - axis for axis in reversed(axes))

    if name == "mul" and (product := _spread_product(equation, operands)):
        return product
    if name.startswith(ENTRYWISE):
        return _bind(equation, operands)
    if name in _ELEMENTWISE and (name != "bitcast_convert_type" or before == after):
        return _bind(equation, operands)
    if name in _REDUCTIONS:
        return _bind(equation, operands, axes=mirror(given["axes"], before))
    match name:
        case "broadcast_in_dim":
            return [lax.broadcast_in_dim(operands[0], after[::-1], mirror(given["broadcast_dimensions"], after))]
        case "squeeze":
            return [lax.squeeze(operands[0], mirror(given["dimensions"], before))]
        case "transpose":
            return [lax.transpose(operands[0], mirror(given["permutation"], before))]
        case "slice":
            bounds = ("start_indices", "limit_indices", "strides")
            return _bind(equation, operands, **{bound: given[bound] and given[bound][::-1] for bound in bounds})
        case "pad":
            return _bind(equation, operands, padding_config=given["padding_config"][::-1])
        case "concatenate":
            return _bind(equation, operands, dimension=len(after) - 1 - given["dimension"])
        case "stack":
            return _bind(equation, operands, axis=len(after) - 1 - given["axis"])
        case "split" | "unstack":
            return _bind(equation, operands, axis=len(before) - 1 - given["axis"])
        case "reshape" if given["dimensions"] is None and _without_ones(before) == _without_ones(after):
            return [jnp.reshape(operands[0], after[::-1])]
        case "dynamic_slice":
            return _bind(equation, [operands[0], *operands[:0:-1]], slice_sizes=given["slice_sizes"][::-1])
        case "dynamic_update_slice":
            return _bind(equation, [*operands[:2], *operands[:1:-1]])
        case "scatter" if _is_one_window(equation):  # as `vmap` writes `dynamic_update_slice`
            axes = given["dimension_numbers"].scatter_dims_to_operand_dims
            starts = dict(zip(axes, jnp.unstack(operands[1]), strict=True))
            corner = [starts.get(axis, jnp.zeros((), operands[1].dtype)) for axis in reversed(range(len(before)))]
            return [lax.dynamic_update_slice(operands[0], operands[2], corner)]
        case "jit":
            return _replay(given["jaxpr"], operands)
        case "remat2" if not given["differentiated"]:
            options = {option: given[option] for option in ("policy", "prevent_cse")}
            return jax.checkpoint(lambda *inputs: _replay(given["jaxpr"], inputs), **options)(*operands)
        case "scan":
            return _scan(equation, operands)
        case "cond":
            branches = [functools.partial(_replay, branch) for branch in given["branches"]]
            return None if given.get("branches_platforms") else lax.switch(operands[0], branches, operands[1:])
        case "dot_general":
            return _product(equation, operands)
        case "while":
            return _while(equation, operands)
    return None


def _spread_product(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
    """A product that spreads one float over several, as a contraction, whose gradient adds up the short axes first."""
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    left, right, result = (atom.aval for atom in atoms)
    if any(isinstance(atom, Literal) for atom in atoms) or not left.dtype == right.dtype == result.dtype:
        return None
    if left.shape[1:] == right.shape[1:] or not jnp.issubdtype(result.dtype, jnp.floating):
        return None
    a, b = (lax.expand_dims(jnp.asarray(x, result.dtype), range(result.ndim - jnp.ndim(x))) for x in operands)
    return [contracted(a, b, ())]


def _is_one_window(equation: JaxprEqn) -> bool:
    ranks = [len(getattr(atom.aval, "shape", ())) for atom in equation.invars]
    whole = len(equation.params["dimension_numbers"].update_window_dims) == ranks[0]
    return whole and ranks[1] == 1 and equation.params["mode"] == lax.GatherScatterMode.CLIP


def _without_ones(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _product(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
    """A short contraction of two mapped arrays as a written-out sum, and a matrix product with its sides swapped."""
    (left, right), ((sum_left, sum_right), (batch_left, batch_right)) = operands, equation.params["dimension_numbers"]
    if len(sum_left) != 1 or not left.dtype == right.dtype == getattr(equation.outvars[0].aval, "dtype", None):
        return None
    in_left, in_right = left.ndim - 1 - sum_left[0], right.ndim - 1 - sum_right[0]
    if not batch_left:
        numbers = ((in_right,), (in_left,)), ((), ())
        return [lax.dot_general(right, left, numbers, precision=equation.params["precision"])]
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
    product = added(a * b for a, b in zip(*terms, strict=True))
    return [stored(product) if eqx.is_inexact_array(product) else product]


def _scan(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    given = equation.params
    body = getattr(given["jaxpr"], "jaxpr", given["jaxpr"])

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        # Read off the ranks, because the parameters that hold these counts differ between JAX versions.
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried, whole = unstacked(equation.outvars, body.outvars), unstacked(equation.invars, body.invars)
    constants, start, rows = operands[: whole - carried], operands[whole - carried : whole], operands[whole:]

    # A table that the body only looks things up in enters the loop unreversed. The transposes cancel on both sides.
    readers = [(operation.primitive.name, atom) for operation in body.eqns for atom in operation.invars]
    tables = [{name for name, atom in readers if atom is variable} == {"gather"} for variable in body.invars]

    def flip_tables(arrays: list[Array]) -> list[Array]:
        return [_flip([array])[0] if table else array for array, table in zip(arrays, tables, strict=False)]

    constants = flip_tables(constants)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _replay(given["jaxpr"], [*flip_tables(constants), *carry, *row])
        return results[:carried], results[carried:]

    rows = [jnp.moveaxis(array, -1, 0) for array in rows]
    end, stacked = lax.scan(step, start, rows, given["length"], given["reverse"], given["unroll"])
    return [*end, *(jnp.moveaxis(array, 0, -1) for array in stacked)]


def _while(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
    given = equation.params
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def test(carry: list[Array]) -> Array:
        return _replay(given["cond_jaxpr"], [*operands[:first], *carry])[0]

    def step(carry: list[Array]) -> list[Array]:
        # Under `vmap` the test has one answer for each member, and those that are done must stand still.
        going, moved = test(carry), _replay(given["body_jaxpr"], [*operands[first:second], *carry])
        return [either(going, new, old) for new, old in zip(moved, carry, strict=True)] if going.ndim else moved

    return lax.while_loop(lambda carry: test(carry).any(), step, operands[second:])
