"""Pytrees as the arrays that a compiled program takes, and the static rest that picks the program."""

import functools
import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax._src.interpreters.pxla import batched_device_put
from jaxtyping import PyTree

from jonc.kernels.threads import tracing

Module = TypeVar("Module", bound=eqx.Module)
_ARRAYS = jax.Array, np.ndarray, np.generic
_on_one_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding


class Static(NamedTuple):
    """Hashable. Each leaf that is not an array stands with its type, since 1, 1.0 and True are equal."""

    layout: Any
    leaves: tuple[tuple[type, Any] | None, ...]

    def filled(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        return jax.tree.unflatten(self.layout, [next(rest) if leaf is None else leaf[1] for leaf in self.leaves])


def packed(tree: PyTree) -> tuple[list[Any], Static]:
    leaves, layout = jax.tree.flatten(tree)
    others = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf, other in zip(leaves, others, strict=True) if other is None], Static(layout, others)


def replaced(module: Module, **fields: Any) -> Module:
    """`dataclasses.replace`, without Equinox's checks, which take as long as a compiled step."""
    other = object.__new__(type(module))
    vars(other).update(vars(module), **fields)
    return other


def on_device(array: np.ndarray) -> jax.Array:
    """`jax.device_put(array)` in a quarter of its time, since a sweep builds thousands of small arrays."""
    device = jax.default_device.value or jax.local_devices()[0]
    if isinstance(device, str) or tracing() or not jax.sharding.get_abstract_mesh().empty:
        with jax.ensure_compile_time_eval():
            return jax.device_put(array)
    return batched_device_put(*_placed(array.shape, array.dtype, device), [array], [device], committed=False)


@functools.lru_cache(64)
def _placed(shape: tuple[int, ...], dtype: np.dtype, device: Any) -> tuple[Any, Any]:
    return jax.core.ShapedArray(shape, dtype), _on_one_device(device)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class _Words(eqx.Module):
    words: Any
    kind: Any = eqx.field(static=True)


def without_keys(tree: PyTree) -> PyTree:
    """`tree` with its random keys as bare integers, which NumPy can hold."""
    return jax.tree.map(lambda x: _Words(jax.random.key_data(x), jax.random.key_impl(x)) if is_key(x) else x, tree)


def with_keys(tree: PyTree) -> PyTree:
    def restored(node: Any) -> Any:
        return jax.random.wrap_key_data(node.words, impl=node.kind) if isinstance(node, _Words) else node

    return jax.tree.map(restored, tree, is_leaf=lambda node: isinstance(node, _Words))


class Joined(NamedTuple):
    """How a pytree of arrays lies in one vector for each type. A compiled call pays for each buffer that it returns."""

    layout: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]  # each one's shape and type

    def join(self, tree: PyTree) -> list[Any]:
        vectors: dict[Any, list] = {}
        for leaf, (shape, dtype) in zip(self.layout.flatten_up_to(without_keys(tree)), self.leaves, strict=True):
            vectors.setdefault(dtype, []).append(jnp.broadcast_to(jnp.asarray(leaf, dtype), shape).ravel())
        return [jnp.concatenate(parts) for parts in vectors.values()]

    def split(self, vectors: list[Any]) -> PyTree:
        by_type = dict(zip(dict.fromkeys(dtype for _, dtype in self.leaves), vectors, strict=True))
        leaves, starts = [], dict.fromkeys(by_type, 0)
        for shape, dtype in self.leaves:
            start, starts[dtype], vector = starts[dtype], starts[dtype] + math.prod(shape), by_type[dtype]
            leaves.append(vector[..., start : starts[dtype]].reshape((*vector.shape[:-1], *shape)))
        return with_keys(self.layout.unflatten(leaves))


def joined(tree: PyTree) -> tuple[list[Any], Joined]:
    leaves, layout = jax.tree.flatten(without_keys(tree))
    joins = Joined(layout, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    return joins.join(tree), joins
