import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jonc
from jonc import checks
from tests import reference
from tests.support import U, needs_data, problem, published, run

ORACLES = {"exact": jonc.ExactOracle(), "descent": jonc.ProjectedGradient(), "newton": jonc.NewtonOracle()}


def maps_of(system, bank):
    return [
        reference.steady_map(np.asarray(system.A, float), np.asarray(system.B, float), K)
        for K in np.asarray(bank.gains)
    ]


def scipy_minima(maps, root, target):
    return [scipy.optimize.lsq_linear(root @ G, root @ target, (-1, 1), method="bvls", tol=1e-14) for G in maps]


@pytest.mark.parametrize("name", ORACLES)
def test_each_gain_gets_the_offset_that_scipy_finds(name):
    scenario, data = jonc.scenarios.paper(), problem()
    steady, maps = jonc.steady_states(scenario.system, scenario.bank, U), maps_of(scenario.system, scenario.bank)
    for Q, target in zip(data.Q[:4], 2 * data.c[:4], strict=True):
        found = ORACLES[name](jonc.Quadratic(Q, target), steady)
        minima = scipy_minima(maps, np.linalg.cholesky(Q).T, target)
        np.testing.assert_allclose(found.candidates, [one.x for one in minima], atol=1e-10 if name == "exact" else 1e-3)
        value = (found.state - target) @ Q @ (found.state - target)
        assert -1e-12 <= value - 2 * min(one.cost for one in minima) <= found.gap + 1e-12 <= 1e-4
        assert not found.inexact


@pytest.mark.slow
@pytest.mark.parametrize("M", [1, 2, 3, 5, 20])
@given(seed=st.integers(0, 999), missing=st.integers(0, 2), decades=st.sampled_from([0, 4]))
def test_ill_conditioned_and_singular_problems_are_solved(M, seed, missing, decades):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(M, M)) * np.logspace(0, -decades, M)[:, None] * (np.arange(M) < M - missing)[:, None]
    target = rng.normal(size=M) * rng.choice([0.3, 3])
    system = jonc.LinearSystem(np.zeros((M, M)), np.eye(M))
    steady = jonc.steady_states(system, jonc.GainBank.certify(system, np.zeros((1, M, M))), U)
    least, span = 2 * scipy_minima([np.eye(M)], root, target)[0].cost, np.sum(root**2) + 1e-30
    for name, tolerance in (("exact", 1e-9), ("descent", 1e-3)):
        found = ORACLES[name](jonc.Quadratic(root.T @ root, target), steady)
        excess = np.sum((root @ (found.state - target)) ** 2) - least
        assert excess <= min(tolerance * span, found.gap + 1e-12 * span)


@pytest.mark.thorough
@needs_data
@pytest.mark.parametrize("name", ["ammonia-reactor", "cold-rolling-mill", "drum-boiler", "inverted-pendula-10"])
@pytest.mark.parametrize(("x64", "rounding"), [(True, 1e-9), (False, 1e-7)])
def test_hard_published_plants_are_solved_with_an_honest_gap(name, x64, rounding):
    system, bank = published(name)
    with jax.enable_x64(x64):
        check_the_gap(*checks.in_working_precision((system, bank, U)), rounding)


def check_the_gap(system, bank, box, rounding):
    maps, N, M = maps_of(system, bank), *system.B.shape
    rng = np.random.default_rng(0)
    for spread in (0.5, 30):
        target = maps[7] @ rng.normal(size=M) * spread + rng.normal(size=N)
        least = 2 * min(one.cost for one in scipy_minima(maps, np.eye(N), target))
        span = max(np.sum((G @ np.sign(-target @ G) - target) ** 2) for G in maps) - least
        for oracle, tolerance in (("exact", 1e-6), ("descent", 1e-3)):
            found = ORACLES[oracle](jonc.Quadratic(np.eye(N), target), jonc.steady_states(system, bank, box))
            excess = np.sum((maps[found.gain_index] @ np.asarray(found.offset) - target) ** 2) - least
            assert excess <= min(tolerance * span, float(found.gap) + rounding * span)


class Diamond(jonc.ConvexSet):
    """|v₁| + |v₂| ≤ 1, which is a box turned by 45 degrees."""

    def project(self, point):
        turn = jnp.array([[1.0, 1], [1, -1]])
        return turn @ jnp.clip(turn @ point, -1, 1) / 2

    def extreme_point(self, direction):
        return jnp.sign(direction) * (jnp.arange(2) == jnp.argmax(jnp.abs(direction)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offsets", "norm", "huber", "oracle"),
    [
        (U, "inf", True, None),
        (U, "inf", True, ORACLES["descent"]),
        (jonc.Ball(1), 2, True, None),
        (jonc.Ball(1), 2, False, None),
        (jonc.Ball(1), 2, False, ORACLES["descent"]),
        (Diamond(), 1, False, None),
    ],
)
def test_the_best_steady_state_matches_cvxpy(offsets, norm, huber, oracle):
    for reach in (1.0, 9.0):
        data = problem(reach=reach)
        shifts = [np.zeros(3)]
        for w in data.w[:-1]:
            shifts.append((data.A - data.B @ data.gains[0]) @ shifts[-1] + w)
        values = []
        for G in maps_of(data.system, data.bank):
            v = cp.Variable(2)
            errors = cp.vstack([G @ v + d - c for d, c in zip(shifts, data.c, strict=True)])
            total = cp.sum(cp.huber(errors, 0.3)) / 2 if huber else cp.sum_squares(errors)
            values.append(cp.Problem(cp.Minimize(total), [cp.norm(v, norm) <= 1]).solve(cp.CLARABEL))
        costs = jonc.huber(data.c, delta=0.3) if huber else jonc.Quadratic(np.eye(3), data.c)
        best = jonc.best_steady_state(data.system, data.bank, offsets, costs, data.w, oracle=oracle)
        assert best.cost == pytest.approx(min(values), rel=1e-6) and best.costs.sum() == pytest.approx(best.cost)
        assert best.cost - min(values) <= best.gap + 1e-7 * best.cost


@pytest.mark.parametrize("name", ["exact", "descent"])
def test_ties_keep_the_current_gain_else_the_first_and_no_objective_takes_the_offset_nearest_zero(name):
    data = problem()
    steady, oracle = jonc.steady_states(data.system, data.bank, jonc.Box([0.1, -9], [9, 9])), ORACLES[name]
    inside = jonc.Quadratic(np.eye(3), [1, 0, 2])
    first = oracle(inside, steady)
    assert first.gain_index == 0
    assert oracle(inside, steady, eqx.tree_at(lambda s: s.gain_index, first, jnp.int32(4))).gain_index == 4
    np.testing.assert_array_equal(oracle(jonc.Quadratic(np.zeros((3, 3)), 0), steady, first).offset, [0.1, 0])


@pytest.mark.slow
def test_a_non_convex_cost_finds_the_deeper_well_and_claims_no_certificate():
    data = problem()

    def wells(x, u, params):
        return -jnp.exp(-8 * (x[0] - 0.1) ** 2) - 2 * jnp.exp(-8 * (x[0] + 1) ** 2) + (x[2] - 0.3) ** 2

    best = jonc.best_steady_state(data.system, data.bank, U, jonc.Cost(wells), np.zeros((2, 3)))
    np.testing.assert_allclose(best.state[::2], [-1, 0.3], atol=1e-3)
    assert best.gap == np.inf and best.status == 0


def test_too_few_steps_are_reported_with_what_helps():
    data = problem()
    with pytest.warns(RuntimeWarning, match="float64.*more steps"):
        hurried = run(data, jonc.BatchFTPL(data.bank, U, batch_length=3, oracle=jonc.ProjectedGradient(steps=1)))
    assert hurried.status == jonc.Status.INEXACT


@pytest.mark.slow
def test_the_float32_gap_covers_the_true_one(float32):
    scenario = jonc.scenarios.paper()
    steady = jonc.steady_states(scenario.system, scenario.bank, scenario.offsets)
    maps = maps_of(scenario.system, scenario.bank)
    root, target = np.diag([1, 1, 0.02]) @ np.linalg.qr(np.arange(9.0).reshape(3, 3) ** 2)[0], np.array([4.0, 1, -3])
    least = 2 * min(one.cost for one in scipy_minima(maps, root, target))
    for oracle in (jonc.ExactOracle(), jonc.ProjectedGradient(steps=2)):
        found = jax.device_get(oracle(jonc.Quadratic(root.T @ root, target), steady))
        assert np.sum((root @ (found.state - target)) ** 2) - least <= found.gap + 1e-5
