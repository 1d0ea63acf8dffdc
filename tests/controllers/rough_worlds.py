"""Seeded plants with shoves, heavy tails or changes in the noise, or with a B that is hard to learn."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jonc

KINDS = "shoves", "quiet, and a shove", "heavy tails", "louder", "quieter", "bursts", "steps"


def plant(rng, N, M):
    """Sampled fast or slowly, and perhaps unstable."""
    A, B = rng.normal(size=(N, N)), rng.normal(size=(N, M))
    if rng.random() < 0.5:
        return scipy.linalg.expm(0.2 * A / np.sqrt(N)), 0.2 * B
    return A * rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max(), B


def disturbances(rng, kind, T, N):
    w, t, when = rng.normal(size=(T, N)), np.arange(T)[:, None], rng.integers(T // 10, T - T // 10)
    size = 10 ** rng.uniform(1, 3)
    return {
        "shoves": w * np.where(rng.random((T, 1)) < 3 / T, size, 1),
        "quiet, and a shove": w * (t == when),
        "heavy tails": rng.standard_t(rng.choice([1.5, 2, 3]), (T, N)),
        "louder": w * np.where(t < when, rng.choice([0, 1 / size]), 1),
        "quieter": w * np.where(t < when, 1, 1 / size),
        "bursts": w * np.where(np.repeat(rng.random(T // 10) < 0.03, 10)[:, None], size, 1),
        "steps": w + (t > when) * rng.normal(size=N) * size / 10,
    }[kind]


def cost_ratios(count, N=3, M=2, T=1500):
    """For each kind, the costs of `Adaptive(LQR)` over those of LQR, with each state and input in units of its own."""

    def ratio(A, B, w, d, e, key):
        system, Q, R = jonc.LinearSystem(d[:, None] * A / d, d[:, None] * B / e), jnp.diag(d**-2), jnp.diag(e**-2)
        fixed, learner = jonc.LQR(system, Q=Q, R=R), jonc.Adaptive(system, lambda model: jonc.LQR(model, Q=Q, R=R))
        costs = [
            jonc.rollout(system, each, jonc.Quadratic(Q, 0, R), d * w, x1=d, key=key).total_cost
            for each in (learner, fixed)
        ]
        return costs[0] / costs[1]

    rng = np.random.default_rng([N, M])
    rows = [
        (*plant(rng, N, M), disturbances(rng, kind, T, N), *(10 ** rng.uniform(-3, 3, n) for n in (N, M)))
        for kind in KINDS
        for _ in range(count)
    ]
    columns = [np.array(column, np.float32) for column in zip(*rows, strict=True)]
    found = jonc.vmap_trials(ratio)(*columns, jax.random.split(jax.random.key(0), len(rows)))
    return dict(zip(KINDS, np.reshape(found, (len(KINDS), count)), strict=True))


WRONG_GUESSES = "a weak input", "a guess far too small", "a guess too large", "a dead input", "reversed, with limits"


def guess_ratios(count, kind, N=2, M=2, T=800, build=jonc.LQR):
    """On stable plants, the costs of `Adaptive` over those of the controller for the true plant, and for the guess."""

    def costs(A, B, guessed, w, key):
        limits = jonc.Box(-3, 3) if "limits" in kind else None
        true, guess = (jonc.LinearSystem(A, each, limits=limits) for each in (B, guessed))
        cost = jonc.Quadratic(jnp.eye(N), 0, jnp.eye(M))
        runs = [
            jonc.rollout(model, controller, cost, w, plant=true, key=key)
            for model, controller in ((guess, jonc.Adaptive(guess, build)), (true, build(true)), (guess, build(guess)))
        ]
        return jnp.array([jnp.where(run.status & jonc.Status.DIVERGED, jnp.inf, run.total_cost) for run in runs])

    rng, rows = np.random.default_rng([N, M, WRONG_GUESSES.index(kind)]), []
    for _ in range(count):
        (A, B), small, first = plant(rng, N, M), 10 ** rng.uniform(-4, -1), np.arange(M) == 0
        A *= min(1, 0.97 / np.abs(np.linalg.eigvals(A)).max())
        true, guessed = {
            "a weak input": 2 * [B * np.where(first, small, 1)],
            "a guess far too small": (B, B * small**0.5 / 3),
            "a guess too large": (B, B * rng.uniform(2, 10)),
            "a dead input": (B * ~first, B),
            "reversed, with limits": (B, -B),
        }[kind]
        rows.append((A, true, guessed, rng.normal(size=(T, N))))
    columns = [np.array(column, np.float32) for column in zip(*rows, strict=True)]
    learner, *others = np.transpose(jonc.vmap_trials(costs)(*columns, jax.random.split(jax.random.key(0), count)))
    return learner / others
