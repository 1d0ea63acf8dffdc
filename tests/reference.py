"""Plain float64 NumPy and SciPy versions of the methods, written from their papers. They share no code with jonc."""

import numpy as np
import scipy.linalg
import scipy.optimize


def steady_map(A, B, K):
    return np.linalg.solve(np.eye(len(A)) - A + B @ K, B)


def box_qp(H, g, low, high):
    """The minimiser of ½ vᵀHv + g·v, for a definite H."""
    root = np.linalg.cholesky(H).T
    return scipy.optimize.lsq_linear(root, -np.linalg.solve(root.T, g), (low, high), method="bvls", tol=1e-15).x


def pay(data, t, x, u):
    return (x - data.c[t]) @ data.Q[t] @ (x - data.c[t]) + u @ data.R @ u


def play(data, act, learn=lambda *_: None, limit=np.inf):
    x, states, inputs, costs = data.x1, [data.x1], [], []
    for t, w in enumerate(data.w):
        u = np.clip(act(t, x), -limit, limit)
        costs.append(pay(data, t, x, u))
        learn(t, x, u)
        x = data.A @ x + data.B @ u + w
        states.append(x), inputs.append(u)
    return np.array(states), np.array(inputs), np.array(costs)


def leader(data, gains, shifts, weights, sigma, current, base):
    """The gain and offset that minimise ⟨σ, (z, u)⟩ + Σ weight·g_t, and that value without σ's term."""
    N, M = data.B.shape
    answers = []
    for K in gains:
        G = steady_map(data.A, data.B, K)
        F = np.eye(M) - K @ G
        H, g = np.zeros((M, M)), G.T @ sigma[:N] + F.T @ sigma[N:]
        for t, (d, weight) in enumerate(zip(shifts, weights, strict=True)):
            H += 2 * weight * (G.T @ data.Q[t] @ G + F.T @ data.R @ F)
            g += 2 * weight * (G.T @ data.Q[t] @ (d - data.c[t]) - F.T @ data.R @ base @ d)
        v = box_qp(H, g, -1, 1) if len(shifts) else -np.sign(g)
        answers.append((v @ H @ v / 2 + g @ v, v, G @ v, F @ v))
    values = np.array([answer[0] for answer in answers])
    tied = values <= values.min() + 1e-10 * abs(values.min())
    index = current if tied[current] else int(np.argmax(tied))
    return index, *answers[index][1:]


def batch_ftpl(data, gains, H, draws, *, eta=None, scale=0.35, discount=1.0, limit=np.inf, base=None, approach=None):
    N, M = data.B.shape
    base = gains[0] if base is None else base
    own = {"d": np.zeros(N), "k": 0, "gradient": np.zeros(N + M), "squares": np.zeros(2)}
    shifts = []

    def act(t, x):
        if t % H == 0:
            squares = [own["gradient"][:N] @ own["gradient"][:N] / N, own["gradient"][N:] @ own["gradient"][N:] / M]
            own["squares"], own["gradient"] = discount**H * own["squares"] + squares, np.zeros(N + M)
            sizes = scale * np.sqrt(own["squares"]) if eta is None else [1 / eta, 0]
            weights = discount ** np.arange(t)[::-1]
            sigma = np.repeat(sizes, [N, M]) * draws
            own["k"], own["v"], own["z"], own["u"] = leader(data, gains, shifts, weights, sigma, own["k"], base)
        if approach is not None:
            return own["u"] - approach @ (x - own["d"] - own["z"]) - base @ own["d"]
        return own["v"] - gains[own["k"]] @ (x - own["d"]) - base @ own["d"]

    def learn(t, x, u):
        d = own["d"]
        gradient = np.r_[2 * data.Q[t] @ (own["z"] + d - data.c[t]), 2 * data.R @ (own["u"] - base @ d)]
        own["gradient"] = discount * own["gradient"] + gradient
        shifts.append(d)
        own["d"] = (data.A - data.B @ base) @ d + data.w[t]

    return play(data, act, learn, limit)


def dac(data, K, h, rate, radius, bias_limit, momentum=0.0):
    N, M = data.B.shape
    G, loop = steady_map(data.A, data.B, K), data.A - data.B @ K
    theta, velocity = np.zeros(h * M * N + M), np.zeros(h * M * N + M)

    def w(s):
        return data.w[s] if s >= 0 else np.zeros(N)

    def action(theta, s):
        return sum(theta[:-M].reshape(h, M, N)[i - 1] @ w(s - i) for i in range(1, h + 1))

    def loss(theta, t):
        y = G @ theta[-M:]
        for j in range(1, h + 1):
            y = y + np.linalg.matrix_power(loop, j - 1) @ (w(t - j) + data.B @ action(theta, t - j))
        return pay(data, t, y, -K @ y + action(theta, t) + theta[-M:])

    def learn(t, x, u):
        gradient = np.array([loss(theta + 1e-20j * e, t).imag * 1e20 for e in np.eye(len(theta))])  # a complex step
        velocity[:] = momentum * velocity + gradient
        theta[:] -= rate * velocity
        theta[:-M] *= radius / max(radius, np.linalg.norm(theta[:-M]))
        theta[-M:] = np.clip(theta[-M:], -bias_limit, bias_limit)

    return play(data, lambda t, x: -K @ x + action(theta, t) + theta[-M:], learn)


def steady_state_ogd(data, K, rate):
    """For costs on the state: a gradient step on the target, and its Euclidean projection onto X."""
    G, v = steady_map(data.A, data.B, K), np.zeros(data.B.shape[1])

    def learn(t, x, u):
        target = G @ v - rate * 2 * data.Q[t] @ (x - data.c[t])
        v[:] = scipy.optimize.lsq_linear(G, target, (-1, 1), method="bvls", tol=1e-15).x

    return play(data, lambda t, x: v - K @ x, learn)


def spectral(data, K, h, m, gamma, rate, radius, bias):
    """Each gradient is taken by playing the current policy again from the start, in complex steps."""
    N, M = data.B.shape
    hankel = np.array([[(1 - gamma) ** (i + j - 1) / (i + j - 1) for j in range(1, m + 1)] for i in range(1, m + 1)])
    sigma, phi = np.linalg.eigh(hankel)
    theta, past = np.zeros(h * M * N + M), np.vstack([np.zeros((m, N)), data.w])

    def action(theta, t):
        W, weights = past[t : t + m][::-1].T, theta[:-M].reshape(h, M, N)
        return sum(sigma[-1 - i] ** 0.25 * weights[i] @ W @ phi[:, -1 - i] for i in range(h)) + theta[-M:]

    def loss(theta, t):
        x = data.x1 + steady_map(data.A, data.B, K) @ theta[-M:]
        for s in range(t):
            x = data.A @ x + data.B @ (action(theta, s) - K @ x) + data.w[s]
        return pay(data, t, x, action(theta, t) - K @ x)

    def learn(t, x, u):
        theta[:] -= rate * np.array([loss(theta + 1e-20j * e, t).imag * 1e20 for e in np.eye(len(theta))])
        theta[:-M] *= radius / max(radius, np.linalg.norm(theta[:-M]))
        theta[-M:] *= bias

    return play(data, lambda t, x: action(theta, t) - K @ x, learn)


def forecast_lqr(data, limit):
    """The correction comes from a least-squares fit to runs that are played again from the start."""
    A, B, (N, M) = data.A, data.B, data.B.shape
    rates = np.array([1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 256, 0])[:, None]
    own = {"K": np.zeros((M, N)), "F": np.zeros((2, M, N)), "means": np.zeros((2, 7, N)), "delta": np.zeros(14)}
    played, errors = [], np.zeros((2, 7))

    def residuals(delta):
        x, rows = data.x1, []
        for t, (K, columns, trust) in enumerate(played):
            u = columns @ (trust + delta) - K @ x
            rows += [np.linalg.cholesky(data.Q[t]).T @ (x - data.c[t]), np.sqrt(data.R) @ u]
            x = A @ x + B @ u + data.w[t]
        return np.concatenate(rows)

    def act(t, x):
        if t and t % 16 == 0:
            J = np.column_stack([residuals(e) - residuals(0) for e in np.eye(14)])
            own["delta"] = -np.linalg.solve(J.T @ J + np.diag(256 * np.sum(J**2, axis=0) / t), J.T @ residuals(0))
        odds = np.array([1, 1, 1, 1, 1, 1, 100]) * np.exp(
            -t / 2 * (errors / errors.min(axis=1, keepdims=True) - 1) if t else errors
        )
        trust = (odds / odds.sum(axis=1, keepdims=True)).ravel()
        played.append((own["K"], np.hstack(own["F"] @ own["means"].mT), trust))
        return played[-1][1] @ (trust + own["delta"]) - own["K"] @ x

    def learn(t, x, u):
        seen = np.array([data.Q[t] @ data.c[t], data.w[t]])[:, None]
        own["means"] += np.maximum(rates, 1 / (t + 1)) * (seen - own["means"])
        if (t + 1).bit_count() == 1:
            R = data.R
            for _ in range(3):
                P = scipy.linalg.solve_discrete_are(A, B, data.Q[: t + 1].mean(axis=0), R)
                R = data.R + 1e-6 * np.diag(np.diag(B.T @ P @ B))
            own["K"] = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            F = np.linalg.solve(R + B.T @ P @ B, B.T @ np.linalg.inv(np.eye(N) - (A - B @ own["K"]).T))
            own["F"], own["S"] = np.array([F, -F @ P]), data.R + B.T @ P @ B
        misses = (own["F"] @ seen.mT).mT - played[-1][1].T.reshape(2, 7, M)
        errors[:] += np.sum(misses @ own["S"] * misses, axis=2)

    return play(data, act, learn, limit)
