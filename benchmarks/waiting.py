"""What a user waits for in a fresh process. With --against, an earlier commit runs beside this one, in turn."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks import workloads
from benchmarks.measuring import show, sources

PROBE = """
import json, timeit, jax, numpy as np, jonc
key, scenario = jax.random.key(0), jonc.scenarios.paper()
ftpl, cost = jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=7), scenario.sample(key)[0].at(0)
first = jonc.Driver.start(scenario.system, ftpl, cost, horizon=70)
def steps(driver=first):
    for _ in range(70):
        driver = driver.advance(cost, np.asarray(driver.u)[[0, 1, 0]])
print(json.dumps({"Driver.advance, ms": min(timeit.repeat(steps, number=1, repeat=9)) / 0.07}))
"""
FIRST_ANSWER = """
import runpy, sys, time
trials, call = runpy.run_path(sys.argv[1])["questions"]()[sys.argv[2]]()
stamps = [time.perf_counter(), call() and time.perf_counter(), call() and time.perf_counter()]
print(2 * stamps[1] - stamps[0] - stamps[2])
"""
ASKED = "BatchFTPL", "DAC", "ProjectedGradient", "ForecastLQR", "Safe", "MPC", "Adaptive", "BatchFTPL, jit(grad)"


def python_in(folder, source, program, *arguments):
    """A fresh process, whose caches are in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": folder}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True).stdout


def first_answer(name, python):
    """The first call's time, less that of the second."""
    return {f"first answer, {name}, s": float(python(FIRST_ANSWER, workloads.__file__, name))}


def command(python):
    found = {}
    for cache in ("empty", "full"):
        start = time.perf_counter()
        python("import jonc.cli; jonc.cli.main()", "run", "paper", "--out", cache)
        found[f"jonc run paper, {cache} cache, s"] = time.perf_counter() - start
    return found


def with_empty_caches(probe, source):
    with tempfile.TemporaryDirectory() as folder:
        return probe(functools.partial(python_in, folder, source))


def run(options):
    probes = [functools.partial(first_answer, name) for name in ASKED]
    show("", "now", *([options.against, "ratio"] if options.against else []))
    with sources(options.against) as folders:
        for probe in [*probes, command, lambda python: json.loads(python(PROBE))]:
            rounds = [[with_empty_caches(probe, source) for source in folders] for _ in range(options.rounds)]
            for name in rounds[0][0]:
                times = np.array([[found[name] for found in each] for each in rounds])
                ratios = [f"{ratio:.2f}" for ratio in times[:, 0] / times[:, -1]] if options.against else []
                show(name, *(f"{value:.3g}" for value in np.median(times, axis=0)), *ratios)
