"""The slope of an objective that is blurred by σ, which counts the jumps that differentiation misses.

    ∇ E f(θ + σε) = E [ε (f(θ + σε) − f(θ − σε)) / 2σ],        ε standard normal

Both of a pair meet the same trial, and each lane runs a plain rollout with its own θ.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.controllers.controller import Controller
from jonc.controllers.domains import RANGES, Leaves, Selection, constrained, domains, leaves_of, with_leaves
from jonc.numerics.moments import Moments
from jonc.runtime import dispatch
from jonc.runtime.engines import over_trials
from jonc.simulation.scenario import trial_key
from jonc.training.objectives import Objective, influences
from jonc.training.slopes import Estimator, Task, summed

_BLUR = 0x6A6F6E65  # folded into a trial's key, so that ε is independent of its data


def widths(selection: Selection, controller: Controller, smoothing: PyTree) -> Leaves:
    """σ for each chosen leaf, in that leaf's own units."""
    found = {}
    for index, value in leaves_of(controller, selection.chosen).items():
        width = checks.positive("smoothing", selection.spread("smoothing", smoothing)[index], ndim=None)
        if width.ndim:
            checks.require_shape(f"the smoothing of {selection.names[index]}", width.shape, value.shape, "its own")
        low, high = RANGES.get(selection.chosen[index], (-np.inf, np.inf))
        if (np.clip(value, low + 2 * width, high - 2 * width) != value).any():
            warnings.warn(
                f"{selection.names[index]} is within twice the smoothing of the end of its range, where the pairs are "
                "cut off, so its slope is too small. Use less smoothing.",
                stacklevel=3,
            )
        found[index] = width
    return found


def paired(task: Task, objective: Objective | None, trials: int, sigma: Leaves) -> Callable:
    """A function of (free, key) that gives the objective, the moments of the pairs' slopes, and the lanes' status."""
    values = dispatch.repeated(task.work(_values, sigma, 2 * trials, summed))
    slopes = dispatch.repeated(task.work(_slopes, (sigma, jnp.zeros(trials)), trials, Moments.merged))

    @jax.jit
    def compared(values: Float[Array, " 2*trials"]) -> tuple[Array, Float[Array, " trials"]]:
        above, below = influences(objective, values).reshape(trials, 2).T
        return values.mean() if objective is None else objective(values), (above - below) / 2

    def estimate(free: Leaves, key: PRNGKeyArray) -> tuple[Array, Moments, Array]:
        now = task._replace(free=free, key=key)
        each, status = values((now, sigma))[0]
        value, differences = compared(each)
        return value, slopes((now, (sigma, differences)))[1], status

    return estimate


def smoothed(task: Task, objective: Objective | None, trials: int, scale: float, sigma: Leaves) -> Estimator:
    """The blurred objective over `scale`, and its gradient in the free leaves."""
    pairs = paired(task, objective, trials, sigma)

    @jax.jit
    def pulled_back(free: Leaves, value: Array, slopes: Leaves) -> tuple[Array, Leaves]:
        gradient = jax.vjp(lambda free: constrained(task.controller, task.chosen, free), free)[1](slopes)[0]
        return jax.tree.map(lambda x: x / scale, (value, gradient))

    def estimate(free: Leaves, key: PRNGKeyArray) -> tuple[Array, Leaves]:
        value, moments, _ = pairs(free, key)
        return pulled_back(free, value, moments.mean)

    return estimate


def _directions(task: Task, number: Int[Array, ""]) -> Leaves:
    key = jax.random.fold_in(trial_key(task.key, number), _BLUR)
    return {
        index: jax.random.normal(jax.random.fold_in(key, index), leaf.shape, jnp.float32).astype(float)
        for index, leaf in task.free.items()
    }


def _values(shared: tuple[Task, Leaves], lanes: Array, live: Array) -> tuple[tuple[Array, Array], None]:
    task, sigma = shared
    centre = constrained(task.controller, task.chosen, task.free)

    def outcome(lane: Int[Array, ""]) -> tuple[Array, Array]:
        number, sign = lane // 2, 1 - 2 * (lane % 2)
        moved = {index: centre[index] + sign * sigma[index] * e for index, e in _directions(task, number).items()}
        for index, kind in enumerate(domains(task.controller)):
            if index in moved and kind in RANGES:
                moved[index] = jnp.clip(moved[index], 1e-3 * centre[index], RANGES[kind][1])
        return task.outcome(with_leaves(task.controller, moved), number, False)

    return over_trials(outcome)(lanes), None


def _slopes(shared: tuple[Task, tuple[Leaves, Array]], numbers: Array, live: Array) -> tuple[None, Moments]:
    task, (sigma, differences) = shared

    def slope(number: Int[Array, ""]) -> Leaves:
        return {index: e * differences[number] / sigma[index] for index, e in _directions(task, number).items()}

    return None, Moments.of(jax.vmap(slope)(numbers), live)
