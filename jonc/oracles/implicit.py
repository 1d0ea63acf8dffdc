"""Derivatives of a minimiser, from its optimality condition and not from the iterations that found it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jonc.linalg import diagonal, epsilon, matvec, norm, ratio, solve_semidefinite, total
from jonc.oracles.objectives import Objective, Point
from jonc.problem.sets import ConvexSet, extent


def differentiable(minimiser: Point, objective: Objective, offsets: ConvexSet) -> Point:
    """`minimiser` itself, with the derivatives of the root of `v − project(v − step · ∇f(v))`.

    Along a direction in which the objective is flat, the minimiser is not unique, and is taken not to move.
    """
    v = jax.lax.stop_gradient(minimiser)
    # Any step gives the same root. This one is neither lost in rounding nor long enough to need pivoting.
    steepness = norm(objective.gradient(v)) / norm(extent(offsets, len(v)))
    scale = jax.lax.stop_gradient(total(jnp.abs(diagonal(objective.hessian(v)))) + steepness)

    def residual(v: Point) -> Point:
        # A zero objective stands for ‖v‖²/2, whose minimiser is the offset nearest 0.
        return v - offsets.project(v - jnp.where(scale == 0, v, ratio(objective.gradient(v), scale)))

    def solve_linear(linear: Callable[[Point], Point], right: Point) -> Point:
        identity = jnp.eye(len(v), dtype=v.dtype)
        matrix = jax.vmap(linear, out_axes=1)(identity)
        return matvec(solve_semidefinite(matrix, identity, floor=16 * epsilon()), right)

    return jax.lax.custom_root(residual, v, lambda _, v: v, solve_linear)
