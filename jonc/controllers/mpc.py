"""Model predictive control. At each step it plans `horizon` inputs, and applies the first.

    minimise    Σ_{k<horizon} f_k(x_k, u_k) + Δu_kᵀ moves Δu_k  +  V(x_horizon)  +  Σ_{k≥1} Σ_i c_i (H_i x_k − h_ik)₊
    subject to  x_{k+1} = model(x_k, u_k) + ŵ_k,   u_k and Δu_k = u_k − u_{k−1} in their limits

f_k and ŵ_k are forecast. Beyond the forecast, f is the last cost known, and ŵ an average of the past disturbances. V is
the cost of paying those for ever with no limits, on the model as linearised at its best steady state, and is 0 for a
cost with no curvature. The charge c on a soft limit lies far above its Lagrange multiplier, so the penalty is exact.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jonc import checks, limits
from jonc.checks import Numbers
from jonc.controllers import grids
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.forecast_weights import Trend
from jonc.controllers.quadratics import check_planner, first_design, leaking
from jonc.gains import riccati
from jonc.gains.lqr import weight_or_diagonal
from jonc.numerics import loops
from jonc.numerics.linalg import RunningSum, epsilon, largest, matvec
from jonc.planning import increments, nonlinear, quadratic, sweep, terminal
from jonc.planning.curvatures import bounded
from jonc.planning.operating import Operating
from jonc.planning.problem import Guess, Problem
from jonc.planning.rows import Bounds, Rows
from jonc.planning.scaling import bounds_about, has_prices
from jonc.planning.sweep import Pair, Stages
from jonc.planning.terminal import Expansion, Linearisation
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.curvature import Curvature
from jonc.problem.forecast import Outlook
from jonc.problem.plant import Plant, checked_plant, known_model, plant_at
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
    inputs: Limits | None
    rest: Float[Array, " M"]  # the input within those limits that is nearest u0
    x: Float[Array, " N"]
    lasting: Expansion  # of the last cost that was not 0
    disturbance: RunningSum[Float[Array, " N"]]
    gain: Float[Array, "M N"]
    operating: Operating | None  # of a nonlinear model
    path: Pair
    feedback: Float[Array, "horizon M n"] | None  # around the path. It is None where every plan is a quadratic program.
    solved: Bool[Array, ""]
    idle: Bool[Array, ""]  # whether every cost so far was 0
    t: Int[Array, ""]
    u: Float[Array, " M"]  # the last input
    cost: Carried[Costs] | None  # the last one, where there is feedback
    ahead: int = eqx.field(static=True)
    priced: bool = eqx.field(static=True)
    told: _Told | None = None

    @property
    def outlook(self) -> Outlook:
        return Outlook() if self.told is None else self.told.outlook.value

    @property
    def box(self) -> Box | None:
        return self.inputs if isinstance(self.inputs, Box) else None


class MPC(Controller):
    """Model predictive control, within hard limits on the inputs and their rates, and soft ones on the states.

    It plans with a `Forecast` if there is one. Beyond that, it takes the last cost to hold, and the disturbance to stay
    at its running average. Until it knows a cost, its input is the one nearest `u0`. It needs convex costs, which
    may be prices alone.

    Args:
        system: The linear model, whose `rate_limits` it plans within.
        horizon: The number of steps that it plans. The default is 20.
        states: Soft limits on the state, a `Box` or a `Polytope`, which may follow a schedule. The default is None.
        inputs: Hard limits on the inputs. The default, None, takes those of `system`, if they are a `Box`.
        rate: The share by which the average moves toward each new disturbance. A rate of 0 gives their plain mean. The
            default is 0.1.
        penalty: How much it costs to break a soft limit. A limit is given up where keeping it would take a Lagrange
            multiplier of over 10 `penalty` times the usual one. The default is 100.
        model: A nonlinear `Plant` to plan with. `system` then stands in where that has no finite slope, or cannot be
            stabilised. The default, None, plans with `system`.
        rounds: With a `model` or a `Cost`, the most rounds in which it improves its last plan. The default is 10.
        moves: A weight on `u[t] − u[t−1]`, a number, [M] or [M, M]. It counts in the plan, and not in the run's cost.
            The default is None.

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
    moves: Float[Array, "M M"] | None = eqx.field(default=None, metadata=checks.RELATIVE)
    _plants_limits: bool = eqx.field(default=False, static=True, repr=False)  # whether `inputs` are the system's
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
        moves: Numbers | None = None,
    ) -> None:
        (self._gain, self._leak), self.horizon = first_design(system), checks.count("horizon", horizon)
        limits.require_span("MPC's horizon", self.horizon, 8 * sum(system.B.shape) ** 2)
        self._plants_limits = inputs is None and isinstance(system.limits, Box)
        inputs = system.limits if inputs is None and isinstance(system.limits, Box) else inputs
        if states is not None:
            check_schedule("states", states, system.state_size)
        if inputs is not None:
            check_limits("inputs", inputs, system.input_size)
        self.states, self.inputs, self.penalty = states, inputs, checks.positive("penalty", penalty)
        self.rate = checks.positive("rate", rate, or_zero=True)
        if checks.is_concrete(self.rate) and checks.to_host(self.rate) > 1:
            raise ValueError(f"rate must lie in [0, 1], but is {rate}.")
        self.model, self.rounds = known_model("MPC", model), checks.count("rounds", rounds)
        self.moves = None if moves is None else weight_or_diagonal("moves", moves, system.input_size)

    def check(self, setup: Setup) -> None:
        check_planner(self, setup, self._gain)
        if self.model is not None:
            checked_plant(self.model, setup.system, setup.horizon)
        if self.states is not None:
            check_schedule("states", self.states, setup.system.state_size, setup.horizon)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        system, (N, M), yes = setup.system, setup.system.B.shape, jnp.array(True)
        quadratic_program = self.model is None and isinstance(setup.cost, Quadratic)
        crossed = not isinstance(setup.cost, Quadratic) or setup.cost.cross is not None
        effort = Curvature(jnp.zeros((N, N)), jnp.eye(M), jnp.zeros((N, M)) if crossed else None)
        inputs = (
            system.limits if self._plants_limits and setup.centred and isinstance(system.limits, Box) else self.inputs
        )
        u, fed_back = _nearest(inputs, setup.u0), N + M * self._in_changes(system)
        model = None if self.model is None else plant_at(self.model, jnp.int32(0))
        return _State(
            system=system,
            inputs=inputs,
            rest=u,
            x=setup.x1,
            lasting=Expansion(effort, (jnp.zeros(N), jnp.zeros(M)), (setup.x1, setup.u0)),
            disturbance=RunningSum.zeros_like(jnp.zeros(N)),
            gain=self._gain,
            operating=None if model is None else Operating.first(model, leaking(system, self._leak), (setup.x1, u)),
            path=(jnp.tile(setup.x1, (self.horizon, 1)), jnp.tile(u, (self.horizon, 1))),
            feedback=None if quadratic_program else jnp.zeros((self.horizon, M, fed_back)),
            solved=yes,
            idle=yes,
            t=jnp.int32(0),
            u=u,
            cost=None if quadratic_program else Carried(setup.cost),
            ahead=setup.ahead,
            priced=has_prices(setup.cost),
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
        return state.path[1][0] if state.box is None else state.box.project(state.path[1][0])

    def update(self, state: _State, step: Step) -> _State:
        plant, told = state.system if self.model is None else self.model, state.told
        w = step.next_x - plant_at(plant, step.t + state.ahead).step(step.x, step.u)
        average = state.disturbance.toward(w, jnp.maximum(self.rate, 1 / (step.t + 1.0)))
        if told is not None and (forecast := state.outlook.disturbances) is not None:
            told = told._replace(trends=told.trends.after(jnp.stack([w, w - forecast[0]]), self.rate, step.t))
        changes: dict[str, Any] = {"x": step.next_x, "u": step.u, "t": step.t + 1, "disturbance": average, "told": told}
        return _seen(dataclasses.replace(state, **changes, cost=state.cost and Carried(step.cost)), step.cost)

    def remodel(self, state: _State, system: LinearSystem) -> _State:
        gain = riccati.restabilised(system.A, system.B, state.gain)[0]
        return dataclasses.replace(super().remodel(state, system), gain=gain)

    def status(self, state: _State) -> Int[Array, ""]:
        return flag(~state.solved, Status.INEXACT) | flag(state.idle, Status.FLAT)

    def _plans_nonlinearly(self) -> bool:
        return self.model is not None

    def _solved(self, state: _State) -> _State:
        """The plan for a linear plant and quadratic costs, as a change from the present state and input."""
        system, now, (w, beyond) = state.system, (state.x, state.u), self._disturbances(state)
        (P, p, _), gain, ridge, _ = self._terminal(state, now, beyond, state.rest)
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.horizon, *x.shape)), state.lasting.about(now)[:2])
        if (costs := self._costs(state)) is not None:
            leads = np.arange(self.horizon)
            told = jax.vmap(lambda k: (costs.at(k).curvature(*now), costs.at(k).gradient(*now)))(leads)
            each = loops.chosen(state.idle & jax.vmap(_is_zero)(*told).all(), each, told)
        stages = sweep.stages_about(system, now, w, each, (P, p))
        stages = stages._replace(R=stages.R + ridge, r=stages.r + matvec(ridge, state.u - state.rest))
        bounds, lifted = bounds_about(self._bounds(state), now, stages, state.priced), self._in_changes(system)
        if lifted:
            stages = increments.lifted_stages(stages, self.moves)
            bounds = increments.lifted_bounds(bounds, system.rate_limits, self.horizon)
        found = quadratic.plan(jnp.zeros(len(stages.A)), stages, bounds, steps=_STEPS)
        path = jax.tree.map(jnp.add, increments.lowered_path(found.path) if lifted else found.path, now)
        path = loops.chosen(found.solved, path, _shifted(state.path))
        return dataclasses.replace(state, gain=gain, path=path, solved=state.solved & found.solved)

    def _improved(self, state: _State) -> _State:
        """The last plan, a step later, improved on the true cost and the model."""
        assert state.cost is not None
        system, (w, beyond) = state.system, self._disturbances(state)
        steps = state.t + state.ahead + jnp.arange(self.horizon)
        operating, design = self._operating(state, beyond, steps[-1] + 1)
        plant, costs = plant_at(self.model or system, steps), self._costs(state) or state.cost.value
        problem = Problem(plant, system, costs, w, state.x, design.cost, self._bounds(state), state.box)
        problem, centre = problem.centred(jax.lax.stop_gradient(state.u if operating is None else operating.steady[1]))
        (states, inputs), last = state.path, _shifted(state.path)
        guesses = [
            Guess(last[1] - centre, _shifted(state.feedback), states),
            problem.holding(state.u - centre, design.gain),
        ]
        if lifted := self._in_changes(system):
            problem = increments.lifted_problem(problem, state.u - centre, system.rate_limits, self.moves)
            shifted = Guess(last[1] - inputs, guesses[0].gains, jnp.hstack([states, inputs - centre]))
            guesses = [shifted, increments.lifted_guess(guesses[1])]
        tolerance = 1e-4 if epsilon() > 1e-10 else 1e-14
        found = nonlinear.improved(problem, guesses, rounds=self.rounds, steps=_STEPS, tolerance=tolerance)
        states, inputs = increments.lowered_path(found.path) if lifted else found.path
        path, feedback = loops.chosen(found.sound, ((states, inputs + centre), found.gains), (last, guesses[0].gains))
        changes: dict[str, Any] = {"gain": design.gain, "operating": operating, "path": path, "feedback": feedback}
        return dataclasses.replace(state, **changes, solved=state.solved & found.sound)

    def _in_changes(self, system: LinearSystem) -> bool:
        return system.rate_limits is not None or self.moves is not None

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

    def _terminal(self, state: _State, about: Pair, w: Float[Array, " N"], rest: Float[Array, " M"]) -> terminal.Design:
        system, drift = leaking(state.system, self._leak), state.system.step(*about, w) - about[0]
        plant, cost = Linearisation(system.A, system.B, about, drift), state.lasting
        # Until a cost is known, R only stands in for one, and must give no terminal cost.
        cost = cost._replace(curvature=cost.curvature._replace(R=cost.curvature.R * ~state.idle))
        return terminal.design(plant, cost, state.gain, rest, self._bounds(state)[1])

    def _operating(self, state: _State, w: Array, t: Int[Array, ""]) -> tuple[Operating | None, terminal.Design]:
        """The terminal cost at step t, on the model as it is then."""
        if self.model is None or state.operating is None:
            return None, self._terminal(state, state.lasting.point, w, state.lasting.point[1])
        model, cost, regions = plant_at(self.model, t), state.lasting, (limits_at(self.states, t), state.inputs)
        leak = jnp.zeros(()) if self._leak is None else self._leak
        plant, gain = state.operating.relinearised(model, state.system, leak, cost, state.gain, regions)
        disturbed = plant._replace(drift=plant.drift + w)
        design = terminal.design(disturbed, cost, gain, plant.point[1], self._bounds(state)[1])
        return state.operating.toward(design.steady, plant, cost, regions), design

    def _bounds(self, state: _State) -> Bounds:
        (N, M), steps = state.system.B.shape, state.t + state.ahead + 1 + jnp.arange(self.horizon)
        on_states, waiting = Rows.of(limits_at(self.states, steps), N, self.penalty), state.outlook.costs is None
        return on_states._replace(h=jnp.where(waiting & (state.t == 0), jnp.inf, on_states.h)), Rows.of(state.inputs, M)


def _nearest(inputs: Limits | None, u: Float[Array, " M"]) -> Float[Array, " M"]:
    if inputs is None or isinstance(inputs, Box):
        return u if inputs is None else inputs.project(u)
    M, none = len(u), jnp.zeros((1, 1))
    one = Stages(none, jnp.zeros((1, M)), none, none[None], none, jnp.eye(M)[None], -u[None], None)
    return quadratic.plan(none[0], one, (Rows.of(None, 1), Rows.of(inputs, M)), steps=_STEPS).path[1][0]


def _seen(state: _State, cost: Costs) -> _State:
    """`cost` becomes the one that holds after the plan. A search expands it where its last plan ended."""
    at = (state.x, state.u) if state.feedback is None else (state.path[0][-1], state.path[1][-1])
    curvature, slopes = cost.curvature(*at), cost.gradient(*at)
    if not isinstance(cost, Quadratic):
        curvature = Curvature.of(bounded(curvature.joint(), jnp.concatenate(slopes), jnp.abs(cost(*at))), len(at[0]))
    zero = _is_zero(curvature, slopes)
    lasting = loops.chosen(zero & (state.feedback is None), state.lasting, Expansion(curvature, slopes, at))
    return dataclasses.replace(state, lasting=lasting, idle=state.idle & zero)


def _is_zero(curvature: Curvature, slopes: Pair) -> Bool[Array, ""]:
    return curvature.is_flat & ~largest(jnp.concatenate(slopes) != 0)


def _shifted(plan: Any) -> Any:
    """A step later, with the last step repeated."""
    return jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), plan)
