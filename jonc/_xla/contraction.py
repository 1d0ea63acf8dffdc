"""A sum of products as one JAX primitive, which is written out term by term only when it is lowered.

Written out from the start, each term would be traced, mapped and differentiated by itself, and a gradient would get one
small reduction for each. As a primitive it is traced once, and its transpose is another sum of the same kind.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jonc._xla.entrywise import once
from jonc._xla.switch import is_on

SHORT, _MANY = 48, 1024
CONTRACTION = Primitive("jonc_contraction")


def added(terms: Iterable[Array]) -> Array:
    """A sum that is written out term by term. One along a transposed axis would cost XLA a copy."""
    return functools.reduce(operator.add, terms)


def contracted(a: Array, b: Array, axes: tuple[int, ...]) -> Array:
    """`(a * b).sum(axes, keepdims=True)`, for arrays of one rank and type."""
    # Over a mesh, types also say how arrays lie on it.
    if not (is_on("primitives") and jax.sharding.get_abstract_mesh().empty):
        return _written_out(a, b, axes=axes)
    return CONTRACTION.bind(a, b, axes=axes)


def _written_out(a: Array, b: Array, *, axes: tuple[int, ...]) -> Array:
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    short = [axis for axis in axes if 0 < shape[axis] <= SHORT]
    long = [axis for axis in axes if axis not in short]

    def terms(array: Array, axis: int) -> list[Array]:
        if array.shape[axis] == 1:
            return [array] * shape[axis]
        return [lax.slice_in_dim(array, i, i + 1, axis=axis) for i in range(shape[axis])]

    # Slicing before multiplying keeps XLA from storing the whole broadcast product.
    result = added(map(operator.mul, terms(a, short[0]), terms(b, short[0]))) if short else a * b
    for axis in short[1:]:
        result = added(terms(result, axis))
    return result.sum(long, keepdims=True) if long else result


@functools.lru_cache(4096)
def _type(a: Any, b: Any, *, axes: tuple[int, ...]) -> Any:
    return jax.make_jaxpr(lambda a, b: (a * b).sum(axes, keepdims=True))(a, b).out_avals[0]


def _pulled_back(slope: Array, unknown: Any, other: Array) -> Array:
    shape = jnp.broadcast_shapes(slope.shape, other.shape)
    axes = tuple(axis for axis, size in enumerate(unknown.aval.shape) if size == 1 != shape[axis])
    # Over many trials, a backward pass would fuse into one loop that is too large to vectorise.
    if axes and all(shape[axis] <= SHORT for axis in axes) and math.prod(shape) >= _MANY:
        slope, other = once((slope, other))
    return jnp.broadcast_to(contracted(slope, other, axes), unknown.aval.shape)


def _mapped(arrays: tuple[Array, Array], places: tuple, *, axes: tuple[int, ...]) -> tuple[Array, int]:
    a, b = (x[None] if place is None else jnp.moveaxis(x, place, 0) for x, place in zip(arrays, places, strict=True))
    return contracted(a, b, tuple(axis + 1 for axis in axes)), 0


CONTRACTION.def_impl(jax.jit(_written_out, static_argnames="axes"))
CONTRACTION.def_abstract_eval(_type)
mlir.register_lowering(CONTRACTION, mlir.lower_fun(_written_out, multiple_results=False))
ad.defbilinear(
    CONTRACTION,
    lambda slope, a, b, axes: _pulled_back(slope, a, b),
    lambda slope, a, b, axes: _pulled_back(slope, b, a),
)
batching.primitive_batchers[CONTRACTION] = _mapped
