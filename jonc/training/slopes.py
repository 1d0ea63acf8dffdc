"""An objective over many trials, and its gradient in some of a controller's leaves, in chunks of work.

Chunks stay independent, since a first pass over the trials finds the objective's slope in each trial's value.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jonc import checks
from jonc.controllers.controller import Controller
from jonc.controllers.domains import Chosen, Leaves, rebuilt, unconstrained
from jonc.runtime import dispatch
from jonc.runtime.chunks import Work, devices, even_size
from jonc.runtime.engines import over_trials
from jonc.simulation.monte_carlo import Metric, floats_per_trial, one_trial
from jonc.simulation.scenario import Scenario
from jonc.training.objectives import Objective

Estimator = Callable[[Leaves, PRNGKeyArray], tuple[Array, Leaves]]  # (free, key) -> (objective, gradient)


class Task(NamedTuple):
    """What every chunk shares."""

    scenario: Scenario
    controller: Controller
    chosen: Chosen
    free: Leaves
    key: PRNGKeyArray
    metric: Metric | None
    checkpoint: bool

    @classmethod
    def of(cls, scenario: Scenario, controller: Controller, chosen: Chosen, *rest: Any) -> "Task":
        return cls(scenario, controller, chosen, unconstrained(controller, chosen), *rest)

    def outcome(self, controller: Controller, number: Int[Array, ""], for_gradients: bool) -> tuple[Array, Array]:
        """One trial's value and status."""
        metrics = {} if self.metric is None else {"value": self.metric}
        scenario = checks.in_working_precision(self.scenario)
        run, measured = one_trial(scenario, controller, self.key, metrics, number, self.checkpoint, for_gradients)
        return one_number(measured.get("value", run.total_cost), ()), run.status

    def work(self, function: Callable, extra: Any, lanes: int, merge: Callable, local: list | None = None) -> Work:
        """`function((task, extra), numbers, live)` for so many lanes."""
        floats = floats_per_trial(self.scenario, stored=True)
        size = even_size(lanes, floats, local or devices())
        return Work(function, (self, extra), np.arange(lanes, dtype=np.int32), floats, size, merge)


def one_number(value: Any, shape: tuple[int, ...]) -> Array:
    if not eqx.is_array_like(value) or np.shape(value) != shape:
        raise ValueError("metric must give one number for each trial, as in lambda trial: trial.run.states.max().")
    return jnp.asarray(value, float)


def slopes_as_work(task: Task, trials: int, scale: float, local: list | None = None) -> Work:
    """Its summary is the mean value over `scale`, and the gradient of that. An array may stand for the equal weight."""
    return task.work(_weighted_slopes, checks.held(1 / (trials * scale)), trials, summed, local)


def values_as_work(task: Task, trials: int) -> Work:
    return task.work(_values, None, trials, summed)


def pathwise(task: Task, objective: Objective | None, trials: int, scale: float) -> Estimator:
    """The objective over `scale`, differentiated through each rollout."""
    if objective is None:
        slopes = dispatch.repeated(work := slopes_as_work(task, trials, scale))
        return lambda free, key: slopes((task._replace(free=free, key=key), work.shared[1]))[1]
    values = dispatch.repeated(values_as_work(task, trials))
    slopes = dispatch.repeated(task.work(_weighted_slopes, jnp.zeros(trials), trials, summed))
    weighed = jax.jit(jax.value_and_grad(lambda values: objective(values) / scale))

    def estimate(free: Leaves, key: PRNGKeyArray) -> tuple[Array, Leaves]:
        now = task._replace(free=free, key=key)
        value, weights = weighed(values((now, None))[0][0])
        return value, slopes((now, weights))[1][1]

    return estimate


def _values(shared: tuple[Task, None], numbers: Array, live: Array) -> tuple[tuple[Array, Array], None]:
    task = shared[0]
    controller = rebuilt(task.controller, task.chosen, task.free)
    return over_trials(lambda number: task.outcome(controller, number, False))(numbers), None


def _weighted_slopes(shared: tuple[Task, Array], numbers: Array, live: Array) -> tuple[None, tuple]:
    task, weights = shared

    def share(free: Leaves) -> Float[Array, ""]:
        def value(number: Array) -> Float[Array, ""]:
            return task.outcome(rebuilt(task.controller, task.chosen, free), number, True)[0]

        values = jnp.where(live, over_trials(value)(numbers), 0)
        return (values * weights[numbers]).sum() if weights.ndim else values.sum() * weights

    return None, jax.value_and_grad(share)(task.free)


def summed(first: Any, second: Any) -> Any:
    return jax.tree.map(operator.add, first, second)
