"""Small problems that many tests share, so that they also share compiled programs."""

import contextlib
import functools
import json
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc.sweeps.recipes import tracking_lqr

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the published test data, ../shared/data, is absent")
PLANTS = [path.stem for path in sorted(DATA.glob("plants/*.json"))]

A = np.array([[1, 0.2, 0], [0, 1, 0.2], [0.2, 0, 1]]) / 3.6
B = np.array([[0.0, 1], [0, 0], [1, 0]])
KEY = jax.random.key(0)
U = jonc.Box(-1, 1)


@functools.cache
def problem(horizon=12, seed=0, input_weight=0.1, reach=3.0):
    """The paper's plant with a base gain that is not 0, and random data, as NumPy arrays and as jonc's objects."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(horizon, 3, 3))
    data = SimpleNamespace(A=A, B=B, Q=roots @ roots.mT / 3 + 0.1 * np.eye(3), R=input_weight * np.eye(2))
    data.c, data.w = rng.uniform(-reach / 3, reach, (horizon, 3)), rng.uniform(-0.5, 0.5, (horizon, 3))
    data.x1, data.gains = np.array([0.5, -1, 2]), 0.1 * np.random.default_rng(1).normal(size=(6, 2, 3))
    data.system, data.costs = jonc.LinearSystem(A, B), jonc.Quadratic(data.Q, data.c, data.R)
    data.bank = jonc.GainBank.certify(data.system, data.gains)
    return data


def run(data, controller, **changes):
    parts = {"system": data.system, "costs": data.costs, "disturbances": data.w, "x1": data.x1, "key": KEY}
    return jonc.rollout(controller=controller, **(parts | changes))


def controllers(data):
    return {
        "BatchFTPL": jonc.BatchFTPL(data.bank, U, batch_length=3),
        "DAC": jonc.DAC(data.gains[0], memory=2, learning_rate=0.05, bias=U),
        "SteadyStateOGD": jonc.SteadyStateOGD(data.gains[0], U, learning_rate=0.1),
        "Affine": jonc.Affine(data.gains[0], [0.3, -0.2]),
    }


NAMES = ["BatchFTPL", "DAC", "SteadyStateOGD", "Affine"]


def _bent(x, u, params):
    return jnp.sin(x) / 2 + u


def _network(N, M):
    """It has the same weights in either precision."""
    net = eqx.nn.MLP(N, M, 4, 1, jnp.tanh, key=KEY, dtype=np.float32)
    return jax.tree.map(lambda leaf: leaf.astype(float) if eqx.is_array(leaf) else leaf, net)


def _ftpl(s, **options):
    return jonc.BatchFTPL(s.bank, s.offsets, batch_length=3, discount=0.95, **options)


# Every built-in controller, for a scenario that has a bank, offsets and limits.
BUILDS = {
    "Affine": lambda s: jonc.Affine(s.bank.gains[0], 0.3),
    "LQR": lambda s: jonc.LQR(s.system, offset=0.3),
    "HInfinity": lambda s: jonc.HInfinity(s.system, offset=0.3),
    "RegretOptimal": lambda s: jonc.RegretOptimal(s.system, offset=0.3),
    "TrackingLQR": lambda s: tracking_lqr(s, target_rate=0.3),
    "BatchFTPL": _ftpl,
    "ProjectedGradient": lambda s: _ftpl(s, oracle=jonc.ProjectedGradient(tolerance=0.0, steps=100)),
    "DAC": lambda s: jonc.DAC(s.bank.gains[0], memory=3, learning_rate=0.02, bias=s.offsets),
    "Spectral": lambda s: jonc.Spectral(s.bank.gains[0], filters=2, memory=6, bias=True),
    "SteadyStateOGD": lambda s: jonc.SteadyStateOGD(s.bank.gains[0], s.offsets, learning_rate=0.1),
    "ForecastLQR": lambda s: jonc.ForecastLQR(s.system),
    "MPC": lambda s: jonc.MPC(s.system, 4, s.state_limits, s.offsets, rate=0.3),
    "MPC with a model": lambda s: jonc.MPC(s.system, 3, inputs=s.offsets, model=jonc.Plant(_bent), rounds=40),
    "Policy": lambda s: jonc.Policy(_network(*s.system.B.shape)),
    "PID": lambda s: jonc.PID(*(gain * np.transpose(s.system.B) for gain in (0.2, 0.05, 0.02))),
    "GAPS": lambda s: jonc.GAPS(s.system, jonc.Affine(s.bank.gains[0], 0.3), lambda c: c, learning_rate=0.002),
    "Predicted": lambda s: jonc.Predicted(s.system, jonc.LQR(s.system, offset=0.3), 2),
    "Adaptive(LQR)": lambda s: jonc.Adaptive(s.system, jonc.LQR),
    "Observed": lambda s: jonc.Observed(s.system, jonc.LQR(s.system, offset=0.3), noise=0.1),
    "Centred": lambda s: jonc.Centred(
        jonc.Observed(s.system, jonc.LQR(s.system), model=jonc.Plant(_bent), drift=0.1), x=0.5, u=0.25, y=0.4
    ),
    "Safe": lambda s: jonc.Safe(
        s.system, jonc.LQR(s.system, offset=3.0), states=s.state_limits, disturbances=s.disturbance_limits
    ),
}


def small_scenario(horizon=12):
    data = problem()
    costs = jonc.Quadratic(np.eye(3), jonc.signals.uniform(0, 3, shape=3), data.R)
    noise = jonc.signals.uniform(-0.5, 0.5, shape=3)
    return jonc.Scenario(data.system, costs=costs, disturbances=noise, horizon=horizon, bank=data.bank, offsets=U)


def published_plant(name):
    if name in ("heat", "pde"):
        return jonc.read_plant(DATA / "mat" / f"{name}.mat", time="continuous", dt=0.1)
    path = DATA / "plants" / f"{name}.json"
    return jonc.read_plant(path, dt=0.1 if json.loads(path.read_text())["time"] == "continuous" else None)


@functools.cache
def published(name):
    """A published plant and its default bank."""
    system = published_plant(name)
    return system, jonc.GainBank.sample(system, 100, key=KEY)


@contextlib.contextmanager
def compilations(name="_unpacked"):
    """Yields a list that gains an entry for each program of that name that is compiled."""
    seen = []

    def record(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and name in fun_name:
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
