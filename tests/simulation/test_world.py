"""The input that was held before step 0, and true plants with states of their own."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jonc

KEY, T = jax.random.key(0), 30
MODEL = jonc.LinearSystem([[0.9, 0.1], [0, 0.7]], [[0], [0.5]], C=[[1, 0]])
COST = jonc.Quadratic([[1, 0.2], [0.2, 0.5]], [1, 0], [[0.1]], [0.1, 0])


@pytest.mark.parametrize("kind", ["PID", "MPC", "predicted", "observed"])
def test_a_plant_at_rest_stays_at_rest(kind, float32):
    system, delay = jonc.LinearSystem([[0.8]], [[0.2]], rate_limits=jonc.Box(-1, 1)), 0 if kind == "MPC" else 3
    law, cost = jonc.Affine([[0.5]], 150), jonc.Quadratic([[1]], 100)
    controller = {
        "PID": jonc.PID(0.5, 0.1),
        "MPC": jonc.MPC(system, 5),
        "predicted": jonc.Predicted(system, law, delay),
        "observed": jonc.Observed(system, law, x1=[100]),
    }[kind]
    scenario = jonc.Scenario(system, costs=cost, horizon=T, x1=[100], u0=100, delay=delay)
    runs = jonc.monte_carlo(scenario, controller, trials=2, key=KEY, keep="trajectories").runs
    np.testing.assert_allclose([runs.states[0, 1:], runs.inputs[0]], 100, rtol=1e-4)
    driver = jonc.Driver.start(system, controller, cost, horizon=T, x1=[100], u0=100, delay=delay)
    np.testing.assert_allclose(driver.u, 100, rtol=1e-4)


def test_a_held_input_must_suit_the_actuators():
    build = functools.partial(jonc.Scenario, dataclasses.replace(MODEL, limits=jonc.Box(0, 6)), costs=COST, horizon=T)
    for u0, fault in (7, "outside the actuators' limits"), ([1, 2], "one entry for each input"), (np.nan, "finite"):
        with pytest.raises(ValueError, match=fault):
            build(u0=u0)


def hidden_case(seed):
    rng = np.random.default_rng(seed)
    A, B, view = rng.normal(size=(4, 4)) * 0.3, rng.normal(size=(4, 1)), rng.normal(size=(2, 4))
    own = {"x1": rng.normal(size=4), "entry": rng.normal(size=(4, 2))} if seed % 2 else {}
    C, x1, w = (
        rng.normal(size=(1, 4)) if seed == 1 else None,
        None if own else rng.normal(size=2),
        rng.normal(size=(T, 2)),
    )
    plant = jonc.LinearSystem(A, B, C=C, limits=jonc.Box(-0.5, 0.5))
    if seed >= 2:
        plant = jonc.Plant(lambda z, u, gain: jnp.asarray(A) @ z + gain * jnp.asarray(B) @ u, np.ones(T))

    def followed(choose):
        z, states = own["x1"] if own else np.linalg.pinv(view) @ x1, []
        for t in range(T):
            states.append(view @ z)
            z = (
                A @ z
                + B @ choose(t, view[:1] @ z if C is None else C @ z)
                + own.get("entry", np.linalg.pinv(view)) @ w[t]
            )
        return np.array([*states, view @ z])

    return jonc.HiddenPlant(plant, view, **own), x1, w, followed


@pytest.mark.parametrize("seed", range(4))
def test_a_hidden_plant_follows_a_numpy_loop(seed):
    plant, x1, w, followed = hidden_case(seed)
    sent = [np.array([0.2])] * 2

    def choose(t, y):
        sent.append(np.clip(0.2 + 0.3 * (1 - y), *np.array([-1, 1]) * (0.5 if seed < 2 else np.inf)))
        return sent[t]

    given = {"x1": x1, "plant": plant, "delay": 2, "state_limits": jonc.Box(-1, 1)}
    run, expected = jonc.rollout(MODEL, jonc.PID(0.3, target=1), COST, w, u0=0.2, **given), followed(choose)
    np.testing.assert_allclose(run.states, expected, atol=1e-10)
    np.testing.assert_allclose(run.costs, jax.vmap(COST)(expected[:-1], np.array(sent[2:])), atol=1e-10)
    assert run.violation == pytest.approx(np.abs(expected).max() - 1) and run.status == 0


@pytest.mark.parametrize("seed", [1, 2])
def test_the_clairvoyant_allows_for_hidden_states(seed):
    plant, x1, w, followed = hidden_case(seed)

    def paid(u):
        x = followed(lambda t, y: u[t : t + 1])[:-1]
        return np.einsum("ti,ij,tj", x - [1, 0], np.asarray(COST.Q), x - [1, 0]) + 0.1 * (u @ u + x[:, 0].sum())

    best = jonc.clairvoyant(MODEL, COST, w, x1=x1, plant=plant)
    assert best.cost == pytest.approx(scipy.optimize.minimize(paid, np.zeros(T), tol=1e-4).fun, rel=1e-6)
    np.testing.assert_allclose(best.states, followed(lambda t, y: np.asarray(best.inputs[t])), atol=1e-9)


def lagging(key):
    lag = jax.random.uniform(key, (), jnp.float32, 0.3, 0.6)
    step = lambda z, u, p: jnp.append(MODEL.step(z[:2], z[2:]), p["lag"] * z[2] + p["gain"] * u[0])  # noqa: E731
    return jonc.HiddenPlant(jonc.Plant(step, {"lag": lag, "gain": jonc.signals.uniform(0.4, 0.6)}), np.eye(2, 3))


def test_a_drawn_hidden_plant_is_the_same_however_it_is_run():
    noise = {"disturbances": jonc.signals.gaussian(shape=2), "noise": jonc.signals.gaussian(shape=1)}
    scenario = jonc.Scenario(MODEL, costs=COST, horizon=T, plant=lagging, u0=0.5, delay=1, **noise)
    controller, key = jonc.PID(0.1, 0.02), jonc.trial_key(KEY, 1)
    result = jonc.monte_carlo(scenario, controller, trials=2, key=KEY)
    run = jonc.rollout(MODEL, controller, *scenario.sample(key), **scenario.conditions(key))
    environment = jonc.gym_environment(scenario)
    environment.reset(seed=0, options={"trial": 1})
    stepped = -sum(environment.step(u)[1] for u in np.asarray(run.inputs))
    np.testing.assert_allclose([result.total_cost[1], stepped], float(run.total_cost), rtol=1e-9)
    with pytest.raises(ValueError, match="cannot allow for hidden states"):
        jonc.monte_carlo(scenario, controller, trials=2, key=KEY, metrics={"regret": jonc.regret})


def test_a_hidden_plant_names_what_does_not_fit():
    wide, build = (
        jonc.LinearSystem(np.eye(3) / 2, np.ones((3, 1))),
        functools.partial(jonc.Scenario, MODEL, costs=COST, horizon=T),
    )
    started = jonc.HiddenPlant(wide, np.eye(2, 3), x1=[1, 2, 3])
    for fault, make in {
        "goes in a jonc.HiddenPlant": lambda: build(plant=wide),
        "a column for each of the plant's own states": lambda: jonc.HiddenPlant(wide, np.eye(2)),
        "a row for each state of the model": lambda: build(plant=jonc.HiddenPlant(wide, np.eye(3))),
        "entry must have shape": lambda: jonc.HiddenPlant(wide, np.eye(2, 3), entry=np.eye(2, 3)),
        "leave one out": lambda: build(plant=started, x1=[5, 5]),
        "no state of its own": lambda: build(plant=jonc.HiddenPlant(wide, np.ones((2, 3))), x1=[1, 2]),
        "x1 is drawn": lambda: build(plant=started, x1=lambda key: jnp.ones(2)),
    }.items():
        with pytest.raises(ValueError, match=fault):
            make()
    assert build(plant=started, x1=[1, 2]).conditions(KEY)["x1"].tolist() == [1, 2]
