import pickle
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import jonc
from jonc.runtime import forks
from tests.support import ROOT, A, B, problem, small_scenario


def test_it_pickles_in_the_middle_of_a_trial():
    environment = jonc.gym_environment(small_scenario())
    environment.reset(seed=1), environment.step([0.1, 0.2])
    twin = pickle.loads(pickle.dumps(environment))
    np.testing.assert_array_equal(twin.step([1, 0])[0], environment.step([1, 0])[0])


def test_a_seed_may_have_any_size():
    def first_state(seed):
        environment.reset(seed=seed)
        return environment.step([0, 0])[0]

    scenario = small_scenario()
    environment, seeds = jonc.gym_environment(scenario), [5, 2**32 + 5, 2**63 - 1, 2**64 + 5, 2**127]
    assert len({first_state(seed).tobytes() for seed in seeds}) == len(seeds)
    np.testing.assert_allclose(
        first_state(seeds[1]), scenario.sample(jonc.trial_key(jax.random.key(seeds[1]), 0))[1][0]
    )


@pytest.mark.parametrize(
    ("limits", "low", "high"),
    [(jonc.Ball(2), -2, 2), (jonc.Box([0, -1], np.inf), [0, -1], np.inf), (None, -np.inf, np.inf)],
)
def test_the_action_space_is_the_least_box_around_the_limits(limits, low, high):
    scenario = jonc.Scenario(jonc.LinearSystem(A, B, limits=limits), costs=problem().costs)
    space = jonc.gym_environment(scenario).action_space
    assert (space.low == low).all() and (space.high == high).all()


VECTORS = """
import gymnasium, numpy as np, jonc
scenario, found = jonc.scenarios.paper(horizon=5), []
made = jonc.gym_environment(scenario)
makers = [lambda: jonc.gym_environment(scenario), lambda: made]
for kind in (gymnasium.vector.SyncVectorEnv, gymnasium.vector.AsyncVectorEnv):
    environments = kind(makers)
    environments.reset(seed=3)
    found.append([environments.step(np.ones((2, 2)))[1] for _ in range(7)])
    environments.close()
np.testing.assert_allclose(*found, rtol=1e-5)
"""


@pytest.mark.slow
def test_it_runs_in_forked_workers():
    done = subprocess.run([sys.executable, "-c", VECTORS], cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_devices_arrays_are_read_before_a_fork():
    array = mock.MagicMock(spec=["__array__", "is_fully_addressable"], __array__=mock.Mock(return_value=np.zeros(1)))
    with mock.patch.multiple(jax, default_backend=lambda: "gpu", live_arrays=lambda: [array]):
        forks._copy_to_host()
    array.__array__.assert_called_once()
