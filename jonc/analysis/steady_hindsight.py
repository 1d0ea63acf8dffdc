"""The best steady state in hindsight: `min_{(z, u) ∈ Z} Σ_t g_t(z, u)`, which Theorem 1 measures regret against."""

import functools
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jonc import checks
from jonc.checks import Numbers
from jonc.gains.bank import GainBank, check_bank
from jonc.gains.steady_states import reachable
from jonc.numerics.linalg import RunningSum, matvec
from jonc.oracles.choice import choose_oracle
from jonc.oracles.memory import empty_memory
from jonc.oracles.objectives import TranslatedCost
from jonc.oracles.oracle import Oracle
from jonc.problem.costs import Costs, Quadratic, blank_step
from jonc.problem.sets import ConvexSet, check_set
from jonc.problem.system import LinearSystem, check_system
from jonc.runtime.traces import fresh_jit
from jonc.simulation.stream import Stream, recorded_stream
from jonc.status import Status, flag, warn_about

_BLOCK = 20  # steps that are summed plainly before they join the compensated sum


class BestSteadyState(eqx.Module):
    """`cost` is the total of `costs`, and is at most `gap` above the least."""

    cost: Float[Array, ""]
    costs: Float[Array, " T"]
    state: Float[Array, " N"]
    input: Float[Array, " M"]
    gain_index: Int[Array, ""]
    offset: Float[Array, " M"]
    gap: Float[Array, ""]
    status: Int[Array, ""]


def best_steady_state(
    system: LinearSystem,
    bank: GainBank,
    offsets: ConvexSet,
    costs: Costs,
    disturbances: Numbers,
    *,
    within: Literal["Z", "X"] = "Z",
    oracle: Oracle | None = None,
) -> BestSteadyState:
    """The steady state that would have cost least in hindsight, which BatchFTPL's regret is measured against.

    It is held from the first step. The base gain rejects the disturbances, as it does for BatchFTPL, and the actuators'
    limits are ignored.

    Args:
        system: The plant.
        bank: The gains.
        offsets: The set of offsets.
        costs: The costs of every step.
        disturbances: The disturbances, [T, N].
        within: "Z" for the steady states of the whole bank, or "X" for those of its base gain. The default is "Z".
        oracle: The solver. The default, None, is the fastest that suits the costs and the set.

    Returns:
        The total `.cost` and each step's `.costs`, with the `.state`, `.input`, `.gain_index` and `.offset` that are
        held. The cost is at most `.gap` above the least, and `.status` says if that gap is too wide.

    Raises:
        ValueError: If the bank is not certified for the plant.

    Examples:
        >>> system, costs = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.Quadratic([[1]], 3)
        >>> bank = jonc.GainBank.certify(system, [[[0]]])
        >>> jonc.best_steady_state(system, bank, jonc.Box(-1, 1), costs, np.zeros((5, 1))).state.round(3).tolist()
        [2.0]
    """
    check_system(system)
    check_bank(bank, system)
    check_set("offsets", offsets, system.input_size)
    if within not in ("Z", "X"):
        raise ValueError(f"within must be 'Z' or 'X', but is {within!r}.")
    gains = bank.gains if within == "Z" else bank.gains[:1]
    best = best_of_stream(system, gains, offsets, recorded_stream(system, costs, disturbances), oracle)
    warn_about(best.status)
    return best


@fresh_jit
def best_of_stream(
    system: LinearSystem, gains: Float[Array, "size M N"], offsets: ConvexSet, stream: Stream, oracle: Oracle | None
) -> BestSteadyState:
    system, gains, offsets, stream = checks.in_working_precision((system, gains, offsets, stream))
    steady = reachable(system, gains, offsets)
    subspace, origin, at_rest = steady.subspace, jnp.zeros(system.input_size), jnp.zeros(system.state_size)

    translate = functools.partial(_translated, system, gains[0])

    def remember(carry: tuple, t: Array, cost: Costs, w: Array) -> tuple[tuple, None]:
        disturbed, memory, at_origin = carry
        disturbed, translated = translate(disturbed, cost, w)
        return (disturbed, memory.add(t, translated, origin, 1.0), at_origin.add(translated(at_rest, origin))), None

    def close(carry: tuple) -> tuple:
        disturbed, memory, at_origin = carry
        return disturbed, memory.close_batch(origin, 1.0), at_origin

    quadratic = isinstance(stream.costs, Quadratic)
    first = at_rest, empty_memory(subspace, blank_step(stream.costs), stream.horizon), RunningSum.zeros_like(origin[0])
    _, memory, at_origin = close(stream.scan(remember, first, _BLOCK, close)[0])
    objective = memory.objective()
    best = choose_oracle(oracle, offsets, quadratic=quadratic)(objective, steady)
    total = objective(best.coordinates) + (at_origin.value if quadratic else 0)  # a summary has no constant term

    def pay(disturbed: Array, t: Array, cost: Costs, w: Array) -> tuple[Array, Array]:
        disturbed, translated = translate(disturbed, cost, w)
        return disturbed, translated(best.state, best.input)

    status = flag(best.inexact, Status.INEXACT) | flag(~jnp.isfinite(total), Status.DIVERGED)
    costs = stream.scan(pay, at_rest)[1]
    return BestSteadyState(total, costs, best.state, best.input, best.gain_index, best.offset, best.gap, status)


@fresh_jit
def running_least(
    system: LinearSystem, gains: Float[Array, "size M N"], offsets: ConvexSet, stream: Stream
) -> tuple[Float[Array, " T"], Bool[Array, ""]]:
    """For quadratic costs, the least cost of the first t steps for each t, and whether the oracle was ever inexact."""
    system, gains, offsets, stream = checks.in_working_precision((system, gains, offsets, stream))
    steady, oracle = reachable(system, gains, offsets), choose_oracle(None, offsets, quadratic=True)
    origin, at_rest = jnp.zeros(system.input_size), jnp.zeros(system.state_size)

    def least(carry: tuple, t: Array, cost: Costs, w: Array) -> tuple[tuple, tuple]:
        disturbed, memory, at_origin = carry
        disturbed, translated = _translated(system, gains[0], disturbed, cost, w)
        memory = memory.add(t, translated, origin, 1.0).close_batch(origin, 1.0)
        at_origin, best = at_origin.add(translated(at_rest, origin)), oracle(objective := memory.objective(), steady)
        return (disturbed, memory, at_origin), (objective(best.coordinates) + at_origin.value, best.inexact)

    memory = empty_memory(steady.subspace, blank_step(stream.costs), stream.horizon)
    costs, inexact = stream.scan(least, (at_rest, memory, RunningSum.zeros_like(origin[0])))[1]
    return costs, inexact.any()


def _translated(
    system: LinearSystem, gain: Float[Array, "M N"], disturbed: Array, cost: Costs, w: Array
) -> tuple[Array, TranslatedCost]:
    """The next state that the disturbances alone lead to under the base gain, and the cost about the present one."""
    rejection = -matvec(gain, disturbed)
    return system.step(disturbed, rejection, w), TranslatedCost(cost, disturbed, rejection)
