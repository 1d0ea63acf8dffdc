"""One question for each controller, and for each way of asking. As a script, it times them with any release."""

import functools
import sys
import time

import equinox as eqx
import jax
import numpy as np

import jonc

KEY = jax.random.key(0)


def workloads():
    """For each name, a function that gives a scenario, a controller and a number of trials."""
    paper, limited = jonc.scenarios.paper(), jonc.scenarios.limited_states()
    system, gain, short = paper.system, paper.bank.gains[0], jonc.scenarios.limited_states(horizon=30)
    robust = jonc.Scenario(system, costs=jonc.huber(paper.costs.target), disturbances=paper.disturbances, horizon=500)
    limits = {"states": limited.state_limits, "disturbances": limited.disturbance_limits}

    def ftpl(offsets=paper.offsets, **options):
        return jonc.BatchFTPL(paper.bank, offsets, batch_length=7, **options)

    return {
        "BatchFTPL": lambda: (paper, ftpl(), 8192),
        "DAC": lambda: (paper, jonc.DAC(gain, bias=paper.offsets), 4096),
        "ForecastLQR": lambda: (paper, jonc.ForecastLQR(system), 2048),
        "ProjectedGradient": lambda: (paper, ftpl(oracle=jonc.ProjectedGradient()), 1024),
        "Safe": lambda: (limited, jonc.Safe(limited.system, ftpl(), **limits), 2048),
        "MPC": lambda: (short, jonc.MPC(short.system, states=short.state_limits), 1024),
        "Adaptive": lambda: (paper, jonc.Adaptive(system, jonc.LQR), 1024),
        "LQR": lambda: (paper, jonc.LQR(system), 8192),
        "RegretOptimal": lambda: (paper, jonc.RegretOptimal(system), 8192),
        "Spectral": lambda: (paper, jonc.Spectral(gain), 4096),
        "SteadyStateOGD": lambda: (paper, jonc.SteadyStateOGD(gain, paper.offsets), 8192),
        "Observed": lambda: (paper, jonc.Observed(system, ftpl()), 4096),
        "DAC, memory 30": lambda: (paper, jonc.DAC(gain, memory=30, learning_rate=1e-3), 1024),
        "BatchFTPL, Ball": lambda: (paper, ftpl(jonc.Ball(1)), 4096),
        "BatchFTPL, Huber": lambda: (robust, ftpl(), 256),
        "BatchFTPL, 30 states": lambda: (*larger(30), 1024),
        "BatchFTPL, 100 states": lambda: (*larger(100), 512),
        "BatchFTPL, one long trial": lambda: (jonc.scenarios.paper(horizon=100_000), ftpl(), 1),
        "network, 2 × 16": lambda: (paper, jonc.Policy(eqx.nn.MLP(3, 2, 16, 2, key=KEY)), 2048),
        "network, 2 × 64": lambda: (paper, jonc.Policy(eqx.nn.MLP(3, 2, 64, 2, key=KEY)), 1024),
    }


def larger(N, M=2):
    """A random stable plant that must follow a noisy target, and BatchFTPL for it."""
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(N, N)), rng.normal(size=(N, M)) / N**0.5
    system = jonc.LinearSystem(0.5 * A / np.linalg.norm(A, 2), B)
    costs = jonc.Quadratic(np.eye(N), jonc.signals.uniform(0, 1, shape=N))
    scenario = jonc.Scenario(system, costs=costs, disturbances=jonc.signals.uniform(-0.1, 0.1, shape=N), horizon=504)
    bank = jonc.GainBank.certify(system, 0.05 * rng.normal(size=(100, M, N)) / N**0.5)
    return scenario, jonc.BatchFTPL(bank, jonc.Box(-1, 1), batch_length=7)


def mean_cost(scenario, controller, trials, **options):
    return jonc.monte_carlo(scenario, controller, trials=trials, key=KEY, **options).total_cost.mean()


def questions():
    """For each name, a function that gives a number of trials, and a call that answers with one number."""
    builds = workloads()

    def mean(name, **options):
        scenario, controller, trials = builds[name]()
        return trials, lambda: mean_cost(scenario, controller, trials, **options)

    def gradient(name, where, trials):
        scenario, controller, _ = builds[name]()
        slope = eqx.filter_jit(
            eqx.filter_grad(lambda x: mean_cost(scenario, eqx.tree_at(where, controller, x), trials))
        )
        return trials, lambda: float(jax.tree.leaves(slope(where(controller)))[0].sum())

    def sensitivity(name, where, trials):
        scenario, controller, _ = builds[name]()
        found = functools.partial(jonc.sensitivity, scenario, controller, where, trials=trials, key=KEY)
        return trials, lambda: float(jax.tree.leaves(found())[0].sum())

    return {name: functools.partial(mean, name) for name in builds} | {
        "BatchFTPL, trajectories": lambda: mean("BatchFTPL", keep="trajectories"),
        "BatchFTPL, regret": lambda: mean("BatchFTPL", metrics={"regret": jonc.regret}),
        "BatchFTPL, jit(grad)": lambda: gradient("BatchFTPL", lambda c: c.discount, 2048),
        "DAC, sensitivity": lambda: sensitivity("DAC", lambda c: c.learning_rate, 512),
        "network, 2 × 16, jit(grad)": lambda: gradient("network, 2 × 16", lambda c: c.fn, 512),
    }


if __name__ == "__main__":
    asked, built = questions(), {}
    for name in map(str.strip, sys.stdin):
        built = {name: built.get(name) or asked[name]()}
        (trials, call), start = built[name], time.perf_counter()
        answer = call()
        print(trials / (time.perf_counter() - start), answer, flush=True)
