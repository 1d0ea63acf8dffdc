"""The best stabilising gain in hindsight (arXiv:1902.08721), by the Levenberg-Marquardt method: a local minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc import checks
from jonc._xla.recomputing import searched
from jonc.analysis.policy_hindsight import BestPolicy
from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.linalg import RunningSum, diagonal, dot, epsilon, frozen, matmul, matvec
from jonc.numerics.solvers import solve_semidefinite
from jonc.planning.curvatures import bounded, convexified
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.curvature import Curvature
from jonc.problem.system import LinearSystem
from jonc.runtime.traces import fresh_jit
from jonc.simulation.stream import Stream
from jonc.status import Status, flag

_ROUNDS = 300


class _Point(NamedTuple):
    gain: Float[Array, "M N"]
    cost: Float[Array, ""]
    size: Float[Array, ""]  # the sum of the costs' sizes, against which rounding is judged
    slope: Float[Array, " M*N"]
    curvature: Float[Array, "M*N M*N"]  # Gauss and Newton's


@fresh_jit
def linear_of_stream(system: LinearSystem, stream: Stream, x1: Float[Array, " N"]) -> BestPolicy:
    """The search starts from an LQR gain. The cost has no slope in the best gain, so that gain needs no derivative."""
    system, stream, x1 = checks.in_working_precision((system, stream, x1))
    fixed = frozen((system, stream, x1))

    def improved(state: tuple[_Point, Array]) -> tuple[tuple[_Point, Array], Bool[Array, ""]]:
        now, damping = state
        step = solve_semidefinite(now.curvature + damping * jnp.diag(diagonal(now.curvature)), -now.slope)
        tried = _expanded(*fixed, now.gain + step.reshape(now.gain.shape))
        better = (tried.cost < now.cost) & riccati.decays(fixed[0].closed_loop(tried.gain))
        settled = -dot(now.slope, step) <= epsilon() * now.size
        return (loops.chosen(better, tried, now), damping * jnp.where(better, 0.3, 4)), ~settled

    start = _expanded(*fixed, riccati.stabilising(system.A, system.B)), jnp.ones(())
    (best, _), going = searched(loops.iterate(improved, start, _ROUNDS))
    # A search that stopped at the edge of stability, or at a kink, still promises a saving.
    ridge = epsilon() ** 0.5 * jnp.diag(diagonal(best.curvature))
    exact = ~going & (
        dot(best.slope, solve_semidefinite(best.curvature + ridge, best.slope)) <= epsilon() ** 0.5 * best.size
    )

    def forward(x: Array, t: Array, cost: Costs, w: Array) -> tuple[Array, tuple]:
        u = -matvec(best.gain, x)
        return system.step(x, u, w), (x, u, cost(x, u))

    last, (states, inputs, costs) = stream.scan(forward, x1)
    path, status = (jnp.concatenate([states, last[None]]), inputs), flag(~exact, Status.INEXACT)
    return BestPolicy(costs.sum(), costs, *path, jnp.array(True), status=status, local=True)


def _expanded(system: LinearSystem, stream: Stream, x1: Float[Array, " N"], gain: Float[Array, "M N"]) -> _Point:
    N, M = system.B.shape

    def expand(carry: tuple, t: Array, cost: Costs, w: Array) -> tuple[tuple, None]:
        x, X, sums = carry  # a change θ of the gain moves the state by X θ, and the input by U θ
        u, U = -matvec(gain, x), -jnp.kron(jnp.eye(M), x[None]) - matmul(gain, X)
        paid, (in_x, in_u), curvature = cost(x, u), cost.gradient(x, u), cost.curvature(x, u)
        if not isinstance(cost, Quadratic):
            joint = curvature.joint() if cost.convex else convexified(curvature.joint())
            curvature = Curvature.of(bounded(joint, jnp.concatenate([in_x, in_u]), jnp.abs(paid)), N)
        sums = sums.add((paid, jnp.abs(paid), matvec(X.T, in_x) + matvec(U.T, in_u), curvature.along(X, U)))
        return (system.step(x, u, w), matmul(system.A, X) + matmul(system.B, U), sums), None

    zeros = RunningSum.zeros_like(tuple(map(jnp.zeros, [(), (), (M * N,), (M * N, M * N)])))
    return _Point(gain, *stream.scan(expand, (x1, jnp.zeros((N, M * N)), zeros))[0][2].value)
