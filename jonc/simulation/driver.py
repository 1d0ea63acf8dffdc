"""A controller driven one step at a time, for a real plant or an adversary that watches the state."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.controllers.controller import Controller, Setup, Step, period_of
from jonc.kernels import loops
from jonc.kernels.packing import Joined, Static, joined, packed, replaced
from jonc.kernels.threads import tracing
from jonc.problem.costs import Costs, blanked, check_costs
from jonc.problem.system import LinearSystem, check_system
from jonc.simulation.rollout import check_controller, requested_input


class Driver(eqx.Module):
    """A controller at step `t`, in the plant's state `x`. Apply `u`, which is within the limits, and then `advance`."""

    # A step's time goes to Python walking pytrees and to each buffer that a call returns, so both are kept few.
    _fixed: list[Array]  # the plant's and the controller's arrays
    _moving: list[Array]  # the controller's state, flattened and joined by type
    _layout: "_Layout" = eqx.field(static=True)
    t: Int[Array, ""]
    x: Float[Array, " N"]
    u: Float[Array, " M"]

    __getattribute__ = object.__getattribute__  # Equinox's makes a module of each method, which takes a third of a step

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
        check_controller(controller, setup)
        return _start(controller, setup, checks.random_key(jax.random.key(0) if key is None else key))

    def advance(self, cost: Costs, next_x: Any, *, applied: Any = None) -> "Driver":
        """Reveal this step's cost and the next state. Pass `applied` if the plant got another input than `u`."""
        checks.require_type("cost", cost, Costs, "one step's cost, such as costs.at(t)")
        now = int(np.asarray(self.t)) if checks.is_concrete(self.t) else None
        if now is not None and now >= self.horizon:
            raise ValueError(f"The run has used all {self.horizon} steps; start it with a longer horizon.")
        next_x = _measured("next_x", next_x, self.x.shape, "one entry for each state, or for each output")
        u = self.u if applied is None else _measured("applied", applied, self.u.shape, "one entry for each input")
        arrays, static = packed(cost)
        given = self._layout, static, self._fixed, self._moving, self.t, self.x, u, arrays, next_x
        # A step that cannot replan has its own program, which is so small that XLA runs it without waking a thread.
        # The first step compiles both, so that no later one waits.
        period = self._layout.period
        if now == 0 and period > 1 and not tracing():
            _advance.lower(False, *given).compile()
        moving, t, x, u = _advance(period > 0 and (not now or (now + 1) % period == 0), *given)
        return replaced(self, _moving=moving, t=t, x=x, u=u)

    @property
    def info(self) -> PyTree:
        """What `run.info` would record for this step."""
        return self.controller.info(self.state)

    @property
    def horizon(self) -> int:
        return self._layout.horizon

    @property
    def system(self) -> LinearSystem:
        return self._layout.fixed.filled(self._fixed)[0]

    @property
    def controller(self) -> Controller:
        return self._layout.fixed.filled(self._fixed)[1]

    @property
    def state(self) -> PyTree:
        return self._layout.state.split(self._moving)


@dataclasses.dataclass(frozen=True)
class _Layout:
    horizon: int
    period: int  # 0 for a controller that has none
    fixed: Static
    state: Joined

    def __hash__(self) -> int:
        return self.horizon  # equal layouts are nearly always the same object, which `==` then finds at once


def _measured(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> Any:
    plain = isinstance(value, np.ndarray) and value.dtype.kind == "f" and (np.abs(value) < 1e30).all()
    array = value.astype(checks.precision()) if plain else checks.real_array(name, value)
    checks.require_shape(name, array.shape, shape, meaning)
    return array


@eqx.filter_jit
def _start(controller: Controller, setup: Setup, key: PRNGKeyArray) -> Driver:
    controller, setup = checks.in_working_precision((controller, setup))
    state = jax.tree.map(jnp.asarray, controller.replan(controller.init(setup, key)))
    u = setup.system.saturate(requested_input(controller, state, setup.system, setup.x1))
    (fixed, static), (moving, joins) = packed((setup.system, controller)), joined(state)
    layout = _Layout(setup.horizon, period_of(controller) or 0, static, joins)
    return Driver(fixed, moving, layout, jnp.int32(0), setup.x1, u)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _advance(
    may_replan: bool, layout: _Layout, cost: Static, fixed: list, moving: list, *now: Any
) -> tuple[list, Array, Array, Array]:
    (system, controller), (t, x, u, arrays, next_x) = layout.fixed.filled(fixed), now
    step = checks.in_working_precision(Step(t, x, u, cost.filled(arrays), next_x))
    updated = state = controller.update(layout.state.split(moving), step)
    if may_replan:
        state = loops.cond((t + 1) % layout.period == 0, lambda: controller.replan(updated), lambda: updated)
    u = system.saturate(requested_input(controller, state, system, step.next_x))
    return layout.state.join(state), t + 1, step.next_x, u
