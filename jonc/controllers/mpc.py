"""Model predictive control. At each step it plans `horizon` inputs, and applies the first.

    minimise    Σ_{k<horizon} f(x_k, u_k) + V(x_horizon) + Σ_{k≥1} Σ_i penalty · c_i · (H_i x_k − h_i)₊²
    subject to  x_{k+1} = model(x_k, u_k) + ŵ,   u_k in the inputs' limits

f is the last cost seen, and ŵ an average of the past disturbances. V, whose curvature is P, is the cost of paying f for
ever on the linear plant, under ŵ and with no limits. For a row of length 1, c is `tr Q + tr P` or, if that is more,
what the inputs would cost that move the row by 1 within the horizon.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jonc import checks, limits
from jonc.controllers import grids
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.quadratics import RIDGE, check_planner, first_gain, require_curvature
from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.linalg import RunningSum, congruence, diagonal, dot, epsilon, matmul, matvec, ratio, total
from jonc.numerics.solvers import semidefinite_inverse, solve
from jonc.planning import nonlinear, quadratic
from jonc.planning.curvatures import bounded
from jonc.planning.nonlinear import Problem, Tail
from jonc.planning.quadratic import Bounds, Rows
from jonc.planning.sweep import Pair, Stages
from jonc.problem.costs import Costs, Curvature, Quadratic
from jonc.problem.drawn import signals_in
from jonc.problem.plant import Plant, checked_plant, plant_at
from jonc.problem.polytopes import Limits, check_limits
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem
from jonc.status import Status, flag

_STEPS = 60  # of the interior-point method


class _State(eqx.Module):
    system: LinearSystem
    reach: Float[Array, "rows M M"]  # `Σ_k (H Aᵏ B)ᵀ (H Aᵏ B)` over the horizon, for each row of the states' limits
    x: Float[Array, " N"]
    model: tuple[Curvature, Pair]  # the last cost that had curvature, and its slopes where it was expanded
    disturbance: RunningSum[Float[Array, " N"]]  # ŵ
    gain: Float[Array, "M N"]
    path: Pair
    feedback: Float[Array, "horizon M N"] | None  # around the path. It is None where every plan is a quadratic program.
    solved: Bool[Array, ""]
    flat: Bool[Array, ""]


class MPC(Controller):
    """Plan `horizon` steps with the last cost seen, within hard limits on `inputs` and soft ones on `states`.

    Each is a `Box` or a `Polytope`, and `inputs` defaults to the limits of `system`. A larger `penalty` makes the soft
    ones stiffer. ŵ moves toward each new disturbance by the share `rate`, and starts as their plain mean; a rate of 0
    keeps that mean. Until it has seen a cost, the input is the one nearest 0.

    It plans with the `Plant` `model` if one is given, and `system` then gives only the cost after the horizon. With a
    model or a `Cost`, it improves its last plan for at most `rounds` rounds at each step. For example:

        scenario = jonc.scenarios.cart_pole()
        mpc = jonc.MPC(scenario.system, 30, scenario.state_limits, model=scenario.model)
    """

    states: Limits | None
    inputs: Limits | None
    model: Plant | None
    rate: Float[Array, ""] = eqx.field(metadata=checks.FRACTION)
    penalty: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)
    horizon: int = eqx.field(static=True)
    rounds: int = eqx.field(static=True)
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
        model: Plant | None = None,
        rounds: int = 10,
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
        if model is not None:
            checks.require_type("model", model, Plant, "a jonc.Plant")
        if signals_in(model):
            raise ValueError("MPC's model holds a signal, whose future it cannot know. Give numbers, or an array.")
        self.model, self.rounds = model, checks.count("rounds", rounds)

    def check(self, setup: Setup) -> None:
        check_planner(self, setup, self._gain)
        if self.model is not None:
            checked_plant(self.model, setup.system, setup.horizon)

    def check_values(self, costs: Costs) -> None:
        require_curvature(self, costs)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        system, (N, M), yes = setup.system, setup.system.B.shape, jnp.array(True)
        moved = loops.scan(
            lambda H, _: (matmul(H, system.A), matmul(H, system.B)), Rows.of(self.states, N).H, length=self.horizon
        )[1]
        reach = (moved[..., None] * moved[..., None, :]).sum(axis=0)
        quadratic_program = self.model is None and isinstance(setup.cost, Quadratic)
        crossed = not isinstance(setup.cost, Quadratic) or setup.cost.cross is not None
        idle = (
            Curvature(jnp.zeros((N, N)), jnp.eye(M), jnp.zeros((N, M)) if crossed else None),
            (jnp.zeros(N), jnp.zeros(M)),
        )
        path = jnp.tile(setup.x1, (self.horizon, 1)), jnp.tile(self._nearest_zero(system), (self.horizon, 1))
        feedback = None if quadratic_program else jnp.zeros((self.horizon, M, N))
        return _State(
            system, reach, setup.x1, idle, RunningSum.zeros_like(jnp.zeros(N)), self._gain, path, feedback, yes, yes
        )

    @property
    def period(self) -> int:
        return 1  # so that a quadratic program is compiled once, for the first step and the rest

    def replan(self, state: _State) -> _State:
        if state.feedback is not None:
            return state
        ((Q, R, S), (q, r)), w, (N, M) = state.model, state.disturbance.value, state.system.B.shape
        gain, (P, p, _), R, bounds = self._ending(state, (jnp.zeros(N), jnp.zeros(M)))
        w, Q, q, R, r, S = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.horizon, *x.shape)), (w, Q, q, R, r, S))
        Q, q = jnp.concatenate([Q[1:], P[None]]), jnp.concatenate([q[1:], p[None]])
        found = quadratic.plan(state.x, Stages(state.system.A, state.system.B, w, Q, q, R, r, S), bounds, steps=_STEPS)
        path = loops.chosen(found.solved, found.path, _shifted(state.path))
        return dataclasses.replace(state, gain=gain, path=path, solved=state.solved & found.solved)

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return self.inputs.project(state.path[1][0]) if isinstance(self.inputs, Box) else state.path[1][0]

    def update(self, state: _State, step: Step) -> _State:
        plant, cost = state.system if self.model is None else self.model, step.cost
        w = step.next_x - plant_at(plant, step.t).step(step.x, step.u)
        average = state.disturbance.toward(w, jnp.maximum(self.rate, 1 / (step.t + 1.0)))
        # A quadratic is the same about any point. Another cost is expanded where the last plan ended.
        end = jax.tree.map(lambda z: jnp.zeros_like(z[-1]) if state.feedback is None else z[-1], state.path)
        curvature = cost.curvature(*end) if isinstance(cost, Quadratic) else _tail_curvature(cost, end)
        curved = ~curvature.is_flat
        model = loops.chosen(curved | (state.feedback is not None), (curvature, cost.gradient(*end)), state.model)
        state = dataclasses.replace(state, x=step.next_x, model=model, disturbance=average, flat=state.flat & ~curved)
        if state.feedback is None:
            return state

        gain, tail, _, bounds = self._ending(state, end)
        w, box = jnp.tile(average.value, (self.horizon, 1)), self.inputs if isinstance(self.inputs, Box) else None
        problem = Problem(plant_at(plant, step.t + 1 + jnp.arange(self.horizon)), cost, w, state.x, tail, bounds, box)
        last = _shifted(state.path)
        start = problem.followed(last[1], _shifted(state.feedback), state.path[0])
        tolerance = 1e-4 if epsilon() > 1e-10 else 1e-14
        found = nonlinear.improved(problem, start, rounds=self.rounds, steps=_STEPS, tolerance=tolerance)
        path, feedback = loops.chosen(found.sound, (found.path, found.gains), (last, _shifted(state.feedback)))
        return dataclasses.replace(state, gain=gain, path=path, feedback=feedback, solved=state.solved & found.sound)

    def status(self, state: _State) -> Int[Array, ""]:
        return flag(~state.solved, Status.INEXACT) | flag(state.flat, Status.FLAT)

    def _ending(self, state: _State, about: Pair) -> tuple[Array, Tail, Float[Array, "M M"], Bounds]:
        """The LQR gain and its cost V for the model `about` a state and an input, R with its ridge, and the limits."""
        system, ((Q, R, S), (q, r)), (N, M) = state.system, state.model, state.system.B.shape
        flat = state.flat | state.model[0].is_flat
        gain, P, _ = riccati.improved(
            (system.A, system.B, Q + flat * jnp.eye(N), R, S), state.gain, steps=30, ridge=RIDGE, enough=6
        )
        P, loop = jnp.where(flat, 0, P), system.closed_loop(gain)
        drift = system.step(*about, state.disturbance.value) - about[0]
        p = solve(jnp.eye(N) - loop.T, (q - matvec(gain.T, r) + matvec(loop.T, matvec(P, drift)))[:, None])[:, 0]
        R = R + RIDGE * jnp.eye(M) * congruence(P, system.B)

        on_states = Rows.of(self.states, N)
        if len(on_states.H):
            mending = ratio(1.0, total(total(state.reach * semidefinite_inverse(R)))) * ~flat
            usual = ratio(total(diagonal(Q + P)) + flat, dot(on_states.H, on_states.H))
            on_states = on_states._replace(
                h=jnp.where(state.flat, jnp.inf, on_states.h),
                softness=ratio(1.0, self.penalty * jnp.maximum(usual, mending)),
            )
        return gain, Tail(P, jnp.where(flat, 0, p), about[0]), R, (on_states, Rows.of(self.inputs, M))

    def _nearest_zero(self, system: LinearSystem) -> Float[Array, " M"]:
        N, M = system.B.shape
        if self.inputs is None or isinstance(self.inputs, Box):
            return jnp.zeros(M) if self.inputs is None else self.inputs.project(jnp.zeros(M))
        none = jnp.zeros((1, N))
        one = Stages(system.A, system.B, none, jnp.zeros((1, N, N)), none, jnp.eye(M)[None], jnp.zeros((1, M)), None)
        return quadratic.plan(jnp.zeros(N), one, (Rows.of(None, N), Rows.of(self.inputs, M)), steps=_STEPS).path[1][0]


def _tail_curvature(cost: Costs, at: Pair) -> Curvature:
    hessian = cost.curvature(*at).joint()
    return Curvature.of(bounded(hessian, jnp.concatenate(cost.gradient(*at)), jnp.abs(cost(*at))), len(at[0]))


def _shifted(plan: Any) -> Any:
    """A step later, with the last step repeated."""
    return jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), plan)
