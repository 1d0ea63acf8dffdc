"""Model predictive control. At each step it plans `horizon` inputs, and applies the first.

    minimise    Σ_{k<horizon} f_k(x_k, u_k) + V(x_horizon) + Σ_{k≥1} Σ_i penalty · c_i · (H_i x_k − h_ik)₊²
    subject to  x_{k+1} = model(x_k, u_k) + ŵ_k,   u_k and u_k − u_{k−1} in their limits

f_k and ŵ_k are forecast. Beyond the forecast, f is the last cost known, and ŵ an average of the past disturbances. V,
whose curvature is P, is the cost of paying those for ever on the linear plant, with no limits. For a row of length 1,
c is `tr Q + tr P` or, if that is more, what the inputs would cost that move the row by 1 within the horizon.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jonc import checks, limits
from jonc.controllers import grids
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.credence import Trend
from jonc.controllers.quadratics import RIDGE, check_planner, first_design, leaking, require_curvature
from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.linalg import RunningSum, congruence, diagonal, dot, epsilon, matmul, matvec, ratio, total
from jonc.numerics.solvers import semidefinite_inverse, solve
from jonc.planning import increments, nonlinear, quadratic
from jonc.planning.curvatures import bounded
from jonc.planning.nonlinear import Problem, Tail
from jonc.planning.rows import Bounds, Rows
from jonc.planning.sweep import Pair, Stages
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.curvature import Curvature
from jonc.problem.drawn import signals_in
from jonc.problem.forecast import Outlook
from jonc.problem.plant import Plant, checked_plant, plant_at
from jonc.problem.polytopes import Limits, check_limits, check_schedule, limits_at
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem
from jonc.runtime.packing import Carried
from jonc.status import Status, flag

_STEPS = 60  # of the interior-point method


class _Told(NamedTuple):
    outlook: Carried[Outlook]
    trends: Trend  # of the disturbances, and of what their forecast missed


class _State(eqx.Module):
    system: LinearSystem
    reach: Float[Array, "rows M M"]  # `Σ_k (H Aᵏ B)ᵀ (H Aᵏ B)` over the horizon, for each row of the states' limits
    x: Float[Array, " N"]
    model: tuple[Curvature, Pair]  # the last cost that had curvature, and its slopes where it was expanded
    disturbance: RunningSum[Float[Array, " N"]]
    gain: Float[Array, "M N"]
    path: Pair
    feedback: Float[Array, "horizon M n"] | None  # around the path. It is None where every plan is a quadratic program.
    solved: Bool[Array, ""]
    flat: Bool[Array, ""]
    t: Int[Array, ""]
    u: Float[Array, " M"]  # the last input
    cost: Carried[Costs] | None  # the last one, where there is feedback
    ahead: int = eqx.field(static=True)
    told: _Told | None = None

    @property
    def outlook(self) -> Outlook:
        return Outlook() if self.told is None else self.told.outlook.value


class MPC(Controller):
    """Model predictive control, within hard limits on the inputs and their rates, and soft ones on the states.

    It plans with a `Forecast` if there is one. Beyond that, it takes the last cost to hold, and the disturbance to stay
    at its running average. Until it knows a cost, its input is the one nearest `u0`. It needs convex costs with
    curvature.

    Args:
        system: The linear model, whose `rate_limits` it plans within.
        horizon: The number of steps that it plans. The default is 20.
        states: Soft limits on the state, a `Box` or a `Polytope`, which may follow a schedule. The default is None.
        inputs: Hard limits on the inputs. The default, None, takes those of `system`, if they are a `Box`.
        rate: The share by which the average moves toward each new disturbance. A rate of 0 gives their plain mean. The
            default is 0.1.
        penalty: The stiffness of the soft limits, relative to the cost. The default is 100.
        model: A nonlinear `Plant` to plan with, when `system` gives only the cost after the horizon. The default, None,
            plans with `system`.
        rounds: With a `model` or a `Cost`, the most rounds in which it improves its last plan. The default is 10.

    Raises:
        ValueError: If the plant has a mode that grows and that no input reaches, or if a limit has the wrong shape.

    Examples:
        >>> scenario = jonc.scenarios.cart_pole()
        >>> mpc = jonc.MPC(scenario.system, 30, scenario.state_limits, model=scenario.model)
    """

    states: Limits | None
    inputs: Limits | None
    model: Plant | None
    rate: Float[Array, ""] = eqx.field(metadata=checks.FRACTION)
    penalty: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)
    horizon: int = eqx.field(static=True)
    rounds: int = eqx.field(static=True)
    _gain: Float[Array, "M N"] = eqx.field(repr=False)
    _leak: Float[Array, "N N"] | None = eqx.field(default=None, repr=False, metadata=checks.FIXED)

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
        (self._gain, self._leak), self.horizon = first_design(system), checks.count("horizon", horizon)
        limits.require_span("MPC's horizon", self.horizon, 8 * sum(system.B.shape) ** 2)
        inputs = system.limits if inputs is None and isinstance(system.limits, Box) else inputs
        if states is not None:
            check_schedule("states", states, system.state_size)
        if inputs is not None:
            check_limits("inputs", inputs, system.input_size)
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
        if self.states is not None:
            check_schedule("states", self.states, setup.system.state_size, setup.horizon)

    def check_values(self, costs: Costs) -> None:
        require_curvature(self, costs)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        system, (N, M), yes = setup.system, setup.system.B.shape, jnp.array(True)
        quadratic_program = self.model is None and isinstance(setup.cost, Quadratic)
        crossed = not isinstance(setup.cost, Quadratic) or setup.cost.cross is not None
        idle = Curvature(jnp.zeros((N, N)), jnp.eye(M), jnp.zeros((N, M)) if crossed else None)
        u, fed_back = self._nearest(system, setup.u0), N if system.rate_limits is None else N + M
        return _State(
            system=system,
            reach=self._reach(system),
            x=setup.x1,
            model=(idle, (jnp.zeros(N), -setup.u0)),
            disturbance=RunningSum.zeros_like(jnp.zeros(N)),
            gain=self._gain,
            path=(jnp.tile(setup.x1, (self.horizon, 1)), jnp.tile(u, (self.horizon, 1))),
            feedback=None if quadratic_program else jnp.zeros((self.horizon, M, fed_back)),
            solved=yes,
            flat=yes,
            t=jnp.int32(0),
            u=u,
            cost=None if quadratic_program else Carried(setup.cost),
            ahead=setup.ahead,
        )

    @property
    def period(self) -> int:
        return 1  # so that the plan is compiled once, for the first step and the rest

    def foresee(self, state: _State, outlook: Outlook) -> _State:
        blank = jnp.zeros((2, len(state.x)))
        trends = Trend(blank, blank, jnp.ones(())) if state.told is None else state.told.trends
        state = dataclasses.replace(state, told=_Told(Carried(outlook), trends))
        return state if outlook.costs is None else _seen(state, outlook.costs.at(min(self.horizon, outlook.steps - 1)))

    def replan(self, state: _State) -> _State:
        if state.feedback is None:
            return self._solved(state)
        if state.outlook.costs is not None:
            return self._improved(state)
        return loops.cond(state.t > 0, lambda: self._improved(state), lambda: state)

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return self.inputs.project(state.path[1][0]) if isinstance(self.inputs, Box) else state.path[1][0]

    def update(self, state: _State, step: Step) -> _State:
        plant, told = state.system if self.model is None else self.model, state.told
        w = step.next_x - plant_at(plant, step.t + state.ahead).step(step.x, step.u)
        average = state.disturbance.toward(w, jnp.maximum(self.rate, 1 / (step.t + 1.0)))
        if told is not None and (forecast := state.outlook.disturbances) is not None:
            told = told._replace(trends=told.trends.after(jnp.stack([w, w - forecast[0]]), self.rate, step.t))
        news: dict[str, Any] = {"x": step.next_x, "u": step.u, "t": state.t + 1, "disturbance": average, "told": told}
        return _seen(dataclasses.replace(state, **news, cost=state.cost and Carried(step.cost)), step.cost)

    def remodel(self, state: _State, system: LinearSystem) -> _State:
        gain = riccati.restabilised(system.A, system.B, state.gain)[0]
        return dataclasses.replace(super().remodel(state, system), reach=self._reach(system), gain=gain)

    def status(self, state: _State) -> Int[Array, ""]:
        return flag(~state.solved, Status.INEXACT) | flag(state.flat, Status.FLAT)

    def _solved(self, state: _State) -> _State:
        """The plan for a linear plant and quadratic costs."""
        system, origin, (w, beyond) = state.system, _expanded_at(state), self._disturbances(state)
        gain, (P, p, _), ridge, bounds = self._ending(state, origin, beyond)
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.horizon, *x.shape)), state.model)
        if (costs := self._costs(state)) is not None:
            told = jax.vmap(lambda k: (costs.at(k).curvature(*origin), costs.at(k).gradient(*origin)))
            each = loops.chosen(state.flat, each, told(jnp.arange(self.horizon)))
        (Q, R, S), (q, r) = each
        Q, q = jnp.concatenate([Q[1:], P[None]]), jnp.concatenate([q[1:], p[None]])
        x, stages, rates = state.x, Stages(system.A, system.B, w, Q, q, R + ridge, r, S), system.rate_limits
        if rates is not None:
            x, stages = jnp.concatenate([x, state.u]), increments.lifted_stages(stages)
            bounds = increments.lifted_bounds(bounds, rates, self.horizon)
        found = quadratic.plan(x, stages, bounds, steps=_STEPS)
        path = found.path if rates is None else increments.lowered_path(found.path)
        path = loops.chosen(found.solved, path, _shifted(state.path))
        return dataclasses.replace(state, gain=gain, path=path, solved=state.solved & found.solved)

    def _improved(self, state: _State) -> _State:
        """The last plan, a step later, improved on the true cost and the model."""
        assert state.cost is not None
        (w, beyond), rates = self._disturbances(state), state.system.rate_limits
        gain, tail, _, bounds = self._ending(state, _expanded_at(state), beyond)
        plant = plant_at(self.model or state.system, state.t + state.ahead + jnp.arange(self.horizon))
        box = self.inputs if isinstance(self.inputs, Box) else None
        problem = Problem(plant, self._costs(state) or state.cost.value, w, state.x, tail, bounds, box)
        last, feedback = _shifted(state.path), _shifted(state.feedback)
        if rates is None:
            start = problem.followed(last[1], feedback, state.path[0])
        else:
            problem = increments.lifted_problem(problem, state.u, rates)
            start = problem.followed(last[1] - state.path[1], feedback, jnp.hstack(state.path))
        tolerance = 1e-4 if epsilon() > 1e-10 else 1e-14
        found = nonlinear.improved(problem, start, rounds=self.rounds, steps=_STEPS, tolerance=tolerance)
        path = found.path if rates is None else increments.lowered_path(found.path)
        path, feedback = loops.chosen(found.sound, (path, found.gains), (last, feedback))
        return dataclasses.replace(state, gain=gain, path=path, feedback=feedback, solved=state.solved & found.sound)

    def _costs(self, state: _State) -> Costs | None:
        """The forecast cost of each step of the plan."""
        outlook = state.outlook
        return outlook.costs and outlook.costs.at(np.minimum(np.arange(self.horizon), outlook.steps - 1))

    def _disturbances(self, state: _State) -> tuple[Float[Array, "horizon N"], Float[Array, " N"]]:
        """ŵ at each step of the plan, and after it. Beside a forecast, an average counts only where it is not noise."""
        if state.told is None or (forecast := state.outlook.disturbances) is None:
            return jnp.tile(state.disturbance.value, (self.horizon, 1)), state.disturbance.value
        beyond, missed = state.told.trends.significant
        return jnp.vstack([forecast + missed, jnp.tile(beyond, (self.horizon, 1))])[: self.horizon], beyond

    def _ending(self, state: _State, about: Pair, w: Array) -> tuple[Array, Tail, Float[Array, "M M"], Bounds]:
        """The LQR gain and its cost V for the model `about` a state and an input, R's ridge, and the limits."""
        system, ((Q, R, S), (q, r)), (N, M) = leaking(state.system, self._leak), state.model, state.system.B.shape
        flat = state.flat | state.model[0].is_flat
        gain, P, _ = riccati.improved(
            (system.A, system.B, Q + flat * jnp.eye(N), R, S), state.gain, steps=30, ridge=RIDGE
        )
        P, loop = jnp.where(flat, 0, P), system.closed_loop(gain)
        drift = state.system.step(*about, w) - about[0]
        p = solve(jnp.eye(N) - loop.T, (q - matvec(gain.T, r) + matvec(loop.T, matvec(P, drift)))[:, None])[:, 0]
        ridge = RIDGE * jnp.eye(M) * congruence(P, system.B)

        on_states = Rows.of(limits_at(self.states, state.t + state.ahead + 1 + jnp.arange(self.horizon)), N)
        if len(on_states.H):
            mending = ratio(1.0, total(total(state.reach * semidefinite_inverse(R + ridge)))) * ~flat
            usual = ratio(total(diagonal(Q + P)) + flat, dot(on_states.H, on_states.H))
            on_states = on_states._replace(
                h=jnp.where(state.flat, jnp.inf, on_states.h),
                softness=ratio(1.0, self.penalty * jnp.maximum(usual, mending)),
            )
        return gain, Tail(P, jnp.where(flat, 0, p), about[0]), ridge, (on_states, Rows.of(self.inputs, M))

    def _reach(self, system: LinearSystem) -> Float[Array, "rows M M"]:
        H = Rows.of(self.states, system.state_size).H
        moved = loops.scan(lambda H, _: (matmul(H, system.A), matmul(H, system.B)), H, length=self.horizon)[1]
        return (moved[..., None] * moved[..., None, :]).sum(axis=0)

    def _nearest(self, system: LinearSystem, u: Float[Array, " M"]) -> Float[Array, " M"]:
        N, M = system.B.shape
        if self.inputs is None or isinstance(self.inputs, Box):
            return u if self.inputs is None else self.inputs.project(u)
        none = jnp.zeros((1, N))
        one = Stages(system.A, system.B, none, jnp.zeros((1, N, N)), none, jnp.eye(M)[None], -u[None], None)
        return quadratic.plan(jnp.zeros(N), one, (Rows.of(None, N), Rows.of(self.inputs, M)), steps=_STEPS).path[1][0]


def _expanded_at(state: _State) -> Pair:
    """A quadratic is the same about any point. Another cost is expanded where the last plan ended."""
    return jax.tree.map(lambda z: jnp.zeros_like(z[-1]) if state.feedback is None else z[-1], state.path)


def _seen(state: _State, cost: Costs) -> _State:
    """`cost` becomes the one that holds after the plan."""
    at = _expanded_at(state)
    curvature = cost.curvature(*at)
    if not isinstance(cost, Quadratic):
        slopes = jnp.concatenate(cost.gradient(*at))
        curvature = Curvature.of(bounded(curvature.joint(), slopes, jnp.abs(cost(*at))), len(at[0]))
    curved = ~curvature.is_flat
    model = loops.chosen(curved | (state.feedback is not None), (curvature, cost.gradient(*at)), state.model)
    return dataclasses.replace(state, model=model, flat=state.flat & ~curved)


def _shifted(plan: Any) -> Any:
    """A step later, with the last step repeated."""
    return jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), plan)
