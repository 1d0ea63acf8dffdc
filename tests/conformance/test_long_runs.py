"""Running sums over millions of steps in float32."""

import jax
import numpy as np
import pytest

import jonc
from jonc.sweeps.recipes import tracking_lqr
from tests.support import KEY

BUILDS = {
    "ForecastLQR": lambda s: jonc.ForecastLQR(s.system),
    "MPC": lambda s: jonc.MPC(s.system, 1, rate=0),
    "TrackingLQR": lambda s: tracking_lqr(s, target_rate=0),
    "BatchFTPL": lambda s: jonc.BatchFTPL(s.bank, s.offsets, batch_length=1),
    "DAC": lambda s: jonc.DAC([[1.0]], bias=True, learning_rate=1e-3),
    "Spectral": lambda s: jonc.Spectral([[1.0]], bias=True, learning_rate=1e-3),
    "SteadyStateOGD": lambda s: jonc.SteadyStateOGD([[1.0]], s.offsets),
}


def last_states(build, horizon, w):
    room = jonc.LinearSystem([[0.95]], [[0.5]])
    parts = {"bank": jonc.GainBank.certify(room, [[[1.0]]]), "offsets": jonc.Box(-50, 50), "x1": [21.0]}
    scenario = jonc.Scenario(room, costs=jonc.Quadratic([[1]], 21, [[0.01]]), disturbances=w, horizon=horizon, **parts)
    run = jonc.rollout(room, build(scenario), *scenario.sample(KEY), x1=[21.0], key=KEY)
    assert run.status == 0
    return np.asarray(run.states[horizon // 2 :, 0])


@pytest.mark.parametrize("name", BUILDS)
def test_two_million_steps_end_as_in_float64(name):
    def states():
        late = jonc.signals.recorded(0.02 * (np.arange(20) > 9)[:, None])  # so small that a plain mean would lose it
        w = jonc.signals.sinusoid(0.3, 96, phase=0.0, shape=1) + 0.5 + jonc.signals.hold(late, 100_000)
        return last_states(BUILDS[name], 2_000_000, w)

    with jax.enable_x64(False):
        found = states()
    np.testing.assert_allclose(found, states(), atol=2e-3)
    assert name != "ForecastLQR" or np.abs(found - 21).max() < 0.1
