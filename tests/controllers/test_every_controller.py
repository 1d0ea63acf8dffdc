import equinox as eqx
import jax
import numpy as np
import pytest

import jonc
from tests.support import KEY, NAMES, compilations, controllers, problem, run

SYSTEM, WIDE = problem().system, jonc.Box(-3, 3)
CONTROLLERS = controllers(problem()) | {
    "ForecastLQR": jonc.ForecastLQR(SYSTEM),
    "MPC": jonc.MPC(SYSTEM, 3, inputs=WIDE),
    "RegretOptimal": jonc.RegretOptimal(SYSTEM),
    "Observed(Safe(Spectral))": jonc.Observed(
        SYSTEM, jonc.Safe(SYSTEM, jonc.Spectral(problem().gains[0], memory=4), inputs=WIDE, disturbances=WIDE)
    ),
}


@pytest.mark.filterwarnings("ignore:The run started outside")
@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_future_cannot_change_the_past(name):
    data, other = problem(), problem(seed=5)
    controller = CONTROLLERS[name]
    inputs = run(data, controller).inputs
    for t in range(11):
        Q, c, w = (np.concatenate([getattr(data, field)[:t], getattr(other, field)[t:]]) for field in "Qcw")
        changed = run(data, controller, costs=jonc.Quadratic(Q, c, data.R), disturbances=w).inputs
        np.testing.assert_array_equal(changed[: t + 1], inputs[: t + 1])
        assert not np.array_equal(changed[t + 1 :], inputs[t + 1 :])


@pytest.mark.parametrize("name", CONTROLLERS)
def test_stepping_by_hand_gives_the_inputs_of_rollout(name):
    data = problem()
    controller, inputs = CONTROLLERS[name], []
    driver = jonc.Driver.start(data.system, controller, data.costs.at(0), horizon=12, x1=data.x1, key=KEY)
    for t, w in enumerate(data.w):
        inputs.append(driver.u)
        driver = driver.advance(data.costs.at(t), data.A @ driver.x + data.B @ driver.u + w)
    np.testing.assert_allclose(inputs, run(data, controller).inputs, atol=1e-12)
    with pytest.raises(ValueError, match="all 12 steps"):
        driver.advance(data.costs.at(0), data.x1)


@pytest.mark.parametrize("wrapped", [False, True])
def test_no_step_by_hand_waits_for_the_compiler_and_a_saved_driver_resumes(wrapped, tmp_path):
    data, rng = problem(), np.random.default_rng(0)
    controller = jonc.Centred(jonc.PID(0.1 * data.B.T), x=1) if wrapped else CONTROLLERS["BatchFTPL"]
    costs, outlook = [data.costs.at(t) for t in range(12)], jonc.Outlook(None, data.w[:2]) if wrapped else None
    jax.clear_caches()
    with compilations("") as compiled:
        first = driver = jonc.Driver.start(data.system, controller, costs[0], horizon=13, outlook=outlook)
        at_start = len(compiled)
        for t, w in enumerate(data.w):
            lost = rng.random(3) < 0.4
            told = [{}, {"lost": lost.tolist()}, {"lost": lost, "applied": [0, 1]}][t % 3]
            driver = driver.advance(costs[t], np.where(lost, np.nan, w) if told else w, outlook=outlook, **told)
            assert driver.status == 0 and (driver.info is None) == wrapped
        assert len(compiled) == at_start > 0
    eqx.tree_serialise_leaves(tmp_path / "driver.eqx", driver)
    restored = eqx.tree_deserialise_leaves(tmp_path / "driver.eqx", first)
    assert eqx.tree_equal(*(each.advance(costs[0], data.x1, outlook=outlook) for each in (driver, restored)))


@pytest.mark.parametrize("name", NAMES)
def test_each_runs_a_cost_function_and_never_beats_the_clairvoyant(name):
    data = problem()
    controller = controllers(data)[name]
    assert jonc.clairvoyant(data.system, data.costs, data.w, x1=data.x1).cost < run(data, controller).total_cost
    found = run(data, controller, costs=jonc.smooth_absolute(data.c))
    np.testing.assert_allclose(found.costs, (np.hypot(found.states[:-1] - data.c, 0.1) - 0.1).sum(axis=1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disturbances": np.zeros((11, 3))}, "horizons disagree"),
        ({"disturbances": np.zeros((12, 2))}, "one entry for each state"),
        ({"disturbances": np.full((12, 3), np.nan)}, "disturbances holds nan"),
        ({"x1": [1, 2]}, "x1 must have shape"),
        ({"costs": jonc.Quadratic(np.eye(2), 0)}, "the plant has 3 states"),
        ({"costs": jonc.Cost(lambda x, u, p: x)}, "a scalar"),
        ({"key": 0}, "key must be one JAX random key"),
        ({"system": jonc.LinearSystem(np.diag([2, 0, 0]), np.ones((3, 2)))}, "gain does not stabilise"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(problem(), controllers(problem())["DAC"], **changes)
