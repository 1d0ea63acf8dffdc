"""A controller driven one step at a time, for a real plant or an adversary that watches the state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.controllers.controller import Controller, Setup, Step, period_of
from jonc.problem.costs import Costs, blanked, check_costs
from jonc.problem.system import LinearSystem, initial_state
from jonc.simulation.rollout import check_controller, requested_input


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
        """Begin a run of at most `horizon` steps. `cost` is any one step's cost: the controller sees only its shape."""
        x1 = initial_state(system, x1)
        check_costs(cost, system, one_step=True)
        setup = Setup(system, x1, checks.count("horizon", horizon), blanked(cost))
        check_controller(controller, setup)
        return _start(controller, setup, checks.random_key(jax.random.key(0) if key is None else key))

    def advance(self, cost: Costs, next_x: Any, *, applied: Any = None) -> "Driver":
        """Reveal this step's cost and the next state. Pass `applied` if the plant got another input than `u`."""
        checks.require_type("cost", cost, Costs, "one step's cost, such as costs.at(t)")
        if checks.is_concrete(self.t) and int(self.t) >= self.horizon:
            raise ValueError(f"The run has used all {self.horizon} steps; start it with a longer horizon.")
        next_x = checks.real_array("next_x", next_x)
        u = self.u if applied is None else checks.real_array("applied", applied)
        checks.require_shape("next_x", next_x.shape, self.x.shape, "one entry for each state")
        checks.require_shape("applied", u.shape, self.u.shape, "one entry for each input")
        state, t, u = _advance(self.system, self.controller, self.state, Step(self.t, self.x, u, cost, next_x))
        return Driver(self.system, self.controller, self.horizon, state, t, next_x, u)

    @property
    def info(self) -> PyTree:
        """What `run.info` would record for this step."""
        return self.controller.info(self.state)


@eqx.filter_jit
def _start(controller: Controller, setup: Setup, key: PRNGKeyArray) -> Driver:
    controller, setup = checks.in_working_precision((controller, setup))
    state = jax.tree.map(jnp.asarray, controller.replan(controller.init(setup, key)))
    u = setup.system.saturate(requested_input(controller, state, setup.system, setup.x1))
    return Driver(setup.system, controller, setup.horizon, state, jnp.int32(0), setup.x1, u)


@eqx.filter_jit
def _advance(system: LinearSystem, controller: Controller, state: PyTree, step: Step) -> tuple[PyTree, Array, Array]:
    state, t = controller.update(state, checks.in_working_precision(step)), step.t + 1
    if period := period_of(controller):
        state = jax.lax.cond(t % period == 0, lambda state: controller.replan(state), lambda state: state, state)
    return state, t, system.saturate(requested_input(controller, state, system, step.next_x))
