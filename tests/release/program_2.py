"""A program for what the second release added. `numbers_2.json` holds what it gave there: never change either."""

import jax
import jax.numpy as jnp
import numpy as np

import jonc


def numbers():
    key, scenarios, found = jax.random.key(3), jonc.scenarios, {}
    limited, noisy = scenarios.limited_states(horizon=14), scenarios.noisy_chain(masses=1, horizon=14)
    system, states, gain = limited.system, limited.state_limits, limited.bank.gains[1]
    ftpl = jonc.BatchFTPL(limited.bank, limited.offsets, batch_length=7, base_gain=gain, approach_gain=gain)
    pendulum, uncertain = scenarios.nonlinear_pendulum(horizon=14), scenarios.uncertain_plant(horizon=14)
    parts = {"costs": pendulum.costs, "disturbances": pendulum.disturbances, "plant": pendulum.plant, "horizon": 14}
    pendulum = jonc.Scenario(pendulum.system, x1=[0.5, 0], **parts)
    for name, (scenario, controller) in {
        "forecast": (scenarios.paper(horizon=40), jonc.ForecastLQR(system)),
        "mpc": (limited, jonc.MPC(system, 5, states)),
        "safe": (limited, jonc.Safe(system, ftpl, states=states, disturbances=limited.disturbance_limits)),
        "spectral": (uncertain, jonc.Spectral(gain, filters=2, memory=5, bias=True)),
        "observed": (noisy, jonc.Observed(noisy.system, jonc.RegretOptimal(noisy.system), noise=0.1)),
        "h infinity": (pendulum, jonc.HInfinity(pendulum.system)),
    }.items():
        found[name] = jonc.monte_carlo(scenario, controller, trials=2, key=key).total_cost
    (costs, w), lqr = limited.sample(key), jonc.LQR(system)
    found["limited"] = jonc.clairvoyant(system, costs, w, inputs=system.limits, states=states).cost
    run = jonc.rollout(pendulum.system, jonc.LQR(pendulum.system), *pendulum.sample(key), **pendulum.conditions(key))
    found["conditions"] = run.outputs[-1]
    found["polytope"] = jonc.rollout(system, lqr, costs, w, state_limits=jonc.Polytope([[1, 1, 0]], [0.1])).violation
    found["lqr slope"] = jax.grad(lambda r: jonc.lqr_gain(system, R=r).sum())(0.5)
    found["fit"] = jonc.LinearSystem.fit(np.cumsum(w, axis=0), np.sin(w[:, :2])).B
    found["vmap_trials"] = jonc.vmap_trials(lambda w: jonc.rollout(system, lqr, costs, w).total_cost)(
        jnp.stack([w, -w])
    )
    environment = jonc.gym_environment(noisy)
    environment.reset(seed=5)
    found["gym"] = environment.step(np.ones(1))[0]
    tuned = jonc.tune(
        limited, lqr, lambda c: (c.gain, c.offset), key=key, steps=3, trials=4, test_trials=4, progress=False
    )
    found["tune"] = tuned.history
    return {name: np.ravel(value).tolist() for name, value in found.items()}
