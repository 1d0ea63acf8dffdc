"""The Riccati equation in compiled code, by Newton's method from a stabilising gain (Hewer's iteration).

    P = Σ_j (A_Kʲ)ᵀ (Q + KᵀRK − SK − KᵀSᵀ) A_Kʲ     the cost of the gain K
    K ← (R + BᵀPB)⁻¹ (BᵀPA + Sᵀ)                     the best gain against that cost

Every iterate stabilises, and none depends on units. At the solution the step has no first derivative in K, so one more
step from there has the solution's derivative, and two have its second.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc._xla.recomputing import searched
from jonc.gains.balancing import in_units, reach_units
from jonc.numerics import loops
from jonc.numerics.linalg import (
    congruence,
    diagonal,
    entry_sum,
    epsilon,
    frozen,
    largest_entry,
    matmul,
    ratio,
    with_derivatives_of,
)
from jonc.numerics.solvers import solve, solve_semidefinite

Square = Float[Array, "N N"]
Gain = Float[Array, "M N"]
Problem = tuple[Square, Float[Array, "N M"], Square, Float[Array, "M M"], Any]  # A, B, Q, R, and S or None
RIDGE = 1e-6  # the share of BᵀPB that planners add to R, so that R may be 0
_DOUBLINGS = 30  # which sum 2³⁰ steps


def improved(problem: Problem, gain: Gain, *, steps: int, ridge: float = 0.0) -> tuple[Gain, Square, Bool[Array, ""]]:
    """The LQR gain, its cost P, and whether at most `steps` steps from `gain` reached them.

    `ridge` adds that share of the diagonal of `BᵀPB` to R, so that R may be 0.
    """
    (fixed, gain), ridged = frozen((problem, gain)), ridge * jnp.eye(len(gain))

    def newton(state: tuple[Gain, Square, Gain, Array]) -> tuple[tuple, Array]:
        known, cost, gain, first = state
        R = fixed[3] + ridged * congruence(cost, fixed[1])
        P, decays = _cost_of((*fixed[:3], R, fixed[4]), gain, _until_settled)
        moved = entry_sum(jnp.abs(P - cost) * ratio(1.0, _scales(P))) > 100 * len(P) * epsilon()
        known, P = loops.chosen(decays, (gain, P), (known, cost))
        return (known, P, _best_gain((*fixed[:3], R, fixed[4]), P), jnp.array(False)), decays & (moved | first)

    start = gain, jnp.zeros_like(fixed[0]), gain, jnp.array(True)
    (gain, P, _, _), going = searched(loops.iterate(newton, start, steps))
    for _ in range(2):
        A, B, Q, R, S = problem
        charged = A, B, Q, R + ridged * congruence(P, B), S
        again = _cost_of(charged, gain, _every_doubling)[0]
        gain, P = with_derivatives_of((_best_gain(charged, again), again), (gain, P))
    return gain, P, ~going


def stabilising(A: Square, B: Float[Array, "N M"]) -> Gain:
    """The LQR gain for unit weights in balanced units, by the doubling algorithm. It has no derivative."""
    d, e = reach_units(*frozen((A, B)))
    (A, B), identity = in_units(*frozen((A, B)), d, e), jnp.eye(len(A))

    def double(state: tuple[Square, Square, Square]) -> tuple[tuple, Array]:
        F, G, H = state
        solved = solve(identity + matmul(G, H), jnp.hstack([F, G]))
        WF, WG = solved[:, : len(A)], solved[:, len(A) :]
        F, G, H = matmul(F, WF), G + matmul(F, matmul(WG, F.T)), H + matmul(F.T, matmul(H, WF))
        return (F, G, H), _large(F)

    (_, _, P), _ = loops.iterate(double, (A, matmul(B, B.T), identity), _DOUBLINGS, _large(A))
    return e[:, None] * _best_gain((A, B, identity, jnp.eye(len(e)), None), P) / d


def restabilised(A: Square, B: Float[Array, "N M"], gain: Gain) -> tuple[Gain, Bool[Array, ""]]:
    """`gain` if it stabilises, and else a new one; and whether that does. It has no derivative."""
    A, B, gain = frozen((A, B, gain))

    def anew(_: tuple) -> tuple[tuple, Array]:
        found = stabilising(A, B)
        works = decays(A - matmul(B, found))
        return (jnp.where(works, found, gain), works), jnp.array(False)

    # A loop of at most one turn is skipped unless some trial needs it. Under `vmap`, a `cond` never is.
    kept = decays(A - matmul(B, gain))
    return searched(loops.iterate(anew, (gain, kept), 1, ~kept)[0])


def decays(loop: Square) -> Bool[Array, ""]:
    return ~_large(_until_settled(frozen(loop), jnp.zeros_like(loop))[0])


def _best_gain(problem: Problem, P: Square) -> Gain:
    A, B, _, R, S = problem
    return solve_semidefinite(R + congruence(P, B), matmul(B.T, matmul(P, A)) + (0 if S is None else S.T))


def _cost_of(problem: Problem, gain: Gain, summed: Any) -> tuple[Square, Bool[Array, ""]]:
    A, B, Q, R, S = problem
    Q = Q if S is None else Q - 2 * matmul(S, gain)  # whose symmetric part is all that counts
    power, P = summed(A - matmul(B, gain), Q + congruence(R, gain))
    return (P + P.T) / 2, ~_large(power)


def _doubled(power: Square, P: Square) -> tuple[Square, Square]:
    return matmul(power, power), P + congruence(P, power)


def _until_settled(power: Square, P: Square) -> tuple[Square, Square]:
    def double(state: tuple[Square, Square]) -> tuple[tuple, Array]:
        power, P = _doubled(*state)
        return (power, P), _large(power)

    return loops.iterate(double, (power, P), _DOUBLINGS, _large(power))[0]


def _every_doubling(power: Square, P: Square) -> tuple[Square, Square]:
    """The same sum in a loop of fixed length, which has a reverse derivative."""
    return loops.scan(lambda state, _: (_doubled(*state), None), (power, P), length=_DOUBLINGS)[0]


def _large(power: Square) -> Bool[Array, ""]:
    return ~(largest_entry(jnp.abs(power)) < epsilon())


def _scales(P: Square) -> Square:
    root = jnp.sqrt(jnp.abs(diagonal(P)))
    return root * root[:, None]
