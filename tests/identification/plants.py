"""A seeded family of plants and their logs, with dead times, noise, offsets, units and sampling rates."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

import jonc


class Case(NamedTuple):
    plant: tuple  # A, B and C
    delay: int
    y: np.ndarray
    u: np.ndarray
    clean: np.ndarray
    settling: int


def simulated(A, B, C, u, delay=0):
    x, states = np.zeros(len(A)), []
    for pushed in np.pad(u, ((delay, 0), (0, 0)))[: len(u)] @ B.T:
        states.append(x)
        x = A @ x + pushed
    return np.array(states) @ C.T


def drawn(seed):
    rng = np.random.default_rng(seed)
    (P, M), slowness = rng.choice([1, 1, 2], 2), rng.choice([1, 3, 10, 40])
    blocks = []
    for _ in range(rng.integers(1, 3)):
        rate, damping = 10 ** rng.uniform(-0.9, 0) / slowness, rng.uniform(0.1, 0.9)
        blocks.append([[-rate]] if rng.random() < 0.5 else rate * np.array([[0, 1], [-1, -2 * damping]]))
    rates = scipy.linalg.block_diag(*blocks)
    N, A = len(rates), scipy.linalg.expm(rates)
    B, C = (A - np.eye(N)) @ rng.normal(size=(N, M)), rng.normal(size=(P, N))
    T, hold, delay = 1200 + 150 * slowness, rng.choice([1, 3, 8]) * slowness, rng.choice([0, 0, 2, 5, 12]) * slowness
    u = np.repeat(rng.normal(size=(T // hold + 1, M)), hold, axis=0)[:T]
    clean = simulated(A, B, C, u, delay)
    noise = scipy.signal.lfilter([1], [1, -rng.choice([0, 0.7, 0.95])], rng.normal(size=(T, P)), axis=0)
    y = clean + rng.choice([0.01, 0.1, 0.3]) * clean.std(axis=0) * noise / noise.std(axis=0)
    dy, du, (y0, u0) = 10 ** rng.uniform(-3, 3, P), 10 ** rng.uniform(-3, 3, M), rng.choice([0, 300], 2)
    return Case((A, B / du, dy[:, None] * C), delay, dy * (y + y0), du * (u + u0), dy * (clean + y0), 10 * slowness)


def identified(*logs, **options):
    """What `identify` finds, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        return jonc.identify(*logs, **options), " ".join(str(each.message) for each in said)


def matrices(system):
    return tuple(np.asarray(each, float) for each in (system.A, system.B, system.C))


def held_out_fit(y, modelled):
    y, modelled = y[3 * len(y) // 4 :], modelled[3 * len(y) // 4 :]
    return 100 * (1 - np.linalg.norm(y - modelled, axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0))


def free_run_fit(found, y, u):
    """From rest at the log's first step, with nothing but what `found` shows."""
    y, u = y.reshape(len(y), -1), u.reshape(len(u), -1) - found.input_offset
    modelled = simulated(*matrices(found.system), u, found.delay) + u @ found.feedthrough.T
    return held_out_fit(y, modelled + found.output_offset)


def responses(A, B, C, steps):
    """The steady gain, and the response to a step after that many steps."""
    identity = np.eye(A.shape[-1])
    settled = np.linalg.solve(identity - A, B)
    return np.stack([C @ settled, C @ (identity - np.linalg.matrix_power(A, max(steps, 0))) @ settled])
