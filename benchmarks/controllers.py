"""What sensors, limits and forecasts cost."""

import functools
import time
from dataclasses import replace

import jax

import jonc
from benchmarks.measuring import compare, paper, per_trial, show


def run(options):
    show("ms for each trial", "first", "second", "ratio", "spread")
    (scenario, ftpl), limited = paper(), jonc.scenarios.limited_states()
    chains = jonc.scenarios.noisy_chain(), jonc.scenarios.mass_spring_chain()
    on_chain = jonc.BatchFTPL(chains[0].bank, chains[0].offsets)
    sensed = replace(scenario, noise=jonc.signals.gaussian(0, 0.1, shape=3))
    many = functools.partial(per_trial, trials=4096)
    compare("paper, with sensors and without", many(sensed, jonc.Observed(sensed.system, ftpl)), many(scenario, ftpl))
    compare(
        "the chain, likewise", many(chains[0], jonc.Observed(chains[0].system, on_chain)), many(chains[1], on_chain)
    )
    start = time.perf_counter()
    safe = jonc.Safe(limited.system, ftpl, states=limited.state_limits, disturbances=limited.disturbance_limits)
    print(f"Safe builds {len(safe.admissible.h)} inequalities in {time.perf_counter() - start:.1f} s")
    compare("Safe(BatchFTPL), and BatchFTPL", many(limited, safe), many(scenario, ftpl))
    for name, each in (
        ("paper", scenario),
        ("the chain", chains[1]),
        ("the pendulum", jonc.scenarios.inverted_pendulum()),
    ):
        dac = jonc.DAC(each.bank.gains[0], bias=True, learning_rate=1e-4)
        compare(f"ForecastLQR and DAC, on {name}", many(each, jonc.ForecastLQR(each.system)), many(each, dac))
        jax.clear_caches()
