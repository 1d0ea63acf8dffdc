"""The bounded disturbances, or targets, that cost a controller most."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks, limits
from jonc.checks import Numbers
from jonc.controllers.controller import Controller
from jonc.controllers.suitability import expected_setup, require_suited
from jonc.numerics import loops
from jonc.numerics.linalg import norm, ratio
from jonc.problem.conditions import Conditions
from jonc.problem.costs import Cost, Costs, Quadratic, blank_step
from jonc.problem.forecast import Forecast
from jonc.problem.plant import TruePlant
from jonc.problem.polytopes import Limits, excess, limits_at
from jonc.problem.sets import Ball, ConvexSet, check_set
from jonc.problem.system import LinearSystem, initial_state
from jonc.runtime import chunks, dispatch
from jonc.runtime.chunks import Work
from jonc.runtime.engines import over_trials
from jonc.runtime.traces import fresh_jit
from jonc.simulation.rollout import simulate
from jonc.simulation.stream import Stream, recorded_stream
from jonc.status import warn_about

Trace = Float[Array, "T N"]
_SCREENED = 32  # simple traces that are tried for each start


class WorstCase(eqx.Module):
    """`rollout(system, controller, costs, disturbances, x1=x1, key=key)` replays `total_cost`."""

    costs: Costs
    disturbances: Trace
    total_cost: Float[Array, ""]
    history: Float[Array, " steps"]  # the highest cost after each step of the search
    violation: Float[Array, ""] | None = None


def worst_case(
    system: LinearSystem,
    controller: Controller,
    costs: Costs,
    *,
    key: PRNGKeyArray,
    bound: ConvexSet | None = None,
    energy: float | None = None,
    over: Literal["disturbances", "targets"] = "disturbances",
    horizon: int | None = None,
    disturbances: Numbers | None = None,
    x1: Numbers | None = None,
    starts: int = 16,
    steps: int = 300,
    noise: Numbers | None = None,
    plant: TruePlant | None = None,
    state_limits: Limits | None = None,
    forecast: Forecast | None = None,
    delay: int = 0,
    u0: Numbers | None = None,
) -> WorstCase:
    """Search for the disturbances, or the targets, that cost a controller most.

    It adds a trace δ to them, and climbs by projected gradient ascent. It finds a local maximum, so the true worst case
    is at least this bad. The search knows the controller's random draws.

    Args:
        system: The model of the plant.
        controller: The controller to attack.
        costs: The costs of every step.
        key: A JAX random key, for the controller and the search.
        bound: A set that holds each step's δ. Give this or `energy`. The default is None.
        energy: A limit on `Σ‖δ[t]‖²`. The default is None.
        over: What δ is added to: "disturbances" or "targets". The default is "disturbances".
        horizon: The number of steps, where no array gives it. The default is None.
        disturbances: The disturbances without δ, [T, N]. The default, None, is 0.
        x1: The first state, [N]. The default, None, is 0.
        starts: How many of the worst simple traces it climbs from. The default is 16.
        steps: The number of gradient steps. The default is 300.
        noise: The sensors' noise, [T+1, P]. The default is None.
        plant: The true plant. The default, None, is `system`.
        state_limits: With these, it climbs toward the state that lies farthest beyond them, or nearest to them. The
            default is None.
        forecast: What the controller is told of the steps to come. The default is None.
        delay: The steps by which inputs arrive late. The default is 0.
        u0: The input that was held before step 0, a number or [M]. The default, None, is 0.

    Returns:
        The worst `.costs` and `.disturbances`, which `rollout` replays with the same key, and their `.total_cost` and
        `.violation`. `.history` has the highest cost, or breach, after each step of the search.

    Raises:
        ValueError: Unless exactly one of `bound` and `energy` is given.

    Examples:
        >>> system, costs = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.Quadratic([[1]], 0)
        >>> options = {"bound": jonc.Box(-1, 1), "horizon": 3, "steps": 5, "key": jax.random.key(0)}
        >>> round(float(jonc.worst_case(system, jonc.Affine([[0]]), costs, **options).total_cost), 2)
        3.25
    """
    x1, key = initial_state(system, x1), checks.random_key(key)
    if disturbances is None:
        checks.require_type("costs", costs, Costs, "a jonc.Quadratic or a jonc.Cost")
        if horizon is None and costs.horizon is None:
            raise TypeError("The costs are the same at every step, so give horizon= or disturbances= to start from.")
        length = checks.count("horizon", costs.horizon if horizon is None else horizon)
        _require_room(system, length, starts)
        disturbances = np.zeros((length, len(x1)))
    stream = recorded_stream(system, costs, disturbances)
    if horizon not in (None, stream.horizon):
        raise ValueError(f"The horizons disagree: horizon is {horizon}, and the disturbances have {stream.horizon}.")
    _require_room(system, stream.horizon, starts)
    limits.require_at_most("The number of steps", checks.count("steps", steps), limits.SPAN)
    conditions = Conditions(x1, u0, noise, plant, state_limits, forecast, delay).checked(system, stream.horizon)
    require_suited(controller, expected_setup(system, conditions, stream.horizon, blank_step(costs)), costs)
    if over not in ("disturbances", "targets"):
        raise ValueError(f"over must be 'disturbances' or 'targets', but is {over!r}.")
    if bound is not None and energy is None:
        check_set("bound", bound, len(x1))
        limit: ConvexSet = _EachStep(bound, len(x1))
    elif energy is not None and bound is None:
        limit = Ball(jnp.sqrt(checks.positive("energy", energy)))
    else:
        raise ValueError("Give exactly one of bound=, for each step, and energy=, for the whole trace.")

    search = _Search(system, controller, stream, conditions, key, limit, over, checks.count("steps", steps))
    stream, history = _searched(checks.in_working_precision(search), checks.count("starts", starts))
    run = simulate(system, controller, stream, conditions, key)
    warn_about(run.status)
    return WorstCase(stream.costs, jnp.asarray(stream.disturbances), run.total_cost, history, run.violation)


def _require_room(system: LinearSystem, horizon: int, starts: int) -> None:
    floats = 8 * checks.count("starts", starts) * horizon * sum(system.B.shape)
    limits.require_room(f"a search of {horizon:,} steps from {starts:,} starts", floats, "Use fewer of either.")


class _EachStep(ConvexSet):
    """Flattened traces whose every step lies in `each`."""

    each: ConvexSet
    size: int = eqx.field(static=True)

    def project(self, point: Float[Array, " T*N"]) -> Float[Array, " T*N"]:
        return jax.vmap(self.each.project)(point.reshape(-1, self.size)).ravel()

    def extreme_point(self, direction: Float[Array, " T*N"]) -> Float[Array, " T*N"]:
        return jax.vmap(self.each.extreme_point)(direction.reshape(-1, self.size)).ravel()


class _Search(eqx.Module):
    system: LinearSystem
    controller: Controller
    stream: Stream
    conditions: Conditions
    key: PRNGKeyArray
    limit: ConvexSet
    over: str = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def harm(self, trace: Float[Array, " T*N"]) -> Float[Array, ""]:
        """The total cost, or the excess. A trace that makes the run diverge is the worst of all."""
        stream = _with(self.stream, trace.reshape(self.stream.disturbances.shape), self.over)
        run = simulate(self.system, self.controller, stream, self.conditions, self.key, for_gradients=True)
        total, steps = run.total_cost, jnp.arange(1, len(run.states))
        if (limits := self.conditions.state_limits) is not None:
            total = jax.vmap(lambda t, x: excess(limits_at(limits, t), x))(steps, run.states[1:]).max()
        return jnp.where(jnp.isnan(total), jnp.inf, total)


def _searched(search: _Search, starts: int) -> tuple[Stream, Float[Array, " steps"]]:
    """The starts are independent, so they are screened and then climb as lanes, on every core and device."""

    def in_lanes(function: Callable, shared: Any, traces: Array) -> Any:
        floats = 64 * traces.shape[1]
        size = chunks.even_size(len(traces), floats, chunks.devices())
        return dispatch.run(Work(function, shared, traces, floats, size))[0]

    candidates, size = _candidates(search, _SCREENED * starts)
    worst = jax.lax.top_k(in_lanes(_screen, search, candidates), starts)[1]
    traces, values, slopes, history = in_lanes(_climb, (search, size), candidates[worst])
    if checks.is_concrete(values) and np.isfinite(values).all() and not np.isfinite(slopes).all():
        warnings.warn(
            f"The gradient is not finite at {np.sum(~np.isfinite(slopes))} of {starts} starts, which could not climb. "
            "Look for a square root or a norm at 0 in the controller or the cost.",
            RuntimeWarning,
            stacklevel=3,
        )
    trace = jnp.asarray(traces)[jnp.argmax(values)].reshape(search.stream.disturbances.shape)
    return _with(search.stream, trace, search.over), jnp.max(history, axis=0)


@fresh_jit
def _candidates(search: _Search, count: int) -> tuple[Float[Array, "count T*N"], Float[Array, ""]]:
    simple = _simple_traces(jax.random.fold_in(search.key, 1), count, search.stream.disturbances.shape)
    candidates = jax.vmap(search.limit.extreme_point)(simple)
    return candidates, norm(candidates).max()


def _screen(search: _Search, traces: Array, live: Array) -> tuple[Array, None]:
    return over_trials(search.harm)(traces), None


def _climb(shared: tuple[_Search, Array], traces: Array, live: Array) -> tuple[tuple, None]:
    search, size = shared
    evaluate: Callable = over_trials(jax.value_and_grad(search.harm))

    def climb(carry: tuple, _: None) -> tuple[tuple, Array]:
        traces, values, gradients, lengths = carry
        moved = jax.vmap(search.limit.project)(traces + ratio(lengths * size, norm(gradients))[:, None] * gradients)
        new_values, new_gradients = evaluate(moved)
        better = (new_values > values) & jnp.isfinite(moved).all(axis=1)
        traces, gradients = loops.chosen(better[:, None], (moved, new_gradients), (traces, gradients))
        # A start that is stuck against a switch of gain gets a long step again, which may clear it.
        lengths = jnp.where(better, jnp.minimum(2 * lengths, 1e3), jnp.where(lengths < 1e-3, 7, lengths / 3))
        values = jnp.where(better, new_values, values)
        return (traces, values, gradients, lengths), values

    first = traces, jnp.full(len(traces), -jnp.inf, float), jnp.zeros_like(traces), jnp.ones(len(traces))
    (traces, values, gradients, _), history = loops.scan(climb, first, length=search.steps)
    return (traces, values, norm(gradients), history.T), None


def _simple_traces(key: PRNGKeyArray, count: int, shape: tuple[int, ...]) -> Float[Array, "count T*N"]:
    """A quarter are noise, a quarter constant, and the rest sinusoids with periods from 2 to 2T steps."""
    T, N = shape
    keys = jax.random.split(key, 4)
    kind = (jnp.arange(count) % 4)[:, None, None]
    frequency = jnp.pi * T ** -jax.random.uniform(keys[0], (count, 1, 1)) * (kind > 1)
    phase = 2 * jnp.pi * jax.random.uniform(keys[1], (count, 1, N))
    waves = jax.random.normal(keys[2], (count, 1, N)) * jnp.sin(frequency * jnp.arange(T)[:, None] + phase)
    return jnp.where(kind == 0, jax.random.normal(keys[3], (count, T, N)), waves).reshape(count, -1)


def _with(stream: Stream, trace: Trace, over: str) -> Stream:
    if over == "disturbances":
        return Stream(stream.costs, jnp.asarray(stream.disturbances) + trace, stream.horizon)
    if isinstance(stream.costs, Quadratic):
        return eqx.tree_at(lambda stream: stream.costs.target, stream, replace_fn=lambda target: target + trace)
    if isinstance(stream.costs, Cost) and isinstance(stream.costs.params, dict) and "target" in stream.costs.params:
        return eqx.tree_at(lambda stream: stream.costs.params["target"], stream, replace_fn=lambda old: old + trace)
    raise ValueError("over='targets' needs a Quadratic, or a Cost whose params hold a [T, N] array named 'target'.")
