"""Timing, and the problems that several sections share."""

import contextlib
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jonc

KEY = jax.random.key(0)
ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def sources(commit):
    """The folder that holds this jonc and, if one is named, that of an earlier commit."""
    with tempfile.TemporaryDirectory() as earlier:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "jonc"], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        yield [ROOT, earlier] if commit else [ROOT]


class Timed(NamedTuple):
    seconds: float  # the median
    spread: float  # half the range between the quartiles, as a share of the median
    first: float  # the call that compiled
    value: object


def timed(function, *, repeats=7, warm_up=True):
    durations = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        value = jax.block_until_ready(function())
        durations.append(time.perf_counter() - start)
    low, median, high = np.percentile(durations[warm_up:], [25, 50, 75])
    return Timed(median, (high - low) / 2 / median, durations[0], value)


def in_turn(*functions, rounds=7):
    """Each function's times. They run in turn, so that a busy moment of the machine slows them all alike."""
    for function in functions:
        jax.block_until_ready(function())
    return np.array([[timed(each, repeats=1, warm_up=False).seconds for each in functions] for _ in range(rounds)]).T


def with_spread(values):
    low, median, high = np.percentile(values, [25, 50, 75])
    return f"{median:,.0f}" if median > 100 else f"{median:.3g}", f"±{(high - low) / 2 / median:.0%}"


def show(label, *cells):
    print(f"{label:<44}" + "  ".join(f"{cell:>14}" for cell in cells), flush=True)


def per_trial(scenario, controller, trials):
    def call():
        result = jonc.monte_carlo(scenario, controller, trials=trials, key=KEY)
        assert not result.status.any()

    return call, trials


def compare(name, top, bottom):
    slow, fast = (
        times / trials for times, (_, trials) in zip(in_turn(top[0], bottom[0], rounds=3), (top, bottom), strict=True)
    )
    show(name, f"{1e3 * np.median(slow):.3f}", f"{1e3 * np.median(fast):.3f}", *with_spread(slow / fast))


def paper(horizon=500, **options):
    scenario = jonc.scenarios.paper(horizon=horizon)
    return scenario, jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=7, **options)


def random_plant(N, M, gains):
    rng = np.random.default_rng(0)
    system = jonc.LinearSystem(0.5 * np.linalg.qr(rng.normal(size=(N, N)))[0], rng.normal(size=(N, M)) / np.sqrt(N))
    return system, jonc.GainBank.certify(system, 0.03 * rng.normal(size=(gains, M, N)) / np.sqrt(N))


def tracking(system, bank, horizon=500):
    """A constant Q, with random targets and disturbances."""
    N = system.state_size
    costs = jonc.Quadratic(np.eye(N), jonc.signals.uniform(0, 5, shape=N))
    noise = jonc.signals.uniform(-0.5, 0.5, shape=N)
    return jonc.Scenario(system, costs=costs, disturbances=noise, horizon=horizon, bank=bank, offsets=jonc.Box(-1, 1))


def published(path, gains=100):
    """A published plant, sampled every 0.1 if it is continuous, and its default bank."""
    time = json.loads(path.read_text())["time"] if path.suffix == ".json" else "continuous"
    system = jonc.read_plant(path, time=time, dt=0.1 if time == "continuous" else None)
    return system, jonc.GainBank.sample(system, gains, key=KEY)
