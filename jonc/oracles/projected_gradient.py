"""Projected gradient descent, with a diagonal preconditioner, Nesterov's momentum and restarts."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc import checks
from jonc._xla.mapping import for_each
from jonc.gains.steady_states import SteadyStates
from jonc.numerics import loops
from jonc.numerics.linalg import diagonal, dot, epsilon, matvec, norm, ratio, total
from jonc.oracles.answers import Solution
from jonc.oracles.bounds import denoised, descent_left, gradient_noise, search_radius
from jonc.oracles.objectives import Local, Objective, Point, QuadraticObjective
from jonc.oracles.oracle import Oracle
from jonc.problem.sets import Box, ConvexSet, extent

_BURST = 5  # steps between tests for a restart and for the end, each of which costs as much as a step


class ProjectedGradient(Oracle):
    """The oracle for any smooth cost and any convex set. It runs accelerated projected gradient descent on every gain.

    Attributes:
        tolerance: The gap that counts as solved, as for `Oracle`. The default is None.
        steps: About the most steps that it takes. The default is 500.

    Examples:
        >>> oracle = jonc.ProjectedGradient(steps=200)
    """

    steps: int = eqx.field(static=True, default=500, kw_only=True)

    def __check_init__(self) -> None:
        checks.count("steps", self.steps)

    def minimise(self, objective: Objective, offsets: ConvexSet, start: Point, accuracy: Float[Array, ""]) -> Point:
        start, quadratic = offsets.project(start), isinstance(objective, QuadraticObjective)
        at = objective.local(start)
        lengths, size = _step_lengths(at, offsets, quadratic), min(_BURST, self.steps)

        def descend(momentum: Array, _: Array, state: tuple) -> tuple:
            v, before, caution = state
            ahead = v + momentum * (v - before)
            gradient = objective.gradient(ahead)
            if quadratic:
                return offsets.project(ahead - lengths * gradient), v, caution
            # The curvature at the start bounds nothing elsewhere, so shorten any step that meets more of it.
            moved = offsets.project(ahead - lengths / caution * gradient)
            step = moved - ahead
            safe = dot(objective.gradient(moved) - gradient, step) <= 1.01 * caution * dot(step, ratio(step, lengths))
            return jnp.where(safe, moved, v), v, jnp.where(safe, 0.9 * caution, 3 * caution)

        def burst(carry: tuple[tuple, Array]) -> tuple[tuple, Array]:
            state, age = carry
            step = functools.partial(descend, (age + 2) / (age + 5))
            v, before, _ = state = loops.fori_loop(0, size, step, state, unroll=quadratic)
            gradient = objective.gradient(v)
            age = jnp.where(dot(gradient, v - before) > 0, 0, age + size)  # restart where momentum leads uphill
            slope = denoised(gradient, gradient_noise(at.hessian, gradient, v, 0.0 if quadratic else at.value))
            return (state, age), descent_left(slope, v, offsets) > accuracy

        first, most = ((start, start, jnp.ones(())), jnp.zeros(())), -(-self.steps // size)
        ((v, _, _), _), _ = loops.iterate(burst, first, most)
        return v

    def _starts(self, f: Objective, Z: SteadyStates, last: Solution, accuracy: Array) -> Float[Array, "size M"]:
        """Many gains reach the held gain's best point, so it is found once, and offered to all."""
        held = Z.maps[last.gain_index]
        lead = matvec(held, self.minimise(f.through(held), Z.offsets, last.offset, accuracy / 8))

        def better(basis: Float[Array, "M M"], back: Float[Array, "M M"], own: Point) -> Point:
            mine, offered = f.through(basis), Z.offsets.project(matvec(back, lead))
            return jnp.where(mine(offered) - mine(own) < 0, offered, own)

        return for_each(better)(Z.maps, Z.inverse_maps, last.candidates)


def _step_lengths(at: Local, offsets: ConvexSet, quadratic: bool) -> Point:
    """The inverse of a diagonal bound on the Hessian. Only a box can be projected on in such a metric."""
    H, slopes = jnp.abs(at.hessian), jnp.abs(at.gradient)
    # Without curvature, a step should go a fair way: across the set many times if the objective is truly linear.
    if quadratic:
        floor = epsilon() * jnp.where(diagonal(H) > 0, slopes, norm(slopes)) / extent(offsets, len(slopes))
    else:
        radius = search_radius(at, offsets)
        floor = dot(slopes, radius) / radius / radius
    if isinstance(offsets, Box):
        scale = jnp.sqrt(diagonal(H))
        return ratio(1.0, jnp.maximum(scale * total(ratio(H, scale)), floor))
    return jnp.broadcast_to(ratio(1.0, jnp.maximum(norm(norm(H)), total(floor) / len(floor) ** 2)), floor.shape)
