"""Exact certificates, designed banks and the outer bound on Z, against CVXPY."""

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg

import jonc
from jonc import theorem
from jonc.gains.reach import Offsets, Space
from tests.support import DATA, needs_data


def least_kappa(loop, gamma):
    P, t, identity = cp.Variable(loop.shape, symmetric=True), cp.Variable(), np.eye(len(loop))
    rules = [P >> identity, P << t * identity, loop.T @ P @ loop << (1 - gamma) ** 2 * P]
    return cp.Problem(cp.Minimize(t), rules).solve(cp.CLARABEL) ** 0.5


@pytest.mark.parametrize("seed", range(8))
def test_certify_accepts_what_meets_the_definition_and_names_the_least_kappa(seed):
    rng = np.random.default_rng(seed)
    A = np.triu(rng.normal(size=(N := 2 + seed % 4, N)), 1) + np.diag(rng.uniform(-0.75, 0.75, N))
    A[0, 1] += 2
    system, gains, least = jonc.LinearSystem(A, np.eye(N)[:, :1]), np.zeros((1, 1, N)), least_kappa(A, 0.2)
    S, J = jonc.GainBank.certify(system, gains, gamma=0.2, kappa=1.001 * least).certificate(0)
    np.testing.assert_allclose(np.linalg.solve(S, J @ S), A, atol=1e-9)
    assert np.linalg.norm(J, 2) <= 0.8 + 1e-6 and np.linalg.cond(S) <= 1.001 * least
    with pytest.raises(ValueError, match="needs kappa=") as error:
        jonc.GainBank.certify(system, gains, gamma=0.2, kappa=0.999 * least)
    assert float(str(error.value).split("kappa=")[1].split()[0]) == pytest.approx(least, rel=1e-3)


def test_a_plant_too_large_for_the_exact_test_is_not_said_to_have_no_certificate():
    system = jonc.LinearSystem(0.5 * np.eye(40) + 0.4 * np.eye(40, k=1), np.ones((40, 1)))
    with pytest.raises(ValueError, match="a certificate was not found"):
        jonc.GainBank.certify(system, np.zeros((1, 1, 40)), gamma=0.2, kappa=1.5)
    with pytest.raises(ValueError, match="more than minutes"):
        jonc.GainBank.cover(system, jonc.Box(-1, 1), 100, gamma=0.05, kappa=2)


def best_single_design(A, B, z, u, gamma, kappa, norm):
    """The reach along (z, u), by linearised steps in X and Y = KX, with a proximal term."""
    (N, M), rho = B.shape, 1 - gamma
    X, Y = cp.Variable((N, N), symmetric=True), cp.Variable((M, N))
    loop, identity = A @ X - B @ Y, np.eye(N)
    valid = [X << identity, X >> identity / kappa**2, cp.bmat([[rho * X, loop.T], [loop, rho * X]]) >> 0]
    cp.Problem(cp.Minimize(cp.sum_squares(Y)), valid).solve(cp.CLARABEL)
    xi, mixed, X0, Y0, weight = (cp.Parameter(shape) for shape in (N, (M, N * N), (N, N), (M, N), ()))
    now, offset = cp.Parameter(M), cp.Variable(M)
    valid.append(offset == now + Y @ xi - mixed @ cp.vec(X, order="C"))
    step = cp.Problem(
        cp.Minimize(cp.norm(offset, norm) + 0.02 * (cp.sum_squares(X - X0) + cp.sum_squares(Y - Y0))), valid
    )
    best = 0
    for _ in range(40):
        K, X0.value, Y0.value, xi.value = (
            Y.value @ np.linalg.inv(X.value),
            X.value,
            Y.value,
            np.linalg.solve(X.value, z),
        )
        best, mixed.value, now.value = max(best, 1 / np.linalg.norm(u + K @ z, norm)), np.kron(K, xi.value), u + K @ z
        step.solve(cp.CLARABEL)
    return best


PAPER = jonc.scenarios.paper().system
PLANTS = {
    "paper": (np.array(PAPER.A, float), np.array(PAPER.B, float), 0.2, 2),
    "unstable": (np.array([[1.1, 0.3, 0], [0, 0.9, 0.4], [0.2, 0, 0.5]]), np.array([[1, 0], [0, 0.2], [0, 1]]), 0.1, 3),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "norm"), [("paper", np.inf), pytest.param("unstable", 2, marks=pytest.mark.thorough)])
def test_a_designed_bank_reaches_nearly_as_far_as_the_best_single_design(name, norm):
    (A, B, gamma, kappa), offsets = PLANTS[name], jonc.Ball(1) if norm == 2 else jonc.Box(-1, 1)
    bank = jonc.GainBank.cover(system := jonc.LinearSystem(A, B), offsets, 100, gamma=gamma, kappa=kappa)
    gains, basis = np.asarray(bank.gains), scipy.linalg.null_space(np.c_[np.eye(3) - A, -B])
    assert all(least_kappa(A - B @ gain, gamma) <= kappa * (1 + 1e-5) for gain in gains[::10])
    space, shares = Space.of(A, B, Offsets.of(offsets, 2, "")), []
    for point in np.random.default_rng(0).normal(size=(8, 2)) @ basis.T:
        z, u = np.split(point / np.linalg.norm(point), [3])
        best, reach = (
            best_single_design(A, B, z, u, gamma, kappa, norm),
            1 / np.linalg.norm(u + gains @ z, norm, axis=1),
        )
        assert space.outer((z @ space.states + u @ space.inputs)[None], gamma, kappa)[0] >= max(best, *reach) * (
            1 - 1e-5
        )
        shares.append(reach.max() / best)
    assert min(shares) >= 0.9 and np.mean(shares) >= 0.95
    sampled = jonc.GainBank.sample(system, 100, key=jax.random.key(0), gamma=gamma, kappa=kappa)
    assert theorem.coverage(system, sampled, offsets) < theorem.coverage(system, bank, offsets) <= min(shares)


def test_one_input_and_a_lopsided_box_are_covered_whole():
    system, offsets = jonc.LinearSystem([[1, 0.5], [0, 1]], [[0.125], [0.5]]), jonc.Box(0, 2)
    bank = jonc.GainBank.cover(system, offsets, 5, gamma=0.1, kappa=3)
    assert len(bank) == 5 and theorem.coverage(system, bank, jonc.Box(-2, 2)) > 0.98
    with pytest.raises(ValueError, match="raise kappa to"):
        jonc.GainBank.cover(system, offsets, 5, gamma=0.3, kappa=1.1)
    with pytest.raises(ValueError, match="must hold 0"):
        jonc.GainBank.cover(system, jonc.Box(1, 2), 5, gamma=0.1, kappa=3)


@needs_data
@pytest.mark.parametrize("name", ["ship-heading", "cold-rolling-mill"])
def test_published_plants_get_banks_that_reach_past_the_sampled_ones(name):
    system, offsets = (
        jonc.read_plant(DATA / "plants" / f"{name}.json", dt=0.1 if name == "ship-heading" else None),
        jonc.Box(-1, 1),
    )
    sampled = jonc.GainBank.sample(system, 3, key=jax.random.key(0))
    bank = jonc.GainBank.cover(system, offsets, 3, gamma=float(sampled.gamma), kappa=float(sampled.kappa))
    assert (
        np.abs(jonc.steady_state_map(system, bank.gains)).max()
        > np.abs(jonc.steady_state_map(system, sampled.gains)).max()
    )


def test_the_theorem_refuses_a_bank_whose_gamma_no_longer_holds():
    system, offsets = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.Box(-1, 1)
    bank = jonc.GainBank.certify(system, [[[0.0]], [[-0.29]]], gamma=0.2, kappa=1.5)
    inside, outside = (eqx.tree_at(lambda b: b.gains, bank, bank.gains.at[1].set(k)) for k in (-0.2, -0.315))
    assert theorem.state_bound(system, inside, offsets) == theorem.state_bound(system, bank, offsets)
    for call in (
        lambda: theorem.regret_bound(system, outside, offsets, lipschitz=6, horizon=500),
        lambda: theorem.batch_length(outside),
        lambda: theorem.state_bound(jonc.LinearSystem([[0.52]], [[1.0]]), bank, offsets),
    ):
        with pytest.raises(ValueError, match="no longer meets gamma"):
            call()
