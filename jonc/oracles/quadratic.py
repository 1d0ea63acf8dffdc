"""Exact minimisers of a convex quadratic `½ vᵀHv + g·v` over a box or a ball, singular H included.

Nothing here is measured against the size of the set, so a bound that is never reached changes nothing.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jonc.numerics import loops
from jonc.numerics.linalg import diagonal, dot, epsilon, largest, matvec, norm, ratio, total
from jonc.numerics.solvers import pivot_floor, solve_raised
from jonc.oracles import small_box
from jonc.oracles.bounds import gradient_noise
from jonc.oracles.objectives import Point, QuadraticObjective
from jonc.problem.sets import Ball, Box, ConvexSet


def minimise_quadratic(f: QuadraticObjective, offsets: ConvexSet, start: Point) -> Point:
    if isinstance(offsets, Ball):
        return _in_ball(f, offsets)
    if not isinstance(offsets, Box):
        raise TypeError(f"This oracle needs a Box or a Ball, not {type(offsets).__name__}; use ProjectedGradient.")
    if len(start) <= small_box.MOST_VARIABLES:
        return small_box.box_minimum(f.curvature, f.slope, offsets.low, offsets.high)[0]
    return _by_active_set(f, offsets, start)


def _by_active_set(f: QuadraticObjective, box: Box, start: Point) -> Point:
    """Step to the minimum over the free variables. Hold one that meets its bound; free one that pulls away from it."""
    M, H, low, high = len(start), f.curvature, box.low, box.high
    floor = pivot_floor(diagonal(H), M) + 1e-30 * jnp.abs(f.slope)

    def pivot(state: tuple[Point, Array]) -> tuple[tuple, Array]:
        v, held = state
        step = solve_raised(jnp.where(held | held[:, None], 0, H), jnp.where(held, 0, -f.gradient(v)), floor)
        bound = jnp.where(step > 0, high, low)
        room = jnp.where(step == 0, jnp.inf, ratio(bound - v, step))
        length = jnp.minimum(-largest(-room), 1)
        blocked = room <= length
        v = jnp.where(blocked, bound, box.project(v + length * step))
        gradient = f.gradient(v)
        noise = gradient_noise(H, gradient, v)
        pull = jnp.where(held & (low < high), jnp.where(v >= high, gradient, -gradient) - noise, 0)
        freed = ~largest(blocked) & (pull == largest(pull)) & (pull > 0)
        unsettled = ~held & (jnp.abs(gradient) > noise)  # after a long step, whose rounding is long too
        return (v, (held | blocked) & ~freed), largest(blocked | freed | unsettled)

    v = box.project(start)
    (v, _), _ = loops.iterate(pivot, (v, (v <= low) | (v >= high)), 10 * M)
    return v


def _in_ball(f: QuadraticObjective, ball: Ball) -> Point:
    """Newton's method on `1/‖v(λ)‖ = 1/radius`, with `v(λ) = −(H + λI)⁻¹g`, which rises to the root from below."""
    M, H, g = len(f.slope), f.curvature, f.slope
    floor = pivot_floor(diagonal(H), M)

    def newton(state: tuple[Point, Array]) -> tuple[tuple, Array]:
        _, shift = state
        shifted = H + shift * jnp.eye(M)
        v = -solve_raised(shifted, g, floor)
        excess, unit = norm(v) / ball.radius - 1, ratio(v, norm(v))
        rise = ratio(excess, dot(unit, solve_raised(shifted, unit, floor)))
        # Below the rounding of H the shift has no effect, and the root would never be reached.
        moved = jnp.maximum(shift + rise, epsilon() * -largest(-diagonal(H)))
        return (v, moved), (excess > 8 * epsilon()) & (moved > shift * (1 + epsilon()))

    rows = matvec(jnp.abs(H), jnp.ones(M))
    least = jnp.maximum(
        jnp.maximum(largest(jnp.abs(g) / ball.radius - rows), norm(g) / ball.radius - total(diagonal(H))), 0
    )
    (v, _), _ = loops.iterate(newton, (g, least), 50)
    return ball.project(v)
