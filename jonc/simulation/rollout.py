"""One controller against one sequence of costs and disturbances."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step, period_of
from jonc.controllers.suitability import expected_setup, requested_input, require_suited
from jonc.numerics.blocks import in_periods
from jonc.numerics.linalg import RunningSum, largest
from jonc.problem.conditions import Conditions
from jonc.problem.costs import Costs, blank_step
from jonc.problem.forecast import Forecast
from jonc.problem.plant import TruePlant
from jonc.problem.polytopes import Limits
from jonc.problem.system import LinearSystem, check_system
from jonc.runtime.meshes import on_one_mesh
from jonc.runtime.threads import tracing
from jonc.runtime.traces import fresh_jit
from jonc.simulation.stages import Tick
from jonc.simulation.stream import Stream, recorded_stream
from jonc.simulation.world import State, World
from jonc.status import Status, flag, warn_about


class Run(eqx.Module):
    """One trial's trajectory, as `rollout` returns it. `run.outputs`, [T+1, P], is what the controller was shown.

    Attributes:
        states: The true states, [T+1, N].
        inputs: The inputs as they were sent, within the limits, [T, M].
        costs: Each step's cost, [T].
        total_cost: Their sum.
        saturation: The share of steps at which a limit cut the input.
        status: The `Status` flags, which are 0 if all is well.
        info: What the controller recorded, with time first.
        violation: The most by which a state broke the `state_limits`, or 0. The default, None, stands for no limits.
    """

    states: Float[Array, "T+1 N"]
    inputs: Float[Array, "T M"]
    costs: Float[Array, " T"]
    total_cost: Float[Array, ""]
    saturation: Float[Array, ""]
    status: Int[Array, ""]
    info: PyTree
    violation: Float[Array, ""] | None = None
    _outputs: Float[Array, "T+1 P"] | None = None

    @property
    def outputs(self) -> Float[Array, "T+1 P"]:
        """What the controller was shown."""
        return self.states if self._outputs is None else self._outputs


def rollout(
    system: LinearSystem,
    controller: Controller,
    costs: Costs,
    disturbances: Numbers,
    *,
    x1: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    checkpoint: bool = False,
    noise: Numbers | None = None,
    plant: TruePlant | None = None,
    state_limits: Limits | None = None,
    forecast: Forecast | None = None,
    delay: int = 0,
    u0: Numbers | None = None,
) -> Run:
    """Run one controller on one sequence of costs and disturbances. It works under `jit`, `vmap` and `grad`.

    Args:
        system: The model of the plant, which the controller believes.
        controller: The controller.
        costs: The costs, whose fields are constant or lead with time.
        disturbances: The disturbances, [T, N], whose length sets the horizon.
        x1: The first state, [N]. The default, None, is 0.
        key: The controller's random key. The default, None, is `jax.random.key(0)`.
        checkpoint: Whether a gradient stores only about √T steps, for one more forward pass. The default is False.
        noise: What is added to the readings, [T+1, P]. A NaN in it is a lost reading. The default is None.
        plant: The true plant, which is simulated. The default, None, is `system`.
        state_limits: Limits that the run's `violation` is measured against. They are not enforced. The default is None.
        forecast: What the controller is told of the steps to come. The default is None.
        delay: The steps by which inputs arrive late. Each is paid for when it is sent. The default is 0.
        u0: The input that was held before step 0, a number or [M]. The default, None, is 0.

    Returns:
        The `Run`. Outside `jit`, each of its status flags also gives a warning.

    Raises:
        ValueError: If shapes or horizons disagree, a number is not finite, or the controller does not suit the problem.

    Examples:
        >>> system, costs = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.Quadratic([[1]], 2)
        >>> jonc.rollout(system, jonc.Affine([[0]], 1), costs, np.zeros((3, 1))).states[:, 0].tolist()
        [0.0, 1.0, 1.5, 1.75]
    """
    check_system(system)
    stream = recorded_stream(system, costs, disturbances)
    conditions = Conditions(x1, u0, noise, plant, state_limits, forecast, delay).checked(system, stream.horizon)
    require_suited(controller, expected_setup(system, conditions, stream.horizon, blank_step(costs)), costs)
    key = checks.random_key(jax.random.key(0) if key is None else key)
    run = on_one_mesh(simulate, system, controller, stream, conditions, key, checkpoint, tracing())
    warn_about(run.status)
    return run


class _Carry(NamedTuple):
    state: PyTree  # the controller's
    world: State
    total: RunningSum
    saturated: Int[Array, ""]
    violation: Float[Array, ""] | None


@fresh_jit
def simulate(
    system: LinearSystem,
    controller: Controller,
    stream: Stream,
    conditions: Conditions,
    key: PRNGKeyArray,
    checkpoint: bool = False,
    for_gradients: bool = False,
) -> Run:
    """`rollout` without its checks. Whatever the caller does not use of the run is never computed."""
    system, controller, stream, conditions = checks.in_working_precision((system, controller, stream, conditions))
    world = World.of(system, stream, conditions)

    def foreseen(state: PyTree, tick: Tick) -> PyTree:
        return state if tick.outlook is None else controller.foresee(state, tick.outlook)

    def step(now: _Carry, rows: PyTree) -> tuple[_Carry, tuple]:
        asked = requested_input(controller, now.state, system, (before := now.world.tick).shown)
        later, tick = world.step(now.world, asked, rows)
        seen = Step(before.t, before.shown, tick.u, tick.cost, tick.shown, tick.lost)
        state = foreseen(controller.update(now.state, seen), tick)
        # An input that sits on its limit is not counted for a rounding error.
        cut = 0 if tick.u is asked else largest(jnp.abs(tick.u - asked) > 1e-5 * jnp.abs(asked))
        violation = jax.tree.map(jnp.maximum, now.violation, tick.violation)
        carry = _Carry(state, later, now.total.add(tick.paid), now.saturated + cut, violation)
        return carry, (tick.x, tick.y, tick.u, tick.paid, controller.info(now.state))

    def replanned(now: _Carry) -> _Carry:
        return now._replace(state=controller.replan(now.state))

    (begun, start), T = world.init(), stream.horizon
    cost, linear = blank_step(stream.costs), conditions.is_linear
    setup = Setup(system, start.shown, T, cost, conditions.delay, lost=start.lost, u0=start.u, linear=linear)
    state = foreseen(controller.init(setup, key), start)
    first = _Carry(state, begun, RunningSum.zeros_like(jnp.zeros(())), jnp.int32(0), start.violation)
    last, (states, outputs, inputs, costs, info) = in_periods(
        step, first, world.rows, T, period_of(controller), replanned, checkpoint=checkpoint, recompute=for_gradients
    )
    diverged, status = world.diverged(last.world, last.total.value), controller.status(last.state)
    # No solver is exact on the NaN that divergence brings.
    status = jnp.where(diverged, status & ~int(Status.INEXACT), status) | flag(diverged, Status.DIVERGED)
    states, outputs = jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), (start.x, start.y), (states, outputs))
    saturation = last.saturated.astype(float) / T
    return Run(states, inputs, costs, last.total.value, saturation, status, info, last.violation, outputs)
