"""Any controller, on a plant whose inputs arrive d steps late.

    x̂ = Aᵈ x + Σ_{j<d} Aᵈ⁻¹⁻ʲ (B u[t−d+j] + ŵ[t+j])

ŵ is the forecast, or else 0. Where a filter estimates a drift, that takes the place of the forecast's running mean.
Then x̂ is itself a plant with no delay, and the inner controller is shown that one.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks, limits
from jonc.controllers.controller import Controller, Setup, Step, require_state
from jonc.controllers.wrappers.wrapper import Wrapped, Wrapper
from jonc.numerics import loops
from jonc.numerics.linalg import dot, matmul
from jonc.problem.costs import Quadratic
from jonc.problem.delays import DelayLine
from jonc.problem.forecast import FORECAST_RATE, Outlook
from jonc.problem.system import LinearSystem, check_system


class _Predictor(NamedTuple):
    powers: Float[Array, "N (d+1)*N"]  # Aᵈ to A⁰, side by side
    line: DelayLine
    expected: Float[Array, "d N"]  # the forecast for the d steps after this one
    usual: Float[Array, "d N"]  # its running mean
    shown: Float[Array, " N"]


class Predicted(Wrapper):
    """Show `inner` the state at which its input will arrive, on a plant whose inputs are late. It is a Smith predictor.

    The prediction uses a forecast of the disturbances if there is one, and else takes them for 0. It needs the state,
    so with sensors wrap it in `Observed`. So too for a disturbance that has a mean: the filter's `drift` then enters
    the prediction, which leaves no steady error.

    Args:
        system: The model that predicts.
        inner: A controller for the same plant with no delay.
        delay: The number of steps by which inputs are late.

    Raises:
        ValueError: If `delay` is negative.

    Examples:
        >>> system = jonc.LinearSystem([[1.2]], [[1.0]])
        >>> late = jonc.Predicted(system, jonc.LQR(system), delay=3)
        >>> run = jonc.rollout(system, late, jonc.Quadratic([[1]], 0), np.zeros((40, 1)), x1=[1], delay=3)
        >>> bool(abs(run.states[-1, 0]) < 1e-6)
        True
    """

    inner: Controller
    system: LinearSystem
    delay: int = eqx.field(static=True)

    def __init__(self, system: LinearSystem, inner: Controller, delay: int) -> None:
        check_system(system)
        self.system, self.inner, self.delay = system, inner, checks.count("delay", delay, least=0)
        limits.require_span("The delay", self.delay, system.state_size**2)

    def check(self, setup: Setup) -> None:
        require_state(self, setup)
        if setup.ahead and self.delay:
            raise ValueError("One Predicted stands inside another; use one, with the whole delay.")
        if self.delay and self.inner._plans_nonlinearly():
            warnings.warn(
                "MPC plans with a nonlinear model, behind a linear predictor that is wrong away from the origin. Write "
                "the late inputs as states of the model, or work in deviations, inside Centred.",
                stacklevel=2,
            )
        checks.require_shape("the B of Predicted's model", self.system.B.shape, setup.system.B.shape, "the plant's")
        self.inner.check(dataclasses.replace(setup, ahead=setup.ahead + self.delay))

    def init(self, setup: Setup, key: PRNGKeyArray) -> Wrapped[_Predictor]:
        N, d = self.system.state_size, self.delay
        powers, line, none = self._powers(), DelayLine.holding(setup.u0, d), jnp.zeros((d, N))
        own = _Predictor(powers, line, none, none, self._predicted(powers, setup.x1, line, none))
        return Wrapped(own, self.inner.init(dataclasses.replace(setup, x1=own.shown, ahead=setup.ahead + d), key))

    def foresee(self, state: Wrapped[_Predictor], outlook: Outlook) -> Wrapped[_Predictor]:
        own, costs, w, d = state.own, outlook.costs, outlook.disturbances, self.delay
        if w is not None:
            own = own._replace(expected=jnp.pad(w, ((0, d), (0, 0)))[1 : d + 1])
        leads = np.arange(max(outlook.steps - d, 1))
        later = None if costs is None else costs.at(np.minimum(leads + d, outlook.steps - 1))
        if isinstance(costs, Quadratic) and costs.cross is None:  # an input is paid for when it is sent
            paid = costs.at(leads)
            later = eqx.tree_at(_on_inputs, later, _on_inputs(paid), is_leaf=lambda leaf: leaf is None)
        return Wrapped(
            own, self.inner.foresee(state.inner, Outlook(later, None if w is None or len(w) <= d else w[d:]))
        )

    def act(self, state: Wrapped[_Predictor], x: Float[Array, " N"]) -> Float[Array, " M"]:
        return self.inner.act(state.inner, state.own.shown)

    def update(self, state: Wrapped[_Predictor], step: Step) -> Wrapped[_Predictor]:
        own, line = state.own, state.own.line.step(step.u)[0]
        usual = own.usual + FORECAST_RATE * (own.expected - own.usual)
        w = own.expected + (0 if step.drift is None else step.drift - usual)
        shown = self._predicted(own.powers, step.next_x, line, w)
        seen = dataclasses.replace(step, x=own.shown, next_x=shown)
        return Wrapped(own._replace(line=line, usual=usual, shown=shown), self.inner.update(state.inner, seen))

    def remodel(self, state: Wrapped[_Predictor], system: LinearSystem) -> Wrapped[_Predictor]:
        return Wrapped(state.own._replace(powers=self._powers()), self.inner.remodel(state.inner, system))

    def _powers(self) -> Float[Array, "N (d+1)*N"]:
        A, first = self.system.A, jnp.eye(self.system.state_size)
        powers = loops.scan(lambda power, _: (matmul(A, power), power), first, length=self.delay + 1, reverse=True)[1]
        return powers.swapaxes(0, 1).reshape(len(A), -1)

    def _predicted(self, powers: Array, x: Array, line: DelayLine, w: Float[Array, "d N"]) -> Float[Array, " N"]:
        return dot(powers, jnp.vstack([x, matmul(line.sent, self.system.B.T) + w]).ravel())


def _on_inputs(costs: Any) -> tuple:
    return costs.R, costs.input_linear
