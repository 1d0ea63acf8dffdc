"""The filter, `Safe` and ForecastLQR in float32, at scales far from 1."""

import numpy as np
import pytest

import jonc
from tests.support import U, problem

pytestmark = pytest.mark.usefixtures("float32")
CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def filter_by_iteration(A, C, W, V):
    spread = W
    for _ in range(5000):
        gain = spread @ C.T @ np.linalg.inv(C @ spread @ C.T + V)
        spread = A @ (spread - gain @ C @ spread) @ A.T + W
    return gain


@pytest.mark.parametrize(
    ("A", "C", "W", "V", "first"),
    [
        (CART[0], np.eye(2), 1e-4 * np.eye(2), np.diag([1e-4, 1e12]), 0.653),
        (np.eye(2), np.array([[1, 3e8], [-1, 3e8]]), np.diag([1, 1e-18]), 25 * np.eye(2), 0.123),
    ],
)
def test_a_filter_weighs_each_sensor_on_its_own_scale(A, C, W, V, first):
    system = jonc.LinearSystem(A, np.eye(2), C=C)
    gain = np.asarray(jonc.Observed(system, jonc.LQR(system), process=W, noise=V).gain)
    assert gain[0, 0] == pytest.approx(first, abs=1e-3)
    np.testing.assert_allclose(gain, filter_by_iteration(A, C, W, V), rtol=1e-4)


def governed(low, inputs, B=0.5, high=1.0, offset=5.0, x1=0.0):
    room, limits = jonc.LinearSystem([[0.95]], [[B]]), jonc.Box(low, high)
    safe = jonc.Safe(
        room, jonc.Affine([[0.0]], offset), states=limits, inputs=inputs, disturbances=jonc.Box(-0.01, 0.01)
    )
    w = 0.01 * np.sign(np.sin(np.arange(400) / 7))[:, None]
    return jonc.rollout(room, safe, jonc.Quadratic([[1]], 0), w, x1=[x1], state_limits=limits)


@pytest.mark.parametrize("inputs", [U, jonc.Box(-1e30, 1), None])
@pytest.mark.parametrize("low", [-1e5, -3e8, -1e20, -np.inf])
def test_safe_does_the_same_for_any_far_bound(low, inputs):
    found, expected = governed(low, inputs), governed(-10, inputs)
    assert found.status == 0 and found.violation == 0 and found.states.max() > 0.99
    np.testing.assert_allclose(found.states, expected.states, atol=1e-3)
    assert inputs is None or found.inputs.max() <= 1


def test_safe_holds_a_room_in_watts():
    run = governed(19, jonc.Box(0, 5000), B=3.5e-4, high=24, offset=3000.0, x1=21)
    assert run.status == 0 and np.abs(run.inputs - 3000).max() < 0.01
    run = governed(19, jonc.Box(0, 5000), B=3.5e-4, high=24, offset=1e9, x1=21)
    assert run.status == 0 and run.violation == 0 and run.states.max() > 23.5 and run.inputs.max() <= 5000


def test_safe_says_when_it_holds_the_state_at_the_end_of_its_range():
    with pytest.warns(RuntimeWarning, match="end of the range"):
        assert governed(-np.inf, None, offset=-1e4).status == jonc.Status.UNSAFE


def test_only_limits_may_be_unbounded():
    data, heater = problem(), jonc.Box(0, np.inf)
    system = jonc.LinearSystem(data.A, data.B, limits=heater)
    for controller in (jonc.Affine(data.gains[0], [-5, 1e6]), jonc.MPC(system, 3, jonc.Box(-np.inf, 2))):
        run = jonc.rollout(system, controller, data.costs, data.w, state_limits=heater)
        assert run.status == 0 and run.inputs.min() == 0 and np.isfinite(run.violation)
    with pytest.raises(ValueError, match="offsets must be bounded"):
        jonc.BatchFTPL(data.bank, heater)
    with pytest.raises(ValueError, match="below inf"):
        jonc.Box(np.inf, np.inf)


@pytest.mark.parametrize("noise", [0, 1e-12])
@pytest.mark.parametrize("start", [10, 500, 980])
def test_a_late_move_from_rest_is_no_divergence(start, noise):
    cart, ramp = jonc.LinearSystem(*CART), np.clip((np.arange(1000) - start) / 50, 0, 1)
    costs = jonc.Quadratic(np.eye(2), 1e3 * np.outer(ramp**3, [1, 0]), [[0.1]])
    assert jonc.rollout(cart, jonc.ForecastLQR(cart), costs, np.full((1000, 2), noise)).status == 0


@pytest.mark.parametrize("error", [1e-6, 1e-3, 0.1, -0.1, 0.3])
def test_a_wrong_gain_is_not_taken_for_a_forecast_of_the_target(error):
    cart, true = jonc.LinearSystem(*CART), jonc.LinearSystem(CART[0], (1 + error) * CART[1])
    for start in range(10, 900, 59):
        ramp = np.clip((np.arange(1000) - start) / 50, 0, 1)
        data = jonc.Quadratic(np.eye(2), 1e3 * np.outer(ramp**3, [1, 0]), [[0.1]]), np.zeros((1000, 2))
        wrong, told = (jonc.rollout(model, jonc.ForecastLQR(model), *data, plant=true) for model in (cart, true))
        assert wrong.total_cost < 1.2 * told.total_cost


def test_a_driver_has_a_status():
    room, cost = jonc.LinearSystem([[0.95]], [[0.5]]), jonc.Quadratic([[1]], 0)
    safe = jonc.Safe(room, jonc.LQR(room), states=U, disturbances=jonc.Box(-0.01, 0.01))
    driver = jonc.Driver.start(room, safe, cost, horizon=5).advance(cost, [0.0])
    assert driver.status == 0 and driver.advance(cost, [0.5]).status == jonc.Status.UNSAFE
