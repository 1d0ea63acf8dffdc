"""Limits on states and inputs, as inequalities."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jonc import checks
from jonc.numerics.linalg import largest, matvec
from jonc.problem.sets import Box, check_set


class Polytope(eqx.Module):
    """The points with `H x ≤ h`. It may be unbounded, so it holds limits, and is not a `ConvexSet`."""

    H: Float[Array, "rows n"]
    h: Float[Array, " rows"]

    def __init__(self, H: Any, h: Any) -> None:
        self.H, self.h = checks.real_array("H", H, ndim=(2,)), checks.real_array("h", h, ndim=(1,), finite=False)
        checks.require_shape("h", self.h.shape, self.H.shape[:1], "one entry for each row of H")
        if checks.is_concrete(self.h) and (np.asarray(self.h) == -np.inf).any():
            raise ValueError("h holds -inf, which no point can meet.")


Limits = Box | Polytope


def check_limits(name: str, limits: Any, size: int) -> None:
    if isinstance(limits, Polytope):
        checks.require_shape(f"the H of {name}", limits.H.shape, (len(limits.h), size), "a column for each entry")
        return
    checks.require_type(name, limits, Box, "a jonc.Box or a jonc.Polytope")
    check_set(name, limits, size, bounded=False)


def inequalities(limits: Limits | None, size: int) -> tuple[Float[Array, "rows n"], Float[Array, " rows"]]:
    """H and h. A box's upper bounds come first."""
    if limits is None:
        return jnp.zeros((0, size)), jnp.zeros(0)
    if isinstance(limits, Polytope):
        return limits.H, limits.h
    bounds = [jnp.broadcast_to(limits.high, size), -jnp.broadcast_to(limits.low, size)]
    return jnp.asarray(np.vstack([np.eye(size), -np.eye(size)]), float), jnp.concatenate(bounds)


def excess(limits: Limits, point: Float[Array, " n"]) -> Float[Array, ""]:
    """The largest entry of `H x − h`, which is above 0 outside the limits."""
    if isinstance(limits, Box):
        return largest(jnp.maximum(point - limits.high, limits.low - point))
    return largest(matvec(limits.H, point) - limits.h)
