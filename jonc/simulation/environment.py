"""A scenario as a Gymnasium environment."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jonc import checks
from jonc.problem.plant import split_plant
from jonc.problem.sets import Box
from jonc.simulation.rollout import LARGEST_STATE
from jonc.simulation.scenario import Scenario, trial_key
from jonc.simulation.world import World


def gym_environment(scenario: Scenario) -> Any:
    """`scenario` as a `gymnasium.Env`, whose observation is what a controller sees, and whose reward is minus the cost.

    `reset(seed=s)` begins trial 0 of `monte_carlo(..., key=jax.random.key(s))`, and each later `reset()` the next
    trial; `options={"trial": i}` picks one. A step's `info` holds the `cost` that it revealed, and the input `applied`.
    """
    checks.require_type("scenario", scenario, Scenario, "a jonc.Scenario")
    try:
        import gymnasium
    except ImportError:
        raise ImportError('gym_environment needs Gymnasium; install it with pip install "jonc[gym]".') from None
    system, dtype = scenario.system, checks.precision().type

    class Environment(gymnasium.Env):
        def __init__(self) -> None:
            low, high = (system.limits.low, system.limits.high) if isinstance(system.limits, Box) else (-np.inf, np.inf)
            ends: Any = [np.full(system.input_size, end, dtype) for end in (low, high)]
            self.action_space = gymnasium.spaces.Box(ends[0], ends[1], dtype=dtype)
            self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (system.output_size,), dtype)
            self.root: int | None = None
            self.trial, self.t = -1, scenario.horizon

        def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
            super().reset(seed=seed)
            if seed is not None or self.root is None:
                self.root, self.trial = int(self.np_random.integers(2**31)) if seed is None else seed, -1
            self.trial, self.t = checks.count("trial", (options or {}).get("trial", self.trial + 1), least=0), 0
            self.data, self.x, y = _begin(scenario, trial_key(jax.random.key(self.root), self.trial))
            return np.array(y, dtype), {"trial": self.trial}

        def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
            if self.t >= scenario.horizon:
                raise gymnasium.error.ResetNeeded("The trial is over, or has not begun; call reset().")
            asked = checks.real_array("action", action)
            checks.require_shape("action", asked.shape, (system.input_size,), "one entry for each input")
            self.x, y, paid, info = _advance(system, self.data, self.x, asked, np.asarray(self.t, np.int32))
            self.t += 1
            diverged = not (np.isfinite(paid) and np.abs(self.x).max() < LARGEST_STATE)
            return np.array(y, dtype), -float(paid), diverged, self.t == scenario.horizon, jax.device_get(info)

    return Environment()


@eqx.filter_jit
def _begin(scenario: Scenario, key: Array) -> tuple[tuple, Array, Array]:
    conditions = scenario.conditions(key)
    x1, world = conditions.pop("x1"), World(**conditions)
    return (*scenario.sample(key), world), x1, world.measure(scenario.system, x1, world.start()[2])


@eqx.filter_jit
def _advance(system: Any, data: tuple, x: Array, asked: Array, t: Any) -> tuple[Array, Array, Array, PyTree]:
    costs, w, world = data
    varying, v = jax.tree.map(lambda leaf: leaf[t], (split_plant(world.plant)[0], world.start()[1][1]))
    moved, cost = world.step(system, x, asked, w[t], varying, v), costs.at(t)
    info = {"cost": cost, "applied": moved.u} | ({} if moved.violation is None else {"violation": moved.violation})
    return moved.x, moved.y, cost(x, moved.u), info
