"""Gradient-based adaptive policy selection (Lin, Preiss, Anand, Li, Yue and Wierman, arXiv:2210.12320).

    u = π(θ, x),      U = ∂π/∂θ + (∂π/∂x) Y,      θ' = θ − learning_rate · (f_x Y + f_u U),      Y' = A Y + B U

Y is the state's slope in θ, had θ always been moved alike. The inner controller's own state has such a slope too.
Under a delay, U reaches Y as late as u reaches the plant. An input on a rate limit has the slope of the one before it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.controllers import grids
from jonc.controllers.controller import Controller, Grid, Setup, Step, in_transit, require_state
from jonc.controllers.domains import Selection, Where, constrained, rebuilt, unconstrained
from jonc.controllers.wrappers.wrapper import Wrapped, Wrapper
from jonc.numerics.linalg import dot
from jonc.problem.delays import DelayLine
from jonc.problem.forecast import Outlook
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem, check_system


class GAPSInfo(eqx.Module):
    parameters: tuple[Array, ...]  # the leaves that `where` picks, in its order
    inner: PyTree


class _Last(NamedTuple):
    """The last input, from which the rate limits hold."""

    limits: Box
    u: Float[Array, " M"]
    of_u: Float[Array, "M n"]


class _Slopes(NamedTuple):
    theta: Float[Array, " n"]
    of_x: Float[Array, "N n"]  # Y
    of_state: Float[Array, "floats n"]  # of the floats in the inner controller's state
    line: DelayLine  # of each U that has not arrived
    last: _Last | None


class GAPS(Wrapper):
    """Tune the parameters of `inner` while it runs, by one gradient step on each cost that is revealed.

    The gradient follows a parameter's effect through the model, and through the inner controller's own state. The
    method is from arXiv:2210.12320. `run.info.parameters` holds the parameters at each step, and `run.info.inner` the
    inner controller's record. It needs the state, so with sensors wrap it in `Observed`.

    Args:
        system: The model through which the gradient is taken.
        inner: The controller to tune, with its first parameters.
        where: Picks the parameters, as in `lambda c: c.gain`. Positive ones move on a log scale.
        learning_rate: The length of each gradient step. Too long a step can make the loop diverge.

    Raises:
        ValueError: If `where` picks nothing that can be tuned.

    Examples:
        >>> system = jonc.LinearSystem([[0.9]], [[1.0]])
        >>> gaps = jonc.GAPS(system, jonc.Affine([[0.1]]), lambda c: c.gain, learning_rate=0.002)
        >>> noise = np.random.default_rng(0).normal(size=(2000, 1))
        >>> run = jonc.rollout(system, gaps, jonc.Quadratic([[1]], 0, [[1]]), noise)
        >>> round(float(run.info.parameters[0][-500:].mean()), 1)  # LQR's gain is 0.54
        0.5
    """

    inner: Controller
    learning_rate: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)
    system: LinearSystem = eqx.field(metadata=checks.FIXED)
    _chosen: tuple[tuple[int, str | None], ...] = eqx.field(static=True, repr=False)

    tuning_grids = {"effort": grids.EFFORTS, "learning_rate": Grid([0.0, 1e-7, 3e-7, 1e-6, 3e-6, *grids.RATES])}

    def __init__(self, system: LinearSystem, inner: Controller, where: Where, *, learning_rate: ArrayLike) -> None:
        check_system(system)
        checks.require_type("inner", inner, Controller, "a controller, such as jonc.LQR(system)")
        selection = Selection(inner, where)
        selection.require_inside(inner)
        self.system, self.inner, self._chosen = system, inner, tuple(selection.chosen.items())
        self.learning_rate = checks.positive("learning_rate", learning_rate, or_zero=True)

    def check(self, setup: Setup) -> None:
        require_state(self, setup)
        checks.require_shape("the B that GAPS was built for", self.system.B.shape, setup.system.B.shape, "the plant's")
        self.inner.check(setup)

    def init(self, setup: Setup, key: PRNGKeyArray) -> Wrapped[_Slopes]:
        theta, (N, M), late = self._first()[0], self.system.B.shape, len(in_transit(setup).sent)
        of_x, of_state, of_u = (jnp.zeros((size, len(theta))) for size in (N, 0, M))
        rates = setup.system.rate_limits or self.system.rate_limits
        last = None if rates is None else _Last(rates, setup.u0, of_u)
        first = _Slopes(theta, of_x, of_state, DelayLine.holding(of_u, late), last)
        setup = dataclasses.replace(setup, drift=None)  # tuning takes the place of a fixed law's own cancelling
        return self._carried(Wrapped(first, None), lambda inner, _: inner.init(setup, key))

    def foresee(self, state: Wrapped[_Slopes], outlook: Outlook) -> Wrapped[_Slopes]:
        return self._carried(state, lambda inner, own: inner.foresee(own, outlook))

    def replan(self, state: Wrapped[_Slopes]) -> Wrapped[_Slopes]:
        return self._carried(state, lambda inner, own: inner.replan(own))

    def act(self, state: Wrapped[_Slopes], x: Float[Array, " N"]) -> Float[Array, " M"]:
        return self._tuned(state.own.theta).act(state.inner, x)

    def update(self, state: Wrapped[_Slopes], step: Step) -> Wrapped[_Slopes]:
        theta, Y, _, line, last = state.own
        actuators = eqx.tree_at(lambda s: s.rate_limits, self.system, last and last.limits, is_leaf=lambda x: x is None)
        sent = actuators.saturate(self.act(state, step.x), last and last.u)

        def outcome(inner: Controller, own: Any, change: Array) -> tuple[tuple, Any]:
            dx, before = dot(Y, change), last and last.u + dot(last.of_u, change)
            du = actuators.saturate(inner.act(own, step.x + dx), before) - sent
            arrived = dot(line.sent[0], change) if len(line.sent) else du
            x, u, next_x = step.x + dx, step.u + du, step.next_x + self.system.step(dx, arrived)
            return (step.cost(x, u), next_x, u), inner.update(own, dataclasses.replace(step, x=x, u=u, next_x=next_x))

        ((gradient, Y, U), of_state), later = self._differentiated(state, outcome)
        last = last and _Last(last.limits, step.u, U)
        return Wrapped(_Slopes(theta - self.learning_rate * gradient, Y, of_state, line.step(U)[0], last), later)

    def info(self, state: Wrapped[_Slopes]) -> GAPSInfo:
        values = constrained(self.inner, dict(self._chosen), self._first()[1](state.own.theta))
        return GAPSInfo(
            tuple(values[index] for index, _ in self._chosen), self._tuned(state.own.theta).info(state.inner)
        )

    def status(self, state: Wrapped[_Slopes]) -> Int[Array, ""]:
        return self._tuned(state.own.theta).status(state.inner)

    def _first(self) -> tuple[Float[Array, " n"], Callable]:
        return ravel_pytree(unconstrained(self.inner, dict(self._chosen)))

    def _tuned(self, theta: Float[Array, " n"]) -> Controller:
        return rebuilt(self.inner, dict(self._chosen), self._first()[1](theta))

    def _carried(self, state: Wrapped[_Slopes], move: Callable[[Controller, Any], Any]) -> Wrapped[_Slopes]:
        """A move of the inner state alone, with its slope."""
        (_, of_state), later = self._differentiated(state, lambda inner, own, _: ((), move(inner, own)))
        return Wrapped(state.own._replace(of_state=of_state), later)

    def _differentiated(self, state: Wrapped[_Slopes], outcome: Callable) -> tuple[tuple, Any]:
        """The slopes in θ of `values, later = outcome(inner, its state, the change of θ)`, and `later` itself."""
        (theta, _, of_state, *_), (floats, rest) = state.own, eqx.partition(state.inner, eqx.is_inexact_array)
        flat, shaped = ravel_pytree(floats)

        def changed(change: Float[Array, " n"]) -> tuple[tuple, Any]:
            own = eqx.combine(shaped(flat + dot(of_state, change)), rest) if flat.size else state.inner
            values, later = outcome(self._tuned(theta + change), own, change)
            return (values, ravel_pytree(eqx.filter(later, eqx.is_inexact_array))[0].astype(float)), later

        results = 1 + sum(self.system.B.shape) + flat.size
        jacobian = functools.partial(jax.jacfwd if len(theta) <= 2 * results else jax.jacrev, has_aux=True)
        return jacobian(changed)(jnp.zeros_like(theta))
