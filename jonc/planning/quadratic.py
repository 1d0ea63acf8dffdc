"""The inputs that cost least over a horizon, within limits, for a linear plant and quadratic costs.

    minimise  Σ_t ½ xᵀQ_t x + q_t·x + ½ uᵀR_t u + r_t·u  +  ½ xᵀP x + p·x at the end,     x' = A x + B u + w_t

Without limits, this is one Riccati recursion. With them, a primal-dual interior-point method takes Newton steps, each
of which is that recursion again, with the limits folded into Q and R as quadratic penalties. Derivatives come from one
more recursion with the last penalties, and not from the iterations.

Each row is measured by its compliance c: moving its value by e from the free plan costs at least `e² / 2c`. So neither
units nor a far bound change the iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc._xla.recomputing import searched
from jonc.numerics import loops
from jonc.numerics.linalg import congruence, dot, epsilon, frozen, matmul, matvec, quadratic_form, with_derivatives_of
from jonc.numerics.solvers import semidefinite_inverse

Pair = tuple[Array, Array]  # a part for the states after each step, and a part for the inputs
_FAR = 1e4  # times the worst breach of the free plan. A row that is farther is brought that near.


class Stages(NamedTuple):
    """Each step's cost, on its input and on the state that it leads to."""

    Q: Float[Array, "T N N"]
    q: Float[Array, "T N"]
    R: Float[Array, "T M M"]
    r: Float[Array, "T M"]
    w: Float[Array, "T N"]


class Rows(NamedTuple):
    """`H z ≤ h` at every step. Breaking a row by e costs `e² / (2 · softness)`, so a `softness` of 0 makes it hard."""

    H: Float[Array, "rows n"]
    h: Float[Array, " rows"]
    softness: Float[Array, " rows"]


class Plan(NamedTuple):
    states: Float[Array, "T N"]  # after each step
    inputs: Float[Array, "T M"]
    solved: Bool[Array, ""]


class _Rule(NamedTuple):
    """The best input is `k − Kx`, and a miss of it by e costs `½ eᵀ inverse⁻¹ e`."""

    K: Float[Array, "*T M N"]
    k: Float[Array, "*T M"]
    inverse: Float[Array, "*T M M"]


class _Iterate(NamedTuple):
    path: Pair  # less the free plan
    slack: Float[Array, "T rows"]
    multiplier: Float[Array, "T rows"]
    aim: Float[Array, ""]  # the next step's target for `multiplier · slack`
    left: Float[Array, ""]  # the share of the first residual that remains


def plan(A: Array, B: Array, x1: Array, stages: Stages, limits: tuple[Rows, Rows], *, steps: int) -> Plan:
    """`limits` are on the states and on the inputs, and either may have no rows."""
    if not any(len(rows.h) for rows in limits):
        return Plan(*_free_plan(A, B, x1, stages), jnp.array(True))
    found, weights, clearances, solved = searched(_interior_point(*frozen((A, B, x1, stages, limits)), steps))
    edges = jnp.where(weights > 0, jnp.concatenate([rows.h for rows in limits]) - clearances, 0)
    softness = jnp.concatenate([rows.softness for rows in limits])
    weights = weights / (1 + weights * (softness - frozen(softness)))  # the same, with their slope in the softness
    states, inputs = with_derivatives_of(_free_plan(A, B, x1, _penalised(stages, limits, weights, edges)), found)
    return Plan(states, inputs, solved)


def _rules(A: Array, B: Array, stages: Stages) -> _Rule:
    def backward(to_go: Pair, stage: Stages) -> tuple[Pair, _Rule]:
        P, p, R, r = to_go[0] + stage.Q, to_go[1] + stage.q, stage.R, stage.r
        PB, ahead = matmul(P, B), p + matvec(P, stage.w)
        inverse = semidefinite_inverse(R + matmul(B.T, PB))
        K, k = matmul(inverse, matmul(PB.T, A)), -dot(inverse, r + matvec(B.T, ahead))
        loop = A - matmul(B, K)
        later = congruence(P, loop) + congruence(R, K)  # this form stays semidefinite
        return (later, matvec(loop.T, ahead) - matvec(K.T, r)), _Rule(K, k, inverse)

    return loops.scan(backward, (jnp.zeros_like(A), jnp.zeros(len(A))), stages, reverse=True)[1]


def _followed(A: Array, B: Array, x1: Array, rules: _Rule, w: Float[Array, "T N"]) -> Pair:
    def forward(x: Array, this: tuple[_Rule, Array]) -> tuple[Array, Pair]:
        rule, w = this
        u = rule.k - matvec(rule.K, x)
        x = matvec(A, x) + matvec(B, u) + w
        return x, (x, u)

    return loops.scan(forward, x1, (rules, w))[1]


def _free_plan(A: Array, B: Array, x1: Array, stages: Stages) -> Pair:
    return _followed(A, B, x1, _rules(A, B, stages), stages.w)


def _compliances(A: Array, B: Array, rules: _Rule, limits: tuple[Rows, Rows]) -> Float[Array, "T rows"]:
    """The diagonal of `H (the cost's Hessian)⁻¹ Hᵀ`. It is the variance of each row if the cost is a log density."""

    def forward(X: Array, rule: _Rule) -> tuple[Array, Array]:
        U = congruence(X, rule.K.T) + rule.inverse
        X = congruence(X, (A - matmul(B, rule.K)).T) + congruence(rule.inverse, B.T)
        return X, jnp.concatenate([quadratic_form(each, rows.H) for each, rows in zip((X, U), limits, strict=True)])

    return loops.scan(forward, jnp.zeros_like(A), rules)[1]


def _values(limits: tuple[Rows, Rows], path: Pair) -> Float[Array, "T rows"]:
    parts = [dot(rows.H, z[:, None]) for rows, z in zip(limits, path, strict=True) if len(rows.h)]
    return jnp.concatenate(parts, axis=1)


def _penalised(stages: Stages, limits: tuple[Rows, Rows], weights: Array, edges: Array) -> Stages:
    """The costs plus `½ weight · (H z − edge)²` for each row."""
    parts, first = list[Array](), 0
    for rows, curvature, slope in zip(limits, (stages.Q, stages.R), (stages.q, stages.r), strict=True):
        weight, edge = weights[:, first : first + len(rows.h)], edges[:, first : first + len(rows.h)]
        if len(rows.h):
            curvature = curvature + dot(rows.H.T[:, None] * rows.H.T, weight[:, None, None])
            slope = slope - dot(rows.H.T, (weight * edge)[:, None])
        parts, first = [*parts, curvature, slope], first + len(rows.h)
    return Stages._make([*parts, stages.w])


def _interior_point(A: Array, B: Array, x1: Array, stages: Stages, limits: tuple[Rows, Rows], steps: int) -> tuple:
    """It solves `H z − softness · multiplier + slack = h` and `multiplier · slack = 0`, with both above 0.

    The unknown z is the change from the free plan, so that a distant set point or start takes no digits from it.
    """
    h, softness = (jnp.concatenate(parts) for parts in zip(*((rows.h, rows.softness) for rows in limits), strict=True))
    tolerance, rules = max(100 * epsilon(), 1e-10), _rules(A, B, stages)
    free, at_rest = _followed(A, B, x1, rules, stages.w), jnp.zeros_like(x1)
    change = stages._replace(q=0 * stages.q, r=0 * stages.r, w=0 * stages.w)

    compliance = _compliances(A, B, rules, limits)
    compliance = jnp.maximum(compliance, 1e-4 * compliance.max(axis=0))
    clear = h - _values(limits, free)
    movable = compliance > 0
    inside, stuck = ~(jnp.where(movable, -clear, 0).max() > 0), (~movable & (clear < 0) & (softness == 0)).any()
    spread = jnp.sqrt(jnp.where(movable, compliance + softness, 1))
    breach = jnp.where(inside, 1, jnp.where(movable, -clear / spread, 0).max())
    size = breach * spread  # the unit of each slack
    clear = jnp.where(movable, jnp.minimum(clear, _FAR * size), _FAR * size)
    # Multipliers are held near their last values by this much, which bounds the penalties, and so their rounding.
    damping = DAMP * epsilon() ** 0.5 * jnp.where(movable, compliance, 1)

    def newton(now: _Iterate) -> tuple[_Iterate, Array]:
        path, slack, multiplier, aim, left = now
        barrier, yielding = aim / multiplier, slack + (softness + damping) * multiplier
        weights, edges = multiplier / yielding, clear - (barrier + slack + damping * multiplier)
        proposed = _free_plan(A, B, at_rest, _penalised(change, limits, weights, edges))
        # The shares by which a whole step would raise each multiplier and each slack.
        dearer = (_values(limits, proposed) - edges) / yielding - 1
        looser = barrier / slack - 1 - dearer
        length = 1 / jnp.maximum(jnp.max(-jnp.minimum(dearer, looser)) / 0.995, 1)
        unmet = jnp.max(jnp.abs(dearer * multiplier) * (damping / size))
        path = jax.tree.map(lambda old, new: old + length * (new - old), path, proposed)
        slack, multiplier, left = slack * (1 + length * looser), multiplier * (1 + length * dearer), left * (1 - length)
        gap = dot(slack, multiplier).sum() / slack.size
        undecided = jnp.max(jnp.minimum(slack / size, multiplier * (spread / breach)))
        going = ((undecided > tolerance) & (gap > (tolerance * breach) ** 2)) | (jnp.maximum(left, unmet) > tolerance)
        aim = jnp.maximum(gap * jnp.clip((1 - length) ** 2, 0.01, 0.5), (0.01 * tolerance * breach) ** 2)
        return _Iterate(path, slack, multiplier, aim, left), going

    slack, zeros = jnp.maximum(clear, size), jax.tree.map(jnp.zeros_like, free)
    first = _Iterate(zeros, slack, breach**2 / slack, 0.1 * breach**2, jnp.ones(()))
    (path, slack, multiplier, aim, _), going = loops.iterate(newton, first, steps, ~inside)
    active = ~inside & (multiplier * spread**2 > slack)
    solved = ~going & ~stuck & jnp.isfinite(aim) & ~(active & (clear >= _FAR * size)).any()
    path = jax.tree.map(lambda free, change: free + jnp.where(jnp.isfinite(aim), change, 0), free, path)
    clearances = jnp.where(active, h - _values(limits, path) + multiplier * (softness + damping), 0)
    return path, jnp.where(active, 1 / (softness + damping), 0), clearances, solved


DAMP = 1.0
