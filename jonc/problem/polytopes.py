"""Limits on states and inputs, as inequalities."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics.linalg import largest, matvec
from jonc.problem.sets import Box, check_set


class Polytope(eqx.Module):
    """The limits `H x ≤ h`. They may be unbounded, so this is not a `ConvexSet`, and cannot hold offsets.

    Args:
        H: One row for each inequality, [rows, n].
        h: Their bounds, [rows]. As limits on the state, it may be a schedule, [T+1, rows].

    Raises:
        ValueError: If the shapes disagree, or a bound is −inf.

    Examples:
        >>> close_together = jonc.Polytope([[1, -1], [-1, 1]], [2, 2])  # |x₁ − x₂| ≤ 2
    """

    H: Float[Array, "rows n"]
    h: Float[Array, " rows"]

    def __init__(self, H: Numbers, h: Numbers) -> None:
        self.H, self.h = checks.real_array("H", H, ndim=(2,)), checks.real_array("h", h, ndim=(1, 2), finite=False)
        checks.require_shape("h", self.h.shape[-1:], self.H.shape[:1], "one entry for each row of H")
        if checks.is_concrete(self.h) and (np.asarray(self.h) == -np.inf).any():
            raise ValueError("h holds -inf, which no point can meet.")

    def __add__(self, shift: Numbers) -> "Polytope":
        shift = checks.real_array("the shift of a set", shift, ndim=(0, 1))
        if shift.ndim:
            checks.require_shape("the shift of a set", shift.shape, self.H.shape[1:], "that of its points")
        with jax.ensure_compile_time_eval():
            return Polytope(self.H, self.h + (self.H * shift).sum(axis=1))

    def __sub__(self, shift: Numbers) -> "Polytope":
        return self + np.negative(shift) if checks.is_concrete(shift) else self + -jnp.asarray(shift)


Limits = Box | Polytope
L = TypeVar("L", bound=Limits | None)


def check_limits(name: str, limits: Any, size: int) -> None:
    if isinstance(limits, Polytope):
        if limits.h.ndim > 1:
            raise ValueError(f"{name} cannot follow a schedule; only a scenario's, MPC's or a plan's state limits can.")
        checks.require_shape(f"the H of {name}", limits.H.shape, (len(limits.h), size), "a column for each entry")
        return
    checks.require_type(name, limits, Box, "a jonc.Box or a jonc.Polytope")
    check_set(name, limits, size, bounded=False)


def check_schedule(name: str, limits: Any, size: int, horizon: int = 1) -> None:
    """As `check_limits`, for limits whose bounds may lead with time."""
    timed = _timed(limits) if isinstance(limits, Limits) else ()
    if short := [len(bound) for bound in timed if len(bound) < horizon]:
        raise ValueError(f"The schedule of {name} has {short[0]} rows, where {horizon} steps are run; repeat it.")
    check_limits(name, limits_at(limits, 0) if timed else limits, size)


def limits_at(limits: L, t: Int[ArrayLike, "*steps"]) -> L:
    """The limits on the state at step `t`, or at those steps. After its last row, a schedule stays as it is."""
    if limits is None or not _timed(limits):
        return limits

    def at(path: tuple, bound: Array) -> Array:
        return jnp.asarray(bound)[jnp.minimum(t, len(bound) - 1)] if path[0].name != "H" and bound.ndim == 2 else bound

    return jax.tree.map_with_path(at, limits)


def _timed(limits: Limits) -> list[Array]:
    bounds = (limits.h,) if isinstance(limits, Polytope) else (limits.low, limits.high)
    return [bound for bound in bounds if np.ndim(bound) == 2]


def inequalities(limits: Limits | None, size: int) -> tuple[Float[Array, "rows n"], Float[Array, "*T rows"]]:
    """H and h. A box's upper bounds come first."""
    if limits is None:
        return jnp.zeros((0, size)), jnp.zeros(0)
    if isinstance(limits, Polytope):
        return limits.H, limits.h
    high, low, _ = jnp.broadcast_arrays(limits.high, limits.low, jnp.zeros(size))
    return jnp.asarray(np.vstack([np.eye(size), -np.eye(size)]), float), jnp.concatenate([high, -low], axis=-1)


def excess(limits: Limits, point: Float[Array, " n"]) -> Float[Array, ""]:
    """The largest entry of `H x − h`, which is above 0 outside the limits."""
    if isinstance(limits, Box):
        return largest(jnp.maximum(point - limits.high, limits.low - point))
    return largest(matvec(limits.H, point) - limits.h)
