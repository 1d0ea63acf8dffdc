from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc.runtime import threads
from tests.support import KEY, controllers, problem, small_scenario

FTPL = controllers(problem())["BatchFTPL"]


@pytest.mark.slow
def test_a_trial_depends_only_on_the_key_and_its_number():
    scenario, metrics = small_scenario(), {"w": lambda trial: trial.disturbances}
    whole = jonc.monte_carlo(scenario, FTPL, trials=11, key=KEY, metrics=metrics, chunk_size=4)
    part = jonc.monte_carlo(scenario, FTPL, trials=5, key=KEY, metrics=metrics, chunk_size=1, first_trial=6)
    np.testing.assert_array_equal(part.metrics["w"], whole.metrics["w"][6:])
    np.testing.assert_allclose(part.total_cost, whole.total_cost[6:], rtol=1e-12)
    key = jonc.trial_key(KEY, 9)
    replay = jonc.rollout(scenario.system, FTPL, *scenario.sample(key), key=key)
    assert replay.total_cost == pytest.approx(whole.total_cost[9], rel=1e-12)
    assert len(np.unique(whole.total_cost)) == 11 and whole.runs is None and whole.mean is None


@pytest.mark.slow
def test_a_diverging_trial_is_flagged_and_spoils_neither_the_others_nor_the_moments():
    def disturbances(key, horizon):
        return jax.random.normal(key, (horizon, 3)) * jnp.where(jax.random.uniform(key) < 0.2, jnp.inf, 1)

    data, done = problem(), []
    scenario = jonc.Scenario(data.system, costs=data.costs, disturbances=disturbances)
    with pytest.warns(RuntimeWarning, match="of 22 trials diverged"):
        result = jonc.monte_carlo(
            scenario, FTPL, trials=22, key=KEY, keep="trajectories", chunk_size=8, progress=done.append
        )
    sound = result.status == 0
    assert 0 < sound.sum() < 22 and np.array_equal(sound, np.isfinite(result.total_cost)) and done == [8, 8, 6]
    np.testing.assert_allclose(result.mean.states, result.runs.states[sound].mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(result.std.cumulative_cost, result.runs.costs[sound].cumsum(axis=1).std(axis=0))


@pytest.mark.slow
def test_vmap_trials_is_vmap():
    scenario, keys = small_scenario(), jax.random.split(KEY, 7)
    costs, w = jax.vmap(scenario.sample)(keys)

    def one(costs, w, key):
        return jonc.rollout(scenario.system, FTPL, costs, w, key=key).inputs

    expected = jax.jit(jax.vmap(one))(costs, w, keys)
    np.testing.assert_allclose(jonc.vmap_trials(one, chunk_size=3)(costs, w, keys), expected, atol=1e-12)


def test_memory_does_not_grow_with_the_horizon_when_only_totals_are_kept():
    def temporary(horizon):
        scenario, controller = small_scenario(horizon), controllers(problem())["Affine"]
        totals = jax.jit(lambda key: jonc.monte_carlo(scenario, controller, trials=8, key=key).total_cost)
        return totals.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert temporary(10_000) == temporary(100)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"trials": 0}, "at least 1"), ({"keep": "all"}, "keep must be"), ({"metrics": [len]}, "metrics must map")],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jonc.monte_carlo(small_scenario(), FTPL, **({"trials": 2, "key": KEY} | options))


def test_batched_factorisations_run_one_chunk_at_a_time_since_two_would_deadlock():
    matrices = np.random.default_rng(0).normal(size=(8, 20, 20))
    with mock.patch.object(threads, "ThreadPoolExecutor", wraps=threads.ThreadPoolExecutor) as pool:
        found = jonc.vmap_trials(jnp.linalg.inv, chunk_size=2)(matrices)
    assert {call.args for call in pool.call_args_list} == {(1,)}
    np.testing.assert_allclose(found, np.linalg.inv(matrices), atol=1e-9)


def test_the_built_in_controllers_use_every_core():
    scenario = small_scenario()
    for controller in controllers(problem()).values():
        program = jax.make_jaxpr(lambda key, c=controller: jonc.monte_carlo(scenario, c, trials=2, key=key))(KEY)
        assert not threads.waits_on_the_pool(program)
