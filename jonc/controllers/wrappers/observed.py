"""Any controller, on a plant that is measured in part and with noise.

    p = A x̂ + B u + E d̂ + ŵ,        (x̂', d̂') = (p, d̂) + L (y' − C p)

d̂ is the drift, if one is estimated, and ŵ the forecast. The innovation `y' − C p` does not depend on the inputs. So the
estimate x̂ is itself a fully observed plant, under an oblivious disturbance, and the inner controller is shown that one.
An extended filter predicts with the nonlinear model, and takes L from a covariance that follows the model's slopes.
"""

import dataclasses
import warnings
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step, in_transit
from jonc.controllers.wrappers.wrapper import Wrapped, Wrapper
from jonc.gains.kalman import Covariances, drift_directions, steady_filter
from jonc.numerics.linalg import congruence, matmul, matvec
from jonc.numerics.solvers import solve_semidefinite
from jonc.problem.delays import DelayLine
from jonc.problem.forecast import FORECAST_RATE, Outlook
from jonc.problem.plant import Plant, checked_plant, known_model, plant_at, slopes_of
from jonc.problem.system import LinearSystem, initial_state


class _Filter(NamedTuple):
    system: LinearSystem
    estimate: Float[Array, " N"]
    drift: Float[Array, " n"]
    line: DelayLine
    covariance: Float[Array, "N+n N+n"] | None  # in an extended filter
    told: Float[Array, " N"] | None = None  # this step's disturbance, by the forecast
    usual: Float[Array, " N"] | None = None  # its running mean


class Observed(Wrapper):
    """Run `inner` on the estimate of a steady Kalman filter, for a plant with sensors. Around `LQR`, this is LQG.

    The filter allows for the plant's `delay` and for the disturbances that a forecast tells, and skips the correction
    of a sensor whose reading is lost.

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
        model: A nonlinear `Plant`, for an extended Kalman filter. Its covariance starts as the steady filter's for
            `system`. The default is None.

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
    model: Plant | None = None
    _covariances: Covariances | None = eqx.field(default=None, repr=False, metadata=checks.FIXED)

    def __init__(
        self,
        system: LinearSystem,
        inner: Controller,
        *,
        process: Numbers = 1.0,
        noise: Numbers = 1.0,
        x1: Numbers | None = None,
        drift: Numbers | None = None,
        model: Plant | None = None,
    ) -> None:
        self.inner, self.x1 = inner, initial_state(system, x1)
        self._directions = None if drift is None else drift_directions(system)
        self.gain, covariances = steady_filter(
            system, process, noise, None if drift is None else (self._directions, drift)
        )
        self.model, self._covariances = known_model("Observed", model), None if model is None else covariances

    def check(self, setup: Setup) -> None:
        system, N = setup.system, len(self.x1)
        checks.require_shape("the filter's gain", (N, self.gain.shape[1]), (len(system.A), len(setup.x1)), "N by P")
        if self.model is not None:
            checked_plant(self.model, system, setup.horizon)
        elif self.inner._plans_nonlinearly():
            warnings.warn(
                "MPC plans with a nonlinear model, behind a linear filter, which is wrong away from the origin. "
                "Give Observed that model too, as model=.",
                stacklevel=2,
            )
        estimate = self.x1
        if checks.is_concrete(system.C, setup.x1, self.gain, self.x1):
            C = np.eye(N) if system.C is None else np.asarray(system.C)
            prior, gain, y = map(np.asarray, (self.x1, self.gain, setup.x1))
            estimate = checks.held(prior + gain[:N] @ (y - C @ prior))
        self.inner.check(_as_measured_in_full(setup, estimate))

    def init(self, setup: Setup, key: PRNGKeyArray) -> Wrapped[_Filter]:
        drift, covariance = jnp.zeros(len(self.gain) - len(self.x1)), self._covariances and self._covariances.prediction
        own = self._corrected(
            _Filter(setup.system, self.x1, drift, in_transit(setup), covariance), setup.x1, setup.lost
        )
        return Wrapped(own, self.inner.init(_as_measured_in_full(setup, own.estimate, self._lasting(own)), key))

    def foresee(self, state: Wrapped[_Filter], outlook: Outlook) -> Wrapped[_Filter]:
        own = state.own
        if outlook.disturbances is not None:
            usual = jnp.zeros_like(own.estimate) if own.usual is None else own.usual
            own = own._replace(told=outlook.disturbances[0], usual=usual)
        return Wrapped(own, self.inner.foresee(state.inner, outlook))

    def act(self, state: Wrapped[_Filter], x: Float[Array, " P"]) -> Float[Array, " M"]:
        return self.inner.act(state.inner, state.own.estimate)

    def update(self, state: Wrapped[_Filter], step: Step) -> Wrapped[_Filter]:
        later = self._corrected(self._predicted(state.own, step), step.next_x, step.lost)
        seen = Step(step.t, state.own.estimate, step.u, step.cost, later.estimate, drift=self._lasting(later))
        return Wrapped(later, self.inner.update(state.inner, seen))

    def _predicted(self, own: _Filter, step: Step) -> _Filter:
        (line, u), E = own.line.step(step.u), self._directions
        plant = own.system if self.model is None else plant_at(self.model, step.t)
        w = (0.0 if E is None else matvec(E, own.drift)) + (0.0 if own.told is None else own.told)
        later = own._replace(estimate=plant.step(own.estimate, u, w), line=line)
        if own.told is not None and own.usual is not None:
            later = later._replace(usual=own.usual + FORECAST_RATE * (own.told - own.usual))
        if own.covariance is None or self._covariances is None:
            return later
        A = slopes_of(plant, own.estimate, u, own.system)[0]
        A = A if E is None else jnp.block([[A, E], [jnp.zeros_like(E.T), jnp.eye(len(own.drift))]])
        return later._replace(covariance=congruence(own.covariance, A.T) + self._covariances.process)

    def _corrected(self, prior: _Filter, y: Float[Array, " P"], lost: Bool[Array, " P"] | None) -> _Filter:
        innovation = y - prior.system.measure(prior.estimate)
        N, gain, covariance = len(self.x1), self.gain, prior.covariance
        if covariance is not None and self._covariances is not None:
            read, V = jnp.ones(len(y)) if lost is None else 1.0 - lost, self._covariances.noise
            C = jnp.eye(N) if prior.system.C is None else prior.system.C
            C = read[:, None] * jnp.pad(C, ((0, 0), (0, len(prior.drift))))
            gain = solve_semidefinite(congruence(covariance, C.T) + read * V * read[:, None], matmul(C, covariance)).T
            remaining = jnp.eye(len(gain)) - matmul(gain, C)
            covariance = congruence(covariance, remaining.T) + congruence(V, gain.T)  # Joseph's form
        change = matvec(gain, innovation if lost is None else jnp.where(lost, 0, innovation))
        return prior._replace(
            estimate=prior.estimate + change[:N], drift=prior.drift + change[N:], covariance=covariance
        )

    def _lasting(self, own: _Filter) -> Float[Array, " N"] | None:
        """With a `drift`, the whole lasting disturbance: what is estimated, and what is usually forecast."""
        E = self._directions
        return None if E is None else matvec(E, own.drift) + (0.0 if own.usual is None else own.usual)


def _as_measured_in_full(setup: Setup, estimate: Float[Array, " N"], drift: Array | None = None) -> Setup:
    system = eqx.tree_at(lambda system: system.C, setup.system, None, is_leaf=lambda leaf: leaf is None)
    return dataclasses.replace(
        setup, system=system, x1=estimate, lost=None, drift=drift, sensors=setup.system.C, estimated=True
    )
