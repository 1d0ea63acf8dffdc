"""Under `x → Dx`, `u → Eu` and `y → Fy`, with each scale from 1e-6 to 1e6, the cost in float32 does not change."""

import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jonc
from jonc.controllers.tracking_lqr import TrackingLQR
from tests.support import KEY

N, M, T = 3, 2, 40


def problem(seed, D, E, F, far):
    """One seeded problem in these units. Some of its limits lie at `far`."""
    rng, p = np.random.default_rng(seed), SimpleNamespace(D=D, E=E, F=F)
    A, B, C, root = rng.normal(size=(N, N)), rng.normal(size=(N, M)), rng.normal(size=(2, N)), rng.normal(size=(N, N))
    A *= rng.uniform(0.3, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    p.system = jonc.LinearSystem(A * D[:, None] / D, B * D[:, None] / E)
    p.sensed = jonc.LinearSystem(A * D[:, None] / D, B * D[:, None] / E, C=C * F[:, None] / D)
    p.Q, p.R = (root @ root.T / N + 0.2 * np.eye(N)) / D / D[:, None], np.diag(rng.uniform(0.1, 1, M) / E**2)
    p.costs = jonc.Quadratic(p.Q, D * (rng.uniform(-2, 2, N) + rng.uniform(-0.3, 0.3, (T, N))), p.R)
    p.w, p.v = D * rng.uniform(-0.02, 0.02, (T, N)), F * rng.normal(0, 0.02, (T + 1, 2))
    p.states = jonc.Box(-D * np.array([far, 3, 3]), D * np.array([1, 3, far]))
    p.inputs, p.offsets = jonc.Box(-E * np.array([0.6, far]), 0.6 * E), jonc.Box(-E, E)
    p.gain = jonc.lqr_gain(p.system, Q=p.Q, R=p.R)
    return p


def ftpl(p, scale):
    gains = np.asarray(p.gain) * np.array([1, 0.98, 1.02])[:, None, None]
    options = {"batch_length": 5, "perturbation": jonc.AdaptivePerturbation(scale), "approach_gain": p.gain}
    return jonc.BatchFTPL(jonc.GainBank.certify(p.system, gains), p.offsets, **options)


def safe(p):
    limits = {"states": p.states, "inputs": p.inputs, "disturbances": jonc.Box(-0.02 * p.D, 0.02 * p.D)}
    return jonc.Safe(p.system, jonc.Affine(p.gain, 3 * p.E), gain=p.gain, **limits)


def observed(p, build=jonc.Observed):
    return build(p.sensed, jonc.Affine(p.gain, p.E), process=np.diag(p.D**2), noise=np.diag(p.F**2))


COMPILED_LQR, COMPILED_OBSERVED = jax.jit(jonc.LQR), jax.jit(jonc.Observed)


# Some methods measure a length: of w, of a gradient or of a steady state's move. For those, the states share one scale,
# and for those that also measure a step in the input, so do the inputs.
ANY, STATES_ALIKE, ALL_ALIKE = range(3)
DESIGNS = {
    "LQR": (ANY, lambda p: jonc.LQR(p.system, Q=p.Q, R=p.R, offset=p.E)),
    "LQR under jit": (ANY, lambda p: COMPILED_LQR(p.system, Q=p.Q, R=p.R, offset=p.E)),
    "TrackingLQR": (ANY, lambda p: TrackingLQR(p.gain, *map(jax.numpy.asarray, (2 * p.Q, 2 * p.R, [0.5, 0])))),
    "ForecastLQR": (ANY, lambda p: jonc.ForecastLQR(p.system)),
    "MPC": (ANY, lambda p: jonc.MPC(p.system, 6, inputs=p.inputs)),
    "Observed": (ANY, observed),
    "Observed under jit": (ANY, lambda p: observed(p, COMPILED_OBSERVED)),
    "PID": (ANY, lambda p: jonc.PID(p.gain, 0.001 * np.asarray(p.gain))),
    "Adaptive": (ANY, lambda p: jonc.Adaptive(p.system, jax.tree_util.Partial(jonc.LQR, Q=p.Q, R=p.R))),
    "MPC with soft limits": (ANY, lambda p: jonc.MPC(p.system, 6, p.states, p.inputs)),
    "Centred": (ANY, lambda p: jonc.Centred(jonc.Affine(p.gain), x=p.D, u=p.E)),
    "Safe": (STATES_ALIKE, safe),
    "HInfinity": (STATES_ALIKE, lambda p: jonc.HInfinity(p.system, p.Q, p.R, offset=p.E)),
    "RegretOptimal": (STATES_ALIKE, lambda p: jonc.RegretOptimal(p.system, p.Q, p.R, offset=p.E)),
    "BatchFTPL, unperturbed": (STATES_ALIKE, lambda p: ftpl(p, 0.0)),
    "SteadyStateOGD": (
        STATES_ALIKE,
        lambda p: jonc.SteadyStateOGD(p.gain, p.offsets, learning_rate=0.05 * p.D[0] ** 2),
    ),
    "BatchFTPL": (ALL_ALIKE, lambda p: ftpl(p, 0.35)),
    "DAC": (ALL_ALIKE, lambda p: descending(jonc.DAC, p)),
    "Spectral": (ALL_ALIKE, lambda p: descending(jonc.Spectral, p)),
}


def descending(kind, p):
    unit = p.E[0] / p.D[0]
    return kind(p.gain, memory=4, learning_rate=2 * unit**2, radius=0.5 * unit)


def outcome(build, p):
    system, noise = (p.sensed, p.v) if isinstance(controller := build(p), jonc.Observed) else (p.system, None)
    with warnings.catch_warnings(action="ignore"):
        return jonc.rollout(system, controller, p.costs, p.w, key=KEY, noise=noise)


def in_other_units(name, seed, far):
    (alike, build), rng = DESIGNS[name], np.random.default_rng([seed, 1])
    D, E, F = (10 ** rng.uniform(-6, 6, size) for size in (N, M, 2))
    D, E = (np.full(N, D[0]) if alike else D), (np.full(M, E[0]) if alike == ALL_ALIKE else E)
    with jax.enable_x64(False):
        return outcome(build, problem(seed, D, E, F, far))


FAR = [1e4, 1e9, 1e20, np.inf]
# Its oracle certifies each gap, and float32 cannot always do so for inputs whose units lie many orders apart.
MAY_BE_INEXACT = "BatchFTPL, unperturbed"


@pytest.mark.parametrize("name", DESIGNS)
@settings(max_examples=10, phases=[Phase.generate])
@given(st.integers(0, 2**16), st.sampled_from(FAR))
def test_the_cost_is_the_same_in_any_units_and_for_any_far_limit(name, seed, far):
    expected = outcome(DESIGNS[name][1], problem(seed, np.ones(N), np.ones(M), np.ones(2), 300.0))
    found = in_other_units(name, seed, far)
    assert found.status in (0, jonc.Status.INEXACT * (name == MAY_BE_INEXACT)) and expected.status == 0
    assert float(found.total_cost) == pytest.approx(float(expected.total_cost), rel=5e-3 if name == "Safe" else 1e-3)


def test_a_gap_is_left_uncertified_at_most_once_in_a_hundred():
    assert np.mean([in_other_units(MAY_BE_INEXACT, seed, FAR[seed % 4]).status != 0 for seed in range(1000)]) <= 0.01
