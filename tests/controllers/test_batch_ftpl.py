import functools

import jax
import numpy as np
import pytest
import scipy.io
import scipy.optimize

import jonc
from tests.support import DATA, KEY, A, U, needs_data, problem, published, run

REGRET = {"regret": jonc.regret}


@pytest.mark.slow
def test_the_paper_scenario(float32):
    scenario = jonc.scenarios.paper()
    metrics = {name: functools.partial(jonc.regret, against=name) for name in "ZX"}
    controller = jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=7)
    result = jonc.monte_carlo(scenario, controller, trials=100, key=KEY, metrics=metrics)
    cost, (Z, X) = result.total_cost.mean(), ((result.total_cost - result.metrics[name]).mean() for name in "ZX")
    rivals = [jonc.DAC(scenario.bank.gains[0], learning_rate=rate) for rate in (0, 1e-4, 1e-3)]
    dac = min(jonc.monte_carlo(scenario, rival, trials=100, key=KEY).total_cost.mean() for rival in rivals)
    assert Z < 0.85 * X and cost < 1.07 * Z and cost < 0.55 * dac and not result.status.any()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_cost_do_not_matter(unit):
    data = problem()
    controller, costs = (
        jonc.BatchFTPL(data.bank, U, batch_length=3),
        jonc.Quadratic(unit * data.Q, data.c, unit * data.R),
    )
    np.testing.assert_allclose(run(data, controller, costs=costs).inputs, run(data, controller).inputs, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("on", ["state", "input"])
def test_alternating_costs_defeat_only_the_unperturbed_leader(on):
    scenario = jonc.scenarios.alternating(horizon=12_600)
    if on == "input":  # u₁ − u₂ does not move this plant
        system = jonc.LinearSystem(A, [[1, 1], [0, 0], [0, 0]])
        costs = jonc.Quadratic(np.zeros((3, 3)), 0, input_linear=scenario.costs.linear[:, :1] * np.array([1, -1]))
        bank = jonc.GainBank.certify(system, np.zeros((1, 2, 3)))
        scenario = jonc.Scenario(system, costs=costs, bank=bank, offsets=U)

    def exponent(scale):
        controller = jonc.BatchFTPL(scenario.bank, U, batch_length=7, perturbation=jonc.AdaptivePerturbation(scale))
        result = jonc.monte_carlo(scenario, controller, trials=64, key=KEY, metrics={"curve": jonc.regret_curve})
        assert not result.status.any()  # costs of both signs cancel in the total, which is no sign of divergence
        # The regret added over two spans, the second three times as late and as long. Differences drop the transient.
        early, late = np.diff(result.metrics["curve"].mean(axis=0)[[1399, 4199, 12_599]])
        return np.log(late / early) / np.log(3)

    assert exponent(0) == pytest.approx(1, abs=0.01) and exponent(0.35) < 0.75


@pytest.mark.slow
def test_a_discount_halves_the_cost_above_the_clairvoyant_when_the_target_jumps():
    scenario, metrics = jonc.scenarios.jumping_target(), {"r": functools.partial(jonc.regret, against="clairvoyant")}

    def excess(discount):
        controller = jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=7, discount=discount)
        return jonc.monte_carlo(scenario, controller, trials=16, key=KEY, metrics=metrics).metrics["r"]

    assert excess(0.95).min() > 0 and excess(0.95).mean() < 0.5 * excess(1).mean()


def test_a_batch_that_covers_the_horizon_is_warned_of():
    data = problem()
    with pytest.warns(UserWarning, match="batch of 50 steps covers the whole horizon of 12"):
        run(data, jonc.BatchFTPL(data.bank, U, batch_length=50))


@pytest.mark.slow
def test_float32_regret_holds_over_a_million_steps():
    def regret():
        scenario = jonc.scenarios.paper(horizon=10**6)
        bank = jonc.GainBank.certify(scenario.system, gains)
        scenario = jonc.Scenario(scenario.system, **parts(scenario), bank=bank, offsets=U)
        controller = jonc.BatchFTPL(bank, U, batch_length=7)
        return jonc.monte_carlo(scenario, controller, trials=1, key=KEY, metrics=REGRET).metrics["regret"][0]

    def parts(scenario):
        return {"costs": scenario.costs, "disturbances": scenario.disturbances, "horizon": scenario.horizon}

    gains = np.asarray(jonc.scenarios.paper().bank.gains[:8])
    expected = regret()
    with jax.enable_x64(False):
        assert regret() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["satellite", "chemical-plant", "inverted-pendula-2"])
def test_average_regret_falls_on_published_plants(name):
    system, bank = published(name)
    N, horizon = system.state_size, 64 * bank.batch_length
    costs = jonc.Quadratic(np.eye(N), jonc.signals.uniform(0, 5, shape=N))
    noise = jonc.signals.uniform(-0.05, 0.05, shape=N)
    scenario = jonc.Scenario(system, costs=costs, disturbances=noise, horizon=horizon, bank=bank, offsets=U)
    metrics = {"curve": jonc.regret_curve, "size": lambda trial: abs(trial.run.states).max()}
    result = jonc.monte_carlo(scenario, jonc.BatchFTPL(bank, U), trials=8, key=KEY, metrics=metrics)
    average = result.metrics["curve"].mean(axis=0) / np.arange(1, horizon + 1)
    assert average[-1] < average[horizon // 4] < average[horizon // 16]
    assert result.metrics["size"].max() < 100 and not result.status.any()


@needs_data
def test_on_the_measured_building_it_keeps_the_limits_and_beats_the_best_constant_input():
    file = scipy.io.loadmat(DATA / "mat" / "SimpleSingleZone.mat")
    heater, w = jonc.Box(0, 5000), file["disturb"] @ file["Ed"].T
    system = jonc.LinearSystem(file["Ad"], file["Bd"], limits=heater)
    costs = jonc.Quadratic(np.diag([0, 0, 0, 1]), 21)

    def rollout(controller):
        return jonc.rollout(system, controller, costs, w, x1=file["x0"].ravel())

    def held(heat):
        return float(rollout(jonc.Affine(np.zeros((1, 4)), heat)).total_cost)

    constant = scipy.optimize.minimize_scalar(held, bounds=(0, 5000), method="bounded").fun
    bank = jonc.GainBank.certify(system, np.zeros((1, 1, 4)))
    found = rollout(jonc.BatchFTPL(bank, heater, batch_length=12, discount=0.99))
    assert found.inputs.min() >= 0 and found.inputs.max() <= 5000 and found.total_cost < constant
