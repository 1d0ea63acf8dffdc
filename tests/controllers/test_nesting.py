"""Wrappers in every documented order, against one NumPy loop."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import jonc

A, B, C, K = np.array([[0.8, 0.1], [0.1, 0.85]]), np.array([[0.5], [0.1]]), np.array([[1.0, 0]]), np.array([[0.4, 0.2]])
T, X1, U0, OFFSET, RATE = 25, np.array([1.0, -0.5]), np.array([0.3]), 0.2, 0.01
RNG = np.random.default_rng(0)
W, V, COST = 0.1 + RNG.uniform(-0.1, 0.1, (T, 2)), RNG.normal(0, 0.05, (T + 1, 1)), jonc.Quadratic(np.eye(2), 0)


class Same(jonc.Wrapper):
    inner: jonc.Controller

    def init(self, setup, key):
        return None, self.inner.init(setup, key)

    def act(self, state, x):
        return self.inner.act(state[1], x)

    def update(self, state, step):
        return None, self.inner.update(state[1], step)


def expected_inputs(observed, delay, tuned):
    """`observed` is None, "state" or "drift". With `tuned`, the offset follows the gradient, as under GAPS."""
    drifts = int(observed == "drift")
    F, H = np.block([[A, B[:, :drifts]], [np.zeros((drifts, 2)), np.eye(drifts)]]), np.pad(C, ((0, 0), (0, drifts)))
    P = scipy.linalg.solve_discrete_are(F.T, H.T, np.diag([1, 1, 0.1][: 2 + drifts]), np.eye(1))
    L = P @ H.T / (H @ P @ H.T + 1)
    x, queue, inputs, offset, slope = X1, [U0] * delay, [], OFFSET, np.zeros(2)
    estimate = L @ (C @ x + V[0])
    for t in range(T):
        shown, drift = estimate[:2] if observed else x, estimate[2:].sum()
        for sent in queue:
            shown = A @ shown + B @ (sent + drift * (t > 0))
        inputs.append(u := offset - K @ shown - drift * (not tuned))
        offset, slope = offset - tuned * RATE * 2 * shown @ slope, (A - B @ K) @ slope + B[:, 0]
        arrived, *queue = *queue, u
        x, estimate = A @ x + B @ arrived + W[t], F @ estimate + np.pad(B @ arrived + W[t] * (not drifts), (0, drifts))
        estimate = estimate + L @ (C @ x + V[t + 1] - H @ estimate)
    return np.array(inputs)


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize(
    ("observed", "middle", "tuned"),
    [*itertools.product([None, "state", "drift"], [None, "late", "safe"], [False, True])],
)
def test_nested_wrappers_follow_a_numpy_loop(observed, middle, tuned, padded):
    system, delay = jonc.LinearSystem(A, B, C=C if observed else None), 3 * (middle == "late")
    limits = {"states": jonc.Box(-50, 50), "disturbances": jonc.Box(-2, 2)}  # which never bind
    layers = [
        tuned and (lambda inner: jonc.GAPS(system, inner, lambda c: jax.tree.leaves(c)[1], learning_rate=RATE)),
        middle == "safe" and (lambda inner: jonc.Safe(system, inner, **limits)),
        middle == "late" and (lambda inner: jonc.Predicted(system, inner, delay)),
        observed and (lambda inner: jonc.Observed(system, inner, drift=0.1 if observed == "drift" else None)),
    ]
    controller = jonc.Affine(K, OFFSET)
    for wrap in filter(None, layers):
        controller = wrap(Same(controller) if padded else controller)
    forecast = jonc.Forecast(1, disturbances=observed != "drift")  # or there would be no drift left to estimate
    given = {"x1": X1, "u0": U0, "delay": delay, "noise": V if observed else None, "forecast": forecast}
    run = jonc.rollout(system, Same(controller) if padded else controller, COST, W, **given)
    np.testing.assert_allclose(run.inputs, expected_inputs(observed, delay, tuned), atol=1e-9)


@pytest.mark.thorough
def test_a_wrapper_that_does_nothing_changes_nothing_inside_adaptive():
    system, true = jonc.LinearSystem(A, B), jonc.LinearSystem(A, -B)
    builds = jonc.ForecastLQR, lambda model: Same(jonc.ForecastLQR(model))
    plain, padded = (jonc.rollout(system, jonc.Adaptive(system, build), COST, W, plant=true) for build in builds)
    np.testing.assert_allclose(padded.inputs, plain.inputs, rtol=1e-9)


def test_the_cancelling_of_a_drift_stays_within_safes_limits():
    system = jonc.LinearSystem(A, B, C=C)
    safe = jonc.Safe(system, jonc.Affine(K), inputs=jonc.Box(-0.25, 0.25), disturbances=jonc.Box(-0.2, 0.2), gain=0 * K)
    run = jonc.rollout(system, jonc.Observed(system, safe, drift=0.1), COST, np.full((T, 2), 0.1))
    assert -0.25 - 1e-9 <= run.inputs.min() < -0.24


def test_one_predictor_inside_another_is_refused():
    system = jonc.LinearSystem(A, B)
    with pytest.raises(ValueError, match="with the whole delay"):
        jonc.rollout(system, jonc.Predicted(system, jonc.Predicted(system, jonc.Affine(K), 1), 1), COST, W, delay=2)


def test_the_predictors_program_does_not_grow_with_its_delay():
    def lines(delay):
        system = jonc.LinearSystem(A, B)
        late = jonc.Predicted(system, jonc.Affine(K), delay)
        return (
            jax.jit(lambda w: jonc.rollout(system, late, COST, w, delay=delay).total_cost)
            .lower(W)
            .as_text()
            .count("\n")
        )

    assert lines(5000) == lines(100)


@pytest.mark.parametrize(("delay", "rate"), [(3, None), (0, 0.05), (2, 0.05)])
def test_gaps_follows_the_true_gradient_through_a_delay_and_rate_limits(delay, rate):
    system, cost = (
        jonc.LinearSystem(A, B, rate_limits=rate and jonc.Box(-rate, rate)),
        jonc.Quadratic(np.eye(2), 1, [[0.3]]),
    )

    def paid(theta):
        x, queue, u, total = X1, [U0] * delay, U0, 0
        for w in W[:-1]:
            u = u + np.clip(theta[2] - theta[:2] @ x - u, -(rate or np.inf), rate or np.inf)
            arrived, *queue = *queue, u
            x, total = A @ x + B @ arrived + w, total + ((x - 1) ** 2).sum() + 0.3 * u @ u
        return total

    gaps = jonc.GAPS(system, jonc.Affine(K, OFFSET), lambda law: law, learning_rate=1e-9)
    moved = np.hstack(
        [each.reshape(T, -1) for each in jonc.rollout(system, gaps, cost, W, x1=X1, u0=U0, delay=delay).info.parameters]
    )
    expected = [(paid(moved[0] + h) - paid(moved[0] - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose((moved[0] - moved[-1]) / 1e-9, expected, rtol=1e-4)
