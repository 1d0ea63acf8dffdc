"""Fit a controller's parameters to scenarios, by stochastic gradient descent through its rollouts."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks, limits
from jonc.controllers.controller import Controller
from jonc.controllers.domains import Leaves, Selection, Where, rebuilt, unconstrained
from jonc.controllers.policy import Policy
from jonc.controllers.suitability import require_suited
from jonc.numerics import loops
from jonc.numerics.linalg import ratio
from jonc.runtime.progress import progress_bar
from jonc.simulation.monte_carlo import Metric, monte_carlo
from jonc.simulation.scenario import Scenario, setup_of
from jonc.status import Status
from jonc.training.objectives import Objective, check_objective
from jonc.training.sensitivities import check_gradient
from jonc.training.slopes import Pathwise, Task, one_number
from jonc.training.smoothing import smoothed, widths
from jonc.training.stability import certified, within_limits

_CHECKS = 10  # iterates that are tried on the held-out trials, beside the one that trained best


class Tuned(eqx.Module):
    """What `tune` returns.

    Attributes:
        controller: The best of the iterates on the held-out trials.
        cost_before: The objective of the first controller, on those trials.
        cost_after: That of `controller`, which is never more.
        history: The objective on each step's training trials, [steps].
    """

    controller: Controller
    cost_before: float
    cost_after: float
    history: Float[np.ndarray, " steps"]


class _Descent(NamedTuple):
    free: Leaves
    sound: Leaves  # the last point whose cost and gradient were finite
    state: optax.OptState
    taken: Int[Array, ""]
    least: tuple[Float[Array, ""], Leaves]  # the lowest training cost, and where it was met


class _Goal(NamedTuple):
    scenarios: list[Scenario]
    metric: Metric | None
    objective: Objective | None

    def measured(self, controller: Controller, key: PRNGKeyArray, trials: int, checkpoint: bool = False) -> tuple:
        """The objective, averaged over the scenarios, and the number of trials that diverged."""
        totals, diverged, metrics = [], [], {} if self.metric is None else {"value": self.metric}
        for scenario in self.scenarios:
            result = monte_carlo(scenario, controller, trials=trials, key=key, metrics=metrics, checkpoint=checkpoint)
            values = one_number(result.metrics.get("value", result.total_cost), (trials,))
            totals.append((self.objective or jnp.mean)(values))
            diverged.append((result.status & int(Status.DIVERGED) != 0).sum())
        return sum(totals) / len(totals), sum(diverged)


def tune(
    scenario: Scenario | Sequence[Scenario] | Mapping[str, Scenario],
    controller: Controller,
    where: Where,
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    trials: int = 64,
    test_trials: int = 1024,
    checkpoint: bool = False,
    progress: bool = True,
    metric: Metric | None = None,
    objective: Objective | None = None,
    smoothing: PyTree = None,
) -> Tuned:
    """Lower the mean total cost, or another objective, by moving the parameters that `where` picks.

    Each step draws new trials. About ten iterates are then tried on held-out trials and the best is returned, so the
    result is never worse there than the start. Ctrl-C ends the descent, and returns the best so far.

    Positive settings move on a log scale, and a discount on a logit scale. Gains stay stable, and a bank's gains keep
    the limits that the bank was given. A trial whose gradient is not finite is left out of its step, with a warning.

    Args:
        scenario: The problem, or several. For several, the mean of their objectives is lowered.
        controller: The controller, with its first parameters.
        where: Picks the parameters, as in `lambda c: c.learning_rate`. It may pick any subtree, such as a network.
        key: A JAX random key, for the training trials and the held-out ones.
        optimizer: Any optax optimiser. It is given the objective divided by its first value. The default, None, is
            Adam at a rate that falls from 0.1 to 0. For a network, the rate starts at 0.01, on a normalised gradient.
        steps: The number of gradient steps. The default is 100.
        trials: The number of trials, or pairs, for each step and scenario. The default is 64.
        test_trials: The number of held-out trials. The default is 1,024.
        checkpoint: Whether to store only about √T steps for the gradient. The default is False.
        progress: Whether to show a progress bar. The default is True.
        metric: One number for each `Trial`. The default, None, is its total cost.
        objective: One number from all the trials' values, such as `cvar(0.1)`. The default, None, is their mean.
        smoothing: Estimate slopes from pairs of runs, as `sensitivity` does, for parameters that act through jumps.
            The default, None, differentiates.

    Returns:
        The `.controller`, its held-out `.cost_before` and `.cost_after`, and the training `.history`.

    Raises:
        ValueError: If `where` picks nothing that can be tuned, the first cost is not finite, or most gradients are not.

    Examples:
        >>> system, costs = jonc.LinearSystem([[0.0]], [[1.0]]), jonc.Quadratic([[1]], 2)
        >>> scenario, start = jonc.Scenario(system, costs=costs, horizon=10), jonc.Affine([[0]])
        >>> tuned = jonc.tune(scenario, start, lambda c: c.offset, key=jax.random.key(0), progress=False)
        >>> round(float(tuned.controller.offset[0]), 1)
        2.0
    """
    goal = _Goal(_scenarios(scenario, controller), metric, objective)
    steps, trials = checks.count("steps", steps), checks.count("trials", trials)
    limits.require_trials(trials)
    limits.require_at_most("The number of steps", steps, limits.HORIZON)
    check_objective(objective, trials)
    selection = Selection(controller, where)
    selection.require_inside(controller)
    chosen, sigma = selection.chosen, None if smoothing is None else widths(selection, controller, smoothing)
    rule = optax.with_extra_args_support(optimizer or _default_optimizer(controller, selection, steps))
    training, testing = jax.random.split(checks.random_key(key))

    before, lost = map(float, goal.measured(controller, testing, test_trials))
    if not np.isfinite(before):
        if not lost:
            raise ValueError(
                f"The objective is {before} before any tuning, though no trial diverges. Check the metric."
            )
        raise ValueError("The controller diverges before any tuning; start from settings at which its cost is finite.")
    scale = abs(before) or 1
    tasks = [Task.of(each, controller, chosen, training, metric, checkpoint) for each in goal.scenarios]
    estimators = [
        Pathwise(task, objective, trials, scale) if sigma is None else smoothed(task, objective, trials, scale, sigma)
        for task in tasks
    ]

    @jax.jit
    def descend(now: _Descent, estimates: list[tuple[Array, Leaves]], key: Array) -> tuple[_Descent, Array]:
        def value_at(free: Leaves) -> Array:  # for optimisers that search along a line
            return goal.measured(rebuilt(controller, chosen, free), key, trials, checkpoint)[0] / scale

        value, gradient = jax.tree.map(lambda *each: sum(each) / len(each), *estimates)
        updates, state = rule.update(gradient, now.state, now.free, value=value, grad=gradient, value_fn=value_at)
        finite = jnp.array([jnp.isfinite(each).all() for each in (value, *updates.values())]).all()
        least = loops.chosen(value < now.least[0], (value, now.free), now.least)
        moved = _Descent(optax.apply_updates(now.free, updates), now.free, state, now.taken + 1, least)
        back = jax.tree.map(lambda good, bad: (good + bad) / 2, now.sound, now.free)  # the last step went too far
        return loops.chosen(finite, moved, now._replace(free=back)), value

    free, iterates, history = unconstrained(controller, chosen), list[Leaves](), list[Array]()
    key_of = jax.jit(jax.random.fold_in)
    now = _Descent(free, free, rule.init(free), jnp.int32(0), (jnp.full((), jnp.inf, float), free))
    with contextlib.suppress(KeyboardInterrupt), progress_bar("Tuning", steps, shown=progress) as advance:
        for step in range(steps):
            its_key = key_of(training, step)
            estimates = [estimate(now.free, its_key) for estimate in estimators]
            if step == 0 and np.isfinite(estimates[0][0]):
                check_gradient(estimates[0][1], selection, sigma is not None)
            later, value = descend(now, estimates, its_key)
            for each in goal.scenarios if "gain" in chosen.values() else ():
                later = later._replace(free=within_limits(later.free, controller, each.system))
            iterates += [now.free] * (step > 0 and step % -(-steps // _CHECKS) == 0)
            now = later
            history.append(value)
            advance(1)
    if (skipped := len(history) - int(now.taken)) > 0:
        warnings.warn(f"{skipped} of {steps} steps met a cost or a gradient that is not finite.", stacklevel=2)
    if left_out := sum(getattr(each, "left_out", 0) for each in estimators):
        warnings.warn(
            f"In {left_out:,} of {len(history) * trials * len(tasks):,} trials the gradient was not finite, so it was "
            "left out. Look for a square root or a norm at 0. The held-out costs count every trial.",
            stacklevel=2,
        )

    best, after = controller, before
    with contextlib.suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for free in [now.free, now.least[1], *iterates[::-1]] if history else []:
            candidate = certified(rebuilt(controller, chosen, free), goal.scenarios[0].system)
            value, diverged = map(float, goal.measured(candidate, testing, test_trials))
            if -np.inf < value < after and diverged <= lost:
                best, after = candidate, value
    if best is controller and len(history) == steps:
        warnings.warn(f"No iterate cost less than the first, {before:.6g}, so that is returned.", stacklevel=2)
    return Tuned(best, before, after, np.array(jax.device_get(history), float) * scale)


def _scenarios(given: Scenario | Sequence[Scenario] | Mapping[str, Scenario], controller: Controller) -> list[Scenario]:
    given = list(given.values()) if isinstance(given, Mapping) else given
    scenarios = list(given) if isinstance(given, Sequence) else [given]
    if not scenarios:
        raise ValueError("scenario is empty; give one scenario, or a list of several.")
    for scenario in scenarios:
        require_suited(controller, setup_of(scenario))
    return scenarios


def _default_optimizer(controller: Controller, selection: Selection, steps: int) -> optax.GradientTransformation:
    """A network, which holds activations or is a `Policy` with matrices, needs shorter steps than a few settings do."""
    picked, nodes = jax.tree.leaves(selection.picked), jax.tree.leaves(controller, lambda x: isinstance(x, Policy))
    in_a_policy = any(isinstance(node, Policy) for node in nodes) and any(np.ndim(leaf) > 1 for leaf in picked)
    if not (in_a_policy or any(map(callable, picked))):
        return optax.adam(optax.cosine_decay_schedule(0.1, steps))

    # While a network learns to stabilise, its gradient falls by many orders, and Adam would remember the first ones.
    def normalised(gradient: Leaves, _: Leaves) -> Leaves:
        most = jnp.stack([jnp.abs(each).max() for each in gradient.values()]).max()
        gradient = jax.tree.map(lambda each: ratio(each, most), gradient)  # whose squares then stay within range
        return jax.tree.map(lambda each: ratio(each, optax.tree.norm(gradient)), gradient)

    return optax.chain(optax.stateless(normalised), optax.adam(optax.cosine_decay_schedule(0.01, steps)))
