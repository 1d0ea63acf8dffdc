"""The textbook regulator for a target: a fixed gain, around the steady state that the recent costs favour.

    u = −Kx + v,   where v minimises  ½ zᵀQz + q̄·z + ½ uᵀRu + r̄·u  at the steady state z = G_K v + (I − A_K)⁻¹ ŵ

Q and R are fixed. The slopes q̄ and r̄ of the costs seen, and the disturbance ŵ, are running averages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jonc.controllers import grids
from jonc.controllers.controller import AroundGain, Setup, Step
from jonc.numerics.linalg import RunningSum, congruence, matmul, matvec
from jonc.numerics.solvers import solve, solve_semidefinite
from jonc.problem.system import LinearSystem


class _State(NamedTuple):
    system: LinearSystem
    to_offset: Float[Array, "M 2*N+M"]  # from the averages to v
    averages: RunningSum  # (q̄, r̄, ŵ)


class TrackingLQR(AroundGain):
    """`Q` and `R` are Hessians. `rates` are those of the slopes' average and the disturbance's; 0 is the plain mean."""

    Q: Float[Array, "N N"]
    R: Float[Array, "M M"]
    rates: Float[Array, " 2"]

    tuning_grids = {"effort": grids.EFFORTS, "target_rate": grids.AVERAGES, "disturbance_rate": grids.AVERAGES}

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        system, (M, N) = setup.system, self.gain.shape
        settle = solve(jnp.eye(N) - system.closed_loop(self.gain), jnp.eye(N))
        G = matmul(settle, system.B)
        F = jnp.eye(M) - matmul(self.gain, G)
        pushed = matmul(matmul(G.T, self.Q) - matmul(F.T, matmul(self.R, self.gain)), settle)
        curvature = congruence(self.Q, G) + congruence(self.R, F)
        to_offset = -solve_semidefinite(curvature, jnp.hstack([G.T, F.T, pushed]))
        return _State(system, to_offset, RunningSum.zeros_like(jnp.zeros(2 * N + M)))

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return matvec(state.to_offset, state.averages.value) - matvec(self.gain, x)

    def update(self, state: _State, step: Step) -> _State:
        M, N = self.gain.shape
        Q, R, _ = step.cost.curvature(step.x, step.u)  # a cross term counts by its present slope
        q, r = jax.tree.map(jnp.subtract, step.cost.gradient(step.x, step.u), (matvec(Q, step.x), matvec(R, step.u)))
        seen = jnp.concatenate([q, r, step.next_x - state.system.step(step.x, step.u)])
        rates = jnp.maximum(jnp.where(jnp.arange(2 * N + M) < N + M, self.rates[0], self.rates[1]), 1 / (step.t + 1.0))
        return state._replace(averages=state.averages.toward(seen, rates))
