"""`lax`'s loops and `cond`, for code that may run inside a user's `shard_map`.

There, a carry must say from the start that it differs between devices. Elsewhere these are `lax`'s own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")


class _Iteration(NamedTuple):
    state: Any
    going: Bool[Array, ""]
    turns: Any


def scan(step: Callable, start: T, rows: PyTree = None, length: int | None = None, **options: Any) -> tuple[T, Any]:
    def body(carry: T, row: PyTree) -> tuple[T, PyTree]:
        carry, record = step(carry, row)
        return _varying(carry), record

    return jax.lax.scan(body, _varying(start), rows, length, **options)


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    return jax.lax.while_loop(unfinished, lambda carry: _varying(step(carry)), _varying(start))


def iterate(step: Callable[[T], tuple[T, Bool[Array, ""]]], start: T, most: int, going: Any = True) -> tuple[T, Array]:
    """Repeat `state, going = step(state)` while `going`, at most so many times. It returns the last of both."""

    def unfinished(now: _Iteration) -> Array:
        return now.going & (now.turns < most)

    def counted(now: _Iteration) -> _Iteration:
        return _Iteration(*step(now.state), now.turns + 1)

    return while_loop(unfinished, counted, _Iteration(start, jnp.asarray(going), jnp.int32(0)))[:2]


def fori_loop(first: Any, last: Any, step: Callable[[Array, T], T], start: T, **options: Any) -> T:
    return jax.lax.fori_loop(first, last, lambda i, carry: _varying(step(i, carry)), _varying(start), **options)


def cond(condition: Bool[ArrayLike, ""], then: Callable[..., T], otherwise: Callable[..., T], *operands: Any) -> T:
    return jax.lax.cond(condition, lambda *x: _varying(then(*x)), lambda *x: _varying(otherwise(*x)), *operands)


def chosen(condition: Bool[ArrayLike, ""], new: T, old: T) -> T:
    """`jnp.where`, for pytrees."""
    return jax.tree.map(lambda new, old: new if new is old else jnp.where(condition, new, old), new, old)


def _varying(tree: T) -> T:
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree

    def cast(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in jax.typeof(leaf).manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)
