"""Searches that solve few gains, and bounds that are never reached."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jonc
from tests import reference


class EveryGain(jonc.Oracle):
    def minimise(self, objective, offsets, start, accuracy):
        solver = jonc.ExactOracle() if hasattr(objective, "curvature") else jonc.NewtonOracle()
        return solver.minimise(objective, offsets, start, accuracy)


def random_bank(rng, M, offsets):
    system = jonc.LinearSystem(0.3 * np.eye(M + 1), np.linalg.qr(rng.normal(size=(M + 1, M)))[0])
    gains = rng.choice([0.01, 0.08]) * rng.normal(size=(12, M, M + 1))
    gains[7] = gains[3]
    return system, gains, jonc.steady_states(system, jonc.GainBank.certify(system, gains), offsets)


@pytest.mark.thorough
@pytest.mark.parametrize(("M", "kind"), [(4, "box"), (8, "box"), (2, "ball"), (2, "huber"), (5, "huber")])
@settings(max_examples=12)
@given(seed=st.integers(0, 9999))
def test_the_screened_search_finds_what_solving_every_gain_finds(M, kind, seed):
    rng = np.random.default_rng(seed)
    system, gains, Z = random_bank(rng, M, jonc.Ball(1) if kind == "ball" else jonc.Box(-0.5, 1))
    screened, last, target = jonc.NewtonOracle() if kind == "huber" else jonc.ExactOracle(), None, np.zeros(M + 1)
    for _ in range(4):  # each call starts from the last one's bounds
        root, target = rng.normal(size=(M + 1, M + 1)), target + rng.choice([0.2, 2]) * rng.normal(size=M + 1)
        cost = (
            jonc.huber(target, delta=0.4, input_weight=0.01)
            if kind == "huber"
            else jonc.Quadratic(root.T @ root, target)
        )
        found, expected = screened(cost, Z, last), EveryGain()(cost, Z, last)
        value, least = (float(cost(each.state, each.input)) for each in (found, expected))
        assert value - least <= found.gap + 1e-12 <= 1e-5 and not found.inexact and found.gain_index != 7
        if kind != "huber":
            assert found.gain_index == expected.gain_index and value == pytest.approx(least, rel=1e-11, abs=1e-12)
        if kind == "box":
            G = root @ reference.steady_map(np.asarray(system.A), np.asarray(system.B), gains[found.gain_index])
            np.testing.assert_allclose(
                found.offset, reference.box_qp(G.T @ G, -G.T @ root @ target, -0.5, 1), atol=1e-7
            )
        last = found


P = np.array([[122, 59, 39, 9], [59, 95, 48, 24], [39, 48, 26, 19], [9, 24, 19, 90]])
P, Q = np.block([[P, P[:, 3:]], [P[3:], 99]]), np.array([66, 93, 47, 11, 20])
ORACLES = {"exact": jonc.ExactOracle(), "newton": jonc.NewtonOracle(), "descent": jonc.ProjectedGradient()}
WIDTHS = (1e2, 1e4, 1e8, 1e20, 1e30)


def identity(M, offsets):
    system = jonc.LinearSystem(np.zeros((M, M)), np.eye(M))
    return jonc.steady_states(system, jonc.GainBank.certify(system, np.zeros((2, M, M))), offsets)


@pytest.mark.thorough
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ORACLES)
def test_a_bound_that_is_never_reached_changes_nothing(name, x64):
    with jax.enable_x64(x64):
        for b in WIDTHS:
            cases = [
                (4, jonc.Box([-b, -0.4, -b, -1], [b, b, 0.5, 1])),
                (2, jonc.Box([-b, -0.4], [b, b])),
                (2, jonc.Ball(b)),
            ]
            if name == "exact":  # too many for the closed form
                cases.append((5, jonc.Box([-b, -0.4, -b, -1, -b], [b, b, 0.5, 1, b])))
            for M, offsets in cases:
                H, g = P[:M, :M], Q[:M]
                low, high = (
                    (-1e3, 1e3)
                    if isinstance(offsets, jonc.Ball)
                    else (np.clip(each, -1e3, 1e3) for each in (offsets.low, offsets.high))
                )
                v = reference.box_qp(H, g, np.asarray(low, float), np.asarray(high, float))
                found = ORACLES[name](jonc.Quadratic(H / 2, 0, linear=g), identity(M, offsets))
                x, least = np.asarray(found.state, float), v @ H @ v / 2 + g @ v
                assert x @ H @ x / 2 + g @ x == pytest.approx(least, rel=1e-7 if x64 else 1e-4), (b, M)
                assert not found.inexact, (b, M)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ["newton", "descent"])
def test_nor_does_it_for_a_smooth_cost(name, x64):
    with jax.enable_x64(x64):
        for b in WIDTHS:
            for target, delta in ((0.5, 1e12), (7.0, 0.1)):
                found = ORACLES[name](jonc.huber(target, delta=delta), identity(2, jonc.Box(-b, b)))
                np.testing.assert_allclose(found.state, target, rtol=1e-4)
                assert not found.inexact, b


@pytest.mark.slow
def test_a_poor_answer_in_a_wide_box_is_flagged():
    Z = identity(4, jonc.Box([-1e9, -0.4, -1e9, -1], [1e9, 1e9, 0.5, 1]))
    H, g = P[:4, :4], Q[:4]
    found = jonc.ProjectedGradient(steps=3)(jonc.Quadratic(H / 2, 0, linear=g), Z)
    assert found.inexact and found.gap >= found.state @ H @ found.state / 2 + g @ found.state + 47 - 1e-9


@pytest.mark.slow
def test_the_screened_answer_has_the_derivatives_of_finite_differences():
    rng = np.random.default_rng(0)
    Z, target, move = random_bank(rng, 4, jonc.Box(-0.5, 1))[2], 2 * rng.normal(size=5), rng.normal(size=5)
    state = jax.jit(lambda t: jonc.ExactOracle()(jonc.Quadratic(jnp.eye(5), target + t * move), Z).state)
    np.testing.assert_allclose(jax.jacrev(state)(0.0), (state(1e-6) - state(-1e-6)) / 2e-6, atol=1e-7)
