"""Model predictive control. At each step it plans `horizon` inputs, and applies the first.

    minimise    Σ_{k<horizon} f(x_k, u_k) + V(x_horizon) + Σ_{k≥1} penalty · (tr Q + tr P) · ‖(H x_k − h)₊‖²
    subject to  x_{k+1} = A x_k + B u_k + ŵ,   u_k in the inputs' limits

f is the last cost seen, and ŵ an average of the past disturbances. V, whose curvature is P, is the cost of paying f for
ever under ŵ with no limits. Each row of H is scaled to length 1.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jonc import checks, limits
from jonc.controllers import grids
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.quadratics import RIDGE, check_planner, first_gain, require_curvature
from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.linalg import RunningSum, congruence, diagonal, matvec, norm, ratio, total
from jonc.numerics.solvers import solve
from jonc.planning.quadratic import Rows, Stages, plan
from jonc.problem.costs import Costs, expanded
from jonc.problem.polytopes import Limits, check_limits, inequalities
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem
from jonc.status import Status, flag


class _State(eqx.Module):
    system: LinearSystem
    cost: tuple[Array, Array, Array, Array]  # the last one that had curvature, from `expanded`
    disturbance: RunningSum[Float[Array, " N"]]  # ŵ
    gain: Float[Array, "M N"]
    x: Float[Array, " N"]
    input: Float[Array, " M"]  # the plan's first
    solved: Bool[Array, ""]
    flat: Bool[Array, ""]


class MPC(Controller):
    """Plan with the last cost seen, within hard limits on `inputs` and soft ones on `states`.

    Each is a `Box` or a `Polytope`, and `inputs` defaults to the plant's limits. ŵ moves toward each new disturbance by
    the share `rate`, and starts as their plain mean; a rate of 0 keeps that mean. Until it has seen a cost, the input
    is the one nearest 0.
    """

    states: Limits | None
    inputs: Limits | None
    rate: Float[Array, ""] = eqx.field(metadata=checks.FRACTION)
    penalty: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)
    horizon: int = eqx.field(static=True)
    _gain: Float[Array, "M N"] = eqx.field(repr=False)

    tuning_grids = {"rate": grids.AVERAGES}

    def __init__(
        self,
        system: LinearSystem,
        horizon: int = 20,
        states: Limits | None = None,
        inputs: Limits | None = None,
        *,
        rate: ArrayLike = 0.1,
        penalty: ArrayLike = 100.0,
    ) -> None:
        self._gain, self.horizon = first_gain(system), checks.count("horizon", horizon)
        limits.require_span("MPC's horizon", self.horizon, 8 * sum(system.B.shape) ** 2)
        inputs = system.limits if inputs is None and isinstance(system.limits, Box) else inputs
        for name, region, size in (("states", states, system.state_size), ("inputs", inputs, system.input_size)):
            if region is not None:
                check_limits(name, region, size)
        self.states, self.inputs, self.penalty = states, inputs, checks.positive("penalty", penalty)
        self.rate = checks.positive("rate", rate, or_zero=True)
        if checks.is_concrete(self.rate) and checks.to_host(self.rate) > 1:
            raise ValueError(f"rate must lie in [0, 1], but is {rate}.")

    def check(self, setup: Setup) -> None:
        check_planner(self, setup, self._gain)

    def check_values(self, costs: Costs) -> None:
        require_curvature(self, costs)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        N, M = setup.system.B.shape
        idle = jnp.zeros((N, N)), jnp.zeros(N), jnp.eye(M), jnp.zeros(M)
        calm, yes = RunningSum.zeros_like(jnp.zeros(N)), jnp.array(True)
        return _State(setup.system, idle, calm, self._gain, setup.x1, jnp.zeros(M), yes, yes)

    @property
    def period(self) -> int:
        return 1  # so that the plan is compiled once, for the first step and the rest

    def replan(self, state: _State) -> _State:
        (A, B), (Q, q, R, r), w = (state.system.A, state.system.B), state.cost, state.disturbance.value
        gain, P, _ = riccati.improved((A, B, Q + state.flat * jnp.eye(len(A)), R), state.gain, steps=30, ridge=RIDGE)
        P = jnp.where(state.flat, 0, P)
        R += RIDGE * jnp.diag(diagonal(congruence(P, B)))
        loop = state.system.closed_loop(gain)
        p = solve(jnp.eye(len(A)) - loop.T, (q - matvec(gain.T, r) + matvec(loop.T, matvec(P, w)))[:, None])[:, 0]

        def repeated(value: Array, last: Any = None) -> Array:
            rows = jnp.broadcast_to(value, (self.horizon, *value.shape))
            return rows if last is None else jnp.concatenate([rows[1:], last[None]])

        stages = Stages(repeated(Q, P), repeated(q, p), repeated(R), repeated(r), repeated(w))
        softness = ratio(1.0, self.penalty * (total(diagonal(Q + P)) + state.flat))
        rows = _rows(self.states, len(A), softness), _rows(self.inputs, len(R), 0.0)
        found = plan(A, B, state.x, stages, rows, steps=40)
        u = self.inputs.project(found.inputs[0]) if isinstance(self.inputs, Box) else found.inputs[0]
        return dataclasses.replace(state, gain=gain, input=u, solved=state.solved & found.solved)

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return state.input

    def update(self, state: _State, step: Step) -> _State:
        cost, w = expanded(step.cost, step.x, step.u), step.next_x - state.system.step(step.x, step.u)
        curved = total(diagonal(cost[0])) + total(diagonal(cost[2])) > 0
        average = state.disturbance.toward(w, jnp.maximum(self.rate, 1 / (step.t + 1.0)))
        cost = loops.chosen(curved, cost, state.cost)
        return dataclasses.replace(state, cost=cost, disturbance=average, x=step.next_x, flat=state.flat & ~curved)

    def status(self, state: _State) -> Int[Array, ""]:
        return flag(~state.solved, Status.INEXACT) | flag(state.flat, Status.FLAT)


def _rows(region: Limits | None, size: int, softness: ArrayLike) -> Rows:
    H, h = inequalities(region, size)
    return Rows(H, h, jnp.asarray(softness) * norm(H) ** 2)
