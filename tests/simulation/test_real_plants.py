"""Sensors, true plants that differ from the model, and plants that are drawn for each trial."""

from dataclasses import replace

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import jonc
from jonc import signals
from tests.support import KEY, NAMES, A, B, controllers, needs_data, problem, published_plant, run, small_scenario

C = np.array([[1.0, 0, 0], [0, 1, 1]])
SENSED = jonc.LinearSystem(A, B, C=C)
NOISE = np.random.default_rng(3).normal(0, 0.1, (13, 2))


class Spy(jonc.Controller):
    """It records all that it is ever shown."""

    def init(self, setup, key):
        return setup.x1, setup.x1, setup.system.A

    def act(self, state, x):
        return -0.2 * x[:2]

    def update(self, state, step):
        return step.x, step.next_x, state[2]

    def info(self, state):
        return state


def test_lqg_has_python_controls_filter_and_the_cost_of_the_formula():
    F, W, V = 3.3 * A, np.diag([0.1, 0.2, 0.05]), np.diag([0.3, 0.1])
    system = jonc.LinearSystem(F, B, C=C)
    lqg = jonc.Observed(system, jonc.LQR(system), process=W, noise=V)
    predictor, prior, _ = control.dlqe(F, np.eye(3), C, W, V)
    np.testing.assert_allclose(F @ lqg.gain, predictor, atol=1e-10)
    K, P, _ = control.dlqr(F, B, np.eye(3), np.eye(2))
    error = prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + V, C @ prior)
    expected = np.trace(P @ W) + np.trace(K.T @ (np.eye(2) + B.T @ P @ B) @ K @ error)
    w, v = (signals.gaussian(0, np.diag(each) ** 0.5) for each in (W, V))
    scenario = jonc.Scenario(
        system, costs=jonc.Quadratic(np.eye(3), 0, np.eye(2)), disturbances=w, noise=v, horizon=300
    )
    settled = {"settled": lambda trial: trial.run.costs[50:].mean()}
    means = jonc.monte_carlo(scenario, lqg, trials=2000, key=KEY, metrics=settled).metrics["settled"]
    assert abs(means.mean() - expected) < 3 * means.std() / np.sqrt(2000) < 0.01 * expected


@pytest.mark.parametrize("name", NAMES)
def test_a_perfect_sensor_changes_nothing_and_a_partial_one_names_observed(name):
    data, system = problem(), jonc.LinearSystem(A, B, C=np.eye(3))
    inner = controllers(data)[name]
    seen = run(data, jonc.Observed(system, inner, noise=1e-13), system=system)
    np.testing.assert_allclose(seen.inputs, run(data, inner).inputs, atol=1e-9)
    with pytest.raises(ValueError, match="needs the state.*jonc.Observed"):
        run(data, inner, system=SENSED)


def test_no_controller_sees_the_true_state_or_the_true_plant():
    data, true = problem(), jonc.LinearSystem(1.5 * A, 0.8 * B)
    found = run(data, Spy(), system=SENSED, noise=NOISE, plant=true)
    x, states = data.x1, [data.x1]
    for w, v in zip(data.w, NOISE, strict=False):
        x = 1.5 * A @ x - 0.16 * B @ (C @ x + v) + w
        states.append(x)
    y = np.array(states) @ C.T + NOISE
    np.testing.assert_allclose(np.hstack([found.states, found.outputs]), np.hstack([states, y]), atol=1e-12)
    np.testing.assert_allclose(np.hstack(found.info[:2]), np.hstack([y[[0, *range(11)]], y[:-1]]), atol=1e-12)
    assert (found.info[2] == A).all() and found.costs[3] == pytest.approx(
        float(data.costs.at(3)(states[3], found.inputs[3]))
    )


def test_a_plant_that_is_not_detectable_names_the_hidden_mode():
    system = jonc.LinearSystem(np.diag([0.5, 1.25]), np.eye(2), C=[[1, 0]])
    with pytest.raises(ValueError, match="not detectable.*mode at 1.25.*state 1"):
        jonc.Observed(system, jonc.LQR(system))


@needs_data
@pytest.mark.parametrize(
    "name", ["inverted-pendula-3", "underwater-servo", pytest.param("b767-airplane", marks=pytest.mark.slow)]
)
def test_it_holds_unstable_published_plants_with_half_their_states_measured(name):
    full = published_plant(name)
    N = full.state_size
    system = jonc.LinearSystem(full.A, full.B, C=np.eye(N)[::2])
    w, v = (np.random.default_rng(0).normal(0, 0.01, shape) for shape in ((6000, N), (6001, system.output_size)))
    costs = jonc.rollout(
        system, jonc.Observed(system, jonc.LQR(system)), jonc.Quadratic(np.eye(N), 0), w, noise=v
    ).costs
    assert np.abs(np.linalg.eigvals(full.A)).max() > 1 and costs[4000:].mean() < 3 * costs[2000:4000].mean() < np.inf


@pytest.mark.slow
def test_the_nonlinear_pendulum_follows_scipy_and_replays():
    scenario, key = jonc.scenarios.nonlinear_pendulum(horizon=40), jonc.trial_key(KEY, 1)
    controller, (costs, w) = jonc.LQR(scenario.system), scenario.sample(key)
    found = jonc.rollout(scenario.system, controller, costs, w, **scenario.conditions(key))
    x = np.asarray(found.states[0])
    for (u,), push in zip(found.inputs, w, strict=True):
        swing = scipy.integrate.solve_ivp(lambda t, x, u=u: [x[1], 9.81 * np.sin(x[0]) + u], (0, 0.05), x, rtol=1e-11)
        x = swing.y[:, -1] + push
    np.testing.assert_allclose(found.states[-1], x, atol=2e-3)
    result = jonc.monte_carlo(scenario, controller, trials=3, key=KEY, keep="trajectories")
    assert result.total_cost[1] == pytest.approx(found.total_cost) and len(set(result.runs.states[:, 0, 0])) == 3


def leaky(x, u, params):
    return params["leak"] * params["shared"] * jnp.tanh(x) + B @ u + params["drift"]


def test_new_streams_leave_the_old_alone_and_a_varying_plant_follows_a_numpy_loop():
    base, leak, key = small_scenario(), np.linspace(0.2, 0.9, 12), jonc.trial_key(KEY, 0)
    plant = jonc.Plant(leaky, {"leak": leak, "shared": 0.5, "drift": signals.gaussian(shape=3)})
    scenario = replace(
        base, plant=plant, noise=signals.uniform(-1, 1, shape=3), x1=lambda key: jax.random.normal(key, (3,))
    )
    w, drawn = scenario.sample(key)[1], scenario.conditions(key)
    np.testing.assert_array_equal(w, base.sample(key)[1])
    x = np.asarray(drawn["x1"])
    for t in range(12):
        x = (
            leak[t] * 0.5 * np.tanh(x)
            - 0.2 * B @ (x + drawn["noise"][t])[:2]
            + drawn["plant"].params["drift"][t]
            + w[t]
        )
    runs = jonc.monte_carlo(scenario, Spy(), trials=1, key=KEY, keep="trajectories").runs
    np.testing.assert_allclose(runs.states[0, -1], x, atol=1e-12)


def test_a_trial_that_a_wrong_model_makes_diverge_spoils_no_other():
    scenario = replace(small_scenario(400), plant=Partial(jonc.LinearSystem.perturbed, problem().system, 4.0))
    controller, radius = controllers(problem())["Affine"], []
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = jonc.monte_carlo(scenario, controller, trials=40, key=KEY, keep="moments")
    for trial in range(40):
        plant = scenario.conditions(jonc.trial_key(KEY, trial))["plant"]
        radius.append(np.abs(np.linalg.eigvals(plant.closed_loop(controller.gain))).max())
    assert result.status[np.array(radius) > 1.12].all() and not result.status[np.array(radius) < 1].any()
    assert max(radius) > 1.12 and np.isfinite(result.mean.states).all()


@pytest.mark.slow
def test_gradients_in_the_sensors_the_filter_the_noise_and_the_true_plant():
    data = problem()

    @jax.jit
    @jax.value_and_grad
    def cost(parts):
        system = jonc.LinearSystem(A, B, C=parts["C"])
        observed = jonc.Observed(system, controllers(data)["Affine"], noise=parts["V"])
        observed = eqx.tree_at(lambda c: c.gain, observed, observed.gain + parts["L"])
        plant = jonc.Plant(leaky, {"leak": parts["leak"], "shared": parts["shared"], "drift": 0.0})
        return run(data, observed, system=system, noise=parts["v"], plant=plant).total_cost

    parts = {"C": C, "V": 0.5, "L": np.zeros((3, 2)), "v": NOISE, "leak": np.full(12, 0.7), "shared": 0.9}
    parts = jax.tree.map(lambda leaf: np.asarray(leaf, float), parts)
    for name, value in parts.items():
        move = np.random.default_rng(0).normal(size=value.shape)
        ends = [cost(parts | {name: np.asarray(value + h * move)})[0] for h in (1e-6, -1e-6)]
        assert np.vdot(cost(parts)[1][name], move) == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-5), name


@pytest.mark.slow
def test_regret_is_on_the_true_plant_or_is_refused():
    base, true, key = small_scenario(), jonc.LinearSystem(0.95 * A, 0.9 * B), jonc.trial_key(KEY, 0)
    controller, (costs, w) = controllers(problem())["Affine"], base.sample(key)
    results = jonc.sweep(
        lambda: (replace(base, plant=true), controller), {}, trials=1, key=KEY, benchmarks=["Z", "clairvoyant"]
    )
    expected = jonc.best_steady_state(true, base.bank, base.offsets, costs, w), jonc.clairvoyant(true, costs, w)
    np.testing.assert_allclose(results["benchmark_cost"].values.ravel(), [best.cost for best in expected])
    for plant, message in (
        (Partial(jonc.LinearSystem.perturbed, true, 0.1), "bank is not certified"),
        (jonc.LinearSystem(3.5 * A, B), "bank is not certified"),
        (jonc.Plant(lambda x, u, _: jnp.sin(x)), "needs a linear true plant"),
    ):
        with pytest.raises(ValueError, match=message):
            jonc.monte_carlo(replace(base, plant=plant), controller, trials=1, key=KEY, metrics={"r": jonc.regret})


@given(st.integers(0, 999), st.integers(1, 3))
def test_fit_finds_the_plant_of_one_log_or_several(seed, logs):
    rng = np.random.default_rng(seed)
    F, G, inputs = (
        0.3 * rng.normal(size=(3, 3)),
        rng.normal(size=(3, 2)),
        [rng.normal(size=(8 + i, 2)) for i in range(logs)],
    )
    states = [
        scipy.signal.dlsim((F, G, np.eye(3), np.zeros((3, 2)), 1), np.vstack([u, u[:1]]), x0=u[:3, 0])[2]
        for u in inputs
    ]
    system = jonc.LinearSystem.fit(*((states, inputs) if logs > 1 else (states[0], inputs[0])))
    np.testing.assert_allclose(np.hstack([system.A, system.B]), np.hstack([F, G]), atol=1e-7)
    with pytest.raises(ValueError, match="vary apart from any feedback"):
        jonc.LinearSystem.fit(states[0], states[0][:-1, :2])


@pytest.mark.filterwarnings("ignore:.*(infinity|normalized space|render modes)")
def test_the_gymnasium_environment_passes_its_check_and_has_the_trials_of_monte_carlo():
    plant = Partial(jonc.LinearSystem.perturbed, SENSED, 0.2)
    scenario = replace(small_scenario(), system=SENSED, noise=signals.gaussian(shape=2), plant=plant)
    environment, totals = jonc.gym_environment(scenario), []
    check_env(environment)
    for seed in (4, None):
        (y, _), total, truncated = environment.reset(seed=seed), 0, False
        while not truncated:
            y, reward, _, truncated, _ = environment.step(-0.2 * y)
            total -= reward
        totals.append(total)
    np.testing.assert_allclose(totals, jonc.monte_carlo(scenario, Spy(), trials=2, key=jax.random.key(4)).total_cost)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": NOISE[1:]}, r"noise must have shape \(13, 2\)"),
        ({"noise": signals.gaussian(shape=2)}, "Signals need a Scenario"),
        ({"plant": jonc.LinearSystem(A, B[:, :1])}, "true plant's B"),
        ({"plant": jonc.Plant(lambda x, u, p: u)}, "the next state"),
        ({"plant": jonc.Plant(lambda x, u, p: p * x, np.ones(3))}, "lead with 12 steps"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(problem(), Spy(), system=SENSED, **changes)
