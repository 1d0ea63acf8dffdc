import dataclasses

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from tests import reference
from tests.support import KEY, U, problem, small_scenario


def cvxpy_cost(data, policy, linear):
    x, total = data.x1, 0
    for t, w in enumerate(data.w):
        u, following = policy(t, x), cp.Variable(3)
        total += cp.sum_squares(np.linalg.cholesky(data.Q[t]).T @ (x - data.c[t])) + linear @ x
        total += data.R[0, 0] * cp.sum_squares(u)
        yield following == data.A @ x + data.B @ u + w
        x = following
    yield total


def solved(*arguments):
    *dynamics, total = cvxpy_cost(*arguments)
    return cp.Problem(cp.Minimize(total), dynamics).solve(cp.CLARABEL)


@pytest.mark.parametrize("input_weight", [0.0, 0.1])
def test_the_clairvoyant_and_the_best_dac_match_cvxpy(input_weight):
    data, linear = problem(30, input_weight=input_weight), np.array([1, -2, 0.5])
    costs, K = jonc.Quadratic(data.Q, data.c, data.R, linear), data.gains[0]
    best = jonc.clairvoyant(data.system, costs, data.w, x1=data.x1)
    assert best.cost == pytest.approx(solved(data, lambda t, x: cp.Variable(2), linear), rel=1e-6)
    for bias in (False, True):
        M, b = [cp.Variable((2, 3)) for _ in range(2)], cp.Variable(2) * float(bias)

        def policy(t, x, M=M, b=b):
            return b - K @ x + sum(M[i] @ data.w[t - 1 - i] for i in range(min(2, t)))

        best = jonc.best_dac(data.system, K, costs, data.w, memory=2, bias=bias, x1=data.x1)
        assert best.cost == pytest.approx(solved(data, policy, linear), rel=1e-6)
        action = best.weights[0] @ data.w[4] + best.weights[1] @ data.w[3] + best.bias
        np.testing.assert_allclose(best.inputs[5], action - K @ best.states[5])


def test_linear_costs_are_reported_as_unbounded():
    data, costs = problem(), jonc.Quadratic(np.zeros((3, 3)), 0, linear=[1, 0, 0])
    for benchmark, gain in ((jonc.clairvoyant, ()), (jonc.best_dac, (data.gains[0],))):
        with pytest.warns(RuntimeWarning, match="unbounded below"):
            best = benchmark(data.system, *gain, costs, data.w)
        assert best.cost == -np.inf and not best.bounded


@pytest.mark.parametrize(("within", "size"), [("Z", 6), ("X", 1)])
def test_the_best_steady_state_matches_a_numpy_loop(within, size):
    data, shifts = problem(reach=6.0), [np.zeros(3)]
    for w in data.w[:-1]:
        shifts.append((data.A - data.B @ data.gains[0]) @ shifts[-1] + w)
    index, offset, z, u = reference.leader(data, data.gains[:size], shifts, np.ones(12), np.zeros(5), 0, data.gains[0])
    costs = [reference.pay(data, t, z + d, u - data.gains[0] @ d) for t, d in enumerate(shifts)]
    best = jonc.best_steady_state(data.system, data.bank, U, data.costs, data.w, within=within)
    np.testing.assert_allclose(
        np.r_[best.offset, best.state, best.costs, best.cost], np.r_[offset, z, costs, sum(costs)]
    )
    assert best.gain_index == index


@pytest.mark.usefixtures("float32")
def test_a_replaced_plant_is_checked_against_the_bank():
    scenario, lqr = dataclasses.replace(small_scenario(5), plant=problem().system), jonc.LQR(problem().system)

    def run(factor):
        moved = eqx.tree_at(lambda s: s.plant.A, scenario, factor * scenario.plant.A)
        return jonc.monte_carlo(moved, lqr, trials=2, key=KEY, metrics={"regret": jonc.regret}).status

    assert not run(1.01).any()
    with pytest.raises(ValueError, match="not certified"):
        run(3.0)
    assert jax.jit(run)(3.0).tolist() == [jonc.Status.UNCERTIFIED] * 2 and not jax.jit(run)(1.01).any()


@pytest.mark.slow
@pytest.mark.parametrize("metric", [jonc.regret, eqx.filter_jit(jonc.regret_curve)])
@pytest.mark.usefixtures("float32")
def test_regret_reports_an_inexact_benchmark(metric):
    kinked = jonc.Cost(lambda x, u, p: jnp.abs(x - 0.3).sum(), convex=True)
    scenario, lqr = dataclasses.replace(small_scenario(5), costs=kinked), jonc.LQR(problem().system)
    assert not jonc.monte_carlo(scenario, lqr, trials=4, key=KEY).status.any()
    with pytest.warns(RuntimeWarning, match="gap above"):
        result = jonc.monte_carlo(scenario, lqr, trials=4, key=KEY, metrics={"regret": metric})
    assert (result.status & jonc.Status.INEXACT).any()
