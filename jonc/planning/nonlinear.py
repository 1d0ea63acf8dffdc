"""Plans for any smooth cost and any plant, by sequential quadratic programming. With no limits, this is iLQR.

    expand the cost and the plant along the whole plan
    solve that quadratic problem for a change of plan, within the limits
    follow several shares of the change on the true plant, with feedback, and keep the one that costs least

A linear plant with quadratic costs needs only the middle line. The search leaves out the plant's curvature, as
Gauss-Newton does, and derivatives put it back: they are those of one Newton step of length 0.

Such a search stops at a saddle too, if symmetry leads it there, but a saddle repels it from any point nearby. So where
it finds no slope, it starts once more from a nudged plan, and keeps the cheaper of the two. A plan that breaks a limit
may be trapped too, as a reactor is that has ignited, so then it starts once more from another guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jonc._xla.recomputing import searched
from jonc.numerics import loops
from jonc.numerics.derivatives import hessian
from jonc.numerics.linalg import (
    congruence,
    diagonal,
    dot,
    epsilon,
    frozen,
    matvec,
    ratio,
    safe_sqrt,
    with_derivatives_of,
)
from jonc.planning import quadratic, sweep
from jonc.planning.curvatures import convexified, steepness
from jonc.planning.problem import Guess, Problem
from jonc.planning.quadratic import Plan
from jonc.planning.rows import Bounds, excesses, penalties
from jonc.planning.sweep import Pair, Stages
from jonc.problem.curvature import Curvature
from jonc.problem.plant import plant_at, slopes_of
from jonc.problem.system import LinearSystem

_SHARES = np.array([1, 0.5, 0.2, 0.05, 0.01])
_NO_SLOPE = 1e-3  # a promised saving, in the rounding of the cost. Slopes are far more precise than values.
_STEEPEST = 100  # times the cost's own curvature along a row, as the default soft limit is
_NUDGE = 0.01  # the share of the cost that a nudge would add, by the quadratic model


class Improved(NamedTuple):
    path: Pair
    gains: Float[Array, "T M N"]  # the feedback that holds the plant near the path
    converged: Bool[Array, ""]
    sound: Bool[Array, ""]  # whether the last quadratic problem was solved, and the path is finite
    broken: Bool[Array, ""]  # whether that problem gave up a soft limit


class _Search(NamedTuple):
    path: Pair
    damping: Float[Array, ""]
    change: Plan
    rules: sweep.Rule
    converged: Bool[Array, ""]
    moved: Bool[Array, ""]  # whether any round has found a slope
    merit: Float[Array, ""]


def improved(
    problem: Problem, guesses: list[Guess], *, rounds: int, steps: int, tolerance: float, thorough: bool = False
) -> Improved:
    """A local minimum near the best of the `guesses`. It stops once a round saves less than `tolerance` of the cost.

    It nudges a plan that had no slope from the start or, if it is `thorough`, every plan.
    """
    fixed = frozen(problem)

    def judged(_: None, guess: Guess) -> tuple[None, tuple[Pair, Array]]:
        return None, ((path := fixed.followed(guess)), merit(fixed, path))

    starts, merits = loops.scan(judged, None, frozen(jax.tree.map(lambda *each: jnp.stack(each), *guesses)))[1]
    best, final = jnp.argmin(merits), len(guesses) - 1
    start = jax.tree.map(lambda each: each[best], starts)
    begun = _Search(
        start, jnp.full((), 0.3), *_blank(fixed, start), jnp.array(False), jnp.array(False), jnp.full((), jnp.inf)
    )

    def search(start: Pair) -> _Search:
        return loops.iterate(lambda now: _round(fixed, now, steps, tolerance), begun._replace(path=start), rounds)[0]

    def other_start(last: _Search) -> Pair:
        other = jax.tree.map(lambda each: jnp.where(best == final, each[0], each[final]), starts)
        return loops.chosen(_breaks_avoidable_limit(last), other, _nudged(fixed, last))

    def attempt(state: tuple[_Search, Array]) -> tuple[tuple[_Search, Array], Array]:
        last, again = state
        found = search(loops.cond(again, lambda: other_start(last), lambda: last.path))
        cheaper = ~last.change.solved | (found.merit < last.merit - tolerance * jnp.abs(last.merit))
        kept = loops.chosen(~again | found.change.solved & cheaper, found, last)
        return (kept, jnp.array(True)), _breaks_avoidable_limit(found) | found.converged & (thorough | ~found.moved)

    convex = isinstance(problem.plant, LinearSystem) and problem.costs.convex
    found = searched(search(start) if convex else loops.iterate(attempt, (begun, jnp.array(False)), 2)[0][0])
    stages, bounds = _expanded(problem, found.path, jnp.where(found.converged, found.rules.costate, 0))
    newton = sweep.free_plan(problem.x1 - fixed.x1, quadratic.on_face(stages, bounds, found.change))
    sound = found.change.solved & jnp.isfinite(found.path[0]).all() & jnp.isfinite(found.path[1]).all()
    return Improved(
        with_derivatives_of(newton, found.path), found.rules.K, found.converged, sound, found.change.broken.any()
    )


def _round(problem: Problem, now: _Search, steps: int, tolerance: float) -> tuple[_Search, Bool[Array, ""]]:
    level = jnp.abs(problem.paid(now.path))
    stages, bounds = _expanded(problem, now.path)
    damped = _damped(stages, level, now.damping)
    change = quadratic.search(jnp.zeros_like(problem.x1), damped, bounds, steps)
    rules = sweep.rules(quadratic.on_face(damped, bounds, change))

    def tried(share: Array) -> tuple[Pair, Array]:
        states, inputs = jax.tree.map(lambda old, move: old + share * move, now.path, change.path)
        path = problem.followed(Guess(inputs, rules.K, problem.before(states)))
        return path, merit(problem, path, change)

    paths, merits = jax.vmap(tried)(jnp.asarray(_SHARES, float))
    before, size = merit(problem, now.path, change), level.sum() + jnp.abs(_terminal_cost(problem, now.path))
    # Near the minimum, values differ by rounding alone, and the whole step is the best. States far from 0 add theirs.
    rounding = epsilon() * (16 * size + jnp.abs(rules.costate * now.path[0]).sum())
    best = jnp.argmin(merits - jnp.asarray(_SHARES == 1) * rounding)
    saved = before - merits[best]
    path = loops.chosen(saved >= -rounding, jax.tree.map(lambda x: x[best], paths), now.path)

    breaches = [_breach(bounds, each, change) for each in (jax.tree.map(jnp.zeros_like, path), change.path)]
    predicted_fall = breaches[0] - breaches[1] - (stages.q * change.path[0]).sum() - (stages.r * change.path[1]).sum()
    slight = predicted_fall <= tolerance**0.5 * size + rounding
    # A cost with no minimum stalls where its curvature underflows.
    converged = change.solved & (size**2 < jnp.inf) & slight & (now.damping <= 1)
    converged &= saved <= jnp.maximum(tolerance * size, rounding)
    damping = now.damping * jnp.where(saved > 0, jnp.where(best == 0, 0.2, jnp.where(best > 1, 3, 1)), 10)
    damping = jnp.maximum(jnp.where(slight, jnp.minimum(damping, now.damping / 2), damping), 1e-9)
    later = _Search(
        path,
        damping,
        change,
        rules,
        converged,
        now.moved | (predicted_fall > _NO_SLOPE * rounding),
        jnp.minimum(before, merits[best]),
    )
    return later, ~converged & (damping < 1e9)


def _breaks_avoidable_limit(found: _Search) -> Bool[Array, ""]:
    """A limit that is broken at the first step was broken by the past, and no other start would keep it."""
    return ~found.change.solved | (found.change.broken & ~found.change.broken[0]).any()


def _nudged(problem: Problem, found: _Search) -> Pair:
    """Each input is moved by a steady part and a random one, so that no symmetry is left."""
    (states, inputs), level = found.path, jnp.abs(problem.paid(found.path)).mean()
    pattern = np.random.default_rng(0).uniform(-0.5, 1.5, inputs.shape) * safe_sqrt(_NUDGE * level)
    inputs = inputs + pattern * safe_sqrt(jax.vmap(diagonal)(found.rules.inverse).clip(0))
    return problem.followed(Guess(inputs, found.rules.K, problem.before(states)))


def merit(problem: Problem, path: Pair, change: Plan | None = None) -> Float[Array, ""]:
    """The cost and, given a `change` that prices them, that of the broken limits. It is inf where it is not finite."""
    value = (
        problem.paid(path).sum()
        + _terminal_cost(problem, path)
        + (0 if change is None else _breach(problem.bounds, path, change))
    )
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _terminal_cost(problem: Problem, path: Pair) -> Float[Array, ""]:
    error = path[0][-1] - problem.terminal.centre
    return dot(error, matvec(problem.terminal.P, error) / 2 + problem.terminal.p)


def _breach(bounds: Bounds, path: Pair, change: Plan) -> Float[Array, ""]:
    """Each row is charged more than its multiplier, so that breaking it never pays, but at most a soft one's charge.

    A row that was slack in the quadratic problem has no multiplier. The square keeps a step from running far past it.
    """
    excess, steep = excesses(bounds, path).clip(0), jnp.minimum(penalties(bounds), _STEEPEST)
    charges = jnp.minimum(2 * change.multipliers.max(axis=0), change.charges)
    return (excess * (charges + steep * ratio(excess, change.compliance))).sum()


def _expanded(problem: Problem, path: Pair, costates: Float[Array, "T N"] | None = None) -> tuple[Stages, Bounds]:
    """The problem in the change from `path`. With `costates`, its curvature is the Lagrangian's."""
    fixed, (states, inputs), plant = frozen(problem), path, problem.plant

    def at(t: Array, x: Array, u: Array, after: Array, costate: Array | None) -> tuple:
        cost, linear = problem.costs.at(t), isinstance(plant, LinearSystem)
        slopes = None if linear else slopes_of(plant_at(plant, t), x, u, fixed.model)
        curvature = frozen(cost.curvature(x, u))
        if costate is None and not cost.convex:
            curvature = Curvature.of(convexified(curvature.joint()), len(x))
        if costate is not None and not linear:
            bend = hessian(lambda z: dot(costate, fixed.step(t, z[: len(x)], z[len(x) :])), jnp.concatenate([x, u]))
            curvature = Curvature.of(curvature.joint() + jnp.where(jnp.isfinite(bend), bend, 0), len(x))
        return slopes, problem.step(t, x, u) - after, curvature, cost.gradient(x, u)

    slopes, w, (Q, R, S), (q, r) = jax.vmap(at)(problem.steps, fixed.before(states), inputs, states, costates)
    (A, B), (P, p, centre) = (plant.A, plant.B) if isinstance(plant, LinearSystem) else slopes, problem.terminal
    Q, q = jnp.concatenate([Q[1:], P[None]]), jnp.concatenate([q[1:], (p + matvec(P, states[-1] - centre))[None]])
    return Stages(A, B, w, Q, q, R, r, S), (problem.bounds[0].about(states), problem.bounds[1].about(inputs))


def _damped(stages: Stages, level: Float[Array, " T"], damping: Array) -> Stages:
    """With curvature wherever there is a slope, after Levenberg and Marquardt. It moves no minimum."""
    level, inner = level + level.mean(), jnp.arange(len(level)) < len(level) - 1
    Q = stages.Q + (damping * inner)[:, None, None] * jax.vmap(steepness)(stages.q, jnp.roll(level, -1))
    R = stages.R + damping * jax.vmap(steepness)(stages.r, level)
    effects = jax.vmap(lambda Q, R, B: diagonal(R + congruence(Q, B)), (0, 0, 0 if stages.B.ndim == 3 else None))
    stiffest = effects(Q, R, stages.B).max(axis=0)
    stiffest = jnp.where(stiffest > 0, stiffest, 1)  # or a slope with no curvature at all would go unseen
    return stages._replace(Q=Q, R=R + (1e-3 * damping + 100 * epsilon()) * jnp.eye(len(stiffest)) * stiffest)


def _blank(problem: Problem, path: Pair) -> tuple[Plan, sweep.Rule]:
    (T, N), M, rows = path[0].shape, path[1].shape[1], sum(len(each.span) for each in problem.bounds)
    change = Plan(
        jax.tree.map(jnp.zeros_like, path), jnp.array(False), *map(jnp.zeros, [(T, rows)] * 3 + [(rows,), (rows,), ()])
    )
    return change, sweep.Rule._make([*map(jnp.zeros, [(T, M, N), (T, M), (T, M, M), (T, N)]), jnp.zeros(T, bool)])
