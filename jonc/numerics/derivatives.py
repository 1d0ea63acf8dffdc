"""Derivatives of a user's function, which may have only reverse ones, as `odeint` and Diffrax's solvers do."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics.linalg import epsilon


def jacobians(function: Callable[..., Array], *point: Array) -> tuple[Array, ...]:
    """One for each argument. Forward mode comes first, since a `while_loop` has no other."""
    arguments = tuple(range(len(point)))
    try:
        return jax.jacfwd(function, arguments)(*point)
    except TypeError:
        return jax.jacrev(function, arguments)(*point)


def hessian(function: Callable[[Array], Array], point: Float[Array, " n"]) -> Float[Array, "n n"]:
    """With only reverse derivatives, it takes central differences of the gradient."""
    try:
        return jax.jacfwd(jax.jacfwd(function))(point)
    except TypeError:
        steps = epsilon() ** (1 / 3) * jnp.where(point == 0, 1, jnp.abs(point))
        ahead, behind = jax.vmap(jax.vmap(jax.grad(function)))(
            point + jnp.array([1, -1])[:, None, None] * jnp.diag(steps)
        )
        half = (ahead - behind) / (4 * steps[:, None])
        return half + half.T
