import copy

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jonc
from tests import reference
from tests.support import U, problem, run


def assert_same(found, expected):
    for values, wanted in zip((found.states, found.inputs, found.costs), expected, strict=True):
        np.testing.assert_allclose(values, wanted, rtol=1e-8, atol=1e-8)
    assert found.total_cost == pytest.approx(expected[2].sum(), rel=1e-8)


def exponential_draws():
    """The e of `σ = size · e`, read off a run whose sizes can be worked out by hand."""
    data = problem()
    info = run(data, jonc.BatchFTPL(data.bank, U, batch_length=3, perturbation=jonc.AdaptivePerturbation(1))).info
    shifts = [np.zeros(3)]
    for w in data.w[:2]:
        shifts.append((data.A - data.B @ data.gains[0]) @ shifts[-1] + w)
    in_state = sum(2 * data.Q[t] @ (d - data.c[t]) for t, d in enumerate(shifts))
    in_input = sum(-2 * data.R @ data.gains[0] @ d for d in shifts)
    sizes = np.repeat([np.sqrt(np.mean(in_state**2)), np.sqrt(np.mean(in_input**2))], [3, 2])
    return np.asarray(info.perturbation[3]) / sizes


@pytest.mark.filterwarnings("ignore:One batch")
@pytest.mark.parametrize(
    ("horizon", "settings"), [(23, {}), (23, {"discount": 0.9}), (23, {"eta": 0.2}), (2, {"eta": 0.2})]
)
def test_batch_ftpl(horizon, settings):
    data = problem(horizon)
    perturbation = jonc.FixedPerturbation(settings["eta"]) if "eta" in settings else None
    options = {"batch_length": 3, "perturbation": perturbation, "discount": settings.get("discount", 1)}
    found = run(data, jonc.BatchFTPL(data.bank, U, **options))
    assert_same(found, reference.batch_ftpl(data, data.gains, 3, exponential_draws(), **settings))
    assert horizon < 3 or len(np.unique(found.info.gain_index)) > 1


def test_batch_ftpl_under_actuator_limits():
    data = problem()
    system = jonc.LinearSystem(data.A, data.B, limits=jonc.Box(-0.4, 0.4))
    found = run(data, jonc.BatchFTPL(data.bank, U, batch_length=3), system=system)
    expected = reference.batch_ftpl(data, data.gains, 3, exponential_draws(), limit=0.4)
    assert_same(found, expected)
    assert 0 < found.saturation == pytest.approx(np.mean((np.abs(expected[1]) == 0.4).any(axis=1)))


@pytest.mark.parametrize("surrogate", [False, True])
def test_batch_ftpl_on_a_function_that_happens_to_be_quadratic(surrogate):
    data = problem()
    costs = jonc.Cost(lambda x, u, p: (x - p[1]) @ p[0] @ (x - p[1]) + 0.1 * jnp.sum(u**2), (data.Q, data.c), True)
    oracle = None if surrogate else jonc.NewtonOracle(tolerance=1e-13)
    controller = jonc.BatchFTPL(data.bank, U, batch_length=3, discount=0.9, oracle=oracle, surrogate=surrogate)
    expected = reference.batch_ftpl(data, data.gains, 3, exponential_draws(), discount=0.9)
    assert_same(run(data, controller, costs=costs), expected)


@pytest.mark.parametrize(("bias", "limit"), [(False, 0), (jonc.Box(-0.3, 0.3), 0.3), (True, np.inf)])
@pytest.mark.parametrize("horizon", [2, 23])
def test_dac(horizon, bias, limit):
    data = problem(horizon)
    found = run(data, jonc.DAC(data.gains[0], memory=3, learning_rate=0.05, radius=0.4, bias=bias))
    assert_same(found, reference.dac(data, data.gains[0], 3, 0.05, 0.4, limit))


@pytest.mark.slow
def test_dac_with_a_long_memory():
    data = copy.copy(problem(40))
    data.A = 0.97 * data.A / np.abs(np.linalg.eigvals(data.A)).max()  # so that the oldest lags still count
    data.system, gain = jonc.LinearSystem(data.A, data.B), np.zeros((2, 3))
    found = run(data, jonc.DAC(gain, memory=17, learning_rate=1e-4, radius=0.4, bias=True))
    assert_same(found, reference.dac(data, gain, 17, 1e-4, 0.4, np.inf))


def test_dac_with_an_optax_optimiser():
    data = problem()
    found = run(data, jonc.DAC(data.gains[0], optimizer=optax.sgd(0.02, momentum=0.8), bias=True))
    assert_same(found, reference.dac(data, data.gains[0], 5, 0.02, 10, np.inf, momentum=0.8))


def test_steady_state_ogd():
    data = problem(input_weight=0.0)
    found = run(data, jonc.SteadyStateOGD(data.gains[0], U, learning_rate=0.2))
    assert_same(found, reference.steady_state_ogd(data, data.gains[0], 0.2))
    assert np.abs(found.info.offset).max() == 1


def test_affine_and_lqr():
    data = problem()
    assert_same(run(data, jonc.Affine(data.gains[1], 0.3)), reference.play(data, lambda t, x: 0.3 - data.gains[1] @ x))
    gain = np.asarray(jonc.lqr_gain(data.system))
    assert_same(run(data, jonc.LQR(data.system)), reference.play(data, lambda t, x: -gain @ x))


@pytest.mark.parametrize("bias", [False, True])
def test_spectral(bias):
    data = problem()
    controller = jonc.Spectral(data.gains[0], filters=2, memory=5, gamma=0.1, learning_rate=0.05, radius=0.3, bias=bias)
    expected = reference.spectral(data, data.gains[0], 2, 5, 0.1, 0.05, 0.3, bias)
    np.testing.assert_allclose(run(data, controller).inputs, expected[1], atol=1e-12)


@pytest.mark.parametrize("approaches", [False, True])
def test_batch_ftpl_with_gains_of_its_own(approaches):
    data, gain = problem(), np.asarray(jonc.lqr_gain(problem().system))
    options = {"base_gain": gain, "approach_gain": 2 * gain if approaches else None}
    controller = jonc.BatchFTPL(data.bank, U, batch_length=3, perturbation=jonc.AdaptivePerturbation(0), **options)
    expected = reference.batch_ftpl(
        data, data.gains, 3, np.zeros(5), scale=0, base=gain, approach=options["approach_gain"]
    )
    np.testing.assert_allclose(run(data, controller).inputs[3:], expected[1][3:], atol=1e-9)
