"""The matrix exponential, for compiled code."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics import loops
from jonc.numerics.linalg import matmul

_TERMS, _SQUARINGS = 14, 48


@jax.jit
def expm(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A Taylor series of the halved matrix, squared again. JAX's own halves too little for float32.

    `exp − I` is what is squared, so that slow modes are not rounded away beside fast ones.
    """
    identity, size = jnp.eye(len(matrix)), jax.lax.stop_gradient(jnp.abs(matrix).sum(axis=0).max())
    halvings = jnp.ceil(jnp.log2(jnp.maximum(2 * size, 1))).astype(jnp.int32)
    small = matrix * jnp.ldexp(jnp.where(halvings <= _SQUARINGS, 1.0, jnp.nan), -halvings)

    def horner(excess: Array, order: Array) -> tuple[Array, None]:
        return matmul(small, identity + excess) / order, None

    def square(excess: Array, count: Array) -> tuple[Array, None]:
        again = jnp.where(count < halvings, excess, 0)
        return excess + again + matmul(again, again), None

    excess = loops.scan(horner, jnp.zeros_like(small), jnp.arange(_TERMS, 0, -1.0))[0]
    return identity + loops.scan(square, excess, jnp.arange(_SQUARINGS))[0]
