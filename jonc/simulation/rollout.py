"""One controller against one sequence of costs and disturbances."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step, period_of
from jonc.numerics.linalg import RunningSum, largest
from jonc.problem.costs import Costs, blank_step
from jonc.problem.drawn import signals_in
from jonc.problem.forecast import Forecast
from jonc.problem.plant import TruePlant
from jonc.problem.polytopes import Limits
from jonc.problem.system import LinearSystem, initial_state
from jonc.runtime.meshes import on_one_mesh
from jonc.runtime.threads import tracing
from jonc.runtime.traces import fresh_jit
from jonc.simulation.divergence import Growth
from jonc.simulation.foresight import Foresight, Window
from jonc.simulation.stream import Stream, recorded_stream
from jonc.simulation.world import AS_MODELLED, Situation, World, checked_world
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

    Returns:
        The `Run`. Outside `jit`, each of its status flags also gives a warning.

    Raises:
        ValueError: If shapes or horizons disagree, a number is not finite, or the controller does not suit the problem.

    Examples:
        >>> system, costs = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.Quadratic([[1]], 2)
        >>> jonc.rollout(system, jonc.Affine([[0]], 1), costs, np.zeros((3, 1))).states[:, 0].tolist()
        [0.0, 1.0, 1.5, 1.75]
    """
    x1 = initial_state(system, x1)
    stream = recorded_stream(system, costs, disturbances)
    if signals_in((noise, plant, forecast)):
        raise TypeError("Signals need a Scenario; draw their values with `**scenario.conditions(key)`.")
    world = checked_world(system, stream.horizon, plant, noise, state_limits, forecast, delay)
    require_suited(controller, expected_setup(system, x1, stream.horizon, blank_step(costs), delay, plant), costs)
    key = checks.random_key(jax.random.key(0) if key is None else key)
    run = on_one_mesh(simulate, system, controller, stream, x1, key, checkpoint, world, tracing())
    warn_about(run.status)
    return run


def expected_setup(
    system: LinearSystem, x1: Float[Array, " N"], horizon: int, blank_cost: Costs, delay: int, plant: Any
) -> Setup:
    """The setup that a controller is checked against: with sensors, it holds the first output, without noise.

    It also holds the true plant's rate limits, which a controller may have to refuse.
    """
    if isinstance(plant, LinearSystem) and plant.rate_limits is not None and system.rate_limits is None:
        system = eqx.tree_at(lambda model: model.rate_limits, system, plant.rate_limits, is_leaf=lambda x: x is None)
    if system.C is not None and checks.is_concrete(system.C, x1):
        return Setup(system, checks.held(np.asarray(system.C) @ np.asarray(x1)), horizon, blank_cost, delay)
    return Setup(system, x1 if system.C is None else system.measure(x1), horizon, blank_cost, delay)


def require_suited(controller: Controller, setup: Setup, costs: Any = None) -> None:
    checks.require_type("controller", controller, Controller, "a controller, such as jonc.BatchFTPL(bank, offsets)")
    controller.check(setup)
    if isinstance(costs, Costs):
        controller.check_values(costs)


def requested_input(controller: Controller, state: PyTree, system: LinearSystem, x: Array) -> Float[Array, " M"]:
    u = jnp.asarray(controller.act(state, x), float)
    checks.require_shape(f"the input from {type(controller).__name__}.act", u.shape, (system.input_size,), "M inputs")
    return u


class _Carry(NamedTuple):
    state: PyTree  # the controller's
    plant: Situation
    sources: PyTree
    total: RunningSum
    growth: Growth
    saturated: Int[Array, ""]
    violation: Float[Array, ""] | None
    window: Window | None


@fresh_jit
def simulate(
    system: LinearSystem,
    controller: Controller,
    stream: Stream,
    x1: Array,
    key: PRNGKeyArray,
    checkpoint: bool,
    world: World = AS_MODELLED,
    for_gradients: bool = False,
) -> Run:
    """`rollout` without its checks. Whatever the caller does not use of the run is never computed."""
    system, controller, stream, x1, world = checks.in_working_precision((system, controller, stream, x1, world))
    foresight = world.forecast and Foresight(world.forecast, stream, world.forecast_key)

    def step(now: _Carry, t: Int[Array, ""], cost: Costs, w: Float[Array, " N"], row: PyTree) -> tuple[_Carry, tuple]:
        x, y = now.plant.x, now.plant.shown
        sources, drawn = world.draw(now.sources, row, t)
        asked = requested_input(controller, now.state, system, y)
        u, plant, lost, violation = world.step(system, now.plant, asked, w, drawn, t)
        paid = cost(x, u)
        state, window = controller.update(now.state, Step(t, y, u, cost, plant.shown, lost)), now.window
        if foresight and window:
            window, outlook = foresight.moved(window, t + 1)
            state = controller.foresee(state, outlook)
        # An input that sits on its limit is not counted for a rounding error.
        saturated = now.saturated + (0 if u is asked else largest(jnp.abs(u - asked) > 1e-5 * jnp.abs(asked)))
        violation = jax.tree.map(jnp.maximum, now.violation, violation)
        total, growth = now.total.add(paid), now.growth.after(cost, w, paid, now.total.value, stream.horizon)
        later = _Carry(state, plant, sources, total, growth, saturated, violation, window)
        return later, (plant.x, plant.y, u, paid, controller.info(now.state))

    sources, rows, v = world.start()
    _, plant, lost, violation = world.begin(system, x1, v)
    setup = Setup(system, plant.shown, stream.horizon, blank_step(stream.costs), world.delay, lost=lost)
    state, window = controller.init(setup, key), None
    if foresight:
        window, outlook = foresight.start()
        state = controller.foresee(state, outlook)
    total, growth = RunningSum.zeros_like(jnp.zeros(())), Growth.at_start(x1)
    first = _Carry(state, plant, sources, total, growth, jnp.int32(0), violation, window)
    last, (states, outputs, inputs, costs, info) = stream.scan(
        step,
        first,
        rows=rows,
        period=period_of(controller),
        before_period=lambda now: now._replace(state=controller.replan(now.state)),
        checkpoint=checkpoint,
        recompute=for_gradients,
    )
    diverged = last.growth.diverged(last.plant.x, last.total.value, stream.horizon)
    status = controller.status(last.state)
    # No solver is exact on the NaN that divergence brings.
    status = jnp.where(diverged, status & ~int(Status.INEXACT), status) | flag(diverged, Status.DIVERGED)
    states, outputs = jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), (x1, plant.y), (states, outputs))
    saturation = last.saturated.astype(float) / stream.horizon
    return Run(states, inputs, costs, last.total.value, saturation, status, info, last.violation, outputs)
