"""MPC, the clairvoyant within limits, ForecastLQR and the tracking regulator."""

from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import jonc
from tests import reference
from tests.support import KEY, A, B, problem, run, small_scenario

X, INPUTS = jonc.Polytope([[1, 0, 0], [0, 2, 2]], [1.0, 3.0]), jonc.Box([-0.3, -1], [0.8, 1])
H, h = np.asarray(X.H), np.asarray(X.h)


def first_input(data, t, x, w, horizon=6):
    """The plan of `MPC`'s docstring, with the terminal cost written around the best steady state."""
    Q, c = data.Q[t - 1], data.c[t - 1]
    P, u, z = scipy.linalg.solve_discrete_are(A, B, Q, data.R), cp.Variable((horizon, 2)), cp.Variable((horizon + 1, 3))
    kkt = scipy.linalg.block_diag(2 * Q, 2 * data.R, np.zeros((3, 3)))
    kkt[5:, :5] = np.hstack([A - np.eye(3), B])
    kkt[:5, 5:] = kkt[5:, :5].T
    steady, _, price = np.split(np.linalg.solve(kkt, np.r_[2 * Q @ c, 0, 0, -w]), [3, 5])
    cost = sum(cp.quad_form(z[k] - c, Q) + cp.quad_form(u[k], data.R) for k in range(horizon))
    cost += cp.quad_form(z[-1] - steady, P) + price @ z[-1]
    limits = [u >= np.tile(INPUTS.low, (horizon, 1)), u <= np.tile(INPUTS.high, (horizon, 1)), z[1:] @ H.T <= h[None]]
    cp.Problem(cp.Minimize(cost), [z[0] == x, z[1:] == z[:-1] @ A.T + u @ B.T + w[None], *limits]).solve(cp.CLARABEL)
    return u.value[0]


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 5e-5), (False, 3e-3)])
def test_each_input_of_mpc_is_the_first_of_cvxpys_plan(x64, tolerance):
    data = problem()
    with jax.enable_x64(x64):
        found = run(data, jonc.MPC(data.system, 6, X, INPUTS, rate=0))
    inputs, states = np.asarray(found.inputs), np.asarray(found.states)
    for t in range(1, 12):
        np.testing.assert_allclose(inputs[t], first_input(data, t, states[t], data.w[:t].mean(axis=0)), atol=tolerance)
    assert found.status == 0 and not inputs[0].any() and inputs[:, 0].max() == pytest.approx(0.8, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MPC", "ForecastLQR"])
def test_their_gradients_match_finite_differences(name):
    data = problem()

    @jax.jit
    @jax.value_and_grad
    def cost(parts):
        system = jonc.LinearSystem(parts["A"], B)
        planner = jonc.MPC(system, 4, X, jonc.Box(-1, parts["high"])) if name == "MPC" else jonc.ForecastLQR(system)
        return run(
            data, planner, system=system, costs=jonc.Quadratic(parts["Q"], data.c, data.R), disturbances=parts["w"]
        ).total_cost

    parts = {"A": A, "Q": data.Q, "w": data.w, "high": np.array([0.8, 1])}
    for leaf, value in parts.items():
        move = np.random.default_rng(0).normal(size=value.shape)
        ends = [cost(parts | {leaf: value + step * move})[0] for step in (1e-5, -1e-5)]
        expected = float(ends[0] - ends[1]) / 2e-5
        assert np.vdot(cost(parts)[1][leaf], move) == pytest.approx(expected, rel=1e-4, abs=1e-6), leaf


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 99))
def test_the_clairvoyant_within_limits_matches_cvxpy(seed):
    data = problem(seed=seed)
    u, x = cp.Variable((12, 2)), cp.Variable((13, 3))
    cost = sum(cp.quad_form(x[t] - data.c[t], data.Q[t]) + cp.quad_form(u[t], data.R) for t in range(12))
    rules = [x[0] == data.x1, x[1:] == x[:-1] @ A.T + u @ B.T + data.w, cp.abs(u) <= 1, x[1:] @ H.T <= h[None]]
    best = jonc.clairvoyant(data.system, data.costs, data.w, x1=data.x1, inputs=jonc.Box(-1, 1), states=X)
    assert best.cost == pytest.approx(cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL), rel=1e-7)
    assert best.cost > jonc.clairvoyant(data.system, data.costs, data.w, x1=data.x1).cost


@pytest.mark.slow
def test_limits_that_no_input_keeps_cost_inf_and_regret_can_respect_limits():
    data, key = problem(), jonc.trial_key(KEY, 0)
    with pytest.warns(RuntimeWarning, match="keep the limits"):
        hopeless = jonc.Polytope(H, [-50, 3])
        assert (
            jonc.clairvoyant(data.system, data.costs, data.w, x1=data.x1, inputs=jonc.Box(-1, 1), states=hopeless).cost
            == np.inf
        )
    scenario = replace(small_scenario(), system=jonc.LinearSystem(A, B, limits=jonc.Box(-1, 1)), state_limits=X)
    results = jonc.sweep(lambda: (scenario, jonc.Affine(data.gains[0])), {}, trials=1, key=KEY, benchmarks=["limited"])
    best = jonc.clairvoyant(scenario.system, *scenario.sample(key), inputs=scenario.system.limits, states=X)
    assert results["benchmark_cost"].item() == pytest.approx(best.cost)


@pytest.mark.parametrize("limit", [np.inf, 0.7])
def test_forecast_lqr_matches_a_numpy_loop(limit):
    data = problem(40)
    system = jonc.LinearSystem(A, B, limits=None if limit == np.inf else jonc.Box(-limit, limit))
    expected = reference.forecast_lqr(data, limit)
    np.testing.assert_allclose(run(data, jonc.ForecastLQR(system), system=system).inputs, expected[1], atol=1e-8)


def test_forecast_lqr_does_not_depend_on_units():
    data, D, E = problem(40), np.array([1e3, 1, 1e-2]), np.array([1e-3, 50])
    system = jonc.LinearSystem(D[:, None] * A / D, D[:, None] * B / E)
    for R in (data.R, 0 * data.R):
        costs = jonc.Quadratic(1e5 * data.Q / D / D[:, None], data.c * D, 1e5 * R / E / E[:, None])
        scaled = jonc.rollout(system, jonc.ForecastLQR(system), costs, data.w * D, x1=data.x1 * D)
        plain = run(data, jonc.ForecastLQR(data.system), costs=jonc.Quadratic(data.Q, data.c, R))
        np.testing.assert_allclose(scaled.inputs / E, plain.inputs, atol=1e-7)


@pytest.mark.parametrize("kind", [jonc.ForecastLQR, jonc.MPC])
def test_costs_with_no_curvature_are_refused_or_under_jit_flagged(kind):
    data, flat = problem(), jonc.Quadratic(np.zeros((3, 3)), 0, linear=[1, 0, 0])
    planner = kind(data.system)
    if kind is jonc.MPC:  # which plans on prices alone
        flat = 0 * flat
    else:
        with pytest.raises(ValueError, match="needs costs with curvature"):
            run(data, planner, costs=flat)
    assert jax.jit(lambda costs: run(data, planner, costs=costs).status)(flat) == jonc.Status.FLAT
    with pytest.raises(ValueError, match="needs convex costs"):
        run(data, planner, costs=jonc.Cost(lambda x, u, _: jnp.sin(x[0])))


@pytest.mark.parametrize("name", ["ForecastLQR", "MPC", "Tracking LQR"])
def test_each_settles_at_the_best_steady_state_of_a_constant_problem(name):
    data, w = problem(), np.tile([0.3, -0.1, 0.2], (400, 1))
    scenario = jonc.Scenario(data.system, costs=jonc.Quadratic(data.Q[0], data.c[0], data.R), disturbances=w)
    found = jonc.rollout(data.system, jonc.rivals()[name].build(scenario), scenario.costs, w)
    np.testing.assert_allclose(
        found.states[-1], jonc.clairvoyant(data.system, scenario.costs, w).states[200], atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tuned"),
    [
        ("paper", 6674),
        ("inverted_pendulum", 11.7),
        ("thermal_building", 468),
    ],
)
def test_untuned_it_is_within_three_percent_of_the_best_tuned_learner(name, tuned, float32):
    scenario = getattr(jonc.scenarios, name)()
    assert (
        jonc.monte_carlo(scenario, jonc.ForecastLQR(scenario.system), trials=256, key=KEY).total_cost.mean()
        < 1.03 * tuned
    )


def test_forecast_lqr_follows_the_first_jump_of_a_target_within_a_few_steps():
    system, target = jonc.LinearSystem([[0.9]], [[1.0]]), np.repeat([[1.0], [-2.0]], [200, 20], axis=0)
    found = jonc.rollout(system, jonc.ForecastLQR(system), jonc.Quadratic([[1.0]], target), np.zeros((220, 1)))
    np.testing.assert_allclose(found.states[204:], -2, atol=0.1)
