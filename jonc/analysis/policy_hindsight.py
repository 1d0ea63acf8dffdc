"""The best DAC policy and the best inputs in hindsight, for quadratic costs."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jonc import checks, limits
from jonc.gains.lqr import require_stabilising
from jonc.numerics import loops
from jonc.numerics.linalg import RunningSum, congruence, diagonal, epsilon, matmul, matvec
from jonc.numerics.solvers import solve_semidefinite
from jonc.planning.quadratic import Rows, Stages, plan
from jonc.problem.costs import Costs, Quadratic, expanded
from jonc.problem.polytopes import Limits, check_limits, inequalities
from jonc.problem.system import LinearSystem, initial_state
from jonc.simulation.stream import Stream, recorded_stream


class BestPolicy(eqx.Module):
    """The best trajectory of a class. Where the cost has no lower bound, `bounded` is False and the costs are −inf."""

    cost: Float[Array, ""]
    costs: Float[Array, " T"]
    states: Float[Array, "T+1 N"]
    inputs: Float[Array, "T M"]
    bounded: Bool[Array, ""]
    weights: Float[Array, "h M N"] | None = None  # of `best_dac`: `weights[i − 1]` is M_i
    bias: Float[Array, " M"] | None = None


def clairvoyant(
    system: LinearSystem,
    costs: Quadratic,
    disturbances: Any,
    *,
    x1: Any = None,
    inputs: Limits | None = None,
    states: Limits | None = None,
) -> BestPolicy:
    """The inputs that cost least, given every cost and disturbance in advance. No controller does better.

    It ignores the plant's limits. It keeps those given as `inputs` and `states`, each a `Box` or a `Polytope`, the
    latter from the second state on. Where that is not possible, or the solver fails, the costs are inf, with a warning.
    """
    x1 = initial_state(system, x1)
    stream = recorded_stream(system, costs, disturbances)
    if inputs is None and states is None:
        return _reported(clairvoyant_of_stream(system, stream, x1))
    for name, region, size in (("states", states, system.state_size), ("inputs", inputs, system.input_size)):
        if region is not None:
            check_limits(name, region, size)
    return _reported(limited_of_stream(system, stream, x1, states, inputs))


def best_dac(
    system: LinearSystem,
    gain: Any,
    costs: Quadratic,
    disturbances: Any,
    *,
    memory: int = 5,
    bias: bool = False,
    x1: Any = None,
) -> BestPolicy:
    """The fixed policy `u[t] = −gain x[t] + Σ M_i w[t−i] + b` that costs least. M is unbounded, as is b with `bias`."""
    x1, gain = initial_state(system, x1), checks.real_array("gain", gain, ndim=(2,))
    require_stabilising("gain", system, gain)
    stream = recorded_stream(system, costs, disturbances)
    memory = checks.count("memory", memory)
    limits.require_span("The best DAC's memory", memory, 6 * memory * gain.size**2)
    return _reported(dac_of_stream(system, gain, stream, x1, memory, bool(bias)))


@eqx.filter_jit
def clairvoyant_of_stream(system: LinearSystem, stream: Stream, x1: Float[Array, " N"]) -> BestPolicy:
    """A Riccati recursion backward for the cost to go `½ xᵀPx + p·x`, and then its policy forward."""
    system, stream, x1 = checks.in_working_precision((system, stream, x1))
    stream = Stream(*stream.arrays(), stream.horizon)
    A, B = system.A, system.B

    def backward(carry: tuple, t: Array) -> tuple[tuple, tuple]:
        P, p, bounded = carry
        Q, q, R, r = _expanded(stream.costs.at(t), system)
        ahead = p + matvec(P, jnp.asarray(stream.disturbances)[t])
        curvature, slope = R + congruence(P, B), r + matvec(B.T, ahead)
        noise = 16 * epsilon() * diagonal(congruence(jnp.abs(P), jnp.abs(B)))
        rule = solve_semidefinite(curvature, jnp.column_stack([matmul(B.T, matmul(P, A)), slope]), floor=noise)
        K, k = rule[:, :-1], -rule[:, -1]
        bounded &= _stationary(curvature, slope, k, jnp.abs(r) + matvec(jnp.abs(B.T), jnp.abs(ahead)))
        loop = system.closed_loop(K)
        p = q - matvec(K.T, matvec(R, k) + r) + matvec(loop.T, ahead + matvec(P, matvec(B, k)))
        return (Q + congruence(R, K) + congruence(P, loop), p, bounded), (K, k)  # this form stays semidefinite

    last = jnp.zeros_like(A), jnp.zeros_like(x1), jnp.array(True)
    (_, _, bounded), (K, k) = loops.scan(backward, last, jnp.arange(stream.horizon), reverse=True)

    def forward(x: Array, t: Array, cost: Costs, w: Array) -> tuple[Array, tuple]:
        u = k[t] - matvec(K[t], x)
        return system.step(x, u, w), (x, u, cost(x, u))

    return _result(stream, *stream.scan(forward, x1), bounded)


@eqx.filter_jit
def limited_of_stream(
    system: LinearSystem, stream: Stream, x1: Float[Array, " N"], states: Limits | None, inputs: Limits | None
) -> BestPolicy:
    system, stream, x1, states, inputs = checks.in_working_precision((system, stream, x1, states, inputs))
    (costs, w), steps = stream.arrays(), jnp.arange(stream.horizon)
    Q, q, R, r = jax.vmap(lambda t: _expanded(costs.at(t), system))(steps)
    Q, q = (jnp.concatenate([each[1:], jnp.zeros_like(each[:1])]) for each in (Q, q))  # the last state is free
    rows = [Rows(H, h, jnp.zeros_like(h)) for H, h in map(inequalities, (states, inputs), system.B.shape)]
    found = plan(system.A, system.B, x1, Stages(Q, q, R, r, w), (rows[0], rows[1]), steps=200)
    path = jnp.concatenate([x1[None], found.states])
    paid = jnp.where(found.solved, jax.vmap(lambda t: costs.at(t)(path[t], found.inputs[t]))(steps), jnp.inf)
    return BestPolicy(paid.sum(), paid, path, found.inputs, jnp.array(True))


@eqx.filter_jit
def dac_of_stream(
    system: LinearSystem, gain: Float[Array, "M N"], stream: Stream, x1: Float[Array, " N"], memory: int, bias: bool
) -> BestPolicy:
    """States and inputs are affine in the policy θ, so the total cost is a quadratic in θ."""
    system, gain, stream, x1 = checks.in_working_precision((system, gain, stream, x1))
    N, M = system.B.shape
    size = memory * N + bias  # θ is [M, size], and acts on the recent disturbances and a 1

    def shifted(features: Array, w: Array) -> Array:
        return jnp.concatenate([w, features[: (memory - 1) * N], features[memory * N :]])

    def expand(carry: tuple, t: Array, cost: Costs, w: Array) -> tuple[tuple, None]:
        x, X, features, sums = carry  # the state is x + X θ, and the input is u + U θ
        Q, _, R, _ = _expanded(cost, system)
        u, U = -matvec(gain, x), jnp.kron(jnp.eye(M), features[None]) - matmul(gain, X)
        in_x, in_u = cost.gradient(x, u)
        scale = matvec(jnp.abs(X.T), jnp.abs(in_x)) + matvec(jnp.abs(U.T), jnp.abs(in_u))
        sums = sums.add((congruence(Q, X) + congruence(R, U), matvec(X.T, in_x) + matvec(U.T, in_u), scale))
        return (system.step(x, u, w), matmul(system.A, X) + matmul(system.B, U), shifted(features, w), sums), None

    first, zeros = (jnp.arange(size) >= memory * N).astype(float), jnp.zeros(M * size)
    start = x1, jnp.zeros((N, M * size)), first, RunningSum.zeros_like((jnp.diag(zeros), zeros, zeros))
    curvature, slope, scale = stream.scan(expand, start)[0][3].value
    theta = -solve_semidefinite(curvature, slope).reshape(M, size)

    def forward(carry: tuple, t: Array, cost: Costs, w: Array) -> tuple[tuple, tuple]:
        x, features = carry
        u = matvec(theta, features) - matvec(gain, x)
        return (system.step(x, u, w), shifted(features, w)), (x, u, cost(x, u))

    (last, _), records = stream.scan(forward, (x1, first))
    weights = theta[:, : memory * N].reshape(M, memory, N).swapaxes(0, 1)
    policy = {"weights": weights, "bias": theta[:, -1] if bias else jnp.zeros(M)}
    return _result(stream, last, records, _stationary(curvature, slope, theta.ravel(), scale), **policy)


def _expanded(cost: Costs, system: LinearSystem) -> tuple[Array, Array, Array, Array]:
    if not isinstance(cost, Quadratic):
        raise TypeError("The best DAC policy and the clairvoyant inputs need jonc.Quadratic costs.")
    return expanded(cost, *map(jnp.zeros, system.B.shape))


def _stationary(curvature: Array, slope: Array, point: Array, scale: Array) -> Bool[Array, ""]:
    """Whether the gradient vanishes at `point`. If it cannot, the slope runs along a flat direction for ever."""
    rounding = epsilon() ** 0.5 * (scale + matvec(jnp.abs(curvature), jnp.abs(point)))
    return (jnp.abs(matvec(curvature, point) + slope) <= rounding).all()


def _result(stream: Stream, last: Array, records: tuple, bounded: Array, **policy: Array) -> BestPolicy:
    states, inputs, costs = records
    assert isinstance(stream.costs, Quadratic)
    bounded |= stream.costs.linear is None and stream.costs.input_linear is None  # a sum of squares
    costs = jnp.where(bounded, costs, -jnp.inf)
    return BestPolicy(costs.sum(), costs, jnp.concatenate([states, last[None]]), inputs, bounded, **policy)


def _reported(best: BestPolicy) -> BestPolicy:
    if checks.is_concrete(best) and best.cost == np.inf:
        warnings.warn(
            "No inputs were found that keep the limits, so this benchmark's cost is inf. If some do, use float64.",
            RuntimeWarning,
            stacklevel=3,
        )
    elif checks.is_concrete(best) and not np.isfinite(best.states).all():
        warnings.warn("This benchmark overflowed; use float64, or a shorter horizon.", RuntimeWarning, stacklevel=3)
    elif checks.is_concrete(best) and not best.bounded:
        warnings.warn(
            "This benchmark is unbounded below, so its cost is -inf: a linear term falls along a direction that "
            "neither Q nor R charges for. Add an R.",
            RuntimeWarning,
            stacklevel=3,
        )
    return best
