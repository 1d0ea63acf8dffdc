"""Print ratios of speed and memory, each from one run, and the measured behaviour that the manual quotes."""

import argparse
import os
import platform
from pathlib import Path

import jax

from benchmarks import (
    adaptive,
    controllers,
    cover,
    export,
    files,
    forecasts,
    gradients,
    identify,
    memory,
    networks,
    oracles,
    planning,
    plants,
    regret,
    scaling,
    search,
    speed,
    sweeps,
    throughput,
    tricks,
    untuned,
    waiting,
)

# The memory section starts processes of its own, which need their share of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

SECTIONS = {
    module.__name__.split(".")[1]: module.run
    for module in (speed, throughput, tricks, sweeps, waiting, oracles, controllers, planning)
    + (gradients, networks, scaling, memory, files, export)
}
EXTRAS = {
    module.__name__.split(".")[1]: module.run
    for module in (regret, search, plants, untuned, forecasts, adaptive, identify, cover)
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {[*SECTIONS, *EXTRAS]}; by default, all before regret")
parser.add_argument("--data", type=Path, default="../shared/data", help="a folder that holds plants/ and mat/")
parser.add_argument("--only", nargs="+", help="the workloads of the throughput and tricks sections")
parser.add_argument("--against", help="an earlier commit, to run beside this one in throughput and waiting")
parser.add_argument("--rounds", type=int, default=1, help="of the waiting section")
options = parser.parse_args()
if unknown := set(options.sections) - {*SECTIONS, *EXTRAS}:
    parser.error(f"there is no section {unknown.pop()!r}")

print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; {os.cpu_count()} {platform.machine()} cores")
for name in options.sections or SECTIONS:
    print(f"\n## {name}", flush=True)
    (SECTIONS | EXTRAS)[name](options)
    jax.clear_caches()
