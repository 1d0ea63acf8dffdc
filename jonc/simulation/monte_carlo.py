"""Many trials of one scenario, each drawn on the device."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jonc import checks, limits
from jonc.controllers.controller import Controller
from jonc.controllers.suitability import require_suited
from jonc.numerics.linalg import frozen, with_derivatives_of
from jonc.numerics.moments import Moments
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.plant import TruePlant
from jonc.runtime import dispatch
from jonc.runtime.chunks import Work
from jonc.runtime.engines import over_trials
from jonc.runtime.threads import tracing
from jonc.simulation.rollout import Run, simulate
from jonc.simulation.scenario import Scenario, conditions_of, rechecked, setup_of, trial_key
from jonc.simulation.tails import warn_of_cut_tails
from jonc.status import Status, warn_about

Keep = Literal["totals", "moments", "trajectories"]


class Trial(eqx.Module):
    """What a metric is given. It also has the trial's `costs`, `disturbances`, start `x1` and true `plant`.

    Attributes:
        scenario: The scenario.
        key: The trial's own key.
        run: Its trajectory. Only what a metric reads of it is computed.

    Examples:
        >>> metrics = {"peak": lambda trial: jnp.abs(trial.run.states).max(), "A": lambda trial: trial.plant.A}
    """

    scenario: Scenario
    key: PRNGKeyArray
    run: Run
    _flags: "_Flags | None" = eqx.field(static=True, default=None, repr=False)

    @property
    def costs(self) -> Costs:
        return self.scenario.sample(self.key)[0]

    @property
    def disturbances(self) -> Float[Array, "T N"]:
        return self.scenario.sample(self.key)[1]

    @property
    def x1(self) -> Float[Array, " N"]:
        return self.run.states[0]

    @property
    def plant(self) -> TruePlant:
        return self.scenario.conditions(self.key)["plant"] or self.scenario.system


Metric = Callable[[Trial], PyTree]


class _Flags:
    """What a trial's metrics add to its status, each as a function of the trial."""

    def __init__(self) -> None:
        self.trace, self.sources = jax.extend.core.get_opaque_trace_state(), list[Metric]()


def report(trial: Trial, status: Int[Array, ""], again: Metric) -> None:
    """Add to the trial's status. Where a metric's own `jit` or loop holds `status`, `again` computes it outside."""
    if trial._flags is not None:
        here = trial._flags.trace == jax.extend.core.get_opaque_trace_state()
        trial._flags.sources.append((lambda _: status) if here else again)


class Curves(eqx.Module):
    """A statistic over the trials, at each step."""

    states: Float[Array, "T+1 N"]
    inputs: Float[Array, "T M"]
    costs: Float[Array, " T"]
    cumulative_cost: Float[Array, " T"]


class MonteCarloResult(eqx.Module):
    """What `monte_carlo` returns, and `summarise` makes a table of. What was not kept is None.

    Attributes:
        total_cost: Each trial's total cost, [trials].
        status: Each trial's `Status` flags.
        saturation: Each trial's share of steps at an input's limit.
        metrics: Each metric's values by name, with the trials first.
        runs: Every `Run`, with the trials first. The default is None.
        mean: The mean `.states`, `.inputs`, `.costs` and `.cumulative_cost` at each step, without the trials that
            diverged. The default is None.
        std: Their standard deviations. The default is None.
        violation: The most by which each trial broke the limits on the state. The default is None.
    """

    total_cost: Float[Array, " trials"]
    status: Int[Array, " trials"]
    saturation: Float[Array, " trials"]
    metrics: dict[str, PyTree]
    runs: Run | None = None
    mean: Curves | None = None
    std: Curves | None = None
    violation: Float[Array, " trials"] | None = None


def monte_carlo(
    scenario: Scenario,
    controller: Controller,
    *,
    trials: int,
    key: PRNGKeyArray,
    metrics: Mapping[str, Metric] | None = None,
    keep: Keep = "totals",
    first_trial: int = 0,
    chunk_size: int | None = None,
    checkpoint: bool = False,
    progress: Callable[[int], Any] | None = None,
) -> MonteCarloResult:
    """Run many trials of a scenario, on every local device. It works under `jit` and `grad`.

    Trial i depends only on `key` and i, so every controller meets the same trials, and `trial_key` replays any one.

    Args:
        scenario: The problem.
        controller: The controller.
        trials: The number of trials.
        key: A JAX random key.
        metrics: JAX functions of one `Trial` by name, such as `{"regret": jonc.regret}`. The default is None.
        keep: "moments" adds the mean and the spread at each step, and "trajectories" adds every `Run` as well. With the
            default, "totals", memory does not grow with the horizon.
        first_trial: The number of the first trial. The default is 0.
        chunk_size: The trials that run together. The default, None, suits the device.
        checkpoint: Whether a gradient stores only about √T steps, for one more forward pass. The default is False.
        progress: A function that is called with the number of trials in each chunk that ends. The default is None.

    Returns:
        A `MonteCarloResult`. Outside `jit` and `grad`, its arrays are NumPy's, and each status flag gives a warning.

    Raises:
        ValueError: If the controller does not suit the scenario, or what is kept would not fit in memory.

    Examples:
        >>> scenario = jonc.scenarios.paper(horizon=20)
        >>> jonc.monte_carlo(scenario, jonc.LQR(scenario.system), trials=100, key=jax.random.key(0)).total_cost.shape
        (100,)
    """
    setup, scenario = setup_of(scenario), rechecked(scenario)
    require_suited(controller, setup, scenario.costs)
    trials, first_trial = checks.count("trials", trials), checks.count("first_trial", first_trial, least=0)
    limits.require_trials(trials, first_trial)
    if keep not in ("totals", "moments", "trajectories"):
        raise ValueError(f"keep must be 'totals', 'moments' or 'trajectories', but is {keep!r}.")
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise TypeError("metrics must map names to functions of one trial, as in {'regret': jonc.regret}.")

    if keep != "totals":  # each chunk holds a few copies of its trajectories, and each curve has two moments
        kept = (8 + 2 * trials * (keep == "trajectories")) * (2 + sum(scenario.system.B.shape))
        limits.require_room(f"keep={keep!r} over {scenario.horizon:,} steps", kept * scenario.horizon, "Keep less.")

    work = trials_as_work(
        scenario, controller, key, np.arange(first_trial, first_trial + trials), metrics, keep, checkpoint
    )
    work = dataclasses.replace(work, size=checks.chunk_size(chunk_size, trials))
    (totals, status, saturation, measured, runs, violation), moments = dispatch.run(work, progress)
    warn_about(status)
    warn_of_cut_tails(scenario, violation, jax.tree.leaves(measured))
    mean, std = moments.summary() if moments else (None, None)
    return MonteCarloResult(totals, status, saturation, measured, runs, mean, std, violation)


def trials_as_work(
    scenario: Scenario,
    controller: Controller,
    key: PRNGKeyArray,
    numbers: np.ndarray,
    metrics: Mapping[str, Metric],
    keep: Keep,
    checkpoint: bool,
) -> Work:
    job = _Job(scenario, controller, checks.random_key(key), dict(metrics), keep, bool(checkpoint), tracing())
    floats = floats_per_trial(scenario, stored=keep != "totals" or bool(metrics))
    return Work(_run_chunk, job, numbers.astype(np.int32), floats, merge=_merged)


def vmap_trials(function: Callable[..., PyTree], *, chunk_size: int | None = None) -> Callable[..., PyTree]:
    """`jax.jit(jax.vmap(function))` in chunks, on every core and device, for trials whose data you hold.

    Args:
        function: A JAX function of one trial's arrays, such as one that calls `rollout`.
        chunk_size: The trials that run together. The default, None, suits the device.

    Returns:
        A function whose arguments and results lead with the trials. Keep it, since it holds the compiled code.

    Raises:
        ValueError: When that function is called, if its arrays do not all lead with the same number of trials.

    Examples:
        >>> jonc.vmap_trials(jnp.sum)(np.ones((3, 2))).tolist()
        [2.0, 2.0, 2.0]
    """

    def chunk(shared: None, rows: tuple, live: Array) -> tuple[PyTree, None]:
        return over_trials(function)(*rows), None

    def mapped(*arguments: PyTree) -> PyTree:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(arguments)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(f"Every array must lead with the same number of trials, but they lead with {lengths}.")
        ((trials,),) = lengths
        floats = sum(np.size(leaf) // trials for leaf in jax.tree.leaves(arguments))
        return dispatch.run(Work(chunk, None, arguments, 1 + floats, checks.chunk_size(chunk_size, trials)))[0]

    return mapped


class _Job(eqx.Module):
    scenario: Scenario
    controller: Controller
    key: PRNGKeyArray
    metrics: dict[str, Metric]
    keep: Keep = eqx.field(static=True)
    checkpoint: bool = eqx.field(static=True)
    traced: bool = eqx.field(static=True)


def _merged(first: Moments | None, second: Moments) -> Moments | None:
    return None if first is None else first.merged(second)


def _run_chunk(job: _Job, numbers: Int[Array, " size"], live: Bool[Array, " size"]) -> tuple[tuple, Moments | None]:
    def run(job: _Job, numbers: Array) -> tuple[tuple, Curves | None]:
        return over_trials(functools.partial(_outcome, job))(numbers)

    job = checks.in_working_precision(job)
    if job.keep == "totals":
        return run(job, numbers)[0], None
    outcome, curves = run(frozen(job), numbers)
    sound = outcome[1] & int(Status.DIVERGED) == 0
    if job.traced:
        # A diverged trial would put 0 · NaN into the gradient of all that it shares with the others. So derivatives
        # come from a second pass, in which a sound trial takes its place. Without them, that pass is never computed.
        again = run(frozen(job, unless=sound.any()), jnp.where(sound, numbers, numbers[jnp.argmax(sound)]))
        kept = jax.tree.map(lambda leaf: jnp.where(sound, leaf.T, 0).T if eqx.is_inexact_array(leaf) else leaf, again)
        outcome, curves = with_derivatives_of(kept, (outcome, curves))
    return outcome, Moments.of(curves, live & sound)


def _outcome(job: _Job, number: Int[Array, ""]) -> tuple[tuple, Curves | None]:
    run, measured = one_trial(job.scenario, job.controller, job.key, job.metrics, number, job.checkpoint, job.traced)
    outcome = (
        run.total_cost,
        run.status,
        run.saturation,
        measured,
        run if job.keep == "trajectories" else None,
        run.violation,
    )
    return outcome, None if job.keep == "totals" else Curves(run.states, run.inputs, run.costs, jnp.cumsum(run.costs))


def one_trial(
    scenario: Scenario,
    controller: Controller,
    key: PRNGKeyArray,
    metrics: Mapping[str, Metric],
    number: Int[Array, ""],
    checkpoint: bool = False,
    for_gradients: bool = False,
) -> tuple[Run, dict[str, PyTree]]:
    key = trial_key(key, number)
    stream, conditions = scenario.stream(key), conditions_of(scenario, key)
    run = simulate(scenario.system, controller, stream, conditions, key, checkpoint, for_gradients)
    trial = Trial(scenario, key, run, flags := _Flags())
    measured = {name: metric(trial) for name, metric in metrics.items()}
    status = functools.reduce(jnp.bitwise_or, [source(trial) for source in flags.sources], run.status)
    return dataclasses.replace(run, status=status), measured


def floats_per_trial(scenario: Scenario, *, stored: bool) -> int:
    """A rough bound on the memory that one trial needs, with or without its trajectory `stored`."""
    N, M = scenario.system.B.shape
    gains = 100 if scenario.bank is None else len(scenario.bank)
    streamed = isinstance(scenario.costs, Quadratic) and not callable(scenario.disturbances)
    steps = 1 if streamed and not stored else scenario.horizon
    searched = 8 if isinstance(scenario.costs, Costs) and scenario.costs.convex else gains
    history = 0 if isinstance(scenario.costs, Quadratic) else scenario.horizon * (N + M) * searched
    return 4 * (steps * (N + M) + N * N + gains * M * M) + history
