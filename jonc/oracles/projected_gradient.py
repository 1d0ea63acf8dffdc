"""Projected gradient descent, with a diagonal preconditioner, Nesterov's momentum and restarts."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc import checks
from jonc.linalg import diagonal, dot, epsilon, norm, ratio, total
from jonc.oracles.objectives import Objective, Point, QuadraticObjective
from jonc.oracles.oracle import Oracle, descent_left
from jonc.problem.sets import Box, ConvexSet, extent

_BURST = 5


class ProjectedGradient(Oracle):
    """For any smooth cost and any convex set. It stops at the tolerance, or after about `steps` steps."""

    steps: int = eqx.field(static=True, default=500, kw_only=True)

    def __check_init__(self) -> None:
        checks.count("steps", self.steps)

    def minimise(self, objective: Objective, offsets: ConvexSet, start: Point, accuracy: Float[Array, ""]) -> Point:
        start = offsets.project(start)
        lengths = _step_lengths(objective, offsets, start)

        def iterate(_: Array, state: tuple) -> tuple:
            v, before, age, caution = state
            ahead = v + age / (age + 3) * (v - before)
            gradient = objective.gradient(ahead)
            moved = offsets.project(ahead - lengths / caution * gradient)
            age = jnp.where(dot(gradient, moved - v) > 0, 0, age + 1)  # restart where momentum leads uphill
            if isinstance(objective, QuadraticObjective):
                return moved, v, age, caution
            # The curvature at the start bounds nothing elsewhere, so shorten any step that meets more of it.
            step = moved - ahead
            safe = dot(objective.gradient(moved) - gradient, step) <= 1.01 * caution * dot(step, ratio(step, lengths))
            caution = jnp.where(safe, 0.9 * caution, 3 * caution)
            return jnp.where(safe, moved, v), v, jnp.where(safe, age, 0), caution

        def burst(carry: tuple) -> tuple:  # a test of the gap costs as much as a step, so it is made now and then
            state = jax.lax.fori_loop(0, min(_BURST, self.steps), iterate, carry[0])
            v, count = state[0], carry[1] + _BURST
            return state, count, (descent_left(objective.gradient(v), v, offsets) > accuracy) & (count < self.steps)

        first = (start, start, jnp.zeros(()), jnp.ones(())), 0, jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[2], burst, first)[0][0]


def _step_lengths(objective: Objective, offsets: ConvexSet, at: Point) -> Point:
    """The inverse of a diagonal bound on the Hessian. Only a box can be projected on in such a metric."""
    H, reach = jnp.abs(objective.hessian(at)), extent(offsets, len(at))
    # Without curvature, a step should cross the set: many times over if the objective is truly linear.
    crossings = 1 / epsilon() if isinstance(objective, QuadraticObjective) else 1
    floor = dot(jnp.abs(objective.gradient(at)), reach) / crossings
    if isinstance(offsets, Box):
        scale = jnp.sqrt(diagonal(H))
        return ratio(1.0, jnp.maximum(scale * total(ratio(H, scale)), floor / reach**2))
    return jnp.broadcast_to(ratio(1.0, jnp.maximum(norm(norm(H)), floor / dot(reach, reach))), at.shape)
