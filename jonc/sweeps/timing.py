"""The time that one update of a controller takes."""

import timeit
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jonc._xla.compiling import jit_for_chunks
from jonc.controllers.controller import Controller, period_of
from jonc.runtime.packing import Static, packed
from jonc.simulation.rollout import simulate
from jonc.simulation.scenario import Scenario, start_and_world
from jonc.simulation.stream import Stream


def compile_update_timer(
    call: Callable, scenario: Scenario, controller: Controller, key: PRNGKeyArray
) -> Callable[[], Any]:
    """A call that runs one trial alone, on data drawn beforehand."""
    arrays, static = packed((scenario, controller, key, _drawn(scenario, key)))
    # For one trial, the code that is compiled in a hurry is also the faster.
    timed = jit_for_chunks(_timed, jax.default_backend(), (0, 1), hurried=True)
    timed(call, static, arrays)
    return lambda: np.asarray(timed(call, static, arrays))


def seconds_per_update(call: Callable, scenario: Scenario, controller: Controller, key: PRNGKeyArray) -> float:
    """That trial's time for each of its re-plans, or else for each step."""
    seconds = min(timeit.repeat(compile_update_timer(call, scenario, controller, key), number=1, repeat=5))
    return seconds / -(-scenario.horizon // (period_of(controller) or 1))


@eqx.filter_jit
def _drawn(scenario: Scenario, key: PRNGKeyArray) -> Stream:
    return Stream(*scenario.sample(key), scenario.horizon)


def _timed(call: Callable, static: Static, arrays: list) -> jax.Array:
    return call(_total_cost, *static.filled(arrays))


def _total_cost(scenario: Scenario, controller: Controller, key: PRNGKeyArray, stream: Stream) -> jax.Array:
    x1, world = start_and_world(scenario, key)
    return simulate(scenario.system, controller, stream, x1, key, False, world).total_cost
