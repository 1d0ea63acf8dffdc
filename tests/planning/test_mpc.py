"""MPC and ForecastLQR on problems that need the whole planner, in float32."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jonc
from tests.planning_problems import cvxpy_input
from tests.support import KEY, problem, run

pytestmark = pytest.mark.usefixtures("float32")
Box, CART = jonc.Box, ([[1, 0.1], [0, 1]], [[0.005], [0.1]])
POLE = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 9.81, 0, 0], [0, 65.4, 0, 0]], [[0], [0], [2], [6.67]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "Q", "target", "states", "inputs", "x1", "T", "expected"),
    [
        (CART, [1, 1], [5, 0], ([-10, -0.7], [10, 0.7]), (-1, 1), [0, 0.71], 30, 501.810),
        (CART, [1, 1], [5, 0], (-100, 100), (-1e30, 1), [0, 0], 20, 428.3487),
        (POLE, [10, 1, 1, 1], 0, ([-3, -2, -1.1, -2.5], [10, 9, 8, 7]), (-12, 10), [4, 0, 0, 0], 40, 6141.867),
    ],
)
def test_textbook_problems_cost_what_they_do_in_float64(plant, Q, target, states, inputs, x1, T, expected):
    system = jonc.LinearSystem(*plant) if plant is CART else jonc.LinearSystem.from_continuous(*plant, 0.02)
    mpc, costs = jonc.MPC(system, 20, Box(*states), Box(*inputs)), jonc.Quadratic(np.diag(Q), target, [[0.1]])
    found = jonc.rollout(system, mpc, costs, np.zeros((T, len(x1))), x1=x1)
    assert found.status == 0 and float(found.total_cost) == pytest.approx(expected, rel=1e-4)


def drawn(seed, N=3, M=2):
    """A problem near 1, and the units in which it is posed. Every other start may lie outside the limits."""
    rng = np.random.default_rng(seed)
    A, B, root = rng.normal(size=(N, N)), rng.normal(size=(N, M)), rng.normal(size=(N, N))
    fast = A * rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(A)).max(), B
    A, B = fast if seed % 3 else (scipy.linalg.expm(0.1 * A), 0.1 * B)
    Q, R = root @ root.T / N + 0.01 * np.eye(N), np.diag(10 ** rng.uniform(-3, 1, M))
    (low, high), (least, most) = (rng.uniform(0.3, 3, (2, n)) * [[-1], [1]] for n in (N, M))
    x1, target = rng.uniform(low, high) * (1 + seed % 2), rng.uniform(-4, 4, N)
    return A, B, Q, R, target, x1, low, high, least, most, 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-4, 4, M)


@pytest.mark.thorough
def test_a_thousand_plans_match_cvxpy_or_are_flagged():
    def second_step(A, B, Q, R, target, x1, low, high, least, most, d, e):
        system, costs = jonc.LinearSystem(A, B * d / e), jonc.Quadratic(Q / d**2, d * target, R / e / e[:, None])
        mpc = jonc.MPC(system, 10, Box(d * low, d * high), Box(e * least, e * most))
        found = jonc.rollout(system, mpc, costs, jnp.zeros((2, 3)), x1=d * x1)
        return found.states[1] / d, found.inputs, found.status

    problems = list(map(drawn, range(1000)))
    columns = [np.array(column, np.float32) for column in zip(*problems, strict=True)]
    x, u, status = jonc.vmap_trials(second_step)(*columns)
    least, most, e = (columns[index][:, None] for index in (8, 9, 11))
    assert ((e * least <= u) & (u <= e * most)).all() and np.count_nonzero(status) <= 10
    compared = 0
    for index in np.flatnonzero(status == 0):
        expected = cvxpy_input(*problems[index][:5], x[index].astype(float), *problems[index][6:10], 10)
        if expected is not None:
            np.testing.assert_allclose(u[index, 1] / e[index, 0], expected, atol=5e-3, err_msg=str(index))
            compared += 1
    assert compared > 600


def test_a_limit_that_cannot_be_kept_is_broken_as_little_as_it_can_be():
    cart, costs = jonc.LinearSystem(*CART, limits=Box(-1, 1)), jonc.Quadratic(np.eye(2), [5, 0], [[0.1]])
    mpc = jonc.MPC(cart, 20, Box(-np.inf, [1, np.inf]))
    found = jonc.rollout(cart, mpc, costs, np.zeros((60, 2)), x1=[0.8, 1], forecast=jonc.Forecast(20))
    assert found.status == 0 and found.states[:, 0].max() == pytest.approx(0.8 + 1 / 2, abs=1e-4)  # by full braking
    assert abs(found.states[-10:, 0] - 1).max() < 1e-3


def test_a_failed_solve_falls_back_on_the_last_plan():
    cart, costs = jonc.LinearSystem(*CART), jonc.Quadratic(np.eye(2), [0.3, 0], [[0.1]])
    driver = jonc.Driver.start(cart, jonc.MPC(cart, 5, inputs=Box(-1, 1)), costs, horizon=9).advance(costs, [0.0, 0.0])
    failed = driver.advance(jonc.Quadratic(np.eye(2), [3e38, 0], [[0.1]]), cart.step(driver.x, driver.u))
    assert driver.status == 0 and failed.status == jonc.Status.INEXACT
    assert float(failed.u[0]) == pytest.approx(float(driver.advance(costs, failed.x).u[0]), abs=1e-4)


@pytest.mark.parametrize("Q", [1e-6, 0])
def test_a_cost_on_energy_alone_keeps_the_limits(Q):
    room = jonc.LinearSystem([[0.95]], [[0.5]])
    mpc, costs = jonc.MPC(room, 20, Box(19, 24), Box(0, 4)), jonc.Quadratic([[Q]], 0, [[1]])
    found = jonc.rollout(room, mpc, costs, np.zeros((100, 1)), x1=[21])
    assert found.status == 0 and np.abs(found.states[50:] - 19).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jonc.MPC, jonc.ForecastLQR])
@pytest.mark.parametrize(("a", "b", "best"), [(0.5, 0.5, 406), (1.05, 0.1, 131)])
def test_a_cross_term_is_kept(kind, a, b, best):
    system, w = jonc.LinearSystem([[a]], [[b]]), np.random.default_rng(0).normal(0, 0.1, (400, 1))
    written = jonc.Cost(lambda x, u, _: (x[0] - u[0] - 1) ** 2 + 0.01 * (x @ x + u @ u), convex=True)
    stated = jonc.Quadratic([[1.01]], 0, [[1.01]], [-2], input_linear=[2], constant=1, cross=[[-1]])

    def totals():
        return [float(jonc.rollout(system, kind(system), costs, w).total_cost) for costs in (written, stated)]

    assert max(totals()) < 2 * best
    # At a = b, the best offset is 0, so what ForecastLQR's slopes call for is rounding, and it learns from that.
    with jax.enable_x64(True):
        np.testing.assert_allclose(*totals(), rtol=0.03 if kind is jonc.ForecastLQR and a == b else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jonc.MPC, jonc.ForecastLQR])
def test_a_comfort_band_costs_less_than_twice_a_thermostat(kind):
    scenario = replace(jonc.scenarios.thermal_building(horizon=480), costs=jonc.comfort_band(20, 24, weight=[1, 0]))
    controllers = kind(scenario.system), jonc.Affine([[3, 0]], 66)
    found, thermostat = (jonc.monte_carlo(scenario, each, trials=8, key=KEY) for each in controllers)
    assert not found.status.any() and (found.total_cost < 2 * thermostat.total_cost).all()


@pytest.mark.thorough
def test_it_swings_up_the_cart_pole_within_its_track():
    scenario = jonc.scenarios.cart_pole(horizon=100)
    mpc = jonc.rivals()["MPC"].build(scenario)
    found = jonc.monte_carlo(scenario, mpc, trials=8, key=KEY, keep="trajectories")
    assert not found.status.any() and found.violation.max() < 0.02
    assert np.abs(found.runs.states[:, 70:, 1]).max() < 0.2 and np.abs(found.runs.inputs).max() == 10


@pytest.mark.thorough
def test_a_model_that_is_the_linear_plant_plans_as_that_does():
    with jax.enable_x64(True):
        data, limits = problem(), (jonc.Polytope([[1, 0, 0], [0, 2, 2]], [1.0, 3.0]), Box(-0.3, 0.8))
        model = jonc.Plant(lambda x, u, scale: scale * (data.A @ x) + data.B @ u, np.ones(12))
        found, expected = (
            run(data, jonc.MPC(data.system, 6, *limits, model=m, rounds=40), x1=None) for m in (model, None)
        )
        np.testing.assert_allclose(found.inputs, expected.inputs, atol=1e-4)


def test_a_model_cannot_hold_a_signal():
    with pytest.raises(ValueError, match="holds a signal"):
        jonc.MPC(problem().system, model=jonc.Plant(lambda x, u, p: x, jonc.signals.gaussian()))
