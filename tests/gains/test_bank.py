import control
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jonc
from tests import reference
from tests.support import KEY, PLANTS, A, B, U, needs_data, problem, published, run


def assert_certified(system, bank):
    loops = np.asarray(system.A) - np.asarray(system.B) @ np.asarray(bank.gains)
    for index, loop in enumerate(loops):
        S, J = bank.certificate(index)
        assert np.linalg.norm(S @ loop - J @ S) <= 1e-10 * np.linalg.norm(S) * np.linalg.norm(loop) + 1e-300
        assert np.linalg.norm(J, 2) <= 1 - bank.gamma + 1e-12
        assert np.linalg.cond(S) <= bank.kappa * (1 + 1e-9)

    def longest(steps):
        return np.linalg.norm(np.linalg.matrix_power(loops, steps), 2, axis=(1, 2)).max()

    assert longest(bank.batch_length) <= 0.5 + 1e-9 < longest(bank.batch_length - 1) + 1e-9


@pytest.mark.thorough
@needs_data
@pytest.mark.parametrize("name", [*PLANTS, "pde", "heat"])
def test_published_plants_get_a_certified_bank_that_enlarges_z(name):
    system, bank = published(name)
    assert_certified(system, bank)
    assert len(np.unique(bank.gains, axis=0)) == 100
    maps = [reference.steady_map(np.asarray(system.A), np.asarray(system.B), K) for K in np.asarray(bank.gains)]
    assert max(map(np.linalg.norm, maps)) > 2 * np.linalg.norm(maps[0])


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_random_unstable_plants_get_a_certified_bank(seed):
    rng = np.random.default_rng(seed)
    system = jonc.LinearSystem(rng.normal(size=(4, 4)), rng.normal(size=(4, 2)))
    assert_certified(system, jonc.GainBank.sample(system, 5, key=jax.random.key(seed)))


def test_requested_limits_hold_and_a_stable_plant_keeps_the_zero_gain():
    scenario = jonc.scenarios.paper()
    assert_certified(scenario.system, scenario.bank)
    assert (scenario.bank.gamma, scenario.bank.kappa) == (0.2, 2) and not scenario.bank.gains[0].any()


def test_lqr_and_steady_state_maps_match_references():
    system, Q, R = jonc.LinearSystem(4 * A, B), np.diag([1, 2, 3]), np.diag([0.1, 5])
    gain = jonc.lqr_gain(system, Q=Q, R=R)
    np.testing.assert_allclose(gain, control.dlqr(4 * A, B, Q, R)[0], atol=1e-10)
    np.testing.assert_allclose(jonc.steady_state_map(system, gain), reference.steady_map(4 * A, B, np.asarray(gain)))


def test_gains_that_diverge_when_switched_at_every_step_are_stable_at_the_batch_length():
    loops = np.array([[[0.5, 2], [0, 0.5]], [[0.5, 0], [2, 0.5]]])
    system = jonc.LinearSystem(np.zeros((2, 2)), np.eye(2))
    bank = jonc.GainBank.certify(system, -loops)

    def size_after_switching(period):
        x = np.ones(2)
        for t in range(200):
            x = np.asarray(system.closed_loop(bank.gains))[t // period % 2] @ x
        return np.linalg.norm(x)

    assert size_after_switching(1) > 1e20 and size_after_switching(bank.batch_length) < 1


def test_a_stale_certificate_is_an_error_and_under_jit_a_status():
    data = problem()
    controller = jonc.BatchFTPL(data.bank, U, batch_length=3)
    with pytest.raises(ValueError, match="certificate fails"):
        run(data, controller, system=jonc.LinearSystem(3 * A, B))
    status = jax.jit(lambda A: run(data, controller, system=jonc.LinearSystem(A, B)).status)
    assert status(3 * A) == jonc.Status.UNCERTIFIED and status(1.001 * A) == jonc.Status.OK


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="cannot be stabilised"):
        jonc.GainBank.sample(jonc.LinearSystem(np.diag([2, 0.5]), [[0], [1]]), 5, key=KEY)
    with pytest.raises(ValueError, match=r"gains\[1\] does not stabilise"):
        jonc.GainBank.certify(jonc.LinearSystem(A, B), [np.zeros((2, 3)), np.full((2, 3), 5)])
    with pytest.raises(ValueError, match="can be met: gamma="):
        jonc.GainBank.sample(jonc.LinearSystem([[1, 1], [0, 1]], [[0], [1]]), 5, key=KEY, gamma=0.9, kappa=1)
