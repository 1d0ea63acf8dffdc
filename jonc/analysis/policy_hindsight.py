"""The best DAC policy in hindsight, for quadratic costs, and the result that it shares with the clairvoyant."""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jonc import checks, limits
from jonc.checks import Numbers
from jonc.gains.lqr import require_stabilising
from jonc.numerics.linalg import RunningSum, epsilon, matmul, matvec
from jonc.numerics.solvers import solve_semidefinite
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.curvature import Curvature
from jonc.problem.system import LinearSystem, initial_state
from jonc.runtime.traces import fresh_jit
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
    status: Int[ArrayLike, ""] = 0
    local: bool = eqx.field(static=True, default=False)  # whether it is known only to be a local minimum


def best_dac(
    system: LinearSystem,
    gain: Numbers,
    costs: Quadratic,
    disturbances: Numbers,
    *,
    memory: int = 5,
    bias: bool = False,
    x1: Numbers | None = None,
) -> BestPolicy:
    """The fixed disturbance-action policy, `u[t] = −gain x[t] + Σ M_i w[t−i] + b`, that would have cost least.

    Args:
        system: The plant.
        gain: A gain that stabilises it, [M, N].
        costs: Quadratic costs.
        disturbances: The disturbances, [T, N].
        memory: The number of past disturbances that the policy sees. Their weights M are unbounded. The default is 5.
        bias: Whether the policy has an offset b, which is unbounded too. The default is False.
        x1: The first state, [N]. The default, None, is 0.

    Returns:
        The fields of `clairvoyant`'s answer, with `.weights`, [memory, M, N], and `.bias`, [M].

    Raises:
        ValueError: If `gain` does not stabilise the plant.
        TypeError: If the costs are not a `Quadratic`.

    Examples:
        >>> system, w = jonc.LinearSystem([[0.5]], [[1.0]]), np.random.default_rng(0).normal(size=(30, 1))
        >>> jonc.best_dac(system, [[0]], jonc.Quadratic([[1]], 0), w, memory=2).weights.shape
        (2, 1, 1)
    """
    x1, gain = initial_state(system, x1), checks.real_array("gain", gain, ndim=(2,))
    require_stabilising("gain", system, gain)
    stream = recorded_stream(system, costs, disturbances)
    checks.require_type("costs", costs, Quadratic, "a jonc.Quadratic, for the best DAC policy")
    memory = checks.count("memory", memory)
    limits.require_span("The best DAC's memory", memory, 6 * memory * gain.size**2)
    return reported(dac_of_stream(system, gain, stream, x1, memory, bool(bias)))


@fresh_jit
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
        u, U = -matvec(gain, x), jnp.kron(jnp.eye(M), features[None]) - matmul(gain, X)
        in_x, in_u = cost.gradient(x, u)
        scale = matvec(jnp.abs(X.T), jnp.abs(in_x)) + matvec(jnp.abs(U.T), jnp.abs(in_u))
        sums = sums.add((cost.curvature(x, u).along(X, U), matvec(X.T, in_x) + matvec(U.T, in_u), scale))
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
    return policy_result(stream, last, records, is_stationary(curvature, slope, theta.ravel(), scale), **policy)


def expanded(cost: Costs, system: LinearSystem) -> tuple[Curvature, tuple[Array, Array]]:
    """One step's Hessian, and its slopes at the origin."""
    origin = jnp.zeros(system.state_size), jnp.zeros(system.input_size)
    return cost.curvature(*origin), cost.gradient(*origin)


def is_stationary(curvature: Array, slope: Array, point: Array, scale: Array) -> Bool[Array, ""]:
    """Whether the gradient vanishes at `point`. If it cannot, the slope runs along a flat direction for ever."""
    rounding = epsilon() ** 0.5 * (scale + matvec(jnp.abs(curvature), jnp.abs(point)))
    return (jnp.abs(matvec(curvature, point) + slope) <= rounding).all()


def policy_result(stream: Stream, last: Array, records: tuple, bounded: Array, **policy: Any) -> BestPolicy:
    states, inputs, costs = records
    assert isinstance(stream.costs, Quadratic)
    bounded |= stream.costs.linear is None and stream.costs.input_linear is None  # a sum of squares
    costs = jnp.where(bounded, costs, -jnp.inf)
    return BestPolicy(
        costs.sum(), costs, jnp.concatenate([states, last[None]]), inputs, bounded, **policy, status=jnp.int32(0)
    )


def reported(best: BestPolicy) -> BestPolicy:
    if checks.is_concrete(best) and best.cost == np.inf:
        warnings.warn(
            "No inputs were found that keep the limits, so this benchmark's cost is inf. If some do, use float64.",
            RuntimeWarning,
            stacklevel=3,
        )
    elif checks.is_concrete(best) and best.status:
        warnings.warn(
            "This benchmark did not converge, so a lower cost may exist. Use float64, or smooth the cost.",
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
