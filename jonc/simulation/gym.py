"""The class behind `gym_environment`. It stands apart, since it needs Gymnasium."""

from typing import Any

import gymnasium
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jonc import checks
from jonc.problem.sets import axis_extremes
from jonc.runtime.forks import fork_safe
from jonc.runtime.traces import fresh_jit
from jonc.simulation.scenario import Scenario, begun, trial_key
from jonc.simulation.world import State, World


class Environment(gymnasium.Env):
    def __init__(self, scenario: Scenario) -> None:
        self.episodes, self.horizon, dtype = fork_safe(_Episodes(scenario)), scenario.horizon, checks.precision().type
        low, high = self.episodes.action_bounds()
        self.action_space = gymnasium.spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (scenario.system.output_size,), dtype)
        self.root: int | None = None
        self.trial, self.t = -1, scenario.horizon

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        if seed is not None or self.root is None:
            self.root, self.trial = int(self.np_random.integers(2**31)) if seed is None else seed, -1
        self.trial, self.t = checks.count("trial", (options or {}).get("trial", self.trial + 1), least=0), 0
        y, info = self.episodes.begin(self.root, self.trial)
        return np.array(y, self.observation_space.dtype), {"trial": self.trial} | info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        if self.t >= self.horizon:
            raise gymnasium.error.ResetNeeded("The trial is over, or has not begun; call reset().")
        y, paid, diverged, info = self.episodes.advance(action)
        self.t += 1
        return np.array(y, self.observation_space.dtype), -float(paid), bool(diverged), self.t == self.horizon, info


class _Episodes:
    """All that calls JAX. Its methods take and give NumPy arrays."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def action_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least box around the limits."""
        limits, M = self.scenario.system.limits, self.scenario.system.input_size
        ends = np.repeat([np.inf, -np.inf], M * M) if limits is None else axis_extremes(limits, M)
        high, low = np.diagonal(np.reshape(np.asarray(ends), (2, M, M)), 0, 1, 2)
        return low, high

    def begin(self, seed: int, trial: int) -> PyTree:
        self.world, self.state, tick = begun(self.scenario, trial_key(checks.seeded(seed), trial))
        return jax.device_get((tick.shown, _present(outlook=tick.outlook, lost=tick.lost)))

    def advance(self, action: Any) -> PyTree:
        asked = checks.real_array("action", action)
        checks.require_shape("action", asked.shape, (self.scenario.system.input_size,), "one entry for each input")
        self.state, shown = _advance(self.world, self.state, asked)
        return jax.device_get(shown)


@fresh_jit
def _advance(world: World, state: State, asked: Array) -> tuple[State, tuple]:
    state, tick = world.step(state, asked)
    info = _present(cost=tick.cost, applied=tick.u, violation=tick.violation, outlook=tick.outlook, lost=tick.lost)
    return state, (tick.shown, tick.paid, world.diverged(state, tick.paid), info)


def _present(**entries: Any) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value is not None}
