"""A scenario as a Gymnasium environment."""

from typing import Any

from jonc import checks
from jonc.simulation.scenario import Scenario


def gym_environment(scenario: Scenario) -> Any:
    """`scenario` as a `gymnasium.Env`, whose observation is what a controller sees, and whose reward is minus the cost.

    `reset(seed=s)` begins trial 0 of `monte_carlo(..., key=jax.random.key(s))`, and each later `reset()` the next
    trial; `options={"trial": i}` picks one. A step's `info` holds the `cost` that it revealed, and the input `applied`.
    """
    checks.require_type("scenario", scenario, Scenario, "a jonc.Scenario")
    try:
        from jonc.simulation.gym import Environment
    except ImportError:
        raise ImportError('gym_environment needs Gymnasium; install it with pip install "jonc[gym]".') from None
    return Environment(scenario)
