"""What whoever drives a controller checks of it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jonc import checks
from jonc.controllers.controller import Controller, Setup
from jonc.problem.conditions import Conditions
from jonc.problem.costs import Costs
from jonc.problem.plant import dynamics_of
from jonc.problem.system import LinearSystem


def expected_setup(system: LinearSystem, given: Conditions, horizon: int, blank_cost: Costs) -> Setup:
    """The setup that a controller is checked against: with sensors, it holds the first output, without noise.

    It also holds the true plant's rate limits, which a controller may have to refuse.
    """
    plant, y = dynamics_of(given.plant), given.x1
    if isinstance(plant, LinearSystem) and plant.rate_limits is not None and system.rate_limits is None:
        system = eqx.tree_at(lambda model: model.rate_limits, system, plant.rate_limits, is_leaf=lambda x: x is None)
    if system.C is not None:
        y = checks.held(np.asarray(system.C) @ np.asarray(y)) if checks.is_concrete(system.C, y) else system.measure(y)
    return Setup(system, y, horizon, blank_cost, given.delay, u0=given.u0, linear=given.is_linear)


def require_suited(controller: Controller, setup: Setup, costs: Any = None) -> None:
    checks.require_type("controller", controller, Controller, "a controller, such as jonc.BatchFTPL(bank, offsets)")
    controller.check(setup)
    if isinstance(costs, Costs):
        controller.check_values(costs)


def requested_input(controller: Controller, state: PyTree, system: LinearSystem, x: Array) -> Float[Array, " M"]:
    u = jnp.asarray(controller.act(state, x), float)
    checks.require_shape(f"the input from {type(controller).__name__}.act", u.shape, (system.input_size,), "M inputs")
    return u
