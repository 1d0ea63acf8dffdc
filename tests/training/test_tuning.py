"""Training through rollouts, in float32."""

import os
import subprocess
import sys
from dataclasses import replace
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jonc
from jonc import signals
from jonc.runtime import chunks
from jonc.training import tuning
from tests.commands import jonc_here
from tests.support import KEY, ROOT

pytestmark = pytest.mark.usefixtures("float32")
A, B, Q, R = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]]), np.eye(2), np.array([[0.1]])


def cart(limit=np.inf, horizon=50):
    system = jonc.LinearSystem(A, B, limits=jonc.Box(-limit, limit))
    costs, noise = jonc.Quadratic(Q, 0, R), signals.gaussian(0, 0.1, shape=2)
    return jonc.Scenario(system, costs=costs, disturbances=noise, horizon=horizon)


def network(seed=0):
    return jonc.Policy(eqx.nn.MLP(2, 1, 16, 2, key=jax.random.key(seed)))


def mean_cost(scenario, controller):
    return jonc.monte_carlo(scenario, controller, trials=1024, key=jax.random.key(7)).total_cost.mean()


def tuned(scenario, controller, where, **options):
    return jonc.tune(scenario, controller, where, key=KEY, progress=False, **options)


def aiming_at(target, spread=0.0):
    """x₂ = u + w, which should be `target`."""
    noise = signals.gaussian(0, spread, shape=1)
    system = jonc.LinearSystem([[0.0]], [[1.0]])
    return jonc.Scenario(system, costs=jonc.Quadratic([[1]], target), disturbances=noise, horizon=2)


def constant(u):
    return jonc.Affine([[0.0]], u)


def offset(controller):
    return controller.offset


@pytest.mark.slow
def test_a_network_matches_lqr_and_beats_it_under_tight_limits():
    for limit, most in ((np.inf, 1.03), (0.25, 0.97)):
        scenario = cart(limit)
        net = tuned(scenario, network(), lambda c: c.fn, steps=500).controller
        assert mean_cost(scenario, net) < most * mean_cost(scenario, jonc.LQR(scenario.system, Q=Q, R=R))


class Recurrent(jonc.Controller):
    cell: eqx.nn.GRUCell
    head: eqx.nn.Linear

    def init(self, setup, key):
        return jnp.zeros(8)

    def act(self, state, y):
        return self.head(self.cell(y, state))

    def update(self, state, step):
        return self.cell(step.x, state)


@pytest.mark.slow
def test_a_recurrent_controller_learns_to_do_without_the_speed():
    scenario, keys = replace(cart(horizon=30), system=jonc.LinearSystem(A, B, C=[[1, 0]])), jax.random.split(KEY)
    start = Recurrent(eqx.nn.GRUCell(1, 8, key=keys[0]), eqx.nn.Linear(8, 1, key=keys[1]))
    lqg = jonc.Observed(scenario.system, jonc.LQR(scenario.system, Q=Q, R=R), process=0.01, noise=1e-8)
    assert mean_cost(scenario, tuned(scenario, start, lambda c: c, steps=400).controller) < 1.2 * mean_cost(
        scenario, lqg
    )


def test_the_steps_are_those_of_a_plain_loop_over_the_same_trials():
    scenario, rule, (training, _) = aiming_at(2, 0.5), optax.sgd(0.5), jax.random.split(KEY)
    found, v = tuned(scenario, constant(0.0), offset, optimizer=rule, steps=4, trials=8), 0.0
    for step in range(4):
        keys = [jonc.trial_key(jax.random.fold_in(training, step), trial) for trial in range(8)]
        miss = v - 2 + np.array([scenario.sample(key)[1][0, 0] for key in keys], float)
        assert found.history[step] == pytest.approx(4 + np.mean(miss**2), rel=1e-5)
        v -= 0.5 * 2 * miss.mean() / found.cost_before


@pytest.mark.parametrize("rate", [-1.0, 1e3, 1e38])
def test_a_ruinous_optimiser_gives_back_the_first_controller(rate):
    with pytest.warns(UserWarning) as warned:
        found = tuned(aiming_at(2, 0.5), start := constant(0.0), offset, optimizer=optax.sgd(rate), steps=4, trials=8)
    assert (
        found.controller is start and found.cost_after == found.cost_before and "No iterate" in str(warned[-1].message)
    )


def test_ctrl_c_returns_the_best_so_far():
    with mock.patch.object(tuning, "progress_bar") as bar:
        bar.return_value.__enter__.return_value = mock.Mock(side_effect=[None] * 9 + [KeyboardInterrupt])
        bar.return_value.__exit__.return_value = False
        found = tuned(aiming_at(2, 0.5), constant(0.0), offset, trials=8)
    assert len(found.history) == 10 and 0.5 < found.controller.offset[0] < 1.5 and found.cost_after < found.cost_before


def test_one_controller_serves_several_scenarios():
    found = tuned({"low": aiming_at(1), "high": aiming_at(2)}, constant(0.0), offset, trials=8)
    assert found.controller.offset[0] == pytest.approx(1.5, abs=0.01)


@given(st.lists(st.floats(-100, 100), min_size=8, max_size=8), st.floats(0.01, 1))
def test_cvar_is_the_minimum_of_rockafellar_and_uryasev(values, share):
    least = min(level + np.maximum(np.array(values) - level, 0).mean() / share for level in values)
    assert float(jonc.cvar(share)(jnp.array(values))) == pytest.approx(least, rel=1e-4, abs=1e-3)


def test_tuning_for_the_tail_finds_the_optimum_of_a_grid_search():
    scenario = replace(aiming_at(0), disturbances=signals.gaussian(shape=1).map(jnp.abs))
    w, grid = np.abs(np.random.default_rng(0).normal(size=200_000)), np.linspace(-2, 0, 101)
    best = grid[np.argmin([np.sort((v + w) ** 2)[-20_000:].mean() for v in grid])]
    found = tuned(scenario, constant(0.0), offset, objective=jonc.cvar(0.1), trials=1024, test_trials=16_384)
    assert found.controller.offset[0] == pytest.approx(best, abs=0.04) and abs(best + w.mean()) > 0.2


def test_a_metric_and_an_objective_give_the_same_steps_in_small_chunks():
    options = {"objective": jonc.cvar(0.25), "metric": lambda trial: jnp.abs(trial.run.states[-1, 0] - 1)}
    options |= {"steps": 3, "trials": 100, "test_trials": 100}
    whole = tuned(aiming_at(0, 1.0), constant(0.0), offset, **options)
    with mock.patch("jonc.training.slopes.even_size", return_value=32):
        parts = tuned(aiming_at(0, 1.0), constant(0.0), offset, **options)
    np.testing.assert_allclose(parts.history, whole.history, rtol=1e-5)
    assert chunks.even_size(10**7, 1000, chunks.devices()) * 1000 < 2**30


SPREAD = """
import jax, jonc
from tests.training.test_tuning import aiming_at, constant, offset, tuned
assert jax.device_count() == 2
print(*tuned(aiming_at(0, 1.0), constant(1.0), offset, objective=jonc.cvar(0.25), steps=3, trials=4096).history)
"""


@pytest.mark.slow
def test_two_devices_take_the_steps_of_one():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    said = subprocess.check_output([sys.executable, "-c", SPREAD], cwd=ROOT, env=os.environ | {"XLA_FLAGS": flags})
    alone = tuned(aiming_at(0, 1.0), constant(1.0), offset, objective=jonc.cvar(0.25), steps=3, trials=4096)
    np.testing.assert_allclose(np.array(said.split(), float), alone.history, rtol=1e-4)


LOADING = f"""
format = 1
horizon = 5
trials = 2
benchmarks = []
curves = false
plant = {{ A = {A.tolist()}, B = {B.tolist()}, time = "discrete", x1 = [1, 0] }}
offsets = {{ low = -1, high = 1 }}
bank = {{ gains = [[[1, 2]]] }}
costs = {{ R = 0.1 }}
controllers.net = {{ kind = "python", import = "nets:network", weights = "net.eqx" }}
"""


@pytest.mark.slow
def test_a_network_is_saved_loaded_by_an_experiment_and_exported(tmp_path, capsys):
    net, system = network(1), jonc.LinearSystem(A, B)
    eqx.tree_serialise_leaves(tmp_path / "net.eqx", net)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "net.eqx", network()), net)
    (tmp_path / "nets.py").write_text("from tests.training.test_tuning import network")
    (tmp_path / "e.toml").write_text(LOADING)
    assert not jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out")
    expected = jonc.rollout(system, net, jonc.Quadratic(Q, 0, R), np.zeros((5, 2)), x1=[1, 0])
    np.testing.assert_allclose(jonc.load_results(tmp_path / "out")["total_cost"], expected.total_cost, rtol=1e-5)

    exported = jax.export.export(jax.jit(lambda x: net.act(None, x)))(jnp.zeros(2)).serialize()
    np.testing.assert_allclose(jax.export.deserialize(exported).call(expected.states[0]), expected.inputs[0], rtol=1e-5)

    eqx.tree_serialise_leaves(tmp_path / "net.eqx", eqx.nn.MLP(2, 1, 8, 2, key=KEY))
    assert jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "other")
    assert "holds shape (8, 2) for controller.fn.layers[0].weight" in capsys.readouterr().err


class Relay(eqx.Module):
    threshold: jax.Array

    def __call__(self, x):
        return jnp.where(x < self.threshold, 1.0, 0.0)


def heated():
    system, cold = jonc.LinearSystem([[0.9]], [[0.6]]), signals.gaussian(0, 0.2, shape=1)
    return jonc.Scenario(system, costs=jonc.Quadratic([[1]], 3), disturbances=cold, horizon=60)


def relay(threshold):
    return jonc.Policy(Relay(jnp.asarray(threshold)))


def difference(scenario, build, at, step, objective=np.mean):
    """A central difference of large runs, with its standard error if the objective is the mean."""
    high, low = (
        jonc.monte_carlo(scenario, build(at + each), trials=16_384, key=jax.random.key(3)).total_cost.astype(float)
        for each in (step, -step)
    )
    return float(objective(high) - objective(low)) / (2 * step), (high - low).std() / (2 * step) / 128


def test_smoothing_sees_the_slope_of_a_relay_and_tunes_it():
    scenario, where = heated(), lambda c: c.fn.threshold
    with pytest.warns(UserWarning, match="exactly 0"):
        assert jonc.sensitivity(scenario, relay(2.0), where, key=KEY).slope == 0
    found = jonc.sensitivity(scenario, relay(2.0), where, key=KEY, trials=4096, smoothing=0.05)
    slope, error = difference(scenario, relay, 2.0, 0.05)
    assert abs(found.slope - slope) < 3 * np.hypot(found.error, error) < abs(slope) / 5
    grid = np.linspace(2.5, 3.5, 21)
    best = grid[np.argmin([mean_cost(scenario, relay(each)) for each in grid])]
    assert where(tuned(scenario, relay(2.0), where, smoothing=0.05).controller) == pytest.approx(best, abs=0.08)


@pytest.mark.slow
def test_smoothing_agrees_with_differences_for_batch_ftpl():
    scenario, first = jonc.scenarios.paper(horizon=140), {"discount": 0.9, "scale": 0.35, "high": 1.0}

    def build(discount, scale, high):
        offsets, noise = jonc.Box(-1.0, high), jonc.AdaptivePerturbation(scale)
        return jonc.BatchFTPL(scenario.bank, offsets, batch_length=7, discount=discount, perturbation=noise)

    def where(c):
        return {"discount": c.discount, "scale": c.perturbation.scale, "high": c.offsets.high}

    sigma = {"discount": 0.02, "scale": 0.05, "high": 0.05}
    found = jonc.sensitivity(scenario, build(**first), where, key=KEY, trials=8192, smoothing=sigma)
    for name, at in first.items():
        slope, error = difference(scenario, lambda value, name=name: build(**first | {name: value}), at, sigma[name])
        assert abs(found.slope[name] - slope) < 3 * np.hypot(found.error[name], error)


@pytest.mark.parametrize("options", [{}, {"objective": jonc.cvar(0.2)}, {"smoothing": 0.05}])
def test_the_standard_error_is_the_spread_of_the_slope(options):
    scenario, keys = aiming_at(0, 1.0), jax.random.split(KEY, 40)
    found = [jonc.sensitivity(scenario, constant(1.0), offset, key=key, trials=512, **options) for key in keys]
    slopes, errors = np.array([(each.slope[0], each.error[0]) for each in found]).T
    miss = 1 + np.random.default_rng(0).normal(size=10**6)
    truth = 2 * miss[np.argsort(miss**2)[800_000 if "objective" in options else 0 :]].mean()
    assert 0.7 < slopes.std() / errors.mean() < 1.4 and abs(slopes.mean() - truth) < 3 * errors.mean() / 40**0.5


def test_gaps_matches_a_numpy_loop():
    w, K, x, Y = np.random.default_rng(0).normal(0, 0.1, (60, 2)), np.array([[1.0, 2.0]]), np.ones(2), np.zeros((2, 2))
    gaps = jonc.GAPS(system := jonc.LinearSystem(A, B), jonc.Affine(K), lambda c: c.gain, learning_rate=0.01)
    run = jonc.rollout(system, gaps, jonc.Quadratic(Q, 0, R), w, x1=x)
    for t in range(60):
        np.testing.assert_allclose(run.info.parameters[0][t], K, rtol=1e-5)
        u, U = -K @ x, -x[None] - K @ Y
        K, Y, x = K - 0.01 * (2 * x @ Q @ Y + 2 * u @ R @ U), A @ Y + B @ U, A @ x + B @ u + w[t]


def test_gaps_differentiates_through_the_state_of_its_controller():
    """With a tiny rate, the parameters move by the gradient of the whole run's cost."""
    with jax.enable_x64(True):
        system, costs, w = jonc.LinearSystem([[0.8]], [[0.5]]), jonc.Quadratic([[1]], 2, [[0.1]]), np.zeros((21, 1))
        gaps = jonc.GAPS(system, jonc.PID(0.5, 0.1, 0.2, target=2), lambda c: c.target, learning_rate=1e-7)
        moved = jonc.rollout(system, gaps, costs, w).info.parameters[0][20] - 2
        up, down = (jonc.rollout(system, jonc.PID(0.5, 0.1, 0.2, target=2 + h), costs, w) for h in (1e-3, -1e-3))
        assert -moved / 1e-7 == pytest.approx(float((up.costs - down.costs)[:20].sum()) / 2e-3, rel=1e-3)


def test_gaps_reaches_lqr_from_a_poor_gain_and_follows_a_plant_that_changes():
    T, system = 20_000, jonc.LinearSystem([[0.9]], [[1.0]])
    w, poles = np.random.default_rng(0).normal(size=(T, 1)), np.where(np.arange(T) < T // 2, 0.9, 0.2)
    plant, costs = jonc.Plant(lambda x, u, a: a * x + u, poles), jonc.Quadratic([[1]], 0, [[1]])
    policy = jonc.Policy(jax.tree_util.Partial(lambda K, x: -K * x, jnp.array([0.02])))
    run = jonc.rollout(system, jonc.GAPS(system, policy, lambda c: c.fn, learning_rate=5e-4), costs, w, plant=plant)
    for a, late in ((0.9, slice(T // 4, T // 2)), (0.2, slice(3 * T // 4, T))):
        P = scipy.linalg.solve_discrete_are(a, 1, 1, 1)
        best = jonc.rollout(system, jonc.Affine(a * P / (1 + P)), costs, w, plant=plant)
        assert run.costs[late].mean() < 1.02 * best.costs[late].mean()


@pytest.mark.parametrize("objective", [None, jonc.cvar(0.5)], ids=["mean", "tail"])
def test_trials_whose_gradient_is_nan_are_left_out_unless_they_are_most(objective):
    def tuned(dry):
        def metric(trial):  # a root at 0, in the trials whose first disturbance is low
            u = trial.run.inputs[0, 0]
            return (u - 2) ** 2 + 0 * jnp.sqrt(jnp.maximum(u**2 + 1, 0) * (trial.disturbances[0, 0] > dry))

        noise = jonc.signals.uniform(0, 1, shape=1)
        scenario = jonc.Scenario(
            jonc.LinearSystem([[0]], [[1]]), costs=jonc.Quadratic([[1]], 0), disturbances=noise, horizon=2
        )
        options = {"key": KEY, "metric": metric, "objective": objective, "progress": False}
        return jonc.tune(scenario, jonc.Affine([[0]]), lambda c: c.offset, **options).controller.offset[0]

    with pytest.warns(UserWarning, match=r"In [3-9]\d\d of 6,400 trials the gradient was not finite"):
        assert float(tuned(0.1)) == pytest.approx(2, abs=0.05)
    with pytest.raises(ValueError, match="not finite"):
        tuned(0.9)


@pytest.mark.parametrize("way", [{}, {"objective": jonc.cvar(0.3)}, {"smoothing": 0.1}], ids=["mean", "tail", "pairs"])
def test_a_slopes_error_scales_with_the_cost(way, float32):
    def error(weight):
        noise, law = jonc.signals.gaussian(shape=1), jonc.Affine([[0.2]], 0.3)
        scenario = jonc.Scenario(
            jonc.LinearSystem([[0.5]], [[1]]), costs=jonc.Quadratic([[weight]], 0), disturbances=noise, horizon=10
        )
        return float(jonc.sensitivity(scenario, law, lambda c: c.offset, key=KEY, trials=256, **way).error[0]) / weight

    np.testing.assert_allclose([error(weight) for weight in (1e-24, 1e18, 1e30)], error(1.0), rtol=1e-3)
