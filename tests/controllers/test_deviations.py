"""Centred, the filters and PID, away from the origin."""

import dataclasses

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jonc

A, B, C, T = np.array([[0.8, 0.1], [0.1, 0.85]]), np.array([[0.5], [0.1]]), np.array([[1.0, 0]]), 30
X, U, RNG = np.array([350.0, -20]), np.array([3.0]), np.random.default_rng(0)
W, V, TARGETS = RNG.normal(0, 0.1, (T, 2)), RNG.normal(0, 0.05, (T + 1, 1)), RNG.normal(size=(T, 2))
V[[0, 1, 7]] = np.nan


@pytest.mark.parametrize(("kind", "linear"), [("quadratic", True), ("quadratic", False), ("function", True)])
def test_centred_gives_the_run_in_deviations(kind, linear):
    def run(x, u, wrap):
        system = jonc.LinearSystem(A, B, C=C, limits=jonc.Box(-0.3, 0.5) + u, rate_limits=jonc.Box(-0.2, 0.2))
        costs = jonc.Quadratic(
            np.eye(2), x + TARGETS, [[0.1]], -0.1 * u[0] * np.ones(2), input_linear=0.3 - 0.2 * u, cross=[[0.05]] * 2
        )
        inner = jonc.MPC(system, 4, jonc.Box(x - 0.6, x + 0.6) - x)
        if kind == "function":
            costs = jonc.Cost(lambda z, v, aim: jnp.sum(jnp.cosh(z - aim)) + jnp.sum((v - u) ** 2), x + TARGETS)
            inner = jonc.DAC(np.zeros((1, 2)), memory=2, bias=True)
        plant = None if linear else jonc.Plant(lambda z, v, _: x + system.step(z - x, v - u))
        given = {"x1": x + 0.3, "u0": u + 0.1, "noise": V, "forecast": jonc.Forecast(4), "plant": plant}
        return jonc.rollout(
            system, wrap(jonc.Observed(system, inner, drift=0.01)), costs, W + linear * (x - A @ x - B @ u), **given
        )

    expected, found = run(0 * X, 0 * U, lambda inner: inner), run(X, U, lambda inner: jonc.Centred(inner, x=X, u=U))
    np.testing.assert_allclose(found.inputs - U, expected.inputs, atol=1e-6)


def test_sets_shift():
    point, far = np.array([1.0, 2]), jnp.array([1.0, 9])
    assert (jonc.Box(0, [3, 5]) - point).high.tolist() == [2, 3] and (jonc.Box(0, 1) + 2).low == 2
    assert (jonc.Polytope([[1, 1]], [5]) - point).h.tolist() == [2]
    assert (jonc.Ball(2) + point).project(far).tolist() == [1, 4] and (jonc.Ball(2) - point).project(-far).tolist() == [
        -1,
        -4,
    ]
    with pytest.raises(ValueError, match="the shift of a set"):
        jonc.Box(0, [3, 5]) - [1, 2, 3]


def test_safe_inside_centred_must_have_shifted_limits():
    system = jonc.LinearSystem(A, B, limits=jonc.Box(-1, 6))
    safe = jonc.Safe(system, jonc.LQR(system), disturbances=jonc.Box(-0.01, 0.01))
    with pytest.raises(ValueError, match="give it limits - u"):
        jonc.rollout(system, jonc.Centred(safe, u=3), jonc.Quadratic(np.eye(2), 0), W)
    near = dataclasses.replace(system, limits=system.limits - 3)
    safe = jonc.Safe(near, jonc.LQR(near, offset=9), disturbances=jonc.Box(-0.01, 0.01))
    run = jonc.rollout(system, jonc.Centred(safe, u=3), jonc.Quadratic(np.eye(2), 0), 0 * W - 3 * system.B.sum(axis=1))
    assert run.status == 0 and 3 < run.inputs.max() <= 6


def test_an_identified_model_is_controlled_in_the_plants_own_units(float32):
    power = 2000 + 500 * RNG.normal(size=600)
    found = jonc.identify(
        19 + scipy.signal.lfilter([0, 4e-4], [1, -0.9], power - 2000) + RNG.normal(0, 0.005, 600), power
    )
    system, x = dataclasses.replace(found.system, limits=jonc.Box(0, 3000)), found.state_offset
    controller = jonc.Centred(jonc.Observed(system, jonc.MPC(system, 5)), x=x, u=found.input_offset)
    w = np.tile(found.disturbance_offset, (80, 1))
    run = jonc.rollout(
        system, controller, jonc.Quadratic.on_outputs(system.C, [[1]], 21), w, x1=x, u0=found.input_offset
    )
    assert run.inputs.max() == 3000 and run.outputs[-1, 0] == pytest.approx(21, abs=1e-3)
    assert run.inputs[-1, 0] == pytest.approx(2500, rel=0.01)


class Spy(jonc.Wrapper):
    inner: jonc.Controller

    def init(self, setup, key):
        return setup.x1, self.inner.init(setup, key)

    def act(self, state, x):
        return self.inner.act(state[1], x)

    def update(self, state, step):
        return step.next_x, self.inner.update(state[1], step)

    def info(self, state):
        return state[0]


@pytest.mark.parametrize(("drifts", "told"), [(0, False), (1, True)])
def test_the_extended_filter_is_the_textbooks(drifts, told):
    system, gains = jonc.LinearSystem(A, B, C=C), RNG.uniform(0.1, 0.3, T)
    plant = jonc.Plant(lambda x, u, gain: system.step(x, u) - gain * jnp.sin(x[::-1]), gains)
    options = {"process": 0.01, "noise": 0.0025, "x1": [1, 1], "drift": 1e-3 if drifts else None}
    controller = jonc.Observed(system, Spy(jonc.LQR(system, offset=1)), model=plant, **options)
    given = {"x1": [2, 0], "noise": V, "plant": plant, "delay": 1, "u0": 0.5, "forecast": jonc.Forecast(2 * told)}
    run = jonc.rollout(system, controller, jonc.Quadratic(np.eye(2), 0), W, **given)

    F, H = np.block([[A, B[:, :drifts]], [np.zeros((drifts, 2)), np.eye(drifts)]]), np.pad(C, ((0, 0), (0, drifts)))
    process, z = np.diag([0.01, 0.01, 1e-3][: 2 + drifts]), np.array([1.0, 1, 0][: 2 + drifts])
    P = scipy.linalg.solve_discrete_are(F.T, H.T, process, 0.0025)
    for t, u in enumerate(np.vstack([[0.5], run.inputs[:-1]])):
        if not np.isnan(V[t, 0]):
            L = P @ H.T / (H @ P @ H.T + 0.0025)
            z, P = z + L @ (np.asarray(run.outputs[t]) - H @ z), P - L @ H @ P
        np.testing.assert_allclose(run.info[t], z[:2], atol=1e-9)
        J = F - np.pad(gains[t] * np.fliplr(np.diag(np.cos(z[1::-1]))), (0, drifts))
        z, P = F @ z + np.pad(B @ u - gains[t] * np.sin(z[1::-1]) + told * W[t], (0, drifts)), J @ P @ J.T + process


def test_the_steady_filter_uses_the_forecast_and_still_cancels_what_lasts():
    system, cost = jonc.LinearSystem(A, B, C=C), jonc.Quadratic(np.eye(2), 0)
    controller = jonc.Observed(system, Spy(jonc.LQR(system)), drift=0.1)
    run = jonc.rollout(system, controller, cost, np.vstack([W, np.ones((300, 2))]), forecast=jonc.Forecast(1))
    np.testing.assert_allclose(run.info, run.states[:-1], atol=1e-10)
    assert abs(run.outputs[-1, 0]) < 1e-6


def test_nonlinear_mpc_behind_a_linear_filter_or_predictor_gets_a_warning():
    tanks = jonc.scenarios.four_tanks(horizon=3)
    mpc, setup = Spy(jonc.MPC(tanks.system, model=tanks.model)), jonc.Setup(tanks.system, jnp.ones(2), 3, tanks.costs)
    with pytest.warns(UserWarning, match="behind a linear filter"):
        jonc.Observed(tanks.system, mpc).check(setup)
    with pytest.warns(UserWarning, match="behind a linear predictor"):
        jonc.Observed(tanks.system, jonc.Predicted(tanks.system, mpc, 1), model=tanks.model).check(setup)


@pytest.mark.parametrize("on", ["error", "measurement"])
@pytest.mark.parametrize("lag", [0, 2.5])
def test_pid_is_python_controls(on, lag):
    z, system = control.tf([1, 0], [1], 1), jonc.LinearSystem(A, B, C=C)
    plant, rest = control.tf(control.ss(A, B, C, 0, 1)), 0.4 + 0.1 * z / (z - 1)
    slope = control.c2d(control.tf([0.8, 0], [lag, 1]), 1, "backward_diff") if lag else 0.8 * (z - 1) / z
    loop = control.feedback(plant, rest + slope) * (rest + slope if on == "error" else rest)
    pid = jonc.PID(0.4, 0.1, 0.8, target=1, derivative_on=on, derivative_filter=lag)
    run = jonc.rollout(system, pid, jonc.Quadratic(np.eye(2), 0), 0 * W)
    np.testing.assert_allclose(run.outputs[:, 0], control.forced_response(loop, np.arange(T + 1), 1).outputs, atol=1e-7)


@pytest.mark.parametrize("centred", [False, True])
def test_pids_integral_does_not_stall_in_float32(centred, float32):
    system, pid = jonc.LinearSystem([[0.5]], [[0.25]]), jonc.PID(0.2, 2e-4)
    scenario = jonc.Scenario(system, costs=jonc.Quadratic([[1]], 750), horizon=150_000, x1=[749], u0=1498)
    last = {"x": lambda trial: trial.run.states[-1, 0]}
    controller = jonc.Centred(pid, x=749, u=1498) if centred else pid
    found = jonc.monte_carlo(scenario, controller, trials=1, key=jax.random.key(0), metrics=last)
    assert found.metrics["x"][0] == pytest.approx(750, abs=2e-4)


@pytest.mark.parametrize("on", ["error", "measurement"])
def test_pid_waits_for_its_first_reading(on):
    pid, noise = jonc.PID(1, 0.1, 1, target=350, derivative_on=on), np.where(np.arange(T + 1) < 2, np.nan, 0)[:, None]
    run = jonc.rollout(
        jonc.LinearSystem([[0.9]], [[0.2]]),
        pid,
        jonc.Quadratic([[1]], 350),
        np.zeros((T, 1)),
        x1=[350],
        u0=175,
        noise=noise,
    )
    np.testing.assert_allclose(run.inputs, 175)


def test_more_sensors_than_states_have_no_state_offset():
    power = RNG.normal(size=400)
    level = scipy.signal.lfilter([0, 1], [1, -0.8], power)[:, None]
    found = jonc.identify([21, 50] + level * [1, 2] + RNG.normal(0, 0.02, (400, 2)), power, order=1)
    with pytest.raises(ValueError, match="no state has all their offsets"):
        _ = found.state_offset
