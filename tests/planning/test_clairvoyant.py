from dataclasses import replace
from functools import partial

import casadi as ca
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from tests import planning_problems as other
from tests.support import KEY, A, B, controllers, problem, run

CROSS = np.array([[0.05, 0], [0, -0.04], [0.02, 0.03]])


def convex_problem(kind, data):
    """A cost for jonc, and the same for CVXPY."""
    if kind == "cross":
        joints = [np.linalg.cholesky(np.block([[Q, CROSS], [CROSS.T, data.R]])).T for Q in data.Q]
        costs = jonc.Quadratic(data.Q, data.c, data.R, cross=CROSS)
        return costs, lambda t, x, u: cp.sum_squares(joints[t] @ cp.hstack([x - data.c[t], u]))
    if kind == "huber":
        costs = jonc.huber(data.c, delta=0.3, input_weight=0.1)
        return costs, lambda t, x, u: cp.sum(cp.huber(x - data.c[t], 0.3)) / 2 + 0.1 * cp.sum_squares(u)
    costs = jonc.comfort_band(0.5, 1.5, input_weight=0.1)
    return (
        costs,
        lambda t, x, u: 0.1 * cp.sum(cp.logistic(5 - 10 * x) + cp.logistic(10 * x - 15)) + 0.1 * cp.sum_squares(u),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "limited", "varying", "x64"),
    [
        ("cross", 0, 0, 1),
        ("cross", 1, 0, 1),
        ("huber", 1, 1, 1),
        ("band", 0, 0, 1),
        ("band", 1, 0, 0),
        ("cross", 0, 1, 0),
    ],
)
def test_it_matches_cvxpy_on_convex_problems(kind, limited, varying, x64):
    data, scales = problem(), 1 + varying * np.sin(np.arange(12))
    u, x = cp.Variable((12, 2)), cp.Variable((13, 3))
    rules = [x[0] == data.x1, *(x[t + 1] == scales[t] * A @ x[t] + B @ u[t] + data.w[t] for t in range(12))]
    rules += [cp.abs(u) <= 1, x[1:, 0] <= 0.9] * limited
    with jax.enable_x64(bool(x64)):
        costs, stage = convex_problem(kind, data)
        limits = {"inputs": jonc.Box(-1, 1), "states": jonc.Polytope([[1, 0, 0]], [0.9])} if limited else {}
        plant = jonc.Plant(lambda x, u, scale: scale * (A @ x) + B @ u, scales) if varying else None
        best = jonc.clairvoyant(data.system, costs, data.w, x1=data.x1, plant=plant, **limits)
    expected = cp.Problem(cp.Minimize(sum(stage(t, x[t], u[t]) for t in range(12))), rules).solve(cp.CLARABEL)
    assert float(best.cost) == pytest.approx(expected, rel=1e-6 if x64 else 1e-4)
    assert best.status == 0 and best.local == varying


def test_every_use_of_a_quadratic_keeps_its_cross_term():
    data = problem()
    stated = jonc.Quadratic(data.Q, data.c, data.R, cross=CROSS)

    def written(x, u, p):
        return (x - p["c"]) @ (p["Q"] @ (x - p["c"]) + 2 * CROSS @ u) + u @ data.R @ u

    both = stated, jonc.Cost(written, {"Q": data.Q, "c": data.c}, convex=True)
    for name in ("BatchFTPL", "DAC"):
        np.testing.assert_allclose(
            *(run(data, controllers(data)[name], costs=costs).costs for costs in both), rtol=1e-5
        )
    best = jonc.best_dac(data.system, data.gains[0], stated, 0 * data.w, memory=1, bias=True)

    def total(bias):
        return jonc.rollout(data.system, jonc.Affine(data.gains[0], bias), stated, 0 * data.w).total_cost

    np.testing.assert_allclose(jax.grad(total)(best.bias), 0, atol=1e-9)
    with pytest.raises(ValueError, match="cross.*semidefinite"):
        jonc.Quadratic(np.eye(3), 0, np.eye(2), cross=2 * np.eye(3, 2))


@pytest.mark.slow
def test_it_matches_ipopt_on_a_pendulum_and_is_the_benchmark_of_regret():
    scenario = jonc.scenarios.nonlinear_pendulum(horizon=60)
    scenario = replace(scenario, system=jonc.LinearSystem(scenario.system.A, scenario.system.B, limits=jonc.Box(-9, 9)))
    metrics = {"regret": partial(jonc.regret, against="limited")}
    found = jonc.monte_carlo(scenario, jonc.LQR(scenario.system), trials=3, key=KEY, metrics=metrics)
    for trial in range(3):
        key = jonc.trial_key(KEY, trial)
        w, x1 = np.asarray(scenario.sample(key)[1]), np.asarray(scenario.conditions(key)["x1"])
        expected = other.ipopt(other.pendulum, lambda x, u: 10 * x[0] ** 2 + 0.1 * x[1] ** 2 + 0.01 * u**2, x1, w, 9)
        assert found.total_cost[trial] - found.metrics["regret"][trial] == pytest.approx(expected, rel=1e-5)
    assert not found.status.any()


@pytest.mark.slow
def test_its_swing_up_is_a_local_minimum_for_ipopt_too():
    scenario, reach = jonc.scenarios.cart_pole(horizon=50), np.array([0.5, np.inf, np.inf, np.inf])
    (costs, w), limits = scenario.sample(KEY), {"inputs": scenario.system.limits, "states": jonc.Box(-reach, reach)}
    best = jonc.clairvoyant(scenario.system, costs, w, x1=scenario.x1, plant=scenario.plant, **limits)

    def cost(x, u):
        return ca.dot(x * np.array([1, 5, 0.1, 0.1]), x) + 0.02 * u**2

    expected = other.ipopt(other.cart_pole, cost, np.asarray(scenario.x1), np.asarray(w), 10, reach, best)
    assert best.local and best.status == 0 and float(best.cost) == pytest.approx(expected, rel=1e-5)
    assert np.abs(best.states[:, 0]).max() == pytest.approx(0.5, abs=1e-6)


@pytest.mark.lengthy
@pytest.mark.parametrize("name", ["clairvoyant", "MPC"])
def test_gradients_through_a_nonlinear_plan_match_finite_differences(name):
    model, w = jonc.scenarios.inverted_pendulum().system, np.random.default_rng(0).normal(0, 0.05, (12, 2))

    def swing(x, u, gravity):
        return x + 0.1 * jnp.array([x[1], gravity * jnp.sin(x[0]) + u[0] * jnp.cos(x[0] / 2)])

    @jax.jit
    @jax.value_and_grad
    def value(p):
        plant, limits = jonc.Plant(swing, p["gravity"]), (jonc.Box([-9, -1.2], 9), jonc.Box(-p["force"], 9))
        costs = jonc.smooth_absolute(0, smoothing=0.5, weight=p["weight"], input_weight=0.01)
        if name == "MPC":
            mpc = jonc.MPC(model, 5, *limits, model=plant, rounds=60)
            return jonc.rollout(model, mpc, costs, p["w"], x1=p["x1"], plant=plant).total_cost
        best = jonc.clairvoyant(model, costs, p["w"], x1=p["x1"], plant=plant, states=limits[0], inputs=limits[1])
        return best.cost + jnp.sin(best.inputs[:-2]).sum()

    parts = {"gravity": 4.0, "force": 7.0, "weight": np.array([3, 0.1]), "w": w, "x1": np.array([1.0, 0])}
    for leaf, part in (parts := jax.tree.map(jnp.asarray, parts)).items():
        move = np.random.default_rng(1).normal(size=part.shape)
        ends = [value(parts | {leaf: part + step * move})[0] for step in (1e-4, -1e-4)]
        assert np.vdot(value(parts)[1][leaf], move) == pytest.approx(float(ends[0] - ends[1]) / 2e-4, rel=2e-3), leaf


def test_a_search_that_cannot_end_is_flagged():
    data = problem()
    with pytest.warns(RuntimeWarning, match="benchmark"):
        best = jonc.clairvoyant(data.system, jonc.Cost(lambda x, u, _: x[0], convex=True), data.w)
    assert best.status == jonc.Status.INEXACT
