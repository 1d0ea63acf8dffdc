"""One Monte Carlo run for each controller. As a script, it times the one it is asked for, with any release."""

import sys
import time

import jax

import jonc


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
    }


def mean_cost(scenario, controller, trials):
    return jonc.monte_carlo(scenario, controller, trials=trials, key=jax.random.key(0)).total_cost.mean()


if __name__ == "__main__":
    builds, built = workloads(), {}
    for name in map(str.strip, sys.stdin):
        built = {name: built.get(name) or builds[name]()}
        start, cost = time.perf_counter(), mean_cost(*built[name])
        print(built[name][2] / (time.perf_counter() - start), cost, flush=True)
