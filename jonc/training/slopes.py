"""The mean cost of many trials, and its gradient in some of a controller's leaves, as chunks of work."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks
from jonc._xla.layout import vmap_inner
from jonc.controllers.controller import Controller
from jonc.runtime.chunks import Work, even_size
from jonc.simulation.monte_carlo import floats_per_trial, one_trial
from jonc.simulation.scenario import Scenario

Chosen = dict[int, str | None]  # the position of each leaf that moves, and its domain
Free = dict[int, Array]  # those leaves on the real line, where an optimiser works

# For each domain that is not the real line: the map onto it, and the map back.
_MAPS: dict[str | None, tuple[Callable, Callable]] = {
    "positive": (jnp.log, jnp.exp),
    "fraction": (lambda value: jax.scipy.special.logit(jnp.minimum(value, 0.999)), jax.nn.sigmoid),
}
_SAME = jnp.asarray, jnp.asarray


def unconstrained(controller: Controller, chosen: Chosen) -> Free:
    leaves = jax.tree.leaves(controller)
    return {index: _MAPS.get(domain, _SAME)[0](jnp.asarray(leaves[index], float)) for index, domain in chosen.items()}


def rebuilt(controller: Controller, chosen: Chosen, free: Free) -> Controller:
    leaves, layout = jax.tree.flatten(controller)
    moved = {index: _MAPS.get(chosen[index], _SAME)[1](value) for index, value in free.items()}
    return jax.tree.unflatten(layout, [moved.get(index, leaf) for index, leaf in enumerate(leaves)])


class _Job(NamedTuple):
    scenario: Scenario
    controller: Controller
    chosen: Chosen
    free: Free
    key: PRNGKeyArray
    divisor: Float[Array, ""]
    checkpoint: bool


def slopes_as_work(
    scenario: Scenario,
    controller: Controller,
    chosen: Chosen,
    key: PRNGKeyArray,
    trials: int,
    scale: float,
    checkpoint: bool,
    devices: list[Any],
) -> Work:
    """Its summary is the mean cost over `scale`, and the gradient of that in the free leaves."""
    job = _Job(
        scenario, controller, chosen, unconstrained(controller, chosen), key, checks.held(trials * scale), checkpoint
    )
    floats = floats_per_trial(scenario, stored=True)
    return Work(_chunk, job, np.arange(trials, dtype=np.int32), floats, even_size(trials, floats, devices), _summed)


def _chunk(job: _Job, numbers: Array, live: Array) -> tuple[None, tuple]:
    def share(free: Free) -> Float[Array, ""]:
        def cost(number: Array) -> Float[Array, ""]:
            controller = rebuilt(job.controller, job.chosen, free)
            return one_trial(scenario, controller, job.key, {}, number, job.checkpoint, True)[0].total_cost

        return jnp.where(live, vmap_inner(cost)(numbers), 0).sum() / job.divisor

    scenario = checks.in_working_precision(job.scenario)
    return None, jax.value_and_grad(share)(job.free)


def _summed(first: Any, second: Any) -> Any:
    return jax.tree.map(operator.add, first, second)
