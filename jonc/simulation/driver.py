"""A controller driven one step at a time, for a real plant or an adversary that watches the state."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jonc import checks, limits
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

WRAPS_AT = 2**31 - 2**24  # the step's number, which leaves room in 32 bits to plan ahead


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
        """Begin a run, and compile its steps, so that none waits for the compiler.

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
        setup = checked_setup(system, cost, horizon, outlook, delay, u0)
        x1, gaps = _read("x1", setup.x1 if x1 is None else x1, setup.x1, lost)
        require_suited(controller, setup := dataclasses.replace(setup, x1=x1, lost=gaps))
        driver = started(controller, setup, checks.random_key(jax.random.key(0) if key is None else key), outlook)
        if not tracing():
            driver._compile(cost, outlook)
        return driver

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
        arrays, static = packed((self, cost, next_x, gaps, u, outlook))
        # A step that cannot replan has its own program, which is so small that XLA runs it without waking a thread.
        period = period_of(self.controller)
        may_replan = period is not None and (now is None or (now + 1) % period == 0)
        state, t, x, u = _advance(may_replan, static, edition_of(static), arrays)
        return Driver(self.system, self.controller, self.horizon, state, t, x, u, self.foresees)

    def _compile(self, cost: Costs, outlook: Outlook | None) -> None:
        arrays, static = packed((self, cost, *_read("x1", np.zeros(len(self.x)), self.x, None), self.u, outlook))
        period = period_of(self.controller)
        with contextlib.suppress(TypeError, ValueError):  # if later costs are like this one, `advance` will say why
            for may_replan in {period is not None, period == 1}:
                _advance.lower(may_replan, static, edition_of(static), arrays).compile()
            _ = self.status == 0, self.info

    @property
    def info(self) -> PyTree:
        """What `run.info` would record for this step."""
        return self.controller.info(self.state)

    @property
    def status(self) -> Int[Array, ""]:
        """The controller's `Status` flags so far, and `DIVERGED` if `u` is not finite. Test `driver.status == 0`."""
        return self.controller.status(self.state) | flag(~jnp.isfinite(self.u).all(), Status.DIVERGED)


def checked_setup(
    system: LinearSystem, cost: Costs, horizon: int, outlook: Outlook | None, delay: int, u0: Numbers | None
) -> Setup:
    """The setup of a driver whose first readings are 0."""
    check_system(system)
    check_costs(cost, system.B.shape, one_step=True)
    if outlook is not None:
        check_outlook(outlook, system)
    horizon, delay = checks.count("horizon", horizon), checks.count("delay", delay, least=0)
    limits.require_span("The delay", delay, system.input_size)
    x1 = checks.held(np.zeros(system.output_size))
    return Setup(system, x1, horizon, blanked(cost), delay, u0=initial_input(u0, system))


def _read(name: str, given: Any, last: Any, lost: Any) -> tuple[Float[Array, " P"], Any]:
    """The readings, with the `last` ones in place of those that are lost, and a mask of those, also where none is."""
    y = checks.real_array(name, given, gaps=lost is not None)
    checks.require_shape(name, y.shape, last.shape, "one entry for each state, or for each output")
    if lost is None:
        return y, np.zeros(y.shape, bool)
    checks.require_shape("lost", np.shape(lost), last.shape, "True or False for each output")
    arrays: Any = np if checks.is_concrete(y, last, lost) else jnp  # NumPy compiles nothing
    lost = arrays.asarray(lost, bool)
    return checks.real_array(name, arrays.where(lost, last, y)), lost


# A driver's step has these stages, of which each gives the next driver. `export_c` writes each as a C function.


def begun(controller: Controller, setup: Setup, key: PRNGKeyArray, outlook: Outlook | None) -> Driver:
    controller, setup, outlook = checks.in_working_precision((controller, setup, outlook))
    state, foresees = controller.init(setup, key), outlook is not None
    state = _strongly_typed(state if outlook is None else controller.foresee(state, outlook))
    return Driver(setup.system, controller, setup.horizon, state, jnp.int32(0), setup.x1, setup.u0, foresees)


def updated(
    driver: Driver, cost: Costs, x: Array, lost: Bool[Array, " P"], applied: Array, outlook: Outlook | None
) -> Driver:
    step, outlook = checks.in_working_precision((Step(driver.t, driver.x, applied, cost, x, lost), outlook))
    state = driver.controller.update(driver.state, step)
    state = _strongly_typed(state if outlook is None else driver.controller.foresee(state, outlook))
    t = jnp.where(step.t + 1 < WRAPS_AT, step.t + 1, WRAPS_AT - wrap_length(driver.controller))
    return dataclasses.replace(driver, state=state, t=t, x=step.next_x, u=step.u)


def replanned(driver: Driver) -> Driver:
    return dataclasses.replace(driver, state=_strongly_typed(driver.controller.replan(driver.state)))


def acted(driver: Driver) -> Driver:
    asked = requested_input(driver.controller, driver.state, driver.system, driver.x)
    return dataclasses.replace(driver, u=driver.system.saturate(asked, driver.u))


def wrap_length(controller: Controller) -> int:
    """How far the step's number goes back at `WRAPS_AT`: a multiple of the period, and of most small numbers."""
    length = period_of(controller) or 1
    for cycle in range(2, 32):
        length = longer if (longer := math.lcm(length, cycle)) <= WRAPS_AT // 4 else length
    return length


@fresh_jit
def started(controller: Controller, setup: Setup, key: PRNGKeyArray, outlook: Outlook | None) -> Driver:
    return acted(replanned(begun(controller, setup, key, outlook)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _advance(may_replan: bool, static: Static, edition: int, arrays: list) -> tuple[PyTree, Array, Array, Array]:
    with tracing_anew(static, edition):
        driver = told = updated(*static.filled(arrays))
        if may_replan:
            due = told.t % (period_of(told.controller) or 1) == 0
            driver = dataclasses.replace(told, state=loops.cond(due, lambda: replanned(told).state, lambda: told.state))
        driver = acted(driver)
    return driver.state, driver.t, driver.x, driver.u


def _strongly_typed(state: PyTree) -> PyTree:
    """A Python number in the state would change its type after a step, which would compile that step again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
