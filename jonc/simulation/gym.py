"""The class behind `gym_environment`. It stands apart, since it needs Gymnasium."""

from typing import Any

import equinox as eqx
import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jonc import checks
from jonc.problem.plant import split_plant
from jonc.problem.sets import axis_extremes
from jonc.runtime.forks import fork_safe
from jonc.simulation.divergence import Growth
from jonc.simulation.scenario import Scenario, trial_key
from jonc.simulation.world import World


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
        y = self.episodes.begin(self.root, self.trial)
        return np.array(y, self.observation_space.dtype), {"trial": self.trial}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        if self.t >= self.horizon:
            raise gymnasium.error.ResetNeeded("The trial is over, or has not begun; call reset().")
        y, paid, diverged, info = self.episodes.advance(action, self.t)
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

    def begin(self, seed: int, trial: int) -> np.ndarray:
        self.data, self.now, y = _begin(self.scenario, trial_key(checks.seeded(seed), trial))
        return np.asarray(y)

    def advance(self, action: Any, t: int) -> PyTree:
        system, asked = self.scenario.system, checks.real_array("action", action)
        checks.require_shape("action", asked.shape, (system.input_size,), "one entry for each input")
        self.now, shown = _advance(system, self.data, self.now, asked, np.asarray(t, np.int32))
        return jax.device_get(shown)


@eqx.filter_jit
def _begin(scenario: Scenario, key: Array) -> tuple[tuple, tuple, Array]:
    conditions = scenario.conditions(key)
    x1, world = conditions.pop("x1"), World(**conditions)
    now = x1, jnp.zeros(()), Growth.at_start(x1)
    return (*scenario.sample(key), world), now, world.measure(scenario.system, x1, world.start()[2])


@eqx.filter_jit
def _advance(system: Any, data: tuple, now: tuple, asked: Array, t: Any) -> tuple[tuple, tuple]:
    (costs, w, world), (x, total, growth) = data, now
    varying, v = jax.tree.map(lambda leaf: leaf[t], (split_plant(world.plant)[0], world.start()[1][1]))
    moved, cost = world.step(system, x, asked, w[t], varying, v), costs.at(t)
    paid = cost(x, moved.u)
    total, growth = total + paid, growth.after(cost, w[t], paid, total, len(w))
    info = {"cost": cost, "applied": moved.u} | ({} if moved.violation is None else {"violation": moved.violation})
    return (moved.x, total, growth), (moved.y, paid, growth.diverged(moved.x, total, len(w)), info)
