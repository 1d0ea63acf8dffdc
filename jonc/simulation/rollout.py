"""One controller against one sequence of costs and disturbances."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.controllers.controller import Controller, Setup, Step, period_of
from jonc.numerics.linalg import RunningSum, largest
from jonc.problem.costs import Costs, blank_step
from jonc.problem.drawn import signals_in
from jonc.problem.plant import TruePlant
from jonc.problem.polytopes import Limits
from jonc.problem.system import LinearSystem, initial_state
from jonc.runtime.meshes import on_one_mesh
from jonc.runtime.threads import tracing
from jonc.simulation.divergence import Growth
from jonc.simulation.stream import Stream, recorded_stream
from jonc.simulation.world import AS_MODELLED, World, checked_world
from jonc.status import Status, flag, warn_about


class Run(eqx.Module):
    """A trajectory. `inputs` are as applied, and `saturation` is the share of steps at which a limit cut them.

    With `state_limits`, `violation` is the most by which a state broke one of them, or 0.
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
    disturbances: Any,
    *,
    x1: Any = None,
    key: PRNGKeyArray | None = None,
    checkpoint: bool = False,
    noise: Any = None,
    plant: TruePlant | None = None,
    state_limits: Limits | None = None,
) -> Run:
    """Run `controller` on `system` for as many steps as `disturbances`, [T, N], has rows.

    `system` is what the controller believes, and `plant`, if given, is what is simulated. `noise`, [T+1, P], is added
    to what the controller is shown. `state_limits` are only measured against; `Safe` keeps them.

    `key` seeds the controller, and defaults to `jax.random.key(0)`. With `checkpoint`, a gradient takes memory in
    proportion to √T, for one more forward pass. It works under `jit`, `vmap` and `grad`.
    """
    x1 = initial_state(system, x1)
    stream = recorded_stream(system, costs, disturbances)
    if signals_in((noise, plant)):
        raise TypeError("Signals need a Scenario; draw their values with `**scenario.conditions(key)`.")
    world = checked_world(system, stream.horizon, plant, noise, state_limits)
    require_suited(controller, expected_setup(system, x1, stream.horizon, blank_step(costs)), costs)
    key = checks.random_key(jax.random.key(0) if key is None else key)
    run = on_one_mesh(simulate, system, controller, stream, x1, key, checkpoint, world, tracing())
    warn_about(run.status)
    return run


def expected_setup(system: LinearSystem, x1: Float[Array, " N"], horizon: int, blank_cost: Costs) -> Setup:
    """The setup that a controller is checked against: with sensors, it holds the first output, without noise."""
    if system.C is not None and checks.is_concrete(system.C, x1):
        return Setup(system, checks.held(np.asarray(system.C) @ np.asarray(x1)), horizon, blank_cost)
    return Setup(system, x1 if system.C is None else system.measure(x1), horizon, blank_cost)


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
    x: Float[Array, " N"]
    y: Float[Array, " P"] | None  # None where it is x
    sources: PyTree
    total: RunningSum
    growth: Growth
    saturated: Int[Array, ""]
    violation: Float[Array, ""] | None


@eqx.filter_jit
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
    hidden = world.hides_the_state(system)

    def step(now: _Carry, t: Int[Array, ""], cost: Costs, w: Float[Array, " N"], row: PyTree) -> tuple[_Carry, tuple]:
        x, y = now.x, now.x if now.y is None else now.y
        sources, (varying, v) = world.draw(now.sources, row, t)
        asked = requested_input(controller, now.state, system, y)
        u, next_x, next_y, violation = world.step(system, x, asked, w, varying, v)
        paid = cost(x, u)
        state = controller.update(now.state, Step(t, y, u, cost, next_y))
        # An input that sits on its limit is not counted for a rounding error.
        saturated = now.saturated + (0 if u is asked else largest(jnp.abs(u - asked) > 1e-5 * jnp.abs(asked)))
        violation = jax.tree.map(jnp.maximum, now.violation, violation)
        total, growth = now.total.add(paid), now.growth.after(cost, w, paid, now.total.value, stream.horizon)
        later = _Carry(state, next_x, next_y if hidden else None, sources, total, growth, saturated, violation)
        return later, (next_x, later.y, u, paid, controller.info(now.state))

    sources, rows, v = world.start()
    y1, violation = world.measure(system, x1, v), world.violation(x1)
    state = controller.init(Setup(system, y1, stream.horizon, blank_step(stream.costs)), key)
    total, growth = RunningSum.zeros_like(jnp.zeros(())), Growth.at_start(x1)
    first = _Carry(state, x1, y1 if hidden else None, sources, total, growth, jnp.int32(0), violation)
    last, (states, outputs, inputs, costs, info) = stream.scan(
        step,
        first,
        rows=rows,
        period=period_of(controller),
        before_period=lambda now: now._replace(state=controller.replan(now.state)),
        checkpoint=checkpoint,
        recompute=for_gradients,
    )
    diverged = last.growth.diverged(last.x, last.total.value, stream.horizon)
    status = controller.status(last.state)
    # No solver is exact on the NaN that divergence brings.
    status = jnp.where(diverged, status & ~int(Status.INEXACT), status) | flag(diverged, Status.DIVERGED)
    states, outputs = jnp.concatenate([x1[None], states]), jnp.concatenate([y1[None], outputs]) if hidden else None
    saturation = last.saturated.astype(float) / stream.horizon
    return Run(states, inputs, costs, last.total.value, saturation, status, info, last.violation, outputs)
