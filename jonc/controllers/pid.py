"""The proportional-integral-derivative controller.

    u = u₀ + kp e + ki Σe + kd d,        e = target − y,        (1 + τ) d[t] = τ d[t−1] + Δe

The sum includes the present error, and the error before step 0 is 0. On the measurement, −Δy takes the place of Δe, and
is 0 at step 0.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step
from jonc.numerics.linalg import RunningSum, epsilon, matvec
from jonc.problem.costs import Quadratic
from jonc.problem.system import LinearSystem


class _State(NamedTuple):
    system: LinearSystem
    target: Float[Array, " P"]
    last: Float[Array, " P"]  # the last e or −y
    slope: Float[Array, " P"]  # d
    integral: RunningSum[Float[Array, " M"]]  # u₀ + ki Σe, up to the last error
    unread: Bool[Array, " P"] | None  # the sensors whose readings have all been lost, and so count for nothing


class PID(Controller):
    """The controller `u = kp e + ki Σe + kd Δe`, where `e = target − y`, for one loop or several.

    It needs no model, and works on the outputs. Its integral starts from the run's `u0`, and does not wind up: it stops
    where a limit, a rate limit or a wrapper cuts the input. Each gain is a number, a vector [M] for loops that pair
    input i with output i, or a matrix [M, P]. The gains are for one step, so a continuous design gives `ki = Ki · dt`
    and `kd = Kd / dt`.

    Args:
        kp: The proportional gain.
        ki: The integral gain. The default is 0.
        kd: The derivative gain. The default is 0.
        target: The set point, a number or [P]. The default, None, follows the target of the last `Quadratic` cost, as
            the sensors would see it. The first input is then `u0`, since no cost has been seen.
        derivative_on: "error", or "measurement", with which a new set point gives no kick. The default is "error",
            which is taken to be 0 before step 0.
        derivative_filter: The time constant of a first-order filter on the derivative, in steps, a number or [P]. The
            default, 0, does not filter.

    Raises:
        ValueError: If the gains' shapes disagree.

    Examples:
        >>> room = jonc.LinearSystem([[0.9]], [[0.5]], limits=jonc.Box(0, 6))
        >>> run = jonc.rollout(room, jonc.PID(0.8, 0.2), jonc.Quadratic([[1]], 21), np.ones((100, 1)))
        >>> round(float(run.states[-1, 0]), 2)
        21.0
    """

    kp: Float[Array, "*M_P"] = eqx.field(metadata=checks.RELATIVE)
    ki: Float[Array, "*M_P"] = eqx.field(metadata=checks.RELATIVE)
    kd: Float[Array, "*M_P"] = eqx.field(metadata=checks.RELATIVE)
    target: Float[Array, "*P"] | None
    derivative_on: str = eqx.field(static=True)
    derivative_filter: Float[Array, "*P"] | None = eqx.field(metadata=checks.POSITIVE)  # None for 0

    def __init__(
        self,
        kp: Numbers,
        ki: Numbers = 0,
        kd: Numbers = 0,
        *,
        target: Numbers | None = None,
        derivative_on: Literal["error", "measurement"] = "error",
        derivative_filter: Numbers = 0,
    ) -> None:
        if derivative_on not in ("error", "measurement"):
            raise ValueError(f"derivative_on must be 'error' or 'measurement', but is {derivative_on!r}.")
        lag = checks.positive("derivative_filter", derivative_filter, or_zero=True, ndim=(0, 1))
        self.derivative_on = derivative_on
        self.derivative_filter = None if checks.is_concrete(lag) and not np.asarray(lag).any() else lag
        given = {"kp": kp, "ki": ki, "kd": kd}
        gains = {name: checks.real_array(name, gain, ndim=(0, 1, 2)) for name, gain in given.items()}
        shape = max((gain.shape for gain in gains.values()), key=len)
        for name, gain in gains.items():
            if len(shape) == 2 and not gain.ndim and checks.is_concrete(gain) and gain == 0:
                gains[name] = checks.held(np.zeros(shape))
            elif gain.shape != shape and (gain.shape not in ((), shape[:1]) or shape[0] != shape[-1]):
                raise ValueError(f"{name} has shape {gain.shape}, which does not go with another gain's {shape}.")
        self.kp, self.ki, self.kd = gains.values()
        self.target = None if target is None else checks.real_array("target", target, ndim=(0, 1))

    def check(self, setup: Setup) -> None:
        M, P = setup.system.input_size, setup.system.output_size
        for name, gain in (("kp", self.kp), ("ki", self.ki), ("kd", self.kd)):
            if gain.shape not in ((M, P), *(((), (M,)) if M == P else ())):
                raise ValueError(
                    f"PID's {name} has shape {gain.shape}, for {M} inputs and {P} outputs. Give a matrix of shape "
                    f"{(M, P)}, or give the plant a C with one output for each input."
                )
        for name, value in (("target", self.target), ("derivative_filter", self.derivative_filter)):
            if value is not None and value.ndim:
                checks.require_shape(f"PID's {name}", value.shape, (P,), "one entry for each output")
        if self.target is None and not isinstance(setup.cost, Quadratic):
            raise ValueError("PID takes its set point from a Quadratic cost. For this cost, give it target=.")

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        target = setup.x1 if self.target is None else jnp.broadcast_to(self.target, setup.x1.shape)
        last = jnp.zeros_like(target) if self.derivative_on == "error" else -setup.x1
        return _State(
            setup.system,
            target,
            last,
            jnp.zeros_like(target),
            RunningSum(setup.u0, jnp.zeros_like(setup.u0)),
            setup.lost,
        )

    def act(self, state: _State, x: Float[Array, " P"]) -> Float[Array, " M"]:
        error, slope = self._error(state, x), self._derivative(state, x)[1]
        return _times(self.kp, error) + state.integral.value + _times(self.ki, error) + _times(self.kd, slope)

    def update(self, state: _State, step: Step) -> _State:
        cut, gained = self.act(state, step.x) - step.u, _times(self.ki, self._error(state, step.x))
        cut = jnp.where(jnp.abs(cut) > 4 * epsilon() * jnp.abs(step.u), cut, 0)  # or rounding would stop the integral
        gained -= jnp.clip(cut, jnp.minimum(gained, 0), jnp.maximum(gained, 0))  # less what only deepened the cut
        target = state.target
        if self.target is None and isinstance(step.cost, Quadratic):
            target = state.system.measure(step.cost.target)
        (last, slope), unread = self._derivative(state, step.x), state.unread
        if unread is not None:
            last = last if self.derivative_on == "error" else jnp.where(unread, -step.next_x, last)
            unread = unread & (False if step.lost is None else step.lost)
        return _State(state.system, target, last, slope, state.integral.add(gained), unread)

    def _derivative(self, state: _State, y: Float[Array, " P"]) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
        """What the derivative is taken of, and its filtered change."""
        value, lag = self._error(state, y) if self.derivative_on == "error" else -y, self.derivative_filter
        return value, value - state.last if lag is None else (lag * state.slope + value - state.last) / (1 + lag)

    def _error(self, state: _State, y: Float[Array, " P"]) -> Float[Array, " P"]:
        error = (state.target if self.target is None else self.target) - y
        return error if state.unread is None else jnp.where(state.unread, 0, error)


def _times(gain: Array, error: Float[Array, " P"]) -> Float[Array, " M"]:
    return matvec(gain, error) if gain.ndim == 2 else gain * error
