"""Any controller, on a plant that is measured in part and with noise.

    p = A x̂ + B u + E d̂,        (x̂', d̂') = (p, d̂) + L (y' − C p)

d̂ is the drift, if one is estimated. The innovation `y' − C p` does not depend on the inputs. So the estimate x̂ is
itself a fully observed plant, under an oblivious disturbance, and the inner controller is shown that plant.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step, in_transit
from jonc.controllers.wrappers.wrapper import Wrapped, Wrapper
from jonc.gains.kalman import drift_directions, kalman_gain
from jonc.numerics.linalg import matvec
from jonc.problem.delays import DelayLine
from jonc.problem.system import LinearSystem, initial_state


class _Filter(eqx.Module):
    system: LinearSystem
    estimate: Float[Array, " N"]
    drift: Float[Array, " n"] | None
    line: DelayLine


class Observed(Wrapper):
    """Run `inner` on the estimate of a steady Kalman filter, for a plant with sensors. Around `LQR`, this is LQG.

    The filter allows for the plant's `delay`, and skips the correction of a sensor whose reading is lost.

    With `drift`, it also estimates a slowly changing disturbance, so that a constant push or a wrong gain leaves no
    steady error in the outputs. A controller that learns, such as `MPC`, then removes the disturbance by itself.
    `Affine` and `LQR`, which do not, cancel the estimate. Both also hold through other wrappers, but under
    `GAPS` it is left to the tuning of the offset.

    Args:
        system: The model, whose `C` gives the sensors.
        inner: A controller that needs the state.
        process: The covariance of the disturbances, [N, N], or a multiple of the identity. The default is 1.
        noise: The covariance of the sensors' noise, [P, P], or a multiple of the identity. The default is 1.
        x1: The first state, [N], as it is expected before any reading. The default, None, is 0.
        drift: The variance of each step of the drift, a number or [P, P]. The drift enters as the inputs do, and in
            their units, as far as the outputs can tell those apart. The default, None, estimates none.

    Raises:
        ValueError: If a mode that does not decay is seen by no sensor.

    Examples:
        >>> room = jonc.LinearSystem([[0.8, 0.1], [0.1, 0.85]], [[0.5], [0]], C=[[1, 0]])
        >>> controller = jonc.Observed(room, jonc.LQR(room), drift=0.1)
        >>> run = jonc.rollout(room, controller, jonc.Quadratic(np.eye(2), 0), np.ones((300, 2)))
        >>> bool(abs(run.outputs[-1, 0]) < 1e-3)
        True
    """

    inner: Controller
    gain: Float[Array, "N+n P"]
    x1: Float[Array, " N"]
    _directions: Float[Array, "N n"] | None = eqx.field(default=None, repr=False, metadata=checks.FIXED)  # E

    def __init__(
        self,
        system: LinearSystem,
        inner: Controller,
        *,
        process: Numbers = 1.0,
        noise: Numbers = 1.0,
        x1: Numbers | None = None,
        drift: Numbers | None = None,
    ) -> None:
        self.inner, self.x1 = inner, initial_state(system, x1)
        self._directions = None if drift is None else drift_directions(system)
        self.gain = kalman_gain(system, process, noise, None if drift is None else (self._directions, drift))

    def check(self, setup: Setup) -> None:
        system, N = setup.system, len(self.x1)
        checks.require_shape("the filter's gain", (N, self.gain.shape[1]), (len(system.A), len(setup.x1)), "N by P")
        estimate = self.x1
        if checks.is_concrete(system.C, setup.x1, self.gain, self.x1):
            C = np.eye(N) if system.C is None else np.asarray(system.C)
            prior, gain, y = map(np.asarray, (self.x1, self.gain, setup.x1))
            estimate = checks.held(prior + gain[:N] @ (y - C @ prior))
        self.inner.check(_as_measured_in_full(setup, estimate))

    def init(self, setup: Setup, key: PRNGKeyArray) -> Wrapped[_Filter]:
        drift = None if self._directions is None else jnp.zeros(self._directions.shape[1])
        own = self._corrected(_Filter(setup.system, self.x1, drift, in_transit(setup)), setup.x1, setup.lost)
        return Wrapped(own, self.inner.init(_as_measured_in_full(setup, own.estimate, self._push(own)), key))

    def act(self, state: Wrapped[_Filter], x: Float[Array, " P"]) -> Float[Array, " M"]:
        return self.inner.act(state.inner, state.own.estimate)

    def update(self, state: Wrapped[_Filter], step: Step) -> Wrapped[_Filter]:
        own, push = state.own, self._push(state.own)
        line, u = own.line.step(step.u)
        predicted = own.system.step(own.estimate, u, 0.0 if push is None else push)
        later = self._corrected(dataclasses.replace(own, estimate=predicted, line=line), step.next_x, step.lost)
        seen = dataclasses.replace(step, x=own.estimate, next_x=later.estimate, lost=None, drift=self._push(later))
        return Wrapped(later, self.inner.update(state.inner, seen))

    def _push(self, own: _Filter) -> Float[Array, " N"] | None:
        return None if self._directions is None or own.drift is None else matvec(self._directions, own.drift)

    def _corrected(self, prior: _Filter, y: Float[Array, " P"], lost: Bool[Array, " P"] | None) -> _Filter:
        innovation, N = y - prior.system.measure(prior.estimate), len(self.x1)
        change = matvec(self.gain, innovation if lost is None else jnp.where(lost, 0, innovation))
        drift = None if prior.drift is None else prior.drift + change[N:]
        return dataclasses.replace(prior, estimate=prior.estimate + change[:N], drift=drift)


def _as_measured_in_full(setup: Setup, estimate: Float[Array, " N"], drift: Array | None = None) -> Setup:
    system = eqx.tree_at(lambda system: system.C, setup.system, None, is_leaf=lambda leaf: leaf is None)
    return dataclasses.replace(setup, system=system, x1=estimate, lost=None, drift=drift, sensors=setup.system.C)
