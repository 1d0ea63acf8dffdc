from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jonc
from jonc import signals
from jonc.gains import admissible
from tests import reference
from tests.support import KEY, PLANTS, A, B, controllers, needs_data, problem, published_plant, run

X, INPUTS, W = jonc.Box(-9, [2.2, 9, 3.2]), jonc.Box(-2, 2), jonc.Box(-0.5, 0.5)
LIMITS = {"states": X, "inputs": INPUTS, "disturbances": W}


class Hostile(jonc.Controller):
    """Each trial is of another kind: random, pushing outward, stuck far off, enormous, or now and then NaN."""

    size: jax.Array

    def init(self, setup, key):
        return (
            key,
            jax.random.randint(key, (), 0, 5),
            setup.system.B,
            jax.random.normal(key, (setup.system.input_size,)),
        )

    def act(self, state, x):
        key, kind, B, stuck = state
        noise = jax.random.normal(key, stuck.shape)
        broken = jnp.where(noise > 0.5, jnp.nan, jnp.where(noise < -1, -jnp.inf, noise))
        return self.size * jax.lax.select_n(kind, noise, 10 * jnp.sign(x @ B), 5 * stuck, 1e30 * noise, broken)

    def update(self, state, step):
        return jax.random.fold_in(state[0], 1), *state[1:]


def worst_excess(system, states, inputs, W, horizon=150, trials=64):
    """The most that a state, and an input, passed its limits by, under disturbances that dwell at W's corners."""
    N, M = system.B.shape
    corners = signals.hold(signals.gaussian(shape=N), 9).map(jax.tree_util.Partial(type(W).extreme_point, W))
    scenario = jonc.Scenario(
        system, costs=jonc.Quadratic(np.eye(N), 0), disturbances=corners, horizon=horizon, state_limits=states
    )
    safe = jonc.Safe(system, Hostile(jnp.max(inputs.high)), states=states, inputs=inputs, disturbances=W)
    result = jonc.monte_carlo(scenario, safe, trials=trials, key=KEY, keep="trajectories")
    assert not result.status.any()
    return result.violation.max(), (np.abs(result.runs.inputs) - inputs.high).max(), result.runs


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("growth", [1, 3.4])
def test_no_controller_and_no_disturbance_breaks_a_limit(growth, x64):
    with jax.enable_x64(x64):
        noise = jonc.Box(-0.5, 0.5) if growth == 1 else jonc.Box(-0.02, 0.02)
        system, states = jonc.LinearSystem(growth * A, B), jonc.Box(-9, [2.2, 9, 3.2])
        in_states, in_inputs, runs = worst_excess(system, states, jonc.Box(-2, 2), noise)
    assert in_states == 0 and -0.01 < in_inputs <= 0 and runs.states[..., 0].max() > 2.19


@pytest.mark.slow
def test_a_half_plane_and_a_ball_of_disturbances():
    half = jonc.Polytope([[1, 1, 0], [0, 0, -1]], [2, 1.5])
    in_states, in_inputs, runs = worst_excess(jonc.LinearSystem(A, B), half, INPUTS, jonc.Ball(0.4))
    assert in_states == 0 and in_inputs <= 0 and runs.states[..., :2].sum(axis=-1).max() > 1.9


@pytest.mark.slow
def test_the_worst_case_search_comes_close_to_a_limit_and_never_crosses_it():
    data = problem(reach=9.0)
    options = {"bound": W, "key": KEY, "state_limits": X, "starts": 2, "steps": 20}
    pushing = jonc.Affine(data.gains[0], [2, 2])
    assert jonc.worst_case(data.system, pushing, data.costs, **options).violation > 1
    found = jonc.worst_case(data.system, jonc.Safe(data.system, pushing, **LIMITS), data.costs, **options)
    assert found.violation == 0 and -0.01 < found.history[-1] <= 0


def rows_by_the_formula(K, steps=60):
    loop, G = A - B @ K, reference.steady_map(A, B, K)
    on_x = np.vstack([np.eye(3), -np.eye(3), -K, K])
    on_r, h = np.vstack([np.zeros((6, 2)), np.eye(2), -np.eye(2)]), np.array([2.2, 9, 3.2, 9, 9, 9, 2, 2, 2, 2])
    rows, bounds = [], []
    for power in (np.linalg.matrix_power(loop, k) for k in range(steps)):
        rows.append(np.hstack([on_x @ power, on_x @ (np.eye(3) - power) @ G + on_r]))
        bounds.append(h)
        h = h - 0.5 * np.abs(on_x @ power).sum(axis=1)
    return np.vstack(rows), np.concatenate(bounds)


@pytest.mark.slow
def test_the_set_agrees_with_the_formulas_linear_program_and_the_projection_with_cvxpy():
    system, rng = jonc.LinearSystem(A, B), np.random.default_rng(0)
    safe = jonc.Safe(system, jonc.Affine(np.zeros((2, 3))), **LIMITS)
    K, H, h = map(np.asarray, (safe.gain, safe.admissible.H, safe.admissible.h))
    for direction in rng.normal(size=(20, 5)):
        own, true = (
            -scipy.optimize.linprog(-direction, *rows, bounds=(None, None)).fun
            for rows in ((H, h), rows_by_the_formula(K))
        )
        assert true * 0.998 <= own <= true + 1e-9

    @jax.jit
    def governed(x, asked):
        wrapped = jonc.Safe(system, jonc.Affine(np.zeros((2, 3)), asked), **LIMITS)
        return jonc.rollout(system, wrapped, jonc.Quadratic(np.eye(3), 0), np.zeros((1, 3)), x1=x).inputs[0]

    for x, asked in zip(rng.uniform(-2, 2, (25, 3)), 3 * rng.normal(size=(25, 2)), strict=True):
        r = cp.Variable(2)
        distance = cp.sum_squares(reference.steady_map(A, B, K) @ (r - asked - K @ x))
        cp.Problem(cp.Minimize(distance), [H[:, :3] @ x + H[:, 3:] @ r <= h]).solve(cp.CLARABEL)
        np.testing.assert_allclose(governed(x, asked), r.value - K @ x, atol=1e-5)
    x, asked = np.array([1.0, 0, 2]), np.array([1.0, 3])
    differences = [(governed(x, asked + 1e-6 * e) - governed(x, asked - 1e-6 * e)) / 2e-6 for e in np.eye(2)]
    np.testing.assert_allclose(jax.jacrev(governed, 1)(x, asked).T, differences, atol=1e-6)


def test_limits_that_are_never_near_change_nothing():
    data, far = problem(), jonc.Box(-100, 100)
    inner = controllers(data)["BatchFTPL"]
    found = run(data, jonc.Safe(data.system, inner, states=far, inputs=far, disturbances=W))
    np.testing.assert_allclose(found.inputs, run(data, inner).inputs, atol=1e-13)
    assert found.status == 0 and found.info.gain_index.shape == (12,)


@pytest.mark.slow
def test_safe_batch_ftpl_is_within_five_percent_of_the_best_safe_offset():
    scenario = jonc.scenarios.limited_states()
    safe = jonc.Safe(scenario.system, jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=7), **LIMITS)
    result, K, best = jonc.monte_carlo(scenario, safe, trials=64, key=KEY), np.asarray(safe.gain), []
    (H, h), G = rows_by_the_formula(K), reference.steady_map(A, B, K)
    for trial in range(64):
        (costs, w), free, reached = jax.device_get(scenario.sample(jonc.trial_key(KEY, trial))), [np.zeros(3)], [0 * G]
        for push in w[:-1]:
            free.append((A - B @ K) @ free[-1] + push), reached.append((A - B @ K) @ reached[-1] + B)
        roots, r = np.linalg.cholesky(costs.Q).mT, cp.Variable(2)
        errors = (roots @ np.array(reached)).reshape(-1, 2) @ r + (roots @ (free - costs.target)[..., None]).ravel()
        best.append(cp.Problem(cp.Minimize(cp.sum_squares(errors)), [H[:, 3:] @ r <= h]).solve(cp.CLARABEL))
    assert result.violation.max() == 0 and result.total_cost.mean() <= 1.05 * np.mean(best)


def small_plants():
    return [name for name in PLANTS if np.all(np.array(published_plant(name).B.shape) <= (10, 4))]


def bearable(system, unit):
    """Half of the largest box of disturbances under which the states and the inputs can be kept in `unit`."""
    with pytest.raises(ValueError, match="times the one given") as refusal:
        jonc.Safe(system, Hostile(1.0), states=unit, inputs=unit, disturbances=unit)
    size = 0.5 * float(str(refusal.value).split(" times the one")[0].split()[-1])
    return jonc.Box(-size, size)


@needs_data
@pytest.mark.thorough
@pytest.mark.parametrize("name", small_plants())
def test_it_builds_and_holds_on_published_plants(name):
    system, unit = published_plant(name), jonc.Box(-1, 1)
    in_states, in_inputs, runs = worst_excess(system, unit, unit, bearable(system, unit), trials=8)
    assert in_states == 0 and in_inputs <= 0 and max(np.abs(runs.inputs).max(), np.abs(runs.states).max()) > 0.1


@needs_data
@pytest.mark.parametrize("name", ["ammonia-reactor", "drum-boiler", "inverted-pendula-1"])
def test_a_far_request_is_projected_where_rows_are_nearly_parallel(name):
    system, unit = published_plant(name), jonc.Box(-1, 1)
    region = jonc.Safe(system, Hostile(1.0), states=unit, inputs=unit, disturbances=bearable(system, unit))._set
    requests = 10 * np.random.default_rng(0).normal(size=(40, system.input_size))
    answers = jax.jit(jax.vmap(lambda wanted: region.nearest(np.zeros(system.state_size), wanted)))(requests)
    rows, bound, rounding, root = map(np.asarray, (region.on_offset, region.bound, region.rounding, region.root))
    for wanted, r in zip(requests, np.asarray(answers), strict=True):
        room, back = bound - rows @ r, np.linalg.solve(root, wanted - r)
        assert (room >= 0).all()
        if back.any():  # the way back is a positive mix of the normals that bind
            assert scipy.optimize.nnls((rows @ root)[room < 100 * rounding].T, back)[1] <= 1e-6 * np.linalg.norm(back)


def test_the_first_offset_is_admissible_where_the_centre_is_not():
    system, x1 = jonc.LinearSystem([[1.0]], [[1.0]]), np.array([4.0])
    limits = {"states": jonc.Box(-5, 5), "inputs": jonc.Box(-1, 1), "disturbances": jonc.Box(-0.1, 0.1)}
    safe = jonc.Safe(system, jonc.Affine([[0]], 0), gain=[[0.5]], **limits)
    governor = safe.init(jonc.Setup(system, x1, 9, jonc.Quadratic([[0]], 0)), KEY)[0]
    np.testing.assert_allclose(governor.offset, 1)  # u = r − 2 is at its limit, and the centre is 0


def test_limits_that_cannot_be_kept_name_the_limit_and_the_largest_set_that_would_do():
    system, inner, states = (
        jonc.LinearSystem(A, B),
        controllers(problem())["Affine"],
        jonc.Box([-9, -0.3, -9], [9, 0.3, 9]),
    )
    with pytest.raises(ValueError, match=r"limit x\[1\] [≤≥] -?0.3 .* is 0\.\d+ times") as refusal:
        jonc.Safe(system, inner, states=states, disturbances=W)
    size = 0.5 * float(str(refusal.value).split(" times")[0].split()[-1])
    jonc.Safe(system, inner, states=states, disturbances=jonc.Box(-size, size))
    with pytest.raises(ValueError, match="cannot be kept"):
        jonc.Safe(system, inner, states=states, disturbances=jonc.Box(-1.02 * size, 1.02 * size))
    with pytest.raises(ValueError, match="states for Safe is 40, above the limit"):
        jonc.Safe(jonc.LinearSystem(np.eye(40), np.eye(40)), inner, inputs=INPUTS, disturbances=W)
    with pytest.raises(ValueError, match="built for another A"):
        run(problem(), jonc.Safe(system, inner, **LIMITS), system=jonc.LinearSystem(0.9 * A, B))


def test_a_set_that_needs_too_many_inequalities_is_refused(monkeypatch):
    monkeypatch.setattr(admissible, "MOST_ROWS", 60)
    with pytest.raises(ValueError, match="inequalities is above the limit of 60.*settles in fewer steps"):
        jonc.Safe(jonc.LinearSystem(3.5 * A, 0.01 * B), Hostile(1.0), states=X, disturbances=jonc.Box(0, 0))


def test_a_bad_start_or_a_large_disturbance_is_flagged_and_the_state_comes_back():
    data = problem()
    safe, blow = jonc.Safe(data.system, jonc.Affine(data.gains[0], [5, 5]), **LIMITS), data.w + 8 * np.eye(12, 3, -3)
    for changes in ({"x1": [30.0, 0, 30]}, {"disturbances": blow}):
        with pytest.warns(RuntimeWarning, match="outside the admissible set"):
            found = run(data, safe, state_limits=X, **changes)
        assert found.status == jonc.Status.UNSAFE and found.violation > 1 and np.abs(found.inputs).max() <= 2
        assert (found.states[-3:] <= X.high).all()


@pytest.mark.slow
def test_widened_sets_cover_an_observer_and_a_wrong_model():
    system = jonc.LinearSystem(A, B, C=np.eye(3))
    # Each true entry is off by up to 5%, and |x| ≤ 4, |u| ≤ 1.5, |w| ≤ 0.1 and |v| ≤ 0.02.
    model_error = 0.05 * (np.abs(A) @ np.full(3, 4) + np.abs(B) @ np.full(2, 1.5))
    size = 0.1 + model_error + 0.02 * (1 + np.abs(A).sum(axis=1))
    safe = jonc.Safe(
        system,
        Hostile(2.0),
        states=jonc.Box(-3.98, 1.48),
        inputs=jonc.Box(-1.5, 1.5),
        disturbances=jonc.Box(-size, size),
    )
    pushes, errors = (signals.hold(signals.gaussian(shape=3), 5).map(jnp.sign) for _ in range(2))
    parts = {"disturbances": 0.1 * pushes, "noise": 0.02 * errors, "plant": lambda key: system.perturbed(0.05, key)}
    scenario = jonc.Scenario(
        system, costs=jonc.Quadratic(np.eye(3), 0), horizon=100, state_limits=jonc.Box(-4, 1.5), **parts
    )
    result = jonc.monte_carlo(
        scenario, jonc.Observed(system, safe, noise=1e-12), trials=64, key=KEY, keep="trajectories"
    )
    assert not result.status.any() and result.violation.max() == 0 and result.runs.states.max() > 1.2


@pytest.mark.slow
def test_violations_reach_the_summary_and_the_plots():
    scenario = replace(jonc.scenarios.limited_states(horizon=20), disturbance_limits=None)
    pushing = jonc.Affine(np.zeros((2, 3)), 2.0)
    results = jonc.scoreboard({"s": scenario}, {"push": pushing}, key=KEY, trials=4, benchmarks=[])
    states = jonc.monte_carlo(scenario, pushing, trials=4, key=KEY, keep="trajectories").runs.states
    expected = (states - np.array([2.2, 9, 3.2])).max(axis=(1, 2))
    np.testing.assert_allclose(results["violation"].values.ravel(), expected)
    assert jonc.summarise(results)["worst_violation"].item() == pytest.approx(expected.max())
    assert jonc.plots.violation(results).patches[0].get_width() == pytest.approx(expected.max())
