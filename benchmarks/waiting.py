"""What a user waits for in a fresh process. With --against, an earlier commit runs beside this one, in turn."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.measuring import show, sources

PROBE = """
import json, time, timeit, jax, numpy as np, jonc
key, scenario = jax.random.key(0), jonc.scenarios.paper()
ftpl, cost = jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=7), scenario.sample(key)[0].at(0)
start = time.perf_counter()
mean = lambda c: jonc.monte_carlo(scenario, c, trials=1024, key=key).total_cost.mean()
jax.jit(jax.grad(mean)).lower(ftpl).compile()
compiling = time.perf_counter() - start
first = jonc.Driver.start(scenario.system, ftpl, cost, horizon=70)
def steps(driver=first):
    for _ in range(70):
        driver = driver.advance(cost, np.asarray(driver.u)[[0, 1, 0]])
least = lambda call: min(timeit.repeat(call, number=1, repeat=9))
trials = least(lambda: jonc.monte_carlo(scenario, ftpl, trials=8192, key=key))
found = {"compiling a gradient, s": compiling, "Driver.advance, ms": least(steps) / 0.07, "8,192 trials, s": trials}
print(json.dumps(found))
"""


def python_in(folder, source, program, *arguments):
    """A fresh process, whose caches are in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": folder}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True).stdout


def waits(source):
    with tempfile.TemporaryDirectory() as folder:
        python = functools.partial(python_in, folder, source)
        found = json.loads(python(PROBE))
        for cache in ("empty", "full"):
            start = time.perf_counter()
            python("import jonc.cli; jonc.cli.main()", "run", "paper", "--out", cache)
            found[f"jonc run paper, {cache} cache, s"] = time.perf_counter() - start
        return found


def run(options):
    with sources(options.against) as folders:
        rounds = [[waits(source) for source in folders] for _ in range(options.rounds)]
    show("", "now", *([options.against, "ratio"] if options.against else []))
    for name in rounds[0][0]:
        times = np.array([[found[name] for found in each] for each in rounds])
        ratios = [f"{ratio:.2f}" for ratio in times[:, 0] / times[:, -1]] if options.against else []
        show(name, *(f"{value:.3g}" for value in np.median(times, axis=0)), *ratios)
