"""What can be checked of a GPU or a TPU without one: that programs lower for it, and what they then hold."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from tests.support import KEY


@pytest.mark.slow
@pytest.mark.parametrize("program", ["rollout", "monte_carlo", "gradient", "wrappers"])
def test_programs_lower_with_no_callback_and_full_precision(program, float32):
    # Large enough that products are real contractions.
    N, M, T = 8, 7, 6
    system = jonc.LinearSystem(0.3 * np.eye(N), np.eye(N, M))
    bank, U = jonc.GainBank.certify(system, [np.zeros((M, N)), 0.1 * np.eye(M, N)]), jonc.Box(-1, 1)
    noise, target = (np.eye(N) @ jonc.signals.gaussian(shape=N) for _ in range(2))
    costs = jonc.Quadratic(np.eye(N), target, np.eye(M))
    scenario = jonc.Scenario(system, costs=costs, disturbances=noise, horizon=T, bank=bank, offsets=U)
    ftpl = jonc.BatchFTPL(bank, U, batch_length=3)
    rivals = [jonc.DAC(bank.gains[0], bias=U, memory=memory) for memory in (2, 30)]
    rivals.append(jonc.SteadyStateOGD(bank.gains[0], jonc.Ball(1)))
    planners = jonc.ForecastLQR(system), jonc.MPC(system, 3, U, U), jonc.Spectral(bank.gains[0], memory=60)
    small = jonc.LinearSystem(system.A, system.B[:, :2], C=np.eye(N)[:7])
    guarded = jonc.Observed(
        small, jonc.Safe(small, jonc.RegretOptimal(small), inputs=U, disturbances=jonc.Box(-0.1, 0.1))
    )

    def wrappers(A):
        plant, (quadratic, w) = jonc.LinearSystem(A, system.B), scenario.sample(KEY)
        runs = [jonc.rollout(system, each, quadratic, w, plant=plant) for each in planners]
        runs.append(jonc.rollout(small, guarded, jonc.Quadratic(np.eye(N), 0), w, noise=jnp.zeros((T + 1, 7))))
        return sum(run.total_cost for run in runs) + jonc.lqr_gain(plant).sum()

    def rollouts(A):
        plant, (quadratic, w) = jonc.LinearSystem(A, system.B), scenario.sample(KEY)
        descent = jonc.BatchFTPL(bank, U, batch_length=3, oracle=jonc.ProjectedGradient())
        runs = [jonc.rollout(plant, controller, quadratic, w) for controller in (descent, *rivals)]
        runs.append(jonc.rollout(plant, ftpl, jonc.huber(w), w))
        best = jonc.clairvoyant(plant, quadratic, w), jonc.best_dac(plant, bank.gains[0], quadratic, w, memory=1)
        return sum(run.total_cost for run in runs) + sum(one.cost for one in best)

    def mean_regret(A):
        moved = eqx.tree_at(lambda scenario: scenario.system.A, scenario, A)
        return jonc.monte_carlo(moved, ftpl, trials=4, key=KEY, metrics={"r": jonc.regret}).metrics["r"].mean()

    function = {
        "rollout": rollouts,
        "monte_carlo": mean_regret,
        "wrappers": wrappers,
        "gradient": jax.grad(mean_regret),
    }[program]
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(system.A).mlir_module()
    contractions = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert contractions
    assert [line for line in contractions if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert [target for target in re.findall(r"custom_call @(\w+)", text) if "callback" in target] == []


@pytest.mark.parametrize(("asked", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_a_users_products_have_full_precision_unless_less_is_asked_for(asked, expected, float32):
    system, matrix = jonc.LinearSystem(np.eye(2) / 2, np.eye(2)), np.ones((2, 2)) / 4
    policy, plant = jonc.Policy(lambda x: -matrix @ x), jonc.Plant(lambda x, u, params: matrix @ x + u)
    cost = jonc.Cost(lambda x, u, params: x @ matrix @ x)

    def every_way(w):
        scenario = jonc.Scenario(system, costs=cost, disturbances=w, horizon=3, plant=plant)
        driver = jonc.Driver.start(system, policy, cost, horizon=3).advance(cost, w[0])
        trials = jonc.monte_carlo(scenario, policy, trials=2, key=KEY).total_cost.sum()
        return jonc.rollout(system, policy, cost, w, plant=plant).total_cost + trials + driver.u.sum()

    with jax.default_matmul_precision(asked):
        text = jax.export.export(jax.jit(jax.value_and_grad(every_way)), platforms=["cuda"])(
            np.ones((3, 2))
        ).mlir_module()
    assert set(re.findall(r"dot_general.*precision = \[(\w+)", text)) == {expected}
