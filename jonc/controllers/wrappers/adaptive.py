"""Any controller that can be designed in compiled code, on a plant that is not known: certainty equivalence.

estimate A and B from the steps since the plant last changed
build the controller again for that estimate, and keep its state
add a dither of random sign, which shrinks as t^(−1/4)
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step, in_transit, require_state
from jonc.controllers.quadratics import first_design
from jonc.controllers.wrappers.estimates import Estimates
from jonc.controllers.wrappers.wrapper import Wrapped, Wrapper
from jonc.gains import riccati
from jonc.gains.lqr import Stabilised
from jonc.numerics import loops, noise
from jonc.numerics.linalg import matvec, safe_sqrt
from jonc.problem.delays import DelayLine
from jonc.problem.forecast import Outlook
from jonc.problem.system import LinearSystem
from jonc.problem.user_functions import as_pytree
from jonc.runtime.packing import Carried

_DITHER = 0x6A6F6E67  # folded into the trial's key, so that the inner controller draws as it would alone


class AdaptiveInfo(eqx.Module):
    A: Float[Array, "N N"]
    B: Float[Array, "N M"]
    inner: PyTree


class _Learner(NamedTuple):
    estimates: Estimates
    model: Stabilised  # the last estimate that could be stabilised
    built: Carried[Controller]
    seed: noise.Seed
    dither: Float[Array, " M"]  # for this step
    effort: Float[Array, " M"]  # the mean square of the inputs, less the dither
    dither_response: Float[Array, " N"] | None  # the model's response to the dither alone
    line: DelayLine  # of the inputs, each beside its dither
    stable: Bool[Array, ""]  # whether the guess is, with no feedback


class Adaptive(Wrapper):
    """Learn the plant while in control of it, and design the controller again from each new estimate.

    It regresses each state on the last state and input, and uses the guess unless that predicts better. Beside the
    estimate in use it keeps two that start afresh, and it switches only to one that predicts better, as after a change
    of plant. An estimate that cannot be stabilised is passed over. `run.info.A` and `run.info.B` hold the estimate at
    each step, and `run.info.inner` the inner controller's record.

    It needs the plant's own state, so it refuses to stand inside `Observed` or `Predicted`. Under a delay, let `build`
    return the `Predicted`.

    Args:
        system: The first guess at the plant, with its limits.
        build: A function from a model to a controller, such as `jonc.LQR`, `jonc.ForecastLQR` or
            `lambda model: jonc.MPC(model, 10)`. It runs in compiled code.
        dither: The first size of the probing input, a number or [M]. The default, None, takes the size of the inputs
            so far, up to the size that moves the state as far as the disturbances do. So give one to learn about an
            input that the controller hardly uses.
        instruments: Whether to learn from the response to the dither alone. That is slower, but disturbances with a
            pattern, such as sinusoids, then do not bias the estimate. The default is False.

    Raises:
        ValueError: If the controller can only be built on the host, as `HInfinity` and `Safe` are.

    Examples:
        >>> guess, true = jonc.LinearSystem([[1.1]], [[1.0]]), jonc.LinearSystem([[1.1]], [[-1.0]])
        >>> noise = np.random.default_rng(0).normal(size=(500, 1))
        >>> run = jonc.rollout(guess, jonc.Adaptive(guess, jonc.LQR), jonc.Quadratic([[1]], 0), noise, plant=true)
        >>> round(float(run.info.B[-1, 0, 0]))
        -1
    """

    system: LinearSystem
    build: Callable[[LinearSystem], Controller]
    dither: Float[Array, "*M"] | None = eqx.field(metadata=checks.POSITIVE)
    instruments: bool = eqx.field(static=True)
    inner: Controller = eqx.field(repr=False, metadata=checks.FIXED)  # for the guess
    _gain: Float[Array, "M N"] = eqx.field(repr=False, metadata=checks.FIXED)

    def __init__(
        self,
        system: LinearSystem,
        build: Callable[[LinearSystem], Controller],
        *,
        dither: Numbers | None = None,
        instruments: bool = False,
    ) -> None:
        if isinstance(build, Controller) or not callable(build):
            raise TypeError(f"build must be a function of a model, such as jonc.LQR, but got {type(build).__name__}.")
        self._gain, leak = first_design(system)
        if leak is not None:
            raise ValueError("Adaptive needs a guess in which the inputs reach every mode that does not decay.")
        self.system, self.build, self.instruments = system, as_pytree(build), bool(instruments)
        self.dither = None if dither is None else checks.positive("dither", dither, or_zero=True, ndim=(0, 1))
        if self.dither is not None and self.dither.ndim:
            checks.require_shape("dither", self.dither.shape, (system.input_size,), "one entry for each input")
        if dither is None and checks.is_concrete(system.B) and not np.asarray(system.B).any(axis=0).all():
            warnings.warn(
                "An input has no effect in Adaptive's guess, so it is never probed; give a dither.", stacklevel=2
            )
        self.inner = build(system)
        try:
            jax.eval_shape(lambda model: Carried(build(model)), Stabilised(system, self._gain))
        except TypeError as error:
            raise ValueError(
                f"Adaptive builds its controller in compiled code, and {type(self.inner).__name__} can only be built "
                "on the host. Use LQR, ForecastLQR or MPC, or build yours with JAX alone."
            ) from error

    def check(self, setup: Setup) -> None:
        require_state(self, setup)
        checks.require_shape("the B of Adaptive's guess", self.system.B.shape, setup.system.B.shape, "the plant's")
        if setup.estimated:
            raise ValueError(
                "Inside Observed, Adaptive would learn the filter's model, and not the plant. Use identify on a log. "
                "If every state is measured with little noise, leave Observed out: in a file, observed = false."
            )
        if setup.ahead:
            raise ValueError(
                "Inside Predicted, Adaptive would learn the predictor's model, and not the plant. Put it outside: "
                "Adaptive(guess, lambda model: Predicted(model, LQR(model), delay))."
            )
        self.inner.check(_with_model(setup, self.system))

    def init(self, setup: Setup, key: PRNGKeyArray) -> Wrapped[_Learner]:
        model, N = Stabilised(self.system, self._gain), self.system.state_size
        estimates = Estimates.about(model.A, model.B, instruments=self.instruments)
        inner, seed = self.build(model), noise.seed_of(jax.random.fold_in(key, _DITHER))
        none, dither_response = jnp.zeros(self.system.input_size), jnp.zeros(N) if self.instruments else None
        line = DelayLine(jnp.pad(in_transit(setup).sent[:, None], ((0, 0), (0, 1), (0, 0))))
        own = _Learner(
            estimates, model, Carried(inner), seed, none, none, dither_response, line, riccati.decays(model.A)
        )
        own = own._replace(dither=self._dither(own, jnp.int32(0)))
        return Wrapped(own, inner.init(_with_model(setup, model), key))

    def foresee(self, state: Wrapped[_Learner], outlook: Outlook) -> Wrapped[_Learner]:
        return state._replace(inner=state.own.built.value.foresee(state.inner, outlook))

    def replan(self, state: Wrapped[_Learner]) -> Wrapped[_Learner]:
        return state._replace(inner=state.own.built.value.replan(state.inner))

    def act(self, state: Wrapped[_Learner], x: Float[Array, " N"]) -> Float[Array, " M"]:
        wanted, dither = state.own.built.value.act(state.inner, x), state.own.dither
        # A dither that points back inside the limits starts from them, or it would never reach a saturated plant.
        # An unstable plant may need all of its input.
        limited = self.system.saturate(wanted)
        return jnp.where(state.own.stable & (dither * (wanted - limited) < 0), limited, wanted) + dither

    def update(self, state: Wrapped[_Learner], step: Step) -> Wrapped[_Learner]:
        own, last, N = state.own, state.own.built.value._feedback_gain(), len(step.x)
        start, dither_response = own.model.gain if last is None else last, own.dither_response
        line, (u, probe) = own.line.step(jnp.stack([step.u, own.dither]))
        instruments = None if dither_response is None else jnp.concatenate([dither_response, probe])
        estimates = own.estimates.after(step.t, jnp.concatenate([step.x, u]), step.next_x, instruments)
        dither_response = (
            None
            if dither_response is None
            else own.model.step(dither_response, probe - matvec(own.model.gain, dither_response))
        )

        A, B = estimates.estimate[:, :N], estimates.estimate[:, N:]
        gain, stabilised = riccati.restabilised(A, B, start)
        estimate = eqx.tree_at(lambda model: (model.A, model.B, model.gain), own.model, (A, B, gain))
        inner = self.build(model := loops.chosen(stabilised, estimate, own.model))
        effort = own.effort + ((step.u - own.dither) ** 2 - own.effort) / (step.t + 1.0)
        later = own._replace(
            estimates=estimates,
            model=model,
            built=Carried(inner),
            effort=effort,
            dither_response=dither_response,
            line=line,
        )
        later = later._replace(dither=self._dither(later, step.t + 1))
        return Wrapped(later, inner.update(inner.remodel(state.inner, model), step))

    def info(self, state: Wrapped[_Learner]) -> AdaptiveInfo:
        return AdaptiveInfo(state.own.model.A, state.own.model.B, state.own.built.value.info(state.inner))

    def status(self, state: Wrapped[_Learner]) -> Int[Array, ""]:
        return state.own.built.value.status(state.inner)

    def _dither(self, own: _Learner, t: Int[Array, ""]) -> Float[Array, " M"]:
        size = self.dither
        if size is None:  # no more than the controller spends, or a weak input would call for a vast one
            unit = safe_sqrt(own.estimates.squared_input_units)
            # A heater that is held at 0 spends nothing, so limits that lie to one side count as spending.
            one_sided = jnp.abs(self.system.saturate(unit) + self.system.saturate(-unit))
            size = jnp.minimum(jnp.maximum(safe_sqrt(own.effort), one_sided), unit)
        return jnp.sign(noise.uniform(own.seed, t, own.effort.shape) - 0.5) * size * (t + 1.0) ** -0.25


def _with_model(setup: Setup, model: LinearSystem) -> Setup:
    system = eqx.tree_at(lambda system: (system.A, system.B), setup.system, (model.A, model.B))
    return dataclasses.replace(setup, system=system)
