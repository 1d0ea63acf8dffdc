"""Any controller, in deviations from an operating point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.wrappers.wrapper import Wrapped, Wrapper
from jonc.problem.costs import blanked
from jonc.problem.forecast import Outlook
from jonc.problem.shifts import shifted_costs, shifted_system
from jonc.problem.system import LinearSystem


class _Point(NamedTuple):
    x: Float[Array, " N"]
    u: Float[Array, " M"]
    y: Float[Array, " P"]
    w: Float[Array, " N"]  # the disturbance under which the true plant rests there
    unread: Bool[Array, " P"] | None  # the sensors that have given no reading yet, and so show 0

    def deviation(self, y: Float[Array, " P"]) -> Float[Array, " P"]:
        return y - self.y if self.unread is None else jnp.where(self.unread, 0, y - self.y)


class Centred(Wrapper):
    """Run `inner` in deviations from an operating point, so that the scenario stays in the plant's own units.

    It shifts all that `inner` is told: the readings, the inputs, the costs, the actuators' limits and the forecast. It
    adds `u` to the answer. Whatever `inner` was built with is a deviation, so give it limits as `limits - x`, and put
    `Centred` outside the other wrappers. Where `MPC` took its limits from the plant, they are shifted for it.

    Args:
        inner: A controller for the plant as it is linearised at that point.
        x: The state there, a number or [N]. Costs are shifted by it. The default, None, is 0.
        u: The input that holds it, a number or [M]. The default, None, is 0.
        y: The readings there, a number or [P]. The default, None, is `C x`.

    Raises:
        ValueError: In a run, if a part has the wrong length.

    Examples:
        >>> tank = jonc.Plant(lambda x, u, _: x + u - 0.5 * jnp.sqrt(x))
        >>> system, cost = tank.linearise([4], [1]), jonc.Quadratic([[1]], 4)
        >>> held = jonc.Centred(jonc.LQR(system), x=4, u=1)
        >>> round(float(jonc.rollout(system, held, cost, np.zeros((30, 1)), x1=[3], plant=tank).states[-1, 0]), 3)
        4.0
    """

    inner: Controller
    x: Float[Array, "*N"] | None
    u: Float[Array, "*M"] | None
    y: Float[Array, "*P"] | None

    def __init__(
        self, inner: Controller, *, x: Numbers | None = None, u: Numbers | None = None, y: Numbers | None = None
    ) -> None:
        given = {"x": x, "u": u, "y": y}.items()
        self.x, self.u, self.y = (v if v is None else checks.real_array(name, v, ndim=(0, 1)) for name, v in given)
        self.inner = inner

    def check(self, setup: Setup) -> None:
        with jax.ensure_compile_time_eval():
            setup = _in_deviations(setup, self._point(setup))
        self.inner.check(setup)

    def init(self, setup: Setup, key: PRNGKeyArray) -> Wrapped[_Point]:
        point = self._point(setup)
        return Wrapped(point, self.inner.init(_in_deviations(setup, point), key))

    def foresee(self, state: Wrapped[_Point], outlook: Outlook) -> Wrapped[_Point]:
        point, costs, w = state.own, outlook.costs, outlook.disturbances
        outlook = Outlook(costs and shifted_costs(costs, point.x, point.u), None if w is None else w - point.w)
        return Wrapped(point, self.inner.foresee(state.inner, outlook))

    def act(self, state: Wrapped[_Point], x: Float[Array, " P"]) -> Float[Array, " M"]:
        return state.own.u + self._asked(state, x)

    def update(self, state: Wrapped[_Point], step: Step) -> Wrapped[_Point]:
        point, asked = state.own, self._asked(state, step.x)
        lost = False if step.lost is None else step.lost
        later = point if point.unread is None else point._replace(unread=point.unread & lost)
        # The sum was rounded. An input that got through whole must not look as if a limit had cut it.
        u = jnp.where(step.u == point.u + asked, asked, step.u - point.u)
        cost, drift = shifted_costs(step.cost, point.x, point.u), None if step.drift is None else step.drift - point.w
        seen = Step(step.t, point.deviation(step.x), u, cost, later.deviation(step.next_x), step.lost, drift)
        return Wrapped(later, self.inner.update(state.inner, seen))

    def _asked(self, state: Wrapped[_Point], y: Float[Array, " P"]) -> Float[Array, " M"]:
        asked = jnp.asarray(self.inner.act(state.inner, state.own.deviation(y)), float)
        checks.require_shape("the inner controller's input", asked.shape, state.own.u.shape, "M inputs")
        return asked

    def _point(self, setup: Setup) -> _Point:
        x, u = operating_point(setup.system, self.x, self.u)
        y = setup.system.measure(x) if self.y is None else _vector("y", self.y, setup.system.output_size)
        return _Point(x, u, y, (x - setup.system.step(x, u)) * setup.linear, setup.lost)


def operating_point(system: LinearSystem, x: Numbers | None, u: Numbers | None) -> tuple[Array, Array]:
    return _vector("x", x, system.state_size), _vector("u", u, system.input_size)


def _vector(name: str, value: Numbers | None, size: int) -> Float[Array, " size"]:
    array = checks.real_array(f"Centred's {name}", np.zeros(size) if value is None else value, ndim=(0, 1))
    if array.ndim:
        checks.require_shape(f"Centred's {name}", array.shape, (size,), "that of the plant")
    return checks.broadcast(array, (size,))


def _in_deviations(setup: Setup, point: _Point) -> Setup:
    system, cost = shifted_system(setup.system, point.u), blanked(shifted_costs(setup.cost, point.x, point.u))
    x1 = point.deviation(setup.x1)
    u0 = setup.u0 - point.u
    drift = None if setup.drift is None else setup.drift - point.w
    return dataclasses.replace(setup, system=system, x1=x1, cost=cost, u0=u0, drift=drift, centred=True)
