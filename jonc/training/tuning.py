"""Fit a controller's settings to a scenario, by stochastic gradient descent through its rollouts."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jonc import checks
from jonc.controllers.controller import Controller, period_of
from jonc.controllers.domains import domains, owners
from jonc.gains.bank import GainBank, requested_limits
from jonc.gains.search import farthest, within
from jonc.numerics import loops
from jonc.runtime import chunks, dispatch
from jonc.runtime.progress import progress_bar
from jonc.simulation.monte_carlo import monte_carlo
from jonc.simulation.rollout import require_suited
from jonc.simulation.scenario import Scenario, setup_of
from jonc.training.slopes import Free, rebuilt, slopes_as_work


class Tuned(eqx.Module):
    """The tuned controller, its mean cost on fresh trials before and after, and the training cost at each step."""

    controller: Controller
    cost_before: float
    cost_after: float
    history: Float[np.ndarray, " steps"]


class _Descent(NamedTuple):
    free: Free
    sound: Free  # the last point whose cost and gradient were finite
    state: optax.OptState
    taken: Int[Array, ""]


def tune(
    scenario: Scenario,
    controller: Controller,
    where: Callable[[Any], Any],
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    trials: int = 64,
    test_trials: int = 1024,
    checkpoint: bool = False,
    progress: bool = True,
) -> Tuned:
    """Lower the mean total cost by moving the leaves that `where` picks, as in `lambda c: c.learning_rate`.

    Each step draws `trials` new trials, and the cost is divided by its first value. Positive settings move on a log
    scale, and the discount on a logit scale. A bank's gains keep the limits that it was given, and keep halving an
    error within the controller's batch. The default optimiser is Adam, at a rate that falls from 0.1 to 0.
    """
    setup, steps = setup_of(scenario), checks.count("steps", steps)
    require_suited(controller, setup)
    chosen = _chosen_leaves(controller, where)
    rule = optax.with_extra_args_support(optimizer or optax.adam(optax.cosine_decay_schedule(0.1, steps)))
    training, testing = jax.random.split(checks.random_key(key))

    built = functools.partial(rebuilt, controller, chosen)

    def tested(controller: Controller) -> float:
        return float(monte_carlo(scenario, controller, trials=test_trials, key=testing).total_cost.mean())

    before = tested(controller)
    if not np.isfinite(before):
        raise ValueError("The controller diverges before any tuning; start from settings at which its cost is finite.")

    def mean_cost(free: dict[int, Array], key: PRNGKeyArray) -> Float[Array, ""]:
        result = monte_carlo(scenario, built(free), trials=trials, key=key, checkpoint=checkpoint)
        return result.total_cost.mean() / scale

    @jax.jit
    def descend(now: _Descent, value: Array, gradient: Free, key: Array) -> _Descent:
        extras = {"value": value, "grad": gradient, "value_fn": lambda free: mean_cost(free, key)}
        updates, state = rule.update(gradient, now.state, now.free, **extras)
        moved = optax.apply_updates(now.free, updates)
        finite = jnp.array([jnp.isfinite(each).all() for each in (value, *moved.values())]).all()
        back = jax.tree.map(lambda good, bad: (good + bad) / 2, now.sound, now.free)  # the last step went too far
        return loops.chosen(finite, _Descent(moved, now.free, state, now.taken + 1), now._replace(free=back))

    scale, trials = abs(before) or 1, checks.count("trials", trials)
    work = slopes_as_work(scenario, controller, chosen, training, trials, scale, checkpoint, chunks.devices())
    slopes, free, history = dispatch.summariser(work), work.shared.free, []
    now = _Descent(free, free, rule.init(free), jnp.int32(0))
    with progress_bar("Tuning", steps, shown=progress) as advance:
        for step in range(steps):  # only the first step, and a gain's certificate, make the host wait
            its_key = jax.random.fold_in(training, step)
            value, gradient = slopes(work.shared._replace(free=now.free, key=its_key))
            if step == 0 and np.isfinite(value):
                _require_finite(gradient, controller)
            now = descend(now, value, gradient, its_key)
            if "gain" in chosen.values():
                now = now._replace(free=_within_limits(now.free, controller, scenario))
            history.append(value)
            advance(1)
    if skipped := steps - int(now.taken):
        warnings.warn(f"{skipped} of {steps} steps met a cost or a gradient that is not finite.", stacklevel=2)
    tuned = _certified(built(now.free), scenario)
    after = tested(tuned)
    if not after <= before:
        warnings.warn(f"Tuning raised the cost from {before:.6g} to {after:.6g}; try a smaller rate.", stacklevel=2)
    return Tuned(tuned, before, after, np.array(jax.device_get(history), float) * scale)


def _require_finite(gradient: dict[int, Array], controller: Controller) -> None:
    for index, slope in gradient.items():
        if not np.isfinite(slope).all():
            name = jax.tree_util.keystr(jax.tree.leaves_with_path(controller)[index][0])
            raise ValueError(
                f"The cost's gradient in controller{name} is not finite, so it cannot be tuned. Look for a square root "
                "or a norm at 0 in the controller or the cost; jax.debug_nans finds it."
            )


def _chosen_leaves(controller: Controller, where: Callable[[Any], Any]) -> dict[int, str | None]:
    """The position of each leaf that `where` picks, and its domain."""
    paths, layout = jax.tree.flatten_with_path(controller)
    markers = [object() for _ in paths]
    picked = jax.tree.leaves(where(jax.tree.unflatten(layout, markers)))
    if not picked or any(leaf not in markers for leaf in picked):
        raise ValueError("where must pick array leaves of the controller, as in lambda c: c.perturbation.scale.")
    chosen = {}
    for index in map(markers.index, picked):
        path, leaf = paths[index]
        name = jax.tree_util.keystr(path)
        if not (eqx.is_inexact_array(leaf) or isinstance(leaf, float)):
            raise ValueError(f"controller{name} is not a float, so it cannot be tuned.")
        chosen[index] = domains(controller)[index]
        if chosen[index] == "fixed":
            raise ValueError(
                f"controller{name} belongs with other parts, and cannot move alone. Of a bank, only the gains can be "
                "tuned, and of Safe only its inner controller."
            )
        if chosen[index] in ("positive", "fraction") and (np.asarray(leaf) <= 0).any():
            raise ValueError(f"controller{name} is tuned on a log scale, so it must start above 0.")
    return chosen


def _within_limits(free: dict[int, Array], start: Controller, scenario: Scenario) -> dict[int, Array]:
    """Pull each gain that has left its limits back toward where it began, so that it slides along them."""
    A, B = checks.to_host(scenario.system.A), checks.to_host(scenario.system.B)
    kept = dict(free)
    for index, (leaf, (bank, domain)) in enumerate(zip(jax.tree.leaves(start), owners(start), strict=True)):
        if index not in free or domain != "gain":
            continue
        if isinstance(bank, GainBank):
            admissible = within(A, B, *requested_limits(bank), period_of(start) or bank.batch_length)
        else:
            admissible = within(A, B, None, None, 2**20)
        first, last = (checks.to_host(gains).reshape(-1, *B.T.shape) for gains in (leaf, free[index]))
        pulled = [farthest(old, new - old, admissible) for old, new in zip(first, last, strict=True)]
        kept[index] = jnp.asarray(np.reshape(pulled, np.shape(leaf)), float)
    return kept


def _certified(controller: Controller, scenario: Scenario) -> Controller:
    def certify(node: Any) -> Any:
        if not isinstance(node, GainBank) or np.array_equal(node.gains, node._certified[2]):
            return node
        gamma, kappa = requested_limits(node)
        return GainBank.certify(scenario.system, node.gains, gamma=gamma, kappa=kappa)

    return jax.tree.map(certify, controller, is_leaf=lambda node: isinstance(node, GainBank))
