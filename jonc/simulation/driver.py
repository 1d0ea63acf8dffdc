"""A controller driven one step at a time, for a real plant or an adversary that watches the state."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.controllers.controller import Controller, Setup, Step, period_of
from jonc.numerics import loops
from jonc.problem.costs import Costs, blanked, check_costs
from jonc.problem.system import LinearSystem, check_system
from jonc.runtime.packing import Static, packed
from jonc.runtime.threads import tracing
from jonc.simulation.rollout import requested_input, require_suited
from jonc.status import Status, flag


class Driver(eqx.Module):
    """A controller at step `t`, in the plant's state `x`. Apply `u`, which is within the limits, and then `advance`."""

    system: LinearSystem
    controller: Controller
    horizon: int = eqx.field(static=True)
    state: PyTree
    t: Int[Array, ""]
    x: Float[Array, " N"]
    u: Float[Array, " M"]

    @classmethod
    def start(
        cls,
        system: LinearSystem,
        controller: Controller,
        cost: Costs,
        *,
        horizon: int,
        x1: Any = None,
        key: PRNGKeyArray | None = None,
    ) -> "Driver":
        """Begin a run of at most `horizon` steps. `cost` is any one step's cost: the controller sees only its shape.

        For a plant with sensors, `x1`, `x` and `next_x` are its outputs.
        """
        check_system(system)
        x1 = checks.real_array("x1", np.zeros(system.output_size) if x1 is None else x1)
        checks.require_shape("x1", x1.shape, (system.output_size,), "one entry for each state, or for each output")
        check_costs(cost, system.B.shape, one_step=True)
        setup = Setup(system, x1, checks.count("horizon", horizon), blanked(cost))
        require_suited(controller, setup)
        return _start(controller, setup, checks.random_key(jax.random.key(0) if key is None else key))

    def advance(self, cost: Costs, next_x: Any, *, applied: Any = None) -> "Driver":
        """Reveal this step's cost and the next state. Pass `applied` if the plant got another input than `u`."""
        checks.require_type("cost", cost, Costs, "one step's cost, such as costs.at(t)")
        now = int(np.asarray(self.t)) if checks.is_concrete(self.t) else None
        if now is not None and now >= self.horizon:
            raise ValueError(f"The run has used all {self.horizon} steps; start it with a longer horizon.")
        next_x = checks.real_array("next_x", next_x)
        u = self.u if applied is None else checks.real_array("applied", applied)
        checks.require_shape("next_x", next_x.shape, self.x.shape, "one entry for each state, or for each output")
        checks.require_shape("applied", u.shape, self.u.shape, "one entry for each input")
        arrays, static = packed((self.system, self.controller, self.state, (self.t, self.x, u, cost, next_x)))
        # A step that cannot replan has its own program, which is so small that XLA runs it without waking a thread.
        # The first step compiles both, so that no later one waits.
        period = period_of(self.controller) or 0
        if now == 0 and period > 1 and not tracing():
            _advance.lower(False, static, arrays).compile()
        moved = _advance(period > 0 and (not now or (now + 1) % period == 0), static, arrays)
        return Driver(self.system, self.controller, self.horizon, *moved)

    @property
    def info(self) -> PyTree:
        """What `run.info` would record for this step."""
        return self.controller.info(self.state)

    @property
    def status(self) -> Int[Array, ""]:
        """The controller's `Status` flags so far, and `DIVERGED` if `u` is not finite. Test `driver.status == 0`."""
        return self.controller.status(self.state) | flag(~jnp.isfinite(self.u).all(), Status.DIVERGED)


@eqx.filter_jit
def _start(controller: Controller, setup: Setup, key: PRNGKeyArray) -> Driver:
    controller, setup = checks.in_working_precision((controller, setup))
    state = _strongly_typed(controller.replan(controller.init(setup, key)))
    u = setup.system.saturate(requested_input(controller, state, setup.system, setup.x1))
    return Driver(setup.system, controller, setup.horizon, state, jnp.int32(0), setup.x1, u)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(may_replan: bool, static: Static, arrays: list) -> tuple[PyTree, Array, Array, Array]:
    system, controller, state, seen = static.filled(arrays)
    step = checks.in_working_precision(Step(*seen))
    state = updated = controller.update(state, step)
    if may_replan:
        state = loops.cond((step.t + 1) % controller.period == 0, lambda: controller.replan(updated), lambda: updated)
    u = system.saturate(requested_input(controller, state, system, step.next_x))
    return _strongly_typed(state), step.t + 1, step.next_x, u


def _strongly_typed(state: PyTree) -> PyTree:
    """A Python number in the state would change its type after a step, which would compile that step again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), state)
