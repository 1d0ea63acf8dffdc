"""A program for what the third release added. `numbers_3.json` holds what it gave there: never change either."""

import jax
import jax.numpy as jnp
import numpy as np

import jonc


def numbers():
    key, found = jax.random.key(4), {}
    paper = jonc.scenarios.paper(horizon=14)
    system, gain, given = paper.system, paper.bank.gains[1], {"trials": 3, "key": key}
    parts = {"costs": paper.costs, "disturbances": paper.disturbances, "horizon": 14}
    affine = jonc.Affine(gain, 0.3)
    for name, (scenario, controller) in {
        "pid": (paper, jonc.PID(*(size * np.transpose(system.B) for size in (0.2, 0.05, 0.02)))),
        "policy": (paper, jonc.Policy(lambda x: jnp.tanh(1 - x[:2]))),
        "gaps": (paper, jonc.GAPS(system, affine, lambda c: c.offset, learning_rate=0.002)),
        "predicted": (jonc.Scenario(system, delay=2, **parts), jonc.Predicted(system, affine, 2)),
        "forecast": (jonc.Scenario(system, forecast=jonc.Forecast(3), **parts), jonc.MPC(system, 4)),
    }.items():
        found[name] = jonc.monte_carlo(scenario, controller, **given).total_cost
    found["sensitivity"] = jax.tree.leaves(jonc.sensitivity(paper, affine, lambda c: c.offset, **given))
    found["cvar"] = jonc.cvar(0.5)(np.arange(6.0))
    return {name: np.ravel(value).tolist() for name, value in found.items()}
