"""Work that a kernel may skip. Under `vmap`, XLA would do it all the same, and test for nothing."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jonc._xla.entrywise import entrywise
from jonc._xla.switch import may_be_a_kernel

T = TypeVar("T")


def unless(needless: Bool[Array, ""], stand_in: T, compute: Callable[[], T]) -> T:
    """`compute()`. Where that is `needless`, the result may be `stand_in` instead, which must serve as well."""
    if not may_be_a_kernel():
        return compute()
    return jax.lax.cond(_in_a_kernel(needless), lambda: stand_in, compute)


@entrywise
def _in_a_kernel(condition: Bool[Array, "..."]) -> Bool[Array, "..."]:
    return jnp.zeros_like(condition)
