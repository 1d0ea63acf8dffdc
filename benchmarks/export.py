"""Exported controllers: the time of a step on this processor, and their sizes when built for a Cortex-M4."""

import re
import struct
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import ziglang

import jonc
from benchmarks.measuring import KEY, show, timed
from benchmarks.planning import OsqpMpc
from benchmarks.workloads import workloads

ZIG = sys.executable, "-m", "ziglang"
HEADERS = Path(ziglang.__file__).parent / "lib" / "libc" / "include"  # only for the declarations in math.h
CORTEX_M4 = "-target", "thumbv7em-none-eabihf", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-Os", "-fno-math-errno"
# It reads what is given at each step. A step's time is its least in many runs, which leaves out interruptions.
TIMER = r"""
#include <stdio.h>
#include <time.h>
#include "controller.h"
static controller_state state;
static controller_given given[STEPS + 1];
static double least[STEPS + 1];
static double now(void) { struct timespec t; clock_gettime(CLOCK_MONOTONIC, &t); return 1e9 * t.tv_sec + t.tv_nsec; }
int main(void) {
  float u[CONTROLLER_INPUTS];
  double whole = 1e18, worst = 0;
  if (fread(given, sizeof *given, STEPS + 1, stdin) != STEPS + 1) return 1;
  for (int run = 0; run < 60; run++) {
    controller_start(&state, given, u);
    double start = now(), taken;
    for (int t = 1; t <= STEPS; t++) {
      if (run % 2) start = now();
      if (controller_advance(&state, given + t, u) & ~CONTROLLER_INEXACT) return 1;
      if (run % 2 && ((taken = now() - start) < least[t] || run == 1)) least[t] = taken;
    }
    if (run % 2 == 0 && (taken = now() - start) < whole) whole = taken;
  }
  for (int t = 1; t <= STEPS; t++) worst = least[t] > worst ? least[t] : worst;
  printf("%g %g", whole / STEPS, worst);
}
"""


def exported(folder, scenario, controller):
    """The export's mean and worst seconds for a step of one trial, and that trial's data."""
    costs, w = scenario.sample(KEY)
    run, T = jonc.rollout(scenario.system, controller, costs, w, key=KEY, **scenario.conditions(KEY)), len(w)
    jonc.export_c(scenario.system, controller, costs.at(0), folder, horizon=T, key=KEY)
    steps = [costs.at(max(t - 1, 0)) for t in range(T + 1)]
    parts = zip(run.states, np.vstack([run.inputs[:1], run.inputs]), steps, strict=True)
    given = np.concatenate([np.ravel(leaf) for row in parts for leaf in jax.tree.leaves(row)], dtype=np.float32)
    Path(folder, "timer.c").write_text(TIMER)
    build = *ZIG, "cc", "-O2", "-fno-math-errno", f"-DSTEPS={T}", "timer.c", "controller.c", "-lm", "-o", "timer"
    subprocess.run(build, cwd=folder, check=True)
    times = subprocess.check_output([Path(folder, "timer")], input=given.tobytes())
    return np.array(times.split(), float) / 1e9, (steps[1:], np.asarray(run.states), np.asarray(w))


def sizes(folder):
    """Bytes of code and tables, of the state, and of the stack at most. The maths library is not counted."""
    Path(folder, "sized.c").write_text('#include "controller.c"\ncontroller_state state;\n')
    headers = [flag for name in ("arm-linux-musl", "generic-musl") for flag in ("-isystem", HEADERS / name)]
    subprocess.run([*ZIG, "clang", *CORTEX_M4, *headers, "-fstack-usage", "-c", "sized.c"], cwd=folder, check=True)
    elf = Path(folder, "sized.o").read_bytes()
    start, count = struct.unpack_from("<I", elf, 32)[0], struct.unpack_from("<H", elf, 48)[0]
    sections = [struct.unpack_from("<6I", elf, start + 40 * number) for number in range(count)]
    code, state = (sum(x[5] for x in sections if x[2] & 2 and x[1] == kind) for kind in (1, 8))  # filled, and zeros
    frames = {name: int(size) for name, size in re.findall(r"(\w+)\t(\d+)", Path(folder, "sized.su").read_text())}
    entries = [frames.pop(name) for name in ("controller_start", "controller_advance")]
    stages = [frames.pop(name, 0) for name in ("begin", "update", "replan", "act", "report", "check")]
    return code, state, max(entries) + max(stages) + sum(frames.values())


def driver_seconds(scenario, controller, costs, states):
    first = jonc.Driver.start(scenario.system, controller, costs[0], horizon=len(costs), key=KEY)

    def steps(driver=first):
        for cost, x in zip(costs, states[1:], strict=True):
            np.asarray((driver := driver.advance(cost, x)).u)

    return timed(steps, repeats=3).seconds / len(costs)


def run(options):
    builds = workloads()
    paper, limited = jonc.scenarios.paper(), jonc.scenarios.limited_states()
    pole, system = jonc.scenarios.cart_pole(horizon=200), paper.system
    names = "LQR", "RegretOptimal", "SteadyStateOGD", "DAC", "Spectral", "BatchFTPL", "ProjectedGradient", "ForecastLQR"
    cases = {name: builds[name]()[:2] for name in (*names, "Safe", "Adaptive", "Observed", "network, 2 × 16")} | {
        "PID": (paper, jonc.PID(0.2 * system.B.T, 0.05 * system.B.T)),
        "GAPS": (paper, jonc.GAPS(system, jonc.LQR(system), lambda c: c, learning_rate=1e-4)),
        "MPC": (limited, jonc.MPC(limited.system, states=limited.state_limits)),
        "MPC, cart-pole": (pole, jonc.MPC(pole.system, states=pole.state_limits, model=pole.model)),
    }
    show("a step here, and bytes for a Cortex-M4", "mean µs", "worst µs", "Driver / C", "code", "state", "stack")
    for name, (scenario, controller) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            (mean, worst), (costs, states, _) = exported(folder, scenario, controller)
            ratio = driver_seconds(scenario, controller, costs, states) / mean
            show(name, f"{1e6 * mean:.3g}", f"{1e6 * worst:.3g}", *(f"{x:,.0f}" for x in (ratio, *sizes(folder))))

    show("MPC's step, µs", "OSQP loop", "OSQP alone", "C", "loop / C", "alone / C")
    constant = replace(limited, costs=jonc.Quadratic(np.eye(3), limited.costs.target))
    for name, scenario in (("a new Q at each step", limited), ("a constant Q", constant)):
        with tempfile.TemporaryDirectory() as folder:
            (mean, _), (costs, _, w) = exported(folder, scenario, cases["MPC"][1])
        data = [np.array([getattr(cost, field) for cost in costs], float) for field in ("Q", "target")]
        loop = OsqpMpc(scenario)
        whole = timed(lambda loop=loop, data=data, w=w: loop.total_cost(*data, w), repeats=3).seconds / len(w)
        alone = loop.seconds / (4 * len(w))
        show(name, *(f"{1e6 * x:.3g}" for x in (whole, alone, mean)), *(f"{x / mean:.1f}" for x in (whole, alone)))
