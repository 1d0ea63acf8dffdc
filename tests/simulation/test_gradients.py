import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from tests.support import KEY, NAMES, A, U, controllers, problem, small_scenario

DATA = problem()
CONTROLLERS = controllers(DATA) | {
    "descent on a box": jonc.BatchFTPL(DATA.bank, U, batch_length=3, oracle=jonc.ProjectedGradient(tolerance=1e-14)),
    "fixed, on a ball": jonc.BatchFTPL(DATA.bank, jonc.Ball(1), batch_length=3, perturbation=jonc.FixedPerturbation(2)),
    "descent on a ball": jonc.BatchFTPL(
        DATA.bank, jonc.Ball(1), batch_length=3, oracle=jonc.ProjectedGradient(tolerance=1e-14)
    ),
    "long memory": jonc.DAC(DATA.gains[0], memory=17, learning_rate=0.05),
    "history": jonc.BatchFTPL(DATA.bank, U, batch_length=3, discount=0.9, oracle=jonc.NewtonOracle(tolerance=1e-13)),
}


def total_cost(parts):
    system, controller, costs, w, x1 = parts
    return jonc.rollout(system, controller, costs, w, x1=x1, key=KEY).total_cost


VALUE, GRADIENT = jax.jit(total_cost), jax.jit(jax.grad(total_cost))
FORWARD = jax.jit(lambda parts, direction: jax.jvp(total_cost, (parts,), (direction,))[1])


def parts_of(name, data):
    costs = jonc.smooth_absolute(data.c, smoothing=1, input_weight=0.1) if name == "history" else data.costs
    return jax.tree.map(jnp.asarray, (data.system, CONTROLLERS[name], costs, data.w, data.x1))


def moved(parts, direction, step):
    return jax.tree.map(lambda leaf, toward: leaf + step * toward, parts, direction)


def directions(parts):
    """A random move of each leaf alone."""
    (paths, layout), rng = jax.tree.flatten_with_path(parts), np.random.default_rng(0)
    for path, _ in paths:
        moves = [rng.normal(size=leaf.shape) * (other == path) for other, leaf in paths]
        yield jax.tree_util.keystr(path), jax.tree.unflatten(layout, list(map(jnp.asarray, moves)))


def along(gradient, direction):
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))


@pytest.mark.thorough
@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_leaf_matches_central_differences_in_both_modes(name):
    for reach in (0.3, 6.0):  # bounds that are not active, and bounds that are
        parts = parts_of(name, problem(reach=reach))
        gradient = GRADIENT(parts)
        for leaf, direction in directions(parts):
            expected = (VALUE(moved(parts, direction, 1e-6)) - VALUE(moved(parts, direction, -1e-6))) / 2e-6
            assert along(gradient, direction) == pytest.approx(float(expected), rel=1e-5, abs=1e-6), leaf
            assert FORWARD(parts, direction) == pytest.approx(along(gradient, direction), rel=1e-9, abs=1e-10), leaf


@pytest.mark.slow
@pytest.mark.parametrize("name", [*NAMES, "fixed, on a ball", "history"])
def test_gradients_are_finite_in_the_degenerate_cases(name):
    system, controller, costs, w, x1 = parts_of(name, DATA)
    no_cost = (
        jax.tree.map(jnp.zeros_like, costs)
        if name != "history"
        else eqx.tree_at(lambda c: c.fn.weight, costs, w[0, 0] * 0)
    )
    cases = [
        (system, controller, costs, 0 * w, 0 * x1),
        (system, controller, no_cost, 0 * w, 0 * x1),
        (jonc.LinearSystem(A, [[1, 1], [0, 0], [0.5, 0.5]]), controller, costs, w, x1),
    ]
    if name == "BatchFTPL":
        no_input_cost = eqx.tree_at(lambda costs: costs.R, costs, 0 * costs.R)
        cases.append((cases[2][0], controller, no_input_cost, w, x1))
        cases.append((system, eqx.tree_at(lambda c: c.perturbation.scale, controller, jnp.zeros(())), costs, w, x1))
        cases.append((system, eqx.tree_at(lambda c: c.bank.gains, controller, 0 * DATA.bank.gains), costs, w, x1))
    for case in cases:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(GRADIENT(case)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BatchFTPL", "DAC", "SteadyStateOGD"])
def test_the_hessian_matches_differences_of_the_gradient(name):
    system, *rest = parts_of(name, DATA)

    def cost(B):
        return total_cost((eqx.tree_at(lambda system: system.B, system, B), *rest))

    direction = np.random.default_rng(0).normal(size=(3, 2))
    ends = [GRADIENT((jonc.LinearSystem(A, DATA.B + step * direction), *rest))[0].B for step in (1e-6, -1e-6)]
    found = np.tensordot(jax.jit(jax.hessian(cost))(system.B), direction)
    np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_monte_carlo_mean_of_regret_has_the_right_gradient_with_checkpoints():
    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def regret(parts):
        options = {"trials": 5, "key": KEY, "chunk_size": 3, "checkpoint": True, "metrics": {"r": jonc.regret}}
        return jonc.monte_carlo(*parts, **options).metrics["r"].mean()

    parts = jax.tree.map(jnp.asarray, (small_scenario(36), CONTROLLERS["BatchFTPL"]))
    gradient = regret(parts)[1]
    for leaf, direction in directions(parts):
        expected = (regret(moved(parts, direction, 1e-6))[0] - regret(moved(parts, direction, -1e-6))[0]) / 2e-6
        assert along(gradient, direction) == pytest.approx(float(expected), rel=1e-5, abs=1e-6), leaf


@pytest.mark.slow
def test_a_cost_may_close_over_what_is_differentiated():
    def cost(weight):
        costs = jonc.Cost(lambda x, u, c: weight * jnp.sum((x - c) ** 2) + u @ u, DATA.c, convex=True)
        return jonc.rollout(DATA.system, CONTROLLERS["history"], costs, DATA.w).total_cost

    both = jax.jit(jax.value_and_grad(cost))
    assert both(2.0)[1] == pytest.approx(float(both(2 + 1e-6)[0] - both(2 - 1e-6)[0]) / 2e-6, rel=1e-5)


def test_a_controllers_effects_happen_once_under_grad():
    seen = []

    class Logged(jonc.Affine):
        def update(self, state, step):
            jax.debug.callback(lambda t: seen.append(int(t)), step.t)

    def cost(w):
        return jonc.rollout(jonc.LinearSystem([[0.5]], [[1]]), Logged([[0]]), jonc.Quadratic([[1]], 0), w).total_cost

    np.testing.assert_allclose(jax.grad(cost)(jnp.ones((3, 1)))[:, 0], [3.5, 3, 0])  # the states are 0, 1 and 1.5
    jax.effects_barrier()
    assert seen == [0, 1, 2]
