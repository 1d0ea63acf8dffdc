"""The inputs that cost least over a horizon, within limits, for a linear plant and quadratic costs.

    minimise  Σ_t ½ xᵀQ_t x + q_t·x + ½ uᵀR_t u + r_t·u  +  ½ xᵀP x + p·x at the end,     x' = A x + B u + w_t

Without limits, this is one Riccati recursion. With them, a primal-dual interior-point method takes Newton steps, each
of which is that recursion again, with the limits folded into Q and R as quadratic penalties. Derivatives come from one
more recursion with the last penalties, and not from the iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc._xla.recomputing import searched
from jonc.numerics import loops
from jonc.numerics.linalg import congruence, dot, epsilon, frozen, matmul, matvec, total, with_derivatives_of
from jonc.numerics.solvers import semidefinite_inverse

Pair = tuple[Array, Array]  # a part for the states after each step, and a part for the inputs


class Stages(NamedTuple):
    """Each step's cost, on its input and on the state that it leads to."""

    Q: Float[Array, "T N N"]
    q: Float[Array, "T N"]
    R: Float[Array, "T M M"]
    r: Float[Array, "T M"]
    w: Float[Array, "T N"]


class Rows(NamedTuple):
    """`H z ≤ h` at every step. Breaking a row by e costs `e² / (2 · give)`, so a `give` of 0 makes it hard."""

    H: Float[Array, "rows n"]
    h: Float[Array, " rows"]
    give: Float[Array, " rows"]


class Plan(NamedTuple):
    states: Float[Array, "T N"]  # after each step
    inputs: Float[Array, "T M"]
    solved: Bool[Array, ""]


class _Iterate(NamedTuple):
    path: Pair
    slack: Float[Array, "T rows"]
    price: Float[Array, "T rows"]  # the Lagrange multipliers
    aim: Float[Array, ""]  # the next step's target for `price · slack`
    left: Float[Array, ""]  # the share of the first residual that remains


def free_plan(A: Array, B: Array, x1: Array, stages: Stages) -> Pair:
    def backward(to_go: Pair, stage: Stages) -> tuple[Pair, Pair]:
        P, p, R, r, w = to_go[0] + stage.Q, to_go[1] + stage.q, stage.R, stage.r, stage.w
        PB, ahead = matmul(P, B), p + matvec(P, w)
        inverse = semidefinite_inverse(R + dot(B.T[:, None], PB.T))
        K, k = matmul(inverse, matmul(PB.T, A)), -dot(inverse, r + matvec(B.T, ahead))
        loop = A - dot(B[:, None], K.T)
        later = congruence(P, loop) + congruence(R, K)  # this form stays semidefinite
        return (later, matvec(loop.T, ahead) - matvec(K.T, r)), (K, k)

    def forward(x: Array, this: tuple) -> tuple[Array, Pair]:
        (K, k), w = this
        u = k - matvec(K, x)
        x = matvec(A, x) + matvec(B, u) + w
        return x, (x, u)

    rules = loops.scan(backward, (jnp.zeros_like(A), jnp.zeros_like(x1)), stages, reverse=True)[1]
    return loops.scan(forward, x1, (rules, stages.w))[1]


def plan(A: Array, B: Array, x1: Array, stages: Stages, limits: tuple[Rows, Rows], *, steps: int) -> Plan:
    """`limits` are on the states and on the inputs, and either may have no rows."""
    if not any(len(rows.h) for rows in limits):
        return Plan(*free_plan(A, B, x1, stages), jnp.array(True))
    found, active, damping, clearances, solved = searched(_interior_point(*frozen((A, B, x1, stages, limits)), steps))
    weights = jnp.where(active, 1 / (jnp.concatenate([rows.give for rows in limits]) + damping), 0)
    edges = jnp.concatenate([rows.h for rows in limits]) - clearances
    states, inputs = with_derivatives_of(free_plan(A, B, x1, _penalised(stages, limits, weights, edges)), found)
    return Plan(states, inputs, solved)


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
    """It solves `H z − give · price + slack = h` and `price · slack = 0`, with prices and slacks above 0."""
    h, give = (jnp.concatenate(parts) for parts in ([rows.h for rows in limits], [rows.give for rows in limits]))
    tolerance = max(1000 * epsilon(), 1e-10)

    # Each row's unit is how far the free plan strays, and its price's unit is the curvature that it works against.
    free = free_plan(A, B, x1, stages)
    clear = h - _values(limits, free)
    size = jnp.abs(clear - h).max(axis=0) + jnp.maximum(-clear.min(axis=0), 0) + 1e-3 * jnp.abs(clear).min()
    size = jnp.where(size > 0, size, 1)
    on_states, on_inputs = (
        stages.Q.mean(axis=0),
        (stages.R + jax.vmap(lambda Q: congruence(Q, B))(stages.Q)).mean(axis=0),
    )
    stiffnesses = [
        jnp.trace(each) / dot(rows.H, rows.H) for rows, each in zip(limits, (on_states, on_inputs), strict=True)
    ]
    stiffness = jnp.concatenate(stiffnesses) + 1e-6 * (jnp.trace(on_states) + jnp.trace(on_inputs)) + 1e-20
    size, stiffness = size, stiffness
    start = jnp.max(jnp.where(clear < 0, stiffness * size**2, 0))
    # Prices are held near their last values by this much, which bounds the penalties, and so their rounding.
    damping = epsilon() ** 0.5 / stiffness
    per_slack, per_price = 1 / size, 1 / (stiffness * size)
    inside = ~(jnp.max(-clear) > 0)

    def newton(now: _Iterate) -> tuple[_Iterate, Array]:
        path, slack, price, aim, left = now
        barrier = aim / price
        weights, clearances = price / (slack + (give + damping) * price), barrier + slack + damping * price
        proposed = free_plan(A, B, x1, _penalised(stages, limits, weights, h - clearances))
        # The shares by which a whole step would raise each price and each slack.
        dearer = (_values(limits, proposed) - h + clearances) * weights / price - 1
        looser = barrier / slack - 1 - dearer
        length = 1 / jnp.maximum(jnp.max(-jnp.minimum(dearer, looser)) / 0.995, 1)
        unmet = jnp.max(jnp.abs(dearer * price) * (damping / size))
        path = jax.tree.map(lambda old, new: old + length * (new - old), path, proposed)
        slack, price = slack * (1 + length * looser), price * (1 + length * dearer)
        gap, left = total(dot(slack, price)) / slack.size, left * (1 - length)
        undecided = jnp.max(jnp.minimum(slack * per_slack, price * per_price))
        going = ((undecided > tolerance) & (gap > tolerance**2 * start)) | ~(jnp.maximum(left, unmet) <= tolerance)
        return _Iterate(path, slack, price, gap * jnp.clip((1 - length) ** 2, 0.01, 0.5), left), going

    slack = jnp.maximum(clear, size)
    first = _Iterate(free, slack, (start + inside) / slack, 0.1 * start, jnp.ones(()))
    (path, slack, price, _, _), going = loops.iterate(newton, first, steps, ~inside)
    active = ~inside & (price > stiffness * slack)
    clearances = jnp.where(active, h - _values(limits, path) + price * (give + damping), 0)
    return path, active, damping, clearances, ~going
