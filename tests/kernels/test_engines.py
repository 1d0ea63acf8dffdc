"""Which engine runs what, and that the answer does not depend on it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jonc
from jonc._xla.switch import turned_off
from jonc.runtime.engines import on_every_core, over_trials
from tests.kernels.comparing import logged, only_kernels, require_close
from tests.support import BUILDS, KEY, small_scenario

SCENARIO = small_scenario()
BY_XLA = frozenset({"kernels"})


def totals(offset, trials=19, scenario=SCENARIO, **options):
    controller = jonc.Affine(scenario.bank.gains[0], offset * jnp.ones(2))
    return jonc.monte_carlo(scenario, controller, trials=trials, key=KEY, **options).total_cost


def mean(offset):
    return totals(offset).mean()


def second_order(offset):
    """The mean is a quadratic of the offset, so three values give its slope and its curvature."""
    with turned_off(BY_XLA):
        before, here, after = (mean(offset + step) for step in (-1.0, 0.0, 1.0))
    return here, (after - before) / 2, after - 2 * here + before


def test_transformations_of_a_mean_run_as_kernels():
    value, slope, curvature = second_order(0.3)
    with only_kernels():
        np.testing.assert_allclose(jax.jit(mean)(0.3), value)
        np.testing.assert_allclose(jax.value_and_grad(mean)(0.3), (value, slope))
        np.testing.assert_allclose(jax.jvp(mean, (0.3,), (2.0,)), (value, 2 * slope))
        np.testing.assert_allclose(jax.jit(jax.hessian(mean))(0.3), curvature)
        np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(jax.checkpoint(mean))))(0.3), curvature)
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(np.array([0.3, 1.3])), [slope, slope + curvature])


def test_a_linear_map_has_a_transpose():
    matrix, rows, cotangents = np.random.default_rng(0).normal(size=(3, 4, 4))
    (found,) = jax.linear_transpose(jonc.vmap_trials(lambda x: matrix @ x), rows)(cotangents)
    np.testing.assert_allclose(found, cotangents @ matrix)


def test_an_export_and_a_mesh_get_the_plain_program():
    value, mesh = second_order(0.3)[0], jax.sharding.Mesh(jax.devices()[:1], ("own",))
    with logged() as said:
        exported = jax.export.export(jax.jit(mean))(0.3)
        split = jax.shard_map(
            lambda x: mean(x[0])[None], mesh=mesh, out_specs=PartitionSpec("own"), in_specs=PartitionSpec("own")
        )
        np.testing.assert_allclose([exported.call(0.3), jax.jit(split)(np.array([0.3]))[0]], value)
    assert "custom_call" not in exported.mlir_module()
    assert {*said} == {
        f"XLA runs this program, since it {why}." for why in ("is being exported", "lies on a mesh of devices")
    }


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[-1], "no rule for eigh"),
        (lambda x: (x.astype(jnp.float16) * 2).astype(float), "type float16"),
        (lambda x: (jax.debug.callback(lambda x: None, x), x)[1], "effects"),
        (lambda x: jnp.sort(jnp.resize(x, 600)), "sorting 600 entries"),
        (lambda x: x.at[1].apply(jnp.sin), "through a scatter"),
        (lambda x: jnp.resize(x, 400) @ np.ones((400, 400)), "product of 160,000 terms"),
        (lambda x: jax.random.uniform(jax.random.key(x.argmax(), impl="rbg")) * 0, "type key<rbg>"),
    ],
)
def test_the_logger_says_why_xla_runs_a_program(function, reason):
    rows = np.random.default_rng(0).normal(size=(5, 3))
    with logged() as said:
        require_close(jonc.vmap_trials(function)(rows), jax.vmap(function)(rows), 1000)
    assert len(said) == 1 and said[0].startswith("XLA runs") and reason in said[0]


def test_what_all_trials_share_needs_no_rule():
    def scaled(matrix, rows):
        return over_trials(lambda x: jnp.linalg.solve(matrix, jnp.ones(3)) * x)(rows)

    rows = np.random.default_rng(0).normal(size=(3, 3))
    with only_kernels():
        np.testing.assert_allclose(jax.jit(scaled)(rows, rows), np.linalg.solve(rows, np.ones(3)) * rows)


def test_the_gradient_in_a_large_matrix_is_left_to_xla():
    rows = np.random.default_rng(0).normal(size=(5, 40))
    with logged() as said:
        found = jax.grad(lambda matrix: over_trials(lambda x: x @ matrix @ x)(rows).sum())(np.eye(40))
    np.testing.assert_allclose(found, rows.T @ rows)
    assert said == ["XLA runs this program, since it is quicker at the gradient in a large matrix."]


@pytest.mark.slow
def test_every_way_of_asking_runs_kernels(float32):
    scenario, where = small_scenario(horizon=9), lambda c: c.offset
    controller, given = jonc.Affine(scenario.bank.gains[0], 0.3), {"key": KEY, "trials": 8}
    for ask in (
        lambda: jonc.monte_carlo(scenario, controller, metrics={"regret": jonc.regret}, keep="trajectories", **given),
        lambda: jonc.sweep(lambda at: (scenario, jonc.Affine(controller.gain, at)), {"at": [0.0, 1.0]}, **given),
        lambda: jonc.tune(scenario, controller, where, steps=2, test_trials=8, **given),
        lambda: jonc.sensitivity(scenario, controller, where, **given),
    ):
        with only_kernels():
            ask()


def test_every_signal_runs_as_a_kernel():
    s = jonc.signals
    each = [s.uniform(0, 1), s.gaussian(), s.gaussian(whole_tails=True), s.random_walk(s.gaussian(), bound=1.0)]
    each += [s.switching([0.0, s.gaussian()], 3), s.hold(s.gaussian(), 2), s.sinusoid(1, 5), s.square_wave(1, 4)]
    each += [s.recorded(np.arange(5.0), repeat=True), s.from_function(lambda key, t: jax.random.laplace(key) / (1 + t))]
    noise = sum(each[1:], s.constant(0.1, shape=3) * each[0])
    scenario = jonc.Scenario(SCENARIO.system, costs=SCENARIO.costs, disturbances=noise, horizon=12, bank=SCENARIO.bank)
    with only_kernels():
        found = totals(0.3, scenario=scenario)
    with turned_off(BY_XLA):
        np.testing.assert_allclose(found, totals(0.3, scenario=scenario), rtol=1e-10)


@pytest.mark.parametrize("name", ["BatchFTPL", pytest.param("MPC", marks=pytest.mark.slow), "ProjectedGradient"])
def test_a_trial_is_the_same_to_the_bit_in_any_lane_and_beside_any_neighbours(name, float32):
    scenario = jonc.testing.small_scenario()
    controller, (costs, w) = BUILDS[name](scenario), scenario.sample(KEY)
    inputs = jonc.vmap_trials(lambda w: jonc.rollout(scenario.system, controller, costs, w).inputs)
    rng = np.random.default_rng(0)
    alike = inputs(np.tile(w, (21, 1, 1)))
    assert np.isfinite(alike).all() and (alike == alike[0]).all()
    for neighbours in (np.nan, np.inf, 1e30, 30.0, 0.0):
        rows, places = np.float32(neighbours * rng.normal(size=(21, *w.shape))), rng.choice(21, 3)
        rows[places] = w
        np.testing.assert_array_equal(inputs(rows)[places], alike[:3])


def test_a_trial_is_the_same_to_the_bit_in_any_chunk_and_on_any_thread(float32):
    scenario = small_scenario()
    whole = totals(0.3, 70, scenario)
    for first, trials, size in ((0, 70, 1), (5, 33, 7), (69, 1, None)):
        found = totals(0.3, trials, scenario, first_trial=first, chunk_size=size)
        np.testing.assert_array_equal(found, whole[first : first + trials])


def test_threads_share_out_the_trials(monkeypatch):
    monkeypatch.setattr("jonc.runtime.engines.cores", lambda: 5)
    rows = np.random.default_rng(0).normal(size=(1001, 30))
    with on_every_core():
        program = jax.jit(over_trials(lambda x: jnp.cumsum(x[::-1]))).lower(rows)
    assert "tensor<5x" in program.as_text()
    for _ in range(20):
        np.testing.assert_allclose(program.compile()(rows), np.cumsum(rows[:, ::-1], axis=1))


def scratch_bytes(controller, horizon, trials=64):
    program = jonc.testing.lowered(small_scenario(horizon), controller, trials=trials, device=jax.devices()[0])
    return program.compile().memory_analysis().temp_size_in_bytes


def test_memory_grows_with_neither_the_horizon_nor_the_trials():
    controller = BUILDS["BatchFTPL"](SCENARIO)
    assert scratch_bytes(controller, 3_000_000, trials=10**6) < scratch_bytes(controller, 30) + 2**14 < 2**16


@pytest.mark.slow
def test_a_gradient_over_a_million_steps():
    system, noise = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.signals.gaussian(shape=1)
    scenario = jonc.Scenario(system, costs=jonc.Quadratic([[1.0]], 0), disturbances=noise, horizon=10**6)

    def cost(controller):
        return jonc.monte_carlo(scenario, controller, trials=2, key=KEY).total_cost.mean() / 10**6

    with only_kernels():
        slope = eqx.filter_jit(eqx.filter_grad(cost))(jonc.Affine([[0.2]]))
    np.testing.assert_allclose(slope.gain, -2 * 0.3 / (1 - 0.3**2) ** 2, rtol=0.01)  # of the variance 1 / (1 − a²)
