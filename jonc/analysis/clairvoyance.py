"""The best inputs in hindsight."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jonc import checks
from jonc.analysis.policy_hindsight import BestPolicy, expanded, is_stationary, policy_result, reported
from jonc.checks import Numbers
from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.linalg import congruence, diagonal, epsilon, frozen, matmul, matvec
from jonc.numerics.solvers import solve_semidefinite
from jonc.planning import increments, nonlinear, quadratic, sweep
from jonc.planning.problem import Guess, Problem
from jonc.planning.rows import Rows
from jonc.planning.scaling import bounds_about, has_prices
from jonc.planning.sweep import Pair
from jonc.planning.terminal import TerminalCost
from jonc.problem.costs import Cost, Costs, Quadratic, split_time
from jonc.problem.drawn import signals_in
from jonc.problem.plant import Dynamics, HiddenPlant, Plant, TruePlant, checked_plant, viewed_start
from jonc.problem.polytopes import Limits, Polytope, check_limits, check_schedule, inequalities, limits_at
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem, initial_input, initial_state
from jonc.runtime.traces import fresh_jit
from jonc.simulation.stream import Stream, recorded_stream
from jonc.status import Status, flag

_STEPS, _ROUNDS, _PENALTY = 200, 1000, 1e3


def clairvoyant(
    system: LinearSystem,
    costs: Costs,
    disturbances: Numbers,
    *,
    x1: Numbers | None = None,
    inputs: Limits | None = None,
    states: Limits | None = None,
    plant: TruePlant | None = None,
    u0: Numbers | None = None,
) -> BestPolicy:
    """The inputs that cost least, given every cost and disturbance in advance. They are a benchmark for regret.

    On a linear plant with convex costs, no controller does better. On a `Plant`, or with other costs, the answer is a
    local minimum. That search starts from the cheapest of three: holding `u0`, and feedback toward the origin or
    the start. It ignores the plant's own limits, and keeps those that you give.

    Args:
        system: The linear plant or, beside `plant`, its model.
        costs: Any smooth costs.
        disturbances: The disturbances, [T, N].
        x1: The first state, [N]. The default, None, is 0.
        inputs: A `Box` or a `Polytope` that holds each input. The default is None.
        states: Likewise for each state from the second on. It may follow a schedule. The default is None.
        plant: The true plant, which may be nonlinear, vary in time or hide states. The default, None, is `system`.
        u0: The input that was held before step 0, a number or [M]. The default, None, is 0.

    Returns:
        The total `.cost`, with the `.costs`, `.states` and `.inputs` of each step. `.local` says whether the minimum
        may be only local, and `.bounded` is False where the cost has no lower bound. If the search does not converge,
        `.status` is `INEXACT`, with a warning. If it found no inputs within the limits, the costs are also inf.

    Raises:
        ValueError: If shapes or horizons disagree.

    Examples:
        >>> system, costs = jonc.LinearSystem([[0.0]], [[1.0]]), jonc.Quadratic([[1]], 2, [[1]])
        >>> round(float(jonc.clairvoyant(system, costs, np.zeros((5, 1))).inputs[0, 0]), 3)
        1.0
    """
    x1, stream = initial_state(system, x1), recorded_stream(system, costs, disturbances)
    if states is not None:
        check_schedule("states", states, system.state_size, stream.horizon)
    if inputs is not None:
        check_limits("inputs", inputs, system.input_size)
    if signals_in(plant):
        raise TypeError("Signals need a Scenario; draw the plant's with `scenario.conditions(key)['plant']`.")
    plant = system if plant is None else checked_plant(plant, system, stream.horizon)
    x1, u0 = viewed_start(plant, x1), initial_input(u0, system)
    return reported(clairvoyant_of_stream(system, plant, stream, x1, states, inputs, u0))


@fresh_jit
def clairvoyant_of_stream(
    model: LinearSystem,
    plant: TruePlant,
    stream: Stream,
    x1: Array,
    states: Limits | None,
    inputs: Limits | None,
    u0: Array | None,
    rates: Box | None = None,
    delay: int = 0,
) -> BestPolicy:
    model, plant, stream, x1, states, inputs = checks.in_working_precision((model, plant, stream, x1, states, inputs))
    if isinstance(plant, HiddenPlant):
        own = plant.plant if isinstance(plant.plant, LinearSystem) else plant._lifted(model)
        rest = plant._start(x1), states, inputs, u0, rates, delay
        return _in_own_states(plant.view, plant.entry, own, plant.plant, stream, *rest)
    (N, M), u0 = model.B.shape, jnp.zeros(model.input_size) if u0 is None else u0
    if delay:  # the inputs on their way become states, the oldest first
        view, start = jnp.eye(N, N + delay * M), jnp.concatenate([x1, jnp.tile(u0, delay)])
        return _in_own_states(
            view, view.T, *(_late(each, N, delay) for each in (model, plant)), stream, start, states, inputs, u0, rates
        )
    costs, w = stream.arrays()
    states = limits_at(states, 1 + jnp.arange(len(w)))
    bounds, box = (Rows.of(states, N), Rows.of(inputs, M)), inputs if isinstance(inputs, Box) else None
    problem = Problem(
        plant, model, costs, w, x1, TerminalCost(jnp.zeros((N, N)), jnp.zeros(N), jnp.zeros(N)), bounds, box
    )
    if isinstance(plant, Plant) or not isinstance(costs, Quadratic):
        posed = (problem, u0) if rates is None else (increments.lifted_problem(problem, u0, rates, None), 0 * u0)
        path, converged, sound = _searched(*posed)
        path = path if rates is None else increments.lowered_path(path)
    elif states is None and inputs is None and rates is None:
        return _with_no_limits(plant, Stream(costs, w, stream.horizon), x1)
    else:
        point = frozen((x1, u0 if box is None else box.project(u0)))
        each = jax.vmap(lambda t: (costs.at(t).curvature(*point), costs.at(t).gradient(*point)))(problem.steps)
        stages = sweep.stages_about(plant, point, w, each, (jnp.zeros((N, N)), jnp.zeros(N)))  # the last state is free
        near = bounds_about(bounds, point, stages, has_prices(costs))
        start = x1 - point[0]
        if rates is not None:
            stages, near = increments.lifted_stages(stages, None), increments.lifted_bounds(near, rates, len(w))
            start = jnp.concatenate([start, u0 - point[1]])
        change, converged, *_ = quadratic.plan(start, stages, near, steps=_STEPS)
        path = jax.tree.map(jnp.add, change if rates is None else increments.lowered_path(change), point)
        sound = converged
    paid, local = jnp.where(sound, problem.paid(path), jnp.inf), isinstance(plant, Plant) or not costs.convex
    trajectory, status = (jnp.concatenate([x1[None], path[0]]), path[1]), flag(~converged, Status.INEXACT)
    return BestPolicy(paid.sum(), paid, *trajectory, jnp.array(True), status=status, local=local)


def _in_own_states(
    view: Array,
    entry: Array,
    model: LinearSystem,
    plant: Dynamics,
    stream: Stream,
    start: Array,
    states: Any,
    *rest: Any,
) -> BestPolicy:
    """The same problem on a plant with more states, of which costs and limits see a `view`."""
    costs, w = stream.arrays()
    varying, fixed = split_time(costs)
    stream = Stream(Cost(Partial(_on_view, view, fixed), varying, costs.convex), matmul(w, entry.T), len(w))
    if states is not None:
        H, h = inequalities(states, len(view))
        states = Polytope(matmul(H, view), h)
    best = clairvoyant_of_stream(model, plant, stream, start, states, *rest)
    return dataclasses.replace(best, states=matmul(best.states, view.T))


def _late(plant: Any, N: int, delay: int) -> Any:
    if isinstance(plant, Plant):
        return eqx.tree_at(lambda plant: plant.fn, plant, Partial(functools.partial(_late_step, N), plant.fn))
    M = plant.input_size
    whole = (
        jnp.eye(N + delay * M, N + (delay + 1) * M, k=M)
        .at[:N]
        .set(jnp.pad(jnp.hstack([plant.A, plant.B]), ((0, 0), (0, delay * M))))
    )
    return LinearSystem(whole[:, :-M], whole[:, -M:])


def _late_step(N: int, fn: Any, z: Array, u: Float[Array, " M"], params: Any) -> Array:
    return jnp.concatenate([jnp.asarray(fn(z[:N], z[N : N + len(u)], params), float), z[N + len(u) :], u])


def _on_view(view: Float[Array, "N n"], fixed: Any, z: Array, u: Array, varying: Any) -> Float[Array, ""]:
    return eqx.combine(varying, fixed)(matvec(view, z), u)


def _searched(problem: Problem, u0: Float[Array, " M"]) -> tuple[Pair, Bool[Array, ""], Bool[Array, ""]]:
    """A local minimum, whether the search converged, and whether it is sound."""
    holding = frozen(problem).holding(frozen(u0), riccati.stabilising(problem.model.A, problem.model.B))
    # Away from the answer, the linearised limits on the state may have no solution, so they yield to a high charge.
    if isinstance(problem.plant, Plant) and len((states := problem.bounds[0]).span):
        bounds = states._replace(penalty=jnp.full(len(states.span), _PENALTY)), problem.bounds[1]
        problem = dataclasses.replace(problem, bounds=bounds)
    (problem, centre), zeros = problem.centred(holding.inputs[0]), jnp.zeros_like
    idle = Guess(zeros(holding.inputs) + u0 - centre, zeros(holding.gains), zeros(holding.about))
    guesses = [idle, idle._replace(gains=holding.gains), holding._replace(inputs=holding.inputs - centre)]
    found = nonlinear.improved(problem, guesses, rounds=_ROUNDS, steps=_STEPS, tolerance=16 * epsilon(), thorough=True)
    return (found.path[0], found.path[1] + centre), found.converged & ~found.broken, found.sound & ~found.broken


def _with_no_limits(system: LinearSystem, stream: Stream, x1: Float[Array, " N"]) -> BestPolicy:
    """The Riccati recursion, which must also tell an input that costs nothing from one that pays for ever."""
    A, B = system.A, system.B

    def backward(carry: tuple, t: Array) -> tuple[tuple, tuple]:
        (P, p, bounded), ((Q, R, S), (q, r)) = carry, expanded(stream.costs.at(t), system)
        S, ahead = jnp.zeros_like(B) if S is None else S, p + matvec(P, jnp.asarray(stream.disturbances)[t])
        curvature, slope = R + congruence(P, B), r + matvec(B.T, ahead)
        noise = 16 * epsilon() * diagonal(congruence(jnp.abs(P), jnp.abs(B)))
        rule = solve_semidefinite(curvature, jnp.column_stack([matmul(B.T, matmul(P, A)) + S.T, slope]), floor=noise)
        K, k = rule[:, :-1], -rule[:, -1]
        bounded &= is_stationary(curvature, slope, k, jnp.abs(r) + matvec(jnp.abs(B.T), jnp.abs(ahead)))
        loop, crossed = system.closed_loop(K), matmul(S, K)
        p = q + matvec(S, k) - matvec(K.T, matvec(R, k) + r) + matvec(loop.T, ahead + matvec(P, matvec(B, k)))
        P = Q + congruence(R, K) - crossed - crossed.T + congruence(P, loop)  # this form stays semidefinite
        return (P, p, bounded), (K, k)

    last = jnp.zeros_like(A), jnp.zeros_like(x1), jnp.array(True)
    (_, _, bounded), (K, k) = loops.scan(backward, last, jnp.arange(stream.horizon), reverse=True)

    def forward(x: Array, t: Array, cost: Costs, w: Array) -> tuple[Array, tuple]:
        u = k[t] - matvec(K[t], x)
        return system.step(x, u, w), (x, u, cost(x, u))

    return policy_result(stream, *stream.scan(forward, x1), bounded)
