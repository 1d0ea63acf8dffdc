"""A function of one row, applied to many, as one JAX primitive that holds the function's jaxpr.

XLA gets it as `vmap_inner`. A kernel makes a loop of it, and an outermost one, which has `threads`, is itself a kernel.
Its derivatives are maps too: each row's tangents or cotangents, computed from that row's inputs and nothing stored.
"""

import functools
import itertools
import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array, PyTree

from jonc._xla.layout import vmap_inner
from jonc._xla.programs import Operation
from jonc._xla.switch import may_be_a_kernel

Flags = tuple[bool, ...]
LOG = logging.getLogger("jonc")
_WIDE = 32  # a shared matrix this wide has its gradient summed over all rows by one product, sooner than row by row
MAP = Primitive("jonc_map")  # its operands are shared by all rows, or else are `mapped` over their first axis
_TANGENTS = Primitive("jonc_map_tangents")  # its operands are MAP's, and then the tangents of those that are `moving`


def for_each(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `jax.vmap(function)`, for a long axis inside a trial, such as the bank's."""

    def mapped(*rows: PyTree) -> PyTree:
        if not may_be_a_kernel():
            return vmap_inner(function)(*rows)
        jaxpr, operands, flags, layout = traced(function, rows)
        return jax.tree.unflatten(layout, MAP.bind(*operands, jaxpr=jaxpr, mapped=flags, threads=0))

    return mapped


def traced(function: Callable[..., PyTree], rows: tuple) -> tuple[ClosedJaxpr, list[Array], Flags, Any]:
    """One row's jaxpr, its operands, which of them are mapped, and the layout of its results.

    All that the function closes over becomes an operand, since some of it may belong to an outer transformation.
    """
    closed, results = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(_one_row, rows))
    shared, leaves = list(closed.consts), jax.tree.leaves(rows)
    opened = jax.make_jaxpr(lambda shared, row: jax.core.eval_jaxpr(closed.jaxpr, shared, *row))
    flags = (False,) * len(shared) + (True,) * len(leaves)
    return opened(shared, list(map(_one_row, leaves))), shared + leaves, flags, jax.tree.structure(results)


def _one_row(rows: Any) -> jax.ShapeDtypeStruct:
    whole = jax.typeof(rows)
    return jax.ShapeDtypeStruct(whole.shape[1:], whole.dtype, weak_type=whole.weak_type)


def _bound(function: Callable[..., Sequence], operands: Sequence[Array], mapped: Flags, threads: int) -> list[Array]:
    rows = [_one_row(operand) if flag else operand for operand, flag in zip(operands, mapped, strict=True)]
    return MAP.bind(*operands, jaxpr=jax.make_jaxpr(function)(*rows), mapped=mapped, threads=threads)


def _merged(flags: Iterable[bool], chosen: Iterable, others: Iterable) -> list:
    """`others`, with the next of `chosen` in each flagged place."""
    chosen = iter(chosen)
    return [next(chosen) if flag else other for flag, other in zip(flags, others, strict=True)]


def by_xla(*operands: Array, jaxpr: ClosedJaxpr, mapped: Flags, threads: int = 0) -> list[Array]:
    def one(*row: Array) -> list[Array]:
        return jaxpr_as_fun(jaxpr)(*_merged(mapped, row, operands))

    return vmap_inner(one)(*itertools.compress(operands, mapped))


def left_to_xla(reason: str) -> None:
    LOG.info("XLA runs this program, since %s.", reason)


def _types(*operands: Any, jaxpr: ClosedJaxpr, mapped: Flags, **_: Any) -> tuple[list, Any]:
    count = operands[mapped.index(True)].shape[0]
    return [jax.core.ShapedArray((count, *x.shape), x.dtype, x.weak_type) for x in jaxpr.out_avals], jaxpr.effects


def _batched(operands: Sequence[Array], axes: Sequence[int | None], **given: Any) -> tuple[list[Array], list[int]]:
    """A kernel stays one, in which each trial loops over the batch."""
    jaxpr, mapped, threads = given["jaxpr"], given["mapped"], given["threads"]
    if not threads:
        return jax.vmap(functools.partial(by_xla, **given), tuple(axes))(*operands), [0] * len(jaxpr.out_avals)
    batched = tuple(axis is not None for axis in axes)
    moved = [x if a is None else jnp.moveaxis(x, a, int(own)) for x, a, own in zip(operands, axes, mapped, strict=True)]
    each = functools.partial(MAP.bind, jaxpr=jaxpr, mapped=batched, threads=0)
    return _bound(each, moved, mapped, threads), [1] * len(jaxpr.out_avals)


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # JAX 0.12 passes the live references before it, and a map has none
    closed, mapped = equation.params["jaxpr"], equation.params["mapped"]
    if not any(used) and not closed.effects:
        return [False] * len(mapped), None
    counted = [place == mapped.index(True) for place in range(len(mapped))]  # one operand must tell how many rows
    jaxpr, needed = pe.dce_jaxpr(closed.jaxpr, used, instantiate=counted)
    changes = {"jaxpr": ClosedJaxpr(jaxpr, closed.consts), "mapped": tuple(itertools.compress(mapped, needed))}
    inputs, outputs = itertools.compress(equation.invars, needed), itertools.compress(equation.outvars, used)
    return needed, equation.replace(invars=list(inputs), outvars=list(outputs), params=equation.params | changes)


def _are_floats(arrays: Sequence[Any]) -> Flags:
    return tuple(jnp.issubdtype(array.dtype, jnp.inexact) for array in arrays)


def _restricted(jaxpr: ClosedJaxpr, operands: Sequence[Array], moving: Flags, wanted: Flags) -> Callable:
    """The `wanted` results of one row, as a function of its `moving` operands."""
    return lambda *own: list(itertools.compress(jaxpr_as_fun(jaxpr)(*_merged(moving, own, operands)), wanted))


def _jvp_through(function: Callable, operands: Sequence[Array], tangents: Sequence[Any], **given: Any) -> tuple:
    moving = [type(tangent) is not ad.Zero for tangent in tangents]
    values, slopes = (tuple(itertools.compress(each, moving)) for each in (operands, tangents))
    return jax.jvp(lambda *own: function(*_merged(moving, own, operands), **given), values, slopes)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **given: Any) -> tuple[list, list]:
    types = list(map(jax.typeof, operands))
    moving = tuple(flag and type(x) is not ad.Zero for flag, x in zip(_are_floats(types), tangents, strict=True))
    shared = [x for x, flag, own in zip(types, moving, given["mapped"], strict=True) if flag and not own]
    if any(x.ndim > 1 and min(x.shape[-2:]) >= _WIDE for x in shared):
        left_to_xla("it is quicker at the gradient in a large matrix")
        return _jvp_through(by_xla, operands, tangents, **given)
    results = MAP.bind(*operands, **given)
    slopes = _TANGENTS.bind(*operands, *itertools.compress(tangents, moving), moving=moving, **given)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _merged(_are_floats(given["jaxpr"].out_avals), slopes, zeros)


def _tangent_types(*operands: Any, **given: Any) -> list:
    types = _types(*operands, **given)[0]
    return list(itertools.compress(types, _are_floats(types)))


def _pushed_forward(*operands: Array, jaxpr: ClosedJaxpr, mapped: Flags, moving: Flags, threads: int) -> list[Array]:
    def tangents(*row: Array) -> list[Array]:
        function = _restricted(jaxpr, row[: len(moving)], moving, _are_floats(jaxpr.out_avals))
        return jax.jvp(function, tuple(itertools.compress(row, moving)), row[len(moving) :])[1]

    return _bound(tangents, operands, (*mapped, *itertools.compress(mapped, moving)), threads)


def as_map(operation: Operation) -> Operation:
    """`operation`, or the map that it stands for if it computes another's tangents."""
    if operation.name != _TANGENTS.name:
        return operation
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operation.inputs]
    (equation,) = jax.make_jaxpr(functools.partial(_pushed_forward, **operation.equation.params))(*types).eqns
    return operation._replace(name=MAP.name, equation=equation)


def _pulled_back(
    cotangents: list, *operands: Any, jaxpr: ClosedJaxpr, mapped: Flags, moving: Flags, threads: int
) -> list:
    operands, asked = operands[: len(moving)], list(map(ad.is_undefined_primal, operands[len(moving) :]))
    present, nowhere = [type(each) is not ad.Zero for each in cotangents], [None] * len(asked)
    if not any(present):
        return [None] * len(operands) + nowhere
    moving = tuple(_merged(moving, asked, moving))
    wanted = tuple(_merged(floats := _are_floats(jaxpr.out_avals), present, floats))

    def gradients(*row: Array) -> tuple[Array, ...]:
        function = _restricted(jaxpr, row[: len(moving)], moving, wanted)
        return jax.vjp(function, *itertools.compress(row, moving))[1](list(row[len(moving) :]))

    given = list(itertools.compress(cotangents, present))
    each = _bound(gradients, [*operands, *given], mapped + (True,) * len(given), threads)
    summed = [x if own else x.sum(axis=0) for x, own in zip(each, itertools.compress(mapped, moving), strict=True)]
    return [None] * len(operands) + _merged(asked, summed, nowhere)


def _transposed(cotangents: list, *operands: Any, **given: Any) -> list:
    """Of a map that is itself linear, as an iterative solver's operator is."""
    asked = list(map(ad.is_undefined_primal, operands))
    types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in itertools.compress(operands, asked)]
    transpose = jax.linear_transpose(lambda *own: by_xla(*_merged(asked, own, operands), **given), *types)
    return _merged(asked, transpose(list(map(ad.instantiate_zeros, cotangents))), [None] * len(asked))


def _batched_tangents(operands: Sequence[Array], axes: Sequence[int | None], **given: Any) -> tuple[list, list[int]]:
    results = jax.vmap(functools.partial(_pushed_forward, **given), tuple(axes))(*operands)
    return results, [0] * len(results)


MAP.multiple_results = _TANGENTS.multiple_results = True
# JAX would ask a map to expand the high-level primitives in its jaxpr, which both of its lowerings do by themselves.
MAP.is_high = _TANGENTS.is_high = lambda *_, **__: False  # type: ignore[method-assign]
MAP.def_impl(lambda *operands, **given: jax.jit(functools.partial(MAP.bind, **given))(*operands))
MAP.def_effectful_abstract_eval(_types)
mlir.register_lowering(MAP, mlir.lower_fun(by_xla))
ad.primitive_jvps[MAP] = _jvp
ad.primitive_transposes[MAP] = _transposed
batching.primitive_batchers[MAP] = _batched
pe.dce_rules[MAP] = _without_unused

_TANGENTS.def_impl(_pushed_forward)
_TANGENTS.def_abstract_eval(_tangent_types)
mlir.register_lowering(_TANGENTS, mlir.lower_fun(_pushed_forward))
ad.primitive_jvps[_TANGENTS] = functools.partial(_jvp_through, _pushed_forward)
ad.primitive_transposes[_TANGENTS] = _pulled_back
batching.primitive_batchers[_TANGENTS] = _batched_tangents
