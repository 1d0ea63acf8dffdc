"""The slope of an objective in a controller's parameters, with its standard error."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jonc import checks, limits
from jonc.controllers.controller import Controller
from jonc.controllers.domains import Leaves, Selection, Where, with_leaves
from jonc.controllers.suitability import require_suited
from jonc.numerics.moments import Moments
from jonc.runtime import dispatch
from jonc.runtime.engines import over_trials
from jonc.simulation.monte_carlo import Metric
from jonc.simulation.scenario import Scenario, rechecked, setup_of
from jonc.status import warn_about
from jonc.training import smoothing as pairs
from jonc.training.objectives import Objective, check_objective
from jonc.training.slopes import Task, summed, values_as_work

_GROUPS = 32  # of the jackknife


class Sensitivity(eqx.Module):
    """What `sensitivity` returns. Both fields are shaped as `where(controller)`, with None for what cannot move.

    Attributes:
        slope: The objective's slope in each parameter, in that parameter's own units.
        error: The standard error of that slope.
    """

    slope: PyTree
    error: PyTree


def sensitivity(
    scenario: Scenario,
    controller: Controller,
    where: Where,
    *,
    key: PRNGKeyArray,
    trials: int = 1024,
    metric: Metric | None = None,
    objective: Objective | None = None,
    smoothing: PyTree = None,
) -> Sensitivity:
    """How fast the mean cost, or another objective, changes with some of a controller's parameters.

    By default it differentiates each rollout, which is precise but misses every jump: a switch of gain, a relay, or a
    count of violations. With `smoothing` it compares pairs of runs, which sees the jumps and needs more trials.

    Args:
        scenario: The problem, whose trials are those of `monte_carlo` with the same key.
        controller: The controller, at the parameters where the slope is wanted.
        where: Picks the parameters, as in `lambda c: c.discount`. It may pick any subtree.
        key: A JAX random key.
        trials: The number of trials or, with `smoothing`, of pairs. The default is 1,024.
        metric: One number for each `Trial`. The default, None, is its total cost.
        objective: One number from all the trials' values, such as `cvar(0.1)`. The default, None, is their mean.
        smoothing: The standard deviation by which each parameter is blurred, in its own units: one number, or a tree
            that is shaped as `where(controller)`. The default, None, differentiates.

    Returns:
        The `.slope` and its standard `.error`, each shaped as `where(controller)`.

    Raises:
        ValueError: If `where` picks nothing that can move, or the slope is not finite.

    Examples:
        >>> system, costs = jonc.LinearSystem([[0.0]], [[1.0]]), jonc.Quadratic([[1]], 0)
        >>> scenario = jonc.Scenario(system, costs=costs, disturbances=jonc.signals.gaussian(shape=1), horizon=11)
        >>> found = jonc.sensitivity(scenario, jonc.Affine([[0]], 1), lambda c: c.offset, key=jax.random.key(0))
        >>> bool(abs(found.slope[0] - 20) < 3 * found.error[0])  # ten steps each cost offset² more
        True
    """
    require_suited(controller, setup_of(scenario), scenario.costs)
    checks.require_concrete("sensitivity", scenario, controller, key)
    selection, trials = Selection(controller, where), checks.count("trials", trials, least=2)
    limits.require_trials(trials)
    check_objective(objective, trials)
    own_units = dict.fromkeys(selection.chosen)  # with no domain, a free leaf is the leaf itself
    task = Task.of(rechecked(scenario), controller, own_units, checks.random_key(key), metric, False)
    if smoothing is not None:
        sigma = pairs.widths(selection, controller, smoothing)
        _, moments, status = pairs.paired(task, objective, trials, sigma)(task.free, task.key)
        slope, error = _mean_and_error(moments)
    elif objective is None:
        status, moments = dispatch.run(task.work(_moments, None, trials, Moments.merged))
        slope, error = _mean_and_error(moments)
    else:
        status, slope, error = _jackknifed(task, objective, trials)
    warn_about(status)
    check_gradient(slope, selection, smoothing is not None)
    return Sensitivity(selection.shaped(slope), selection.shaped(error))


def check_gradient(gradient: Leaves, selection: Selection, smoothed: bool) -> None:
    for index, slope in gradient.items():
        if not np.isfinite(slope).all():
            raise ValueError(
                f"The cost's gradient in {selection.names[index]} is not finite. Look for a trial that diverges, or a "
                "square root or a norm at 0 in the controller or the cost; jax.debug_nans finds it."
            )
    if not smoothed and not any(np.any(slope) for slope in gradient.values()):
        warnings.warn(
            "The gradient is exactly 0. If these parameters act through jumps, as a relay's do, give smoothing=.",
            stacklevel=3,
        )


def _mean_and_error(moments: Moments) -> tuple[Leaves, Leaves]:
    mean, std = moments.summary()
    return mean, jax.tree.map(lambda std: std / np.sqrt(moments.count - 1), std)


def _jackknifed(task: Task, objective: Objective, trials: int) -> tuple[Array, Leaves, Leaves]:
    """The error comes from the slopes that are left when each group of trials in turn is left out."""
    (values, status), groups = dispatch.run(values_as_work(task, trials))[0], min(_GROUPS, trials)
    weights, weighed = np.zeros((trials, 1 + groups), values.dtype), jax.jit(jax.grad(lambda x: objective(x)))
    for column in range(1 + groups):
        kept = np.arange(trials) % groups != column - 1
        weights[kept, column] = weighed(values[kept])
    slopes = dispatch.run(task.work(_weighted, weights, trials, summed))[1]
    errors = jax.tree.map(
        lambda each: (np.sqrt(groups - 1) * np.std(each[1:].astype(float), axis=0)).astype(each.dtype), slopes
    )
    return status, jax.tree.map(lambda each: each[0], slopes), errors


def _each_gradient(task: Task, numbers: Array) -> tuple[Leaves, Array]:
    def outcome(leaves: Leaves, number: Array) -> tuple[Array, Array]:
        return task.outcome(with_leaves(task.controller, leaves), number, True)

    return over_trials(lambda number: jax.grad(outcome, has_aux=True)(task.free, number))(numbers)


def _moments(shared: tuple[Task, None], numbers: Array, live: Array) -> tuple[Array, Moments]:
    gradients, status = _each_gradient(shared[0], numbers)
    return status, Moments.of(gradients, live)


def _weighted(shared: tuple[Task, Float[Array, "trials sets"]], numbers: Array, live: Array) -> tuple[None, Leaves]:
    weights, gradients = shared[1][numbers] * live[:, None], _each_gradient(shared[0], numbers)[0]
    return None, jax.tree.map(lambda each: jnp.tensordot(weights, each, (0, 0), precision="highest"), gradients)
