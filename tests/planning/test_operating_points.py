"""MPC's plans far from the origin, with prices, cross terms and no curvature, in float32."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jonc
from jonc.problem.shifts import shifted_costs

pytestmark = pytest.mark.usefixtures("float32")
N, M, H = 3, 2, 12
KINDS = "curved", "cross", "slight", "linear", "outputs", "moves"


def drawn(seed):
    """A problem near 1, as a dict, with the offsets and the units in which it is posed."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    A, B, root = rng.normal(size=(N, N)), rng.normal(size=(N, M)), rng.normal(size=(N + M, N + M))
    fast = A * rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max(), B
    A, B = fast if rng.integers(2) else (scipy.linalg.expm(0.1 * (A - np.eye(N))), 0.1 * B)
    joint = root @ root.T / (N + M) + 0.01 * np.eye(N + M)
    apart, row = scipy.linalg.block_diag(joint[:N, :N], joint[N:, N:]), np.pad(root[0, :N], (0, M))
    slight = np.diag(np.arange(N + M) >= N) * 10 ** rng.uniform(-7, -2)
    joint = {"curved": apart, "cross": joint, "slight": slight, "outputs": np.outer(row, row) + slight}.get(
        kind, 0 * joint
    )
    (low, high), (least, most) = (rng.uniform(0.3, 3, (2, n)) * [[-1], [1]] for n in (N, M))
    far = 10 ** rng.uniform(0, 3) * rng.integers(2)
    return {
        "A": A,
        "B": B,
        "joint": joint,
        "target": rng.uniform(-3, 3, N),
        "prices": rng.normal(size=M) + 0.5 * rng.normal(size=(H, M)),
        "moves": (kind == "moves") * 10 ** rng.uniform(-3, 0, M),
        "w": 0.1 * np.abs(B).max() * rng.normal(size=(H, N)),
        "x1": rng.uniform(low, high) * rng.choice([0.5, 1, 1.5]),
        "states": np.array([low, high]),
        "inputs": np.array([least, most]),
        "offsets": far * rng.uniform(-1, 1, N + M),
        "units": 10 ** rng.uniform(-3, 3, N + M),
    }


def planned(p, moves):
    """MPC's first plan, its cost after the horizon, and its status. All is posed in float32, and converted back."""
    (x0, u0), (d, e), W = (
        jnp.split(p["offsets"], [N]),
        jnp.split(p["units"], [N]),
        p["joint"] / p["units"] / p["units"][:, None],
    )
    system = jonc.LinearSystem(
        d[:, None] * p["A"] / d, d[:, None] * p["B"] / e, limits=jonc.Box(*(e * (u0 + p["inputs"])))
    )
    costs = jonc.Quadratic(W[:N, :N], d * (x0 + p["target"]), W[N:, N:], input_linear=p["prices"] / e, cross=W[:N, N:])
    costs = shifted_costs(costs, 0 * x0, -e * u0)
    w = d * (p["w"] + x0 - p["A"] @ x0 - p["B"] @ u0)
    mpc = jonc.MPC(system, H, jonc.Box(*(d * (x0 + p["states"]))), moves=p["moves"] / e**2 if moves else None)
    driver = jonc.Driver.start(
        system, mpc, costs.at(0), horizon=H, x1=d * (x0 + p["x1"]), u0=e * u0, outlook=jonc.Outlook(costs, w)
    )
    return driver.state.path[1] / e - u0, driver.status


def judged(p, inputs):
    """How far the plan passes the limits, and its cost above the least, over the cost's range. Or else NaN."""
    A, B, W, (low, high), (least, most) = (p[name] for name in ("A", "B", "joint", "states", "inputs"))
    x, u, slack = cp.Variable((H + 1, N)), cp.Variable((H, M)), cp.Variable()
    values, vectors = np.linalg.eigh(W)
    cost = cp.sum_squares(cp.hstack([x[:-1] - p["target"][None], u]) @ (vectors * np.sqrt(values.clip(0))))
    cost += cp.sum(cp.multiply(p["prices"], u)) + cp.sum_squares(
        (np.eye(H) - np.eye(H, k=-1)) @ u @ np.diag(np.sqrt(p["moves"]))
    )
    slope = np.zeros(N)
    if W.any():
        Q, R, S, P = W[:N, :N], W[N:, N:], W[:N, N:], 0 * A
        for _ in range(3):
            ridged = R + 1e-6 * np.diag(np.diag(B.T @ P @ B))
            P = scipy.linalg.solve_discrete_are(A, B, Q, ridged, s=S)
        K, beyond = (
            np.linalg.solve(ridged + B.T @ P @ B, B.T @ P @ A + S.T),
            np.hstack([A - np.eye(N), B]) @ p["offsets"],
        )
        loop, r = A - B @ K, p["prices"][-1] - 2 * S.T @ p["target"]
        slope = np.linalg.solve(np.eye(N) - loop.T, -2 * Q @ p["target"] - K.T @ r + 2 * loop.T @ P @ beyond)
        cost += cp.quad_form(x[-1], cp.psd_wrap(P)) + slope @ x[-1]
    rules = [x[0] == p["x1"], x[1:] == x[:-1] @ A.T + u @ B.T + p["w"], u >= least[None], u <= most[None]]
    rules += [x[1:] >= low[None] - slack, x[1:] <= high[None] + slack]
    options = {"solver": cp.CLARABEL, "canon_backend": "SCIPY"}
    needed = cp.Problem(cp.Minimize(slack), rules).solve(**options)
    if needed > -0.01:
        return np.nan, np.nan
    best = cp.Problem(cp.Minimize(cost), [*rules, slack == 0]).solve(**options)
    states = [p["x1"]]
    for each, w in zip(inputs, p["w"], strict=True):
        states.append(A @ states[-1] + B @ each + w)
    x.value, u.value = np.array(states), np.asarray(inputs, float)
    passed = max(np.max(each) for each in (x.value[1:] - high, low - x.value[1:], u.value - most, least - u.value))
    return passed, (cost.value - best) / ((np.abs(p["prices"]) @ (most - least)).sum() + np.abs(slope) @ (high - low))


@pytest.mark.parametrize(
    "count", [pytest.param(60, marks=pytest.mark.slow), pytest.param(600, marks=pytest.mark.lengthy)]
)
def test_each_plan_matches_cvxpy_and_keeps_the_limits_that_it_can(count):
    flagged = 0
    for moves in (False, True):
        problems = [p for p in map(drawn, range(count)) if p["moves"].any() == moves]
        columns = {name: np.array([p[name] for p in problems]) for name in problems[0]}
        inputs, status = jonc.vmap_trials(functools.partial(planned, moves=moves))(columns)
        found = np.array([judged(p, u) for p, u, flag in zip(problems, inputs, status, strict=True) if not flag])
        assert np.isnan(found).mean() < 0.4 and np.nanmax(found[:, 0]) < 2e-3 and np.nanmax(np.abs(found[:, 1])) < 2e-3
        flagged += np.count_nonzero(status)
    assert flagged <= count // 100


@pytest.mark.parametrize("R", [0, 1e-4])
def test_a_battery_stays_within_its_limits_and_earns_what_a_linear_program_does(R):
    price, L = np.tile(np.repeat([0.1, 0.2, 0.4, 0.15], 4), 2) + np.arange(32) * 1e-3, np.tri(32)
    battery, costs = (
        jonc.LinearSystem([[1]], [[1]], limits=jonc.Box(-3, 3)),
        jonc.Quadratic([[0]], 0, [[R]], input_linear=price[:, None]),
    )
    best = jonc.clairvoyant(battery, costs, np.zeros((32, 1)), x1=[5], inputs=battery.limits, states=jonc.Box(0, 10))
    expected = scipy.optimize.linprog(price, np.r_[L, -L], np.full(64, 5), bounds=(-3, 3))
    assert best.status == 0 and price @ best.inputs[:, 0] == pytest.approx(expected.fun, rel=1e-3)
    run = jonc.rollout(
        battery, jonc.MPC(battery, 16, jonc.Box(0, 10)), costs, np.zeros((32, 1)), x1=[5], forecast=jonc.Forecast(16)
    )
    assert run.status == 0 and np.abs(run.states - 5).max() < 5.001
    np.testing.assert_allclose(run.states[[4, 12, 20, 28], 0], [10, 0, 10, 0], atol=1e-2)


def test_a_price_with_no_limit_to_stop_it_is_flagged():
    battery, costs = jonc.LinearSystem([[1]], [[1]]), jonc.Quadratic([[0]], 0, input_linear=[1])
    for limits in None, jonc.Box(-np.inf, 10):
        with pytest.warns(RuntimeWarning, match="gap above the tolerance"):
            assert (
                jonc.rollout(battery, jonc.MPC(battery, 4, limits), costs, np.zeros((3, 1))).status
                == jonc.Status.INEXACT
            )


def test_moves_that_are_written_as_a_state_plan_as_moves_do():
    hour, room = np.arange(40), jonc.LinearSystem([[0.9]], [[0.3]], limits=jonc.Box(0, 12))
    price, given = np.where(hour % 20 < 12, 0.02, 0.1)[:, None], {"forecast": jonc.Forecast(12), "u0": 6}
    costs, mpc = jonc.Quadratic([[0]], 0, input_linear=price), jonc.MPC(room, 12, jonc.Box(18, 24), moves=0.005)
    expected = jonc.rollout(room, mpc, costs, np.zeros((40, 1)), x1=[19], **given)
    wide = jonc.LinearSystem(np.diag([0.9, 0]), [[0.3], [1]], limits=room.limits)
    costs = jonc.Quadratic(np.diag([0, 0.005]), 0, [[0.005]], cross=[[0], [-0.005]], input_linear=price)
    mpc = jonc.MPC(wide, 12, jonc.Box([18, -np.inf], [24, np.inf]))
    found = jonc.rollout(wide, mpc, costs, np.zeros((40, 2)), x1=[19, 6], **given)
    assert found.status == expected.status == 0 and np.ptp(expected.inputs) > 3
    np.testing.assert_allclose(price.T @ found.inputs, price.T @ expected.inputs, rtol=0.01)


def test_the_gradient_follows_a_limit_that_is_given_up():
    def cost(target, penalty):
        room = jonc.LinearSystem([[0.5]], [[1]])
        mpc = jonc.MPC(room, 3, jonc.Box(-5, 1), penalty=penalty)
        return jonc.rollout(room, mpc, jonc.Quadratic([[1]], target, [[0.1]]), np.zeros((4, 1))).states[-1, 0]

    with jax.enable_x64(True):
        run, point = jax.jit(jax.value_and_grad(lambda z: cost(*z))), np.array([4, 0.03])
        value, slope = run(point)
        assert 1.5 < value < 3.5
        np.testing.assert_allclose(
            slope, [(run(point + h)[0] - run(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)], rtol=1e-4
        )


def test_one_sided_limits_and_mixed_units_give_the_linear_programs_answer_and_its_slope():
    rng, T, count = np.random.default_rng(0), 16, 40
    A, B = np.array([[0.8, 0.1], [0.05, 0.9]]), np.array([[0.5, 0.3], [0, 0.1]])
    prices, w = rng.uniform(0.1, 0.4, (count, T, M)), -rng.uniform(0.2, 1, (count, T, 2))
    d, e = 10 ** rng.uniform(-3, 6, (2, count, 2))
    offsets, (top, most) = rng.choice([0, 293, 1000], (count, 1)) * np.ones(2), rng.choice([6, np.inf], (2, count))

    def planned(price, w, d, e, x0, top, most):
        system = jonc.LinearSystem(d[:, None] * A / d, d[:, None] * B / e)
        limits = {
            "inputs": jonc.Box(0, e * most),
            "states": jonc.Box(d * (x0 + jnp.array([0, -np.inf])), d * (x0 + top)),
        }
        costs = jonc.Quadratic(np.zeros((2, 2)), 0, input_linear=price / e)
        best = jonc.clairvoyant(system, costs, d * (w + x0 - A @ x0), x1=d * x0, **limits)
        return best.cost, (best.inputs / e, best.status)

    (cost, (inputs, status)), slope = jonc.vmap_trials(jax.value_and_grad(planned, has_aux=True))(
        prices, w, d, e, offsets, top, most
    )
    for index in range(count):
        x, u = cp.Variable((T + 1, 2)), cp.Variable((T, M), nonneg=True)
        rules = [
            x[0] == 0,
            x[1:] == x[:-1] @ A.T + u @ B.T + w[index],
            x[:, 0] >= 0,
            x <= min(top[index], 1e3),
            u <= min(most[index], 1e3),
        ]
        expected = cp.Problem(cp.Minimize(cp.sum(cp.multiply(prices[index], u))), rules).solve(canon_backend="SCIPY")
        assert status[index] == 0 and cost[index] == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(slope, inputs, atol=0.05)
