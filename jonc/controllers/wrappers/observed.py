"""Any controller, on a plant that is measured in part and with noise.

    p = A x̂ + B u,        x̂' = p + L (y' − C p)

The innovation `y' − C p` does not depend on the inputs. So the estimate x̂ is itself a fully observed plant, under the
oblivious disturbance `L (y' − C p)`, and that is the plant which the inner controller is shown.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.wrappers.wrapper import Wrapper
from jonc.gains.kalman import kalman_gain
from jonc.numerics.linalg import matvec
from jonc.problem.system import LinearSystem, initial_state


class _Filter(eqx.Module):
    system: LinearSystem
    estimate: Float[Array, " N"]


class Observed(Wrapper):
    """`inner`, on the estimate of a steady Kalman filter. Around `LQR` this is LQG.

    `process` and `noise` are the covariances of w and v, as matrices or as numbers that stand for that multiple of the
    identity. `x1` is the first state as it is expected before any measurement, and defaults to 0. `gain` is L.
    """

    inner: Controller
    gain: Float[Array, "N P"]
    x1: Float[Array, " N"]

    def __init__(
        self, system: LinearSystem, inner: Controller, *, process: Any = 1.0, noise: Any = 1.0, x1: Any = None
    ) -> None:
        self.inner, self.gain, self.x1 = inner, kalman_gain(system, process, noise), initial_state(system, x1)

    def check(self, setup: Setup) -> None:
        system = setup.system
        checks.require_shape("the filter's gain", self.gain.shape, (system.state_size, system.output_size), "N by P")
        estimate = self.x1
        if checks.is_concrete(system.C, setup.x1, self.gain, self.x1):
            C = np.eye(system.state_size) if system.C is None else np.asarray(system.C)
            prior, gain, y = map(np.asarray, (self.x1, self.gain, setup.x1))
            estimate = checks.held(prior + gain @ (y - C @ prior))
        self.inner.check(_as_measured_in_full(setup, estimate))

    def init(self, setup: Setup, key: PRNGKeyArray) -> tuple[_Filter, Any]:
        estimate = self._corrected(setup.system, self.x1, setup.x1)
        return _Filter(setup.system, estimate), self.inner.init(_as_measured_in_full(setup, estimate), key)

    def act(self, state: tuple[_Filter, Any], x: Float[Array, " P"]) -> Float[Array, " M"]:
        return self.inner.act(state[1], state[0].estimate)

    def update(self, state: tuple[_Filter, Any], step: Step) -> tuple[_Filter, Any]:
        system, estimate = state[0].system, state[0].estimate
        moved = self._corrected(system, system.step(estimate, step.u), step.next_x)
        return _Filter(system, moved), self.inner.update(state[1], dataclasses.replace(step, x=estimate, next_x=moved))

    def _corrected(self, system: LinearSystem, predicted: Float[Array, " N"], y: Float[Array, " P"]) -> Array:
        return predicted + matvec(self.gain, y - system.measure(predicted))


def _as_measured_in_full(setup: Setup, estimate: Float[Array, " N"]) -> Setup:
    system = eqx.tree_at(lambda system: system.C, setup.system, None, is_leaf=lambda leaf: leaf is None)
    return Setup(system, estimate, setup.horizon, setup.cost)
