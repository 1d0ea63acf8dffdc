"""Derivatives of a minimiser, from its optimality condition and not from the iterations that found it."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jonc.numerics.linalg import diagonal, epsilon, largest, matvec, norm, ratio, total, variation
from jonc.numerics.solvers import solve_semidefinite
from jonc.oracles.objectives import Objective, Point
from jonc.problem.sets import ConvexSet, extent


def differentiable(minimiser: Point, objective: Objective, offsets: ConvexSet) -> Point:
    """`minimiser` itself, with the first and second derivatives of the root of `v − project(v − step · ∇f(v))`.

    Along a direction in which the objective is flat, the minimiser is not unique, and is taken not to move.
    """
    v = stop_gradient(minimiser)
    # Any step gives the same root. This one is neither lost in rounding nor long enough to need pivoting.
    steepness = norm(objective.gradient(v)) / jnp.maximum(norm(v), -largest(-extent(offsets, len(v))))
    scale = stop_gradient(total(jnp.abs(diagonal(objective.hessian(v)))) + steepness)

    def residual(v: Point) -> Point:
        # A zero objective stands for ‖v‖²/2, whose minimiser is the offset nearest 0.
        return v - offsets.project(v - jnp.where(scale == 0, v, ratio(objective.gradient(v), scale)))

    inverse = solve_semidefinite(stop_gradient(jax.jacfwd(residual)(v)), jnp.eye(len(v)), floor=16 * epsilon())
    # Newton steps of length 0, each of which makes one more order of derivative exact. `lax.custom_root` would lose
    # the second order inside a `scan`, with no error, in JAX 0.10.
    for _ in range(2):
        v = v - variation(matvec(inverse, residual(v)))
    return v
