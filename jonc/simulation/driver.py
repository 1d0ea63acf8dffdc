"""A controller driven one step at a time, for a real plant or an adversary that watches the state."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step, period_of
from jonc.controllers.suitability import requested_input, require_suited
from jonc.numerics import loops
from jonc.problem.costs import Costs, blanked, check_costs
from jonc.problem.forecast import Outlook, check_outlook
from jonc.problem.system import LinearSystem, check_system, initial_input
from jonc.runtime.packing import Static, packed
from jonc.runtime.threads import tracing
from jonc.runtime.traces import edition_of, fresh_jit, tracing_anew
from jonc.status import Status, flag


class Driver(eqx.Module):
    """A controller that is stepped by hand, on a real plant or against an adversary that watches the state.

    Begin with `Driver.start`. At each step, apply `u`, and then call `advance`. A driver is a pytree, so the loop can
    be a `lax.scan`.

    Attributes:
        system: The model of the plant.
        controller: The controller.
        horizon: The most steps that it takes.
        state: The controller's state.
        t: The step's number, from 0.
        x: The plant's state, [N], or its outputs.
        u: The input to apply now, within the limits, [M].
        foresees: Whether each step is given an outlook. The default is False.

    Examples:
        >>> system, cost = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.Quadratic([[1]], 0)
        >>> driver = jonc.Driver.start(system, jonc.Affine([[0.25]]), cost, horizon=100, x1=[8])
        >>> driver.u.tolist(), driver.advance(cost, [2]).u.tolist()
        ([-2.0], [-0.5])
    """

    system: LinearSystem
    controller: Controller
    horizon: int = eqx.field(static=True)
    state: PyTree
    t: Int[Array, ""]
    x: Float[Array, " N"]
    u: Float[Array, " M"]
    foresees: bool = eqx.field(static=True, default=False)

    @classmethod
    def start(
        cls,
        system: LinearSystem,
        controller: Controller,
        cost: Costs,
        *,
        horizon: int,
        x1: Numbers | None = None,
        key: PRNGKeyArray | None = None,
        outlook: Outlook | None = None,
        delay: int = 0,
        lost: Numbers | None = None,
        u0: Numbers | None = None,
    ) -> "Driver":
        """Begin a run.

        Args:
            system: The model of the plant.
            controller: The controller.
            cost: Any one step's cost. The controller sees only its kind and its shapes.
            horizon: The most steps that the run takes.
            x1: The first state, [N], or the first outputs of a plant with sensors. The default, None, is 0.
            key: The controller's random key. The default, None, is `jax.random.key(0)`.
            outlook: The forecast at step 0. If it is given, every `advance` needs one too. Under `Centred`, its
                disturbances are 0 at the operating point. The default is None.
            delay: The steps by which the plant's inputs arrive late. The default is 0.
            lost: True for each of the first readings that is lost, [P]. The default is None.
            u0: The input that the plant has been holding, a number or [M]. The default, None, is 0.

        Returns:
            The driver at step 0.

        Raises:
            ValueError: If the controller does not suit the plant or the cost.
        """
        check_system(system)
        x1, gaps = _read("x1", np.zeros(system.output_size) if x1 is None else x1, np.zeros(system.output_size), lost)
        check_costs(cost, system.B.shape, one_step=True)
        horizon, delay = checks.count("horizon", horizon), checks.count("delay", delay, least=0)
        setup = Setup(system, x1, horizon, blanked(cost), delay, lost=gaps, u0=initial_input(u0, system))
        if outlook is not None:
            check_outlook(outlook, system)
        require_suited(controller, setup)
        return started(controller, setup, checks.random_key(jax.random.key(0) if key is None else key), outlook)

    def advance(
        self,
        cost: Costs,
        next_x: Numbers,
        *,
        applied: Numbers | None = None,
        outlook: Outlook | None = None,
        lost: Numbers | None = None,
    ) -> "Driver":
        """Reveal this step's cost and the next state.

        Args:
            cost: This step's cost, such as `costs.at(t)`.
            next_x: The next state, [N], or the next outputs.
            applied: The input that the plant got, [M]. The default, None, is `u`.
            outlook: The forecast from the next step on. The default is None.
            lost: True for each of these readings that is lost, [P]. Those may be NaN. The default is None.

        Returns:
            The driver at the next step.

        Raises:
            ValueError: If the horizon is used up, or a reading that is not lost is NaN.
        """
        checks.require_type("cost", cost, Costs, "one step's cost, such as costs.at(t)")
        now = int(np.asarray(self.t)) if checks.is_concrete(self.t) else None
        if now is not None and now >= self.horizon:
            raise ValueError(f"The run has used all {self.horizon} steps; start it with a longer horizon.")
        if self.foresees != (outlook is not None):
            raise ValueError("Give an outlook both to Driver.start and to every advance, or to neither.")
        if outlook is not None:
            check_outlook(outlook, self.system)
        next_x, gaps = _read("next_x", next_x, self.x, lost)
        u = self.u if applied is None else checks.real_array("applied", applied)
        checks.require_shape("applied", u.shape, self.u.shape, "one entry for each input")
        seen = self.t, self.x, u, cost, next_x, gaps
        arrays, static = packed((self.system, self.controller, self.state, seen, outlook))
        # A step that cannot replan has its own program, which is so small that XLA runs it without waking a thread.
        # The first step compiles both, so that no later one waits.
        period, edition = period_of(self.controller) or 0, edition_of(static)
        if now == 0 and period > 1 and not tracing():
            _advance.lower(False, static, edition, arrays).compile()
        state, t, x, u = _advance(period > 0 and (not now or (now + 1) % period == 0), static, edition, arrays)
        return Driver(self.system, self.controller, self.horizon, state, t, x, u, self.foresees)

    @property
    def info(self) -> PyTree:
        """What `run.info` would record for this step."""
        return self.controller.info(self.state)

    @property
    def status(self) -> Int[Array, ""]:
        """The controller's `Status` flags so far, and `DIVERGED` if `u` is not finite. Test `driver.status == 0`."""
        return self.controller.status(self.state) | flag(~jnp.isfinite(self.u).all(), Status.DIVERGED)


def _read(name: str, given: Any, last: Any, lost: Any) -> tuple[Float[Array, " P"], Bool[Array, " P"] | None]:
    """The readings, with the `last` ones in place of those that are lost."""
    y = checks.real_array(name, given, gaps=lost is not None)
    checks.require_shape(name, y.shape, last.shape, "one entry for each state, or for each output")
    if lost is None:
        return y, None
    checks.require_shape("lost", np.shape(lost), last.shape, "True or False for each output")
    lost = jnp.asarray(lost, bool)
    return checks.real_array(name, jnp.where(lost, last, y)), lost


@fresh_jit
def started(controller: Controller, setup: Setup, key: PRNGKeyArray, outlook: Outlook | None) -> Driver:
    controller, setup, outlook = checks.in_working_precision((controller, setup, outlook))
    state, system = controller.init(setup, key), setup.system
    state = _strongly_typed(controller.replan(state if outlook is None else controller.foresee(state, outlook)))
    u = system.saturate(requested_input(controller, state, system, setup.x1), setup.u0)
    return Driver(system, controller, setup.horizon, state, jnp.int32(0), setup.x1, u, outlook is not None)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _advance(may_replan: bool, static: Static, edition: int, arrays: list) -> tuple[PyTree, Array, Array, Array]:
    with tracing_anew(static, edition):
        return _advanced(may_replan, *static.filled(arrays))


def _advanced(
    may_replan: bool, system: LinearSystem, controller: Any, state: PyTree, seen: tuple, outlook: Outlook | None
) -> tuple[PyTree, Array, Array, Array]:
    step, outlook = checks.in_working_precision((Step(*seen), outlook))
    state = controller.update(state, step)
    state = updated = state if outlook is None else controller.foresee(state, outlook)
    if may_replan:
        state = loops.cond((step.t + 1) % controller.period == 0, lambda: controller.replan(updated), lambda: updated)
    u = system.saturate(requested_input(controller, state, system, step.next_x), step.u)
    return _strongly_typed(state), step.t + 1, step.next_x, u


def _strongly_typed(state: PyTree) -> PyTree:
    """A Python number in the state would change its type after a step, which would compile that step again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), state)
