import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc.numerics.powers import peak_response

KEY, N, M, T = jax.random.key(0), 5, 2, 300
pytestmark = pytest.mark.filterwarnings("ignore:.*diverged")


class Feedback(jonc.Controller):
    """Unlike `Affine`, it takes any gain, and follows a plan."""

    gain: jax.Array
    plan: jax.Array

    def init(self, setup, key):
        return jnp.int32(0)

    def act(self, t, x):
        return self.plan[t] - self.gain @ x

    def update(self, t, step):
        return t + 1


def drive(rng, size):
    t = np.arange(T)[:, None]
    shapes = [
        rng.normal(size=(T, size)),
        np.ones((T, size)),
        np.exp(-((t - 150) ** 2) / 200) * np.ones(size),
        1 / (1 + np.exp(-(t - 200) / 5)) * np.ones(size),
        rng.normal(size=(T, size)) * np.where(t < 200, 1e-9, 1),
    ]
    return shapes[rng.integers(5)] * (np.arange(size) == rng.integers(size) if rng.integers(2) else 1)


def loop(seed):
    """Dense or sparse plants, in mixed units, that are driven in one way. Each gives its NumPy peak, over its drive."""
    rng = np.random.default_rng(seed)
    chain = np.diag(rng.uniform(0.8, 1.02, N)) + np.diag(rng.uniform(0.05, 0.5, N - 1), -1)
    sparse = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.35) * 0.6
    A, B = (
        [rng.normal(size=(N, N)) * 0.4, chain, sparse][seed % 3],
        rng.normal(size=(N, M)) * (rng.random((N, M)) < 0.5),
    )
    K, kind = rng.normal(size=(M, N)) * rng.choice([0, 0.05, 0.3]), rng.integers(5)
    x1, w, target = rng.normal(size=N) * (kind == 0), drive(rng, N) * (kind == 1), drive(rng, N) * (kind == 2)
    plan = target @ rng.normal(size=(N, M)) + np.ones((T, M)) * (kind == 3)
    plan = drive(rng, M) if kind == 4 else plan
    x, peak = x1, 0
    for t in range(T):
        x = A @ x + B @ (plan[t] - K @ x) + w[t]
        peak = max(peak, np.abs(x).max())
    d, e = 10 ** rng.uniform(-4, 4, N), 10 ** rng.uniform(-4, 4, M)
    Q = np.diag(rng.uniform(0.1, 1, N) / d**2) * 10 ** rng.uniform(-4, 4)
    parts = d[:, None] * A / d, d[:, None] * B / e, e[:, None] * K / d, plan * e, x1 * d, w * d, Q, target * d
    return parts, np.abs(np.linalg.eigvals(A - B @ K)).max(), peak


@pytest.mark.parametrize("exact", [False, True])
def test_no_stable_loop_is_flagged_and_every_one_that_blows_up_is(exact):
    def status(A, B, K, plan, x1, w, Q, target):
        return jonc.rollout(jonc.LinearSystem(A, B), Feedback(K, plan), jonc.Quadratic(Q, target), w, x1=x1).status

    with np.errstate(all="ignore"):
        parts, radius, peak = zip(*map(loop, range(600)), strict=True)
    with jax.enable_x64(exact):
        flagged = jonc.vmap_trials(status)(*map(np.array, zip(*parts, strict=True))) == jonc.Status.DIVERGED
    stable, blown = np.array(radius) < 1, ~(np.array(peak) < 1e12)
    assert stable.sum() > 150 and blown.sum() > 100
    assert np.flatnonzero(flagged & stable).tolist() == []
    assert np.flatnonzero(~flagged & blown).tolist() == []


def test_the_peak_response_is_near_that_of_the_powers(float32):
    for seed in range(30):
        A = loop(seed)[0][0]
        steady = A / max(1, np.abs(np.linalg.eigvals(A)).max())
        expected = np.abs([np.linalg.matrix_power(steady, t) for t in range(512)]).max(axis=0)
        found = np.asarray(jax.jit(peak_response, static_argnums=1)(jnp.asarray(A), T))
        assert (found <= 1.1 * expected).all() and (found >= expected / 30).all()


def test_a_step_through_eight_tanks_is_sound_also_in_gymnasium(float32):
    tanks = jonc.LinearSystem(0.9 * np.eye(8) + 0.1 * np.eye(8, k=-1), 0.1 * np.eye(8, 1))
    cost = jonc.Quadratic(np.diag(np.arange(8) == 7).astype(float), 0)
    assert jonc.rollout(tanks, jonc.Affine(np.zeros((1, 8)), 1), cost, np.zeros((60, 8))).status == 0
    environment = jonc.gym_environment(jonc.Scenario(tanks, costs=cost, horizon=60))
    environment.reset(seed=0)
    assert not any(environment.step(np.ones(1) * (1 if t else 1e-9))[2] for t in range(60))


@pytest.mark.parametrize("power", [2, 3, 5])
def test_a_smooth_move_is_sound(power, float32):
    system, plan = jonc.LinearSystem([[0.9]], [[0.5]]), 10 * np.linspace(0, 1, T)[:, None] ** power
    run = jonc.rollout(system, Feedback(jnp.zeros((1, 1)), jnp.asarray(plan)), jonc.Quadratic([[1]], 0), 0 * plan)
    assert run.status == 0 and run.states.max() > 40


def test_an_answer_to_a_price_that_rises_smoothly_is_sound(float32):
    system, price = jonc.LinearSystem([[0.9]], [[0.5]]), 10 * np.exp(-(((np.arange(T)[:, None] - 150) / 20) ** 2))
    run = jonc.rollout(system, jonc.MPC(system, 3), jonc.Quadratic([[1]], 0, [[0.1]], input_linear=price), 0 * price)
    assert run.status == 0 and run.total_cost < 0


def test_a_blow_up_is_flagged_however_fast_it_is_and_however_little_it_costs(float32):
    system, w = jonc.LinearSystem([[0.5]], [[0.5]]), np.full((T, 1), 0.3)
    cubic = jonc.Plant(lambda x, u, _: jnp.clip(0.5 * x + x**3 + u, -1e15, 1e15))
    assert jonc.rollout(system, jonc.Affine([[0]]), jonc.Quadratic([[1]], 0), w, plant=cubic).status == 1
    gentle, wrong = jonc.Cost(lambda x, u, _: jnp.tanh(x @ x)), jonc.LinearSystem([[0.8]], [[-0.5]])
    assert jonc.rollout(system, jonc.Affine([[0.6]]), gentle, w, plant=wrong).status == 1


def test_a_pulse_in_a_plants_parameter_is_a_drive(float32):
    rain = jonc.Plant(lambda x, u, rain: 0.9 * x + u + rain, np.exp(-((np.arange(T) - 150) ** 2) / 400))
    system = jonc.LinearSystem([[0.9]], [[1]])
    assert jonc.rollout(system, jonc.LQR(system), jonc.Quadratic([[1]], 0), np.zeros((T, 1)), plant=rain).status == 0


@pytest.mark.parametrize("weight", [1, 0])
def test_a_state_that_is_driven_through_another_is_flagged_whatever_it_costs(weight):
    system = jonc.LinearSystem([[0.5, 0], [1, 1.1]], [[0], [1]], limits=jonc.Box(-0.05, 0.05))
    w = np.random.default_rng(0).normal(size=(T, 2)) * [1, 0]
    run = jonc.rollout(system, jonc.LQR(system), jonc.Quadratic(np.diag([1, weight]), 0), w)
    assert 1e9 < abs(run.states[-1, 1]) < 1e15 and run.status == jonc.Status.DIVERGED


def test_a_trial_that_blows_up_and_comes_back_is_flagged(float32):
    system, growth = jonc.LinearSystem([[0.5]], [[1]]), np.where(np.arange(T) < 40, 2.5, 0.5)
    plant = jonc.Plant(lambda x, u, a: a * x + u, growth)
    run = jonc.rollout(system, jonc.LQR(system), jonc.Quadratic([[1]], 0), np.ones((T, 1)), plant=plant)
    assert run.states.max() > 1e12 and abs(run.states[-1, 0]) < 2 and run.status == jonc.Status.DIVERGED


@pytest.mark.parametrize(("trials", "outliers"), [(10, 1), (200, 1), (200, 8), (200, 0), (2, 0)])
def test_the_summary_warns_when_a_few_trials_make_most_of_a_mean(trials, outliers):
    cost = np.random.default_rng(0).exponential(size=trials) + 1e4 * (np.arange(trials) < outliers)
    result = jonc.MonteCarloResult(cost, np.zeros(trials, int), np.zeros(trials), {})
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        jonc.summarise({"wild": result})
    assert ["controller wild" in str(each.message) for each in seen] == [True] * bool(outliers)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e16])
@pytest.mark.parametrize(("growth", "status"), [(1.03, jonc.Status.DIVERGED), (-1.03, jonc.Status.DIVERGED), (1, 0)])
@pytest.mark.usefixtures("float32")
def test_divergence_is_judged_on_the_runs_own_scale(growth, status, unit):
    model, plant = jonc.LinearSystem([[0.5]], [[1]]), jonc.LinearSystem([[growth]], [[1]])
    costs = jonc.smooth_absolute(0, weight=1 / unit) if unit == 1 else jonc.Quadratic([[unit**-2]], 0)
    with warnings.catch_warnings(action="ignore"):
        run = jonc.rollout(model, jonc.Affine([[0]]), costs, np.full((800, 1), unit), x1=[unit], plant=plant)
    assert run.status == status and np.isfinite(run.total_cost)
