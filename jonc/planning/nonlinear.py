"""Plans for any smooth cost and any plant, by sequential quadratic programming. With no limits, this is iLQR.

    expand the cost and the plant along the whole plan
    solve that quadratic problem for a change of plan, within the limits
    follow several shares of the change on the true plant, with feedback, and keep the one that costs least

A linear plant with quadratic costs needs only the middle line. The search leaves out the plant's curvature, as
Gauss-Newton does, and derivatives put it back: they are those of one Newton step of length 0.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jonc._xla.recomputing import searched
from jonc.numerics import loops
from jonc.numerics.linalg import congruence, diagonal, dot, epsilon, frozen, matvec, ratio, with_derivatives_of
from jonc.planning import quadratic, sweep
from jonc.planning.curvatures import convexified, steepness
from jonc.planning.quadratic import Plan
from jonc.planning.rows import Bounds, excesses, softnesses
from jonc.planning.sweep import Pair, Stages
from jonc.problem.costs import Costs
from jonc.problem.curvature import Curvature
from jonc.problem.plant import Dynamics, plant_at
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem

_SHARES = np.array([1, 0.5, 0.2, 0.05, 0.01])


class Tail(NamedTuple):
    """The cost after the last step: `½ eᵀPe + p·e`, where e is the last state less the `centre`."""

    P: Float[Array, "N N"]
    p: Float[Array, " N"]
    centre: Float[Array, " N"]


class Problem(eqx.Module):
    """The plant and the costs may lead with time. Inputs are cut to `box`, which must also be among the `bounds`."""

    plant: Dynamics
    costs: Costs
    w: Float[Array, "T N"]
    x1: Float[Array, " N"]
    tail: Tail
    bounds: Bounds
    box: Box | None

    @property
    def steps(self) -> Int[Array, " T"]:
        return jnp.arange(len(self.w), dtype=jnp.int32)

    def step(self, t: Int[Array, ""], x: Float[Array, " N"], u: Float[Array, " M"]) -> Float[Array, " N"]:
        return plant_at(self.plant, t).step(x, u, self.w[t])

    def before(self, states: Float[Array, "T N"]) -> Float[Array, "T N"]:
        """The state that each step starts from."""
        return jnp.concatenate([self.x1[None], states[:-1]])

    def paid(self, path: Pair) -> Float[Array, " T"]:
        return jax.vmap(lambda t, x, u: self.costs.at(t)(x, u))(self.steps, self.before(path[0]), path[1])

    def followed(self, inputs: Float[Array, "T M"], gains: Float[Array, "T M N"], about: Float[Array, "T N"]) -> Pair:
        """The path under `u = inputs − gains (x − about)`."""

        def forward(x: Array, this: tuple) -> tuple[Array, Pair]:
            t, u, K, planned = this
            u = u - matvec(K, x - planned)
            u = u if self.box is None else self.box.project(u)
            return (x := self.step(t, x, u)), (x, u)

        return loops.scan(forward, self.x1, (self.steps, inputs, gains, about))[1]


class Improved(NamedTuple):
    path: Pair
    gains: Float[Array, "T M N"]  # the feedback that holds the plant near the path
    converged: Bool[Array, ""]
    sound: Bool[Array, ""]  # whether the last quadratic problem was solved, and the path is finite


class _Search(NamedTuple):
    path: Pair
    damping: Float[Array, ""]
    change: Plan
    rules: sweep.Rule
    converged: Bool[Array, ""]


def improved(problem: Problem, start: Pair, *, rounds: int, steps: int, tolerance: float) -> Improved:
    """A local minimum near the path `start`. It stops once a round saves less than `tolerance` of the cost."""
    fixed = frozen(problem)

    def one_round(now: _Search) -> tuple[_Search, Array]:
        level = jnp.abs(fixed.paid(now.path))
        stages, bounds = _expanded(fixed, now.path)
        damped = _damped(stages, level, now.damping)
        change = quadratic.plan(jnp.zeros_like(fixed.x1), damped, bounds, steps=steps)
        rules = sweep.rules(quadratic.on_face(damped, bounds, change))

        def tried(share: Array) -> tuple[Pair, Array]:
            states, inputs = jax.tree.map(lambda old, move: old + share * move, now.path, change.path)
            path = fixed.followed(inputs, rules.K, fixed.before(states))
            return path, merit(fixed, path, change.multipliers)

        paths, merits = jax.vmap(tried)(jnp.asarray(_SHARES, float))
        before, size = merit(fixed, now.path, change.multipliers), level.sum() + jnp.abs(_tail(fixed, now.path))
        # Near the minimum, values differ by rounding alone, and the whole step is the best.
        best = jnp.argmin(merits - jnp.asarray(_SHARES == 1) * 16 * epsilon() * size)
        saved = before - merits[best]
        path = loops.chosen(saved >= -16 * epsilon() * size, jax.tree.map(lambda x: x[best], paths), now.path)

        breaches = [
            _breach(bounds, each, change.multipliers) for each in (jax.tree.map(jnp.zeros_like, path), change.path)
        ]
        promised = breaches[0] - breaches[1] - (stages.q * change.path[0]).sum() - (stages.r * change.path[1]).sum()
        converged = (
            change.solved
            & (size**2 < jnp.inf)  # a cost with no minimum stalls where its curvature underflows
            & (saved <= tolerance * size)
            & (promised <= tolerance**0.5 * size)
            & (now.damping <= 1)
        )
        damping = now.damping * jnp.where(saved > 0, jnp.where(best == 0, 0.2, jnp.where(best > 1, 3, 1)), 10)
        damping = jnp.where(promised <= tolerance**0.5 * size, jnp.minimum(damping, now.damping / 2), damping)
        return _Search(path, jnp.maximum(damping, 1e-9), change, rules, converged), ~converged & (damping < 1e9)

    first = _Search(frozen(start), jnp.full((), 0.3), *_blank(fixed, start), jnp.array(False))
    found = searched(loops.iterate(one_round, first, rounds)[0])
    stages, bounds = _expanded(problem, found.path, jnp.where(found.converged, found.rules.costate, 0))
    newton = sweep.free_plan(problem.x1 - fixed.x1, quadratic.on_face(stages, bounds, found.change))
    sound = found.change.solved & jnp.isfinite(found.path[0]).all() & jnp.isfinite(found.path[1]).all()
    return Improved(with_derivatives_of(newton, found.path), found.rules.K, found.converged, sound)


def merit(problem: Problem, path: Pair, multipliers: Any = 0.0) -> Float[Array, ""]:
    """The cost, with that of the broken limits. It is inf where it is not finite."""
    value = problem.paid(path).sum() + _tail(problem, path) + _breach(problem.bounds, path, multipliers)
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _tail(problem: Problem, path: Pair) -> Float[Array, ""]:
    error = path[0][-1] - problem.tail.centre
    return dot(error, matvec(problem.tail.P, error) / 2 + problem.tail.p)


def _breach(bounds: Bounds, path: Pair, multipliers: Any) -> Float[Array, ""]:
    """A soft row's own penalty. A hard one is charged more than its multiplier, so that breaking it never pays."""
    excess, softness = excesses(bounds, path).clip(0), softnesses(bounds)
    charge = 2 * jnp.broadcast_to(multipliers, excess.shape).max(axis=0)
    return (excess * jnp.where(softness > 0, ratio(excess / 2, softness), charge)).sum()


def _expanded(problem: Problem, path: Pair, costates: Float[Array, "T N"] | None = None) -> tuple[Stages, Bounds]:
    """The problem in the change from `path`. With `costates`, its curvature is the Lagrangian's."""
    fixed, (states, inputs), plant = frozen(problem), path, problem.plant

    def at(t: Array, x: Array, u: Array, after: Array, costate: Array | None) -> tuple:
        cost, linear = problem.costs.at(t), isinstance(plant, LinearSystem)
        slopes = None if linear else jax.jacfwd(problem.step, (1, 2))(t, x, u)
        curvature = frozen(cost.curvature(x, u))
        if costate is None and not cost.convex:
            curvature = Curvature.of(convexified(curvature.joint()), len(x))
        if costate is not None and not linear:
            bend = jax.hessian(lambda z: dot(costate, fixed.step(t, z[: len(x)], z[len(x) :])))(jnp.concatenate([x, u]))
            curvature = Curvature.of(curvature.joint() + bend, len(x))
        return slopes, problem.step(t, x, u) - after, curvature, cost.gradient(x, u)

    slopes, w, (Q, R, S), (q, r) = jax.vmap(at)(problem.steps, fixed.before(states), inputs, states, costates)
    (A, B), (P, p, centre) = (plant.A, plant.B) if isinstance(plant, LinearSystem) else slopes, problem.tail
    Q, q = jnp.concatenate([Q[1:], P[None]]), jnp.concatenate([q[1:], (p + matvec(P, states[-1] - centre))[None]])
    shifted = [rows._replace(h=rows.h - dot(rows.H, z[:, None])) for rows, z in zip(problem.bounds, path, strict=True)]
    return Stages(A, B, w, Q, q, R, r, S), (shifted[0], shifted[1])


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
    (T, N), M, rows = path[0].shape, path[1].shape[1], sum(len(each.H) for each in problem.bounds)
    change = Plan(jax.tree.map(jnp.zeros_like, path), jnp.array(False), *[jnp.zeros((T, rows))] * 3)
    return change, sweep.Rule(*map(jnp.zeros, [(T, M, N), (T, M), (T, M, M), (T, N)]))
