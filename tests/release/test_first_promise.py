import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jonc
from tests.planning_problems import cvxpy_input
from tests.release import program, program_2, program_3
from tests.support import controllers, problem

RELEASES = {
    release: json.loads(Path(__file__).with_name(f"numbers{suffix}.json").read_text())
    for release, suffix in ((program, ""), (program_2, "_2"), (program_3, "_3"))
}


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=["first", "second", "third"])
def test_the_program_gives_the_numbers_that_it_gave(release):
    for name, value in release.numbers().items():
        if (release, name) == (program_2, "mpc"):
            np.testing.assert_allclose(value, [cost_within_the_limits(trial) for trial in range(2)], rtol=1e-6)
        else:
            np.testing.assert_allclose(value, RELEASES[release]["numbers"][name], rtol=1e-9, err_msg=name)


def cost_within_the_limits(trial):
    """That release's plans broke soft limits that they could have kept. This is the corrected result, by CVXPY."""
    scenario, x, u, total = jonc.scenarios.limited_states(horizon=14), np.zeros(3), np.zeros(2), 0
    (costs, w), mean = jax.device_get(scenario.sample(jonc.trial_key(jax.random.key(3), trial))), 0
    A, B, states = (
        np.asarray(scenario.system.A),
        np.asarray(scenario.system.B),
        (np.full(3, -9), np.array([2.2, 9, 3.2])),
    )
    for t, (Q, target) in enumerate(zip(costs.Q, costs.target, strict=True)):
        total, x = total + (x - target) @ Q @ (x - target), A @ x + B @ u + w[t]
        mean += max(0.1, 1 / (t + 1)) * (w[t] - mean)
        u = cvxpy_input(
            A, B, Q, 1e-6 * np.diag(np.diag(B.T @ Q @ B)), target, x, *states, np.full(2, -2), np.full(2, 2), 5, mean
        )
    return total


def test_a_driver_is_built_from_its_released_fields_and_edited_like_any_module():
    data = problem()
    cost, (ftpl, _, _, affine) = data.costs.at(0), controllers(data).values()
    driver = jonc.Driver.start(data.system, ftpl, cost, horizon=5).advance(cost, data.w[0])
    again = jonc.Driver(driver.system, driver.controller, driver.horizon, driver.state, driver.t, driver.x, driver.u)
    np.testing.assert_array_equal(again.advance(cost, data.w[1]).u, driver.advance(cost, data.w[1]).u)
    moved = eqx.tree_at(
        lambda d: d.controller.offset, jonc.Driver.start(data.system, affine, cost, horizon=5), np.ones(2)
    )
    np.testing.assert_allclose(moved.advance(cost, data.w[0]).u, 1 - data.gains[0] @ data.w[0])


@pytest.mark.parametrize("release", RELEASES, ids=["first", "second", "third"])
def test_every_released_call_still_binds(release):
    now = program.signatures()
    for name, old in RELEASES[release]["signatures"].items():
        positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in old), name
        assert all(default is not None for *_, default in (new for new in now[name] if new not in old)), name
