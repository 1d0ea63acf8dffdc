"""Values that the compiler should compute once, and not again inside each loop that reads them."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.kernels.entrywise import entrywise

T = TypeVar("T")


@entrywise
def stored(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """`value`, computed once.

    XLA's CPU back end copies a chain of cheap operations into each of its users, until the loops are too large to
    vectorise. It never copies a division, and cannot prove that this one is by 1, since `0 * value` may be NaN.
    """
    return value / (1 + 0 * value)


def once(tree: T) -> T:
    """`tree` itself, computed once however many places read it. Unlike `stored`, it keeps infinities.

    It also copies a scan's row out of its table. A loop that reads the row in place, several times, is not vectorised.
    """
    return jax.tree.map(lambda leaf: _once(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


@entrywise
def _once(value: Float[Array, "..."]) -> Float[Array, "..."]:
    return value / jnp.where(jnp.isnan(value), 2.0, 1.0)
