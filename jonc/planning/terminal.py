"""The terminal cost of a plan: that of paying the last cost for ever on a linear plant, with no limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.gains import riccati
from jonc.numerics.linalg import congruence, diagonal, matmul, matvec, ratio, total
from jonc.numerics.solvers import solve, solve_semidefinite
from jonc.planning.rows import Rows
from jonc.planning.sweep import Pair
from jonc.problem.curvature import Curvature

_SLOW = 1000  # steps, as the sum of the time constants
_REACH = 1e3  # spans of an input. A plan cannot tell a goal that would take more from one that takes this much.


class Expansion(NamedTuple):
    """A cost to second order, at a state and an input."""

    curvature: Curvature
    slopes: Pair
    point: Pair

    def about(self, point: Pair) -> "Expansion":
        (Q, R, S), (q, r), (x, u) = self.curvature, self.slopes, jax.tree.map(jnp.subtract, point, self.point)
        q, r = q + matvec(Q, x), r + matvec(R, u)
        return Expansion(self.curvature, (q, r) if S is None else (q + matvec(S, u), r + matvec(S.T, x)), point)


class Linearisation(NamedTuple):
    """A plant to first order. At the `point`, one step moves the state by `drift`."""

    A: Float[Array, "N N"]
    B: Float[Array, "N M"]
    point: Pair
    drift: Float[Array, " N"]


class TerminalCost(NamedTuple):
    """`½ eᵀPe + p·e`, where e is the last state less the `centre`."""

    P: Float[Array, "N N"]
    p: Float[Array, " N"]
    centre: Float[Array, " N"]


class Design(NamedTuple):
    cost: TerminalCost
    gain: Float[Array, "M N"]
    ridge: Float[Array, "M M"]  # on the input's distance from rest, so that R may be 0
    steady: Pair  # where the LQR law leads


def design(plant: Linearisation, cost: Expansion, gain: Array, rest: Float[Array, " M"], inputs: Rows) -> Design:
    """The design starts from a stabilising `gain`. A cost with no curvature has no terminal cost.

    A price can lead a loop that hardly decays on without end. Such a goal is brought within the `inputs`' reach.
    """
    (A, B, (x, u), drift), ((Q, R, S), (q, r), _) = plant, cost.about(plant.point)
    flat, identity = cost.curvature.is_flat, jnp.eye(len(A))
    designed, P, _ = riccati.improved(
        (A, B, Q + flat * identity, R + flat * jnp.eye(len(u)), S), gain, steps=30, ridge=riccati.RIDGE
    )
    # The weights that stand in for a flat cost depend on units, so their gain is a poor start for the next design.
    gain = jnp.where(flat, gain, designed)
    P, loop = jnp.where(flat, 0, P), A - matmul(B, gain)
    ridge, settled = riccati.RIDGE * jnp.eye(len(u)) * congruence(P, B), solve(identity - loop, identity)
    r = r + matvec(ridge, u - rest)
    p = jnp.where(flat, 0, matvec(settled.T, q - matvec(gain.T, r) + matvec(loop.T, matvec(P, drift))))
    offset = -solve_semidefinite(R + ridge + congruence(P, B), r + matvec(B.T, p + matvec(P, drift)))
    moved = jnp.where(flat, 0, matvec(settled, matvec(B, offset) + drift))
    kick = matvec(gain, moved)
    beyond = ratio(jnp.abs(inputs.at(kick)), _REACH * inputs.span).max(initial=1)
    p = jnp.where(total(diagonal(settled)) > _SLOW, p / beyond, p)
    return Design(TerminalCost(P, p, x), gain, ridge, (x + moved, u + offset - kick))
