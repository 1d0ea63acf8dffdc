"""The Riccati recursion: the inputs that cost least over a horizon with no limits.

minimise  Σ_t ½ uᵀR u + r·u + xᵀS u  +  ½ x'ᵀQ x' + q·x',        x' = A x + B u + w
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc.numerics import loops
from jonc.numerics.linalg import congruence, dot, epsilon, largest, matmul, matvec
from jonc.numerics.solvers import semidefinite_inverse
from jonc.problem.system import LinearSystem

Pair = tuple[Array, Array]  # a part for the states after each step, and a part for the inputs


class Stages(NamedTuple):
    """Each step's plant, and its cost on its input and on the state that it leads to. A and B may be constant."""

    A: Float[Array, "*T N N"]
    B: Float[Array, "*T N M"]
    w: Float[Array, "T N"]
    Q: Float[Array, "T N N"]
    q: Float[Array, "T N"]
    R: Float[Array, "T M M"]
    r: Float[Array, "T M"]
    S: Float[Array, "T N M"] | None  # on the state that the step starts from


def stages_about(plant: LinearSystem, point: Pair, w: Array, costs: tuple, terminal: Pair) -> Stages:
    """The problem in the change from one state and input, given each step's cost there, and the last state's."""
    ((Q, R, S), (q, r)), (P, p) = costs, terminal
    drift = matvec(plant.A - jnp.eye(len(P)), point[0]) + matvec(plant.B, point[1])
    return Stages(
        plant.A, plant.B, w + drift, jnp.concatenate([Q[1:], P[None]]), jnp.concatenate([q[1:], p[None]]), R, r, S
    )


class Rule(NamedTuple):
    """The best input is `k − Kx`, and to miss it by e costs `½ eᵀ inverse⁻¹ e`."""

    K: Float[Array, "*T M N"]
    k: Float[Array, "*T M"]
    inverse: Float[Array, "*T M M"]
    costate: Float[Array, "*T N"]  # the slope of all later cost in the next state, at x = u = 0
    bounded: Bool[Array, "*T"]  # False if the cost has a slope along an input with no curvature


def rules(stages: Stages) -> Rule:
    def backward(to_go: Pair, stage: Stages, _: None) -> tuple[Pair, Rule]:
        A, B, w, Q, q, R, r, S = stage
        P = to_go[0] + Q
        PB, costate = matmul(P, B), to_go[1] + q + matvec(P, w)
        inverse, coupling = semidefinite_inverse(curvature := R + matmul(B.T, PB)), matmul(PB.T, A)
        slope, size = r + matvec(B.T, costate), jnp.abs(r) + matvec(jnp.abs(B.T), jnp.abs(costate))
        K, k = matmul(inverse, coupling if S is None else coupling + S.T), -dot(inverse, slope)
        rounding = epsilon() ** 0.5 * (size + matvec(jnp.abs(curvature), jnp.abs(k)))
        unmet = jnp.abs(slope + matvec(curvature, k)) > rounding
        loop = A - matmul(B, K)
        P = congruence(P, loop) + congruence(R, K)  # this form stays semidefinite
        P = P if S is None else P - matmul(S, K) - matmul(S, K).T
        return (P, matvec(loop.T, costate) - matvec(K.T, r)), Rule(K, k, inverse, costate, ~largest(unmet))

    N = stages.w.shape[-1]
    return _over(stages, backward, (jnp.zeros((N, N)), jnp.zeros(N)), None, reverse=True)


def followed(x1: Float[Array, " N"], stages: Stages, best: Rule) -> Pair:
    def forward(x: Array, stage: Stages, rule: Rule) -> tuple[Array, Pair]:
        u = rule.k - matvec(rule.K, x)
        x = matvec(stage.A, x) + matvec(stage.B, u) + stage.w
        return x, (x, u)

    return _over(stages, forward, x1, best)


def free_plan(x1: Float[Array, " N"], stages: Stages) -> Pair:
    return followed(x1, stages, rules(stages))


def covariances(stages: Stages, best: Rule) -> Pair:
    """The diagonal blocks of the cost's inverse Hessian: covariances, if the cost were a negative log density."""

    def forward(X: Array, stage: Stages, rule: Rule) -> tuple[Array, Pair]:
        U = congruence(X, rule.K.T) + rule.inverse
        X = congruence(X, (stage.A - matmul(stage.B, rule.K)).T) + congruence(rule.inverse, stage.B.T)
        return X, (X, U)

    return _over(stages, forward, jnp.zeros(stages.Q.shape[1:]), best)


def _over(stages: Stages, step: Callable, start: Any, rows: Any, reverse: bool = False) -> Any:
    constant: dict[str, Any] = {name: getattr(stages, name) for name in "AB" if getattr(stages, name).ndim == 2}
    blank: dict[str, Any] = dict.fromkeys(constant)

    def one(carry: Any, this: tuple[Stages, Any]) -> tuple[Any, Any]:
        return step(carry, this[0]._replace(**constant), this[1])

    return loops.scan(one, start, (stages._replace(**blank), rows), reverse=reverse)[1]
