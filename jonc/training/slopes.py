"""An objective over many trials, and its gradient in some of a controller's leaves, in chunks of work.

Chunks stay independent, since a first pass over the trials finds the objective's slope in each trial's value.
"""

import functools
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
MOST_LEFT_OUT = 0.5  # of the trials. Beyond that, the rest are no sample of the objective.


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


class Pathwise:
    """An `Estimator` of the objective over `scale`, differentiated through each rollout.

    One gradient of the weighted sum is quickest. Once that has not been finite, each trial gets its own, so that
    the few whose gradient is not finite can be left out.
    """

    def __init__(self, task: Task, objective: Objective | None, trials: int, scale: float) -> None:
        self.task, self.trials, self.left_out = task, trials, 0
        self.weights = checks.held(1 / (trials * scale)) if objective is None else jnp.zeros(trials)
        self.program = functools.cache(lambda f: dispatch.repeated(task.work(f, self.weights, trials, summed)))
        self.weighed = objective and jax.jit(jax.value_and_grad(lambda values: objective(values) / scale))

    def __call__(self, free: Leaves, key: PRNGKeyArray) -> tuple[Array, Leaves]:
        now = self.task._replace(free=free, key=key)
        value, weights = (
            self.weighed(self.program(_values)((now, self.weights))[0][0]) if self.weighed else (None, self.weights)
        )
        if not self.left_out:
            total, gradient = self.program(_weighted_slopes)((now, weights))[1]
            if not np.isfinite(total) or all(np.isfinite(each).all() for each in gradient.values()):
                return total if value is None else value, gradient
        total, gradient, failed = self.program(_finite_slopes)((now, weights))[1]
        self.left_out += int(failed) * bool(np.isfinite(total))
        factor = self.trials / (self.trials - int(failed)) if failed <= MOST_LEFT_OUT * self.trials else np.nan
        return total if value is None else value, jax.tree.map(lambda each: factor * each, gradient)


def _values(shared: tuple[Task, Any], numbers: Array, live: Array) -> tuple[tuple[Array, Array], None]:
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


def _finite_slopes(shared: tuple[Task, Array], numbers: Array, live: Array) -> tuple[None, tuple]:
    task, weights = shared

    def own(number: Array) -> tuple[Array, Leaves, Array]:
        def value(free: Leaves) -> Float[Array, ""]:
            return task.outcome(rebuilt(task.controller, task.chosen, free), number, True)[0]

        found, gradient = jax.value_and_grad(value)(task.free)
        finite = jnp.array([jnp.isfinite(each).all() for each in gradient.values()]).all()
        return found, jax.tree.map(lambda each: jnp.where(finite, each, 0), gradient), ~finite

    (values, gradients, failed) = over_trials(own)(numbers)
    shares = live * (weights[numbers] if weights.ndim else weights)
    sums = jax.tree.map(lambda each: jnp.tensordot(shares, each, 1, precision="highest"), (values, gradients))
    return None, (*sums, (failed & live).sum())


def summed(first: Any, second: Any) -> Any:
    return jax.tree.map(operator.add, first, second)
