"""What sensors, limits and planning cost, and MPC beside a loop over OSQP."""

import functools
import time
from dataclasses import replace

import jax
import numpy as np
import osqp
import scipy.linalg
import scipy.sparse

import jonc
from benchmarks.measuring import KEY, compare, paper, per_trial, show


class OsqpMpc:
    """`jonc.MPC` with boxes for limits and no R, as a sparse program that is set up once and started warm."""

    def __init__(self, scenario, horizon=20, penalty=100.0):
        self.A, self.B = (np.asarray(each, float) for each in (scenario.system.A, scenario.system.B))
        (N, M), self.horizon, self.penalty, self.Q = self.B.shape, horizon, penalty, None
        eye, kron = scipy.sparse.eye, scipy.sparse.kron
        moves = eye(horizon * N) - kron(eye(horizon, k=-1), self.A), -kron(eye(horizon), self.B), None
        rows = [moves, [eye(horizon * N), None, -eye(horizon * N)], [None, eye(horizon * M), None]]
        boxes = (scenario.state_limits, N), (scenario.system.limits, M)
        self.low, self.high = (
            np.concatenate(
                [np.zeros(horizon * N), *(np.tile(np.broadcast_to(getattr(box, end), n), horizon) for box, n in boxes)]
            )
            for end in ("low", "high")
        )
        pattern = scipy.sparse.block_diag(
            [np.triu(np.ones((N, N)) + np.eye(N))] * horizon + [eye(horizon * (M + N))], "csc"
        )
        pattern.eliminate_zeros()
        self.solver, self.upper = osqp.OSQP(), np.tril_indices(N)
        settings = {"verbose": False, "warm_starting": True, "eps_abs": 1e-4, "eps_rel": 1e-4}
        self.solver.setup(
            pattern, np.zeros(pattern.shape[0]), scipy.sparse.bmat(rows, "csc"), self.low, self.high, **settings
        )

    def __call__(self, x, Q, target, w):
        (N, M), T, A, B = self.B.shape, self.horizon, self.A, self.B
        if not np.array_equal(Q, self.Q):
            self.Q, self.P = Q, scipy.linalg.solve_discrete_are(A, B, Q, 1e-6 * np.eye(M))
            self.loop = A - B @ np.linalg.solve(B.T @ self.P @ B, B.T @ self.P @ A)
            soft = np.full(T * N, self.penalty * np.trace(Q + self.P))
            self.solver.update(Px=np.r_[np.tile(Q[self.upper], T - 1), self.P[self.upper], np.full(T * M, 1e-6), soft])
        p = np.linalg.solve(np.eye(N) - self.loop.T, self.loop.T @ self.P @ w - Q @ target)
        self.low[: T * N] = self.high[: T * N] = np.r_[A @ x + w, np.tile(w, T - 1)]
        self.solver.update(q=np.r_[np.tile(-Q @ target, T - 1), p, np.zeros(T * (M + N))], l=self.low, u=self.high)
        return self.solver.solve().x[T * N : T * N + M].clip(self.low[-M:], self.high[-M:])

    def total_cost(self, Qs, targets, ws):
        x, u, estimate, total = np.zeros(len(self.A)), np.zeros(self.B.shape[1]), 0, 0
        for t, (Q, target, w) in enumerate(zip(Qs, targets, ws, strict=True)):
            total, x = total + (x - target) @ Q @ (x - target), self.A @ x + self.B @ u + w
            estimate += max(0.1, 1 / (t + 1)) * (w - estimate)
            u = self(x, Q, target, estimate)
        return total


def against_osqp(name, scenario):
    mpc, loop, trials = jonc.MPC(scenario.system, states=scenario.state_limits), OsqpMpc(scenario), []
    for costs, w in (scenario.sample(jonc.trial_key(KEY, trial)) for trial in range(4)):
        trials.append([np.asarray(each, float) for each in (np.broadcast_to(costs.Q, (len(w), 3, 3)), costs.target, w)])
    theirs = [loop.total_cost(*trial) for trial in trials]
    np.testing.assert_allclose(jonc.monte_carlo(scenario, mpc, trials=1024, key=KEY).total_cost[:4], theirs, rtol=1e-3)
    compare(name, (lambda: [loop.total_cost(*trial) for trial in trials], 4), per_trial(scenario, mpc, 1024))


def run(options):
    show("ms for each trial", "first", "second", "ratio", "spread")
    (scenario, ftpl), limited = paper(), jonc.scenarios.limited_states()
    chains = jonc.scenarios.noisy_chain(), jonc.scenarios.mass_spring_chain()
    on_chain = jonc.BatchFTPL(chains[0].bank, chains[0].offsets)
    sensed = replace(scenario, noise=jonc.signals.gaussian(0, 0.1, shape=3))
    many = functools.partial(per_trial, trials=4096)
    compare("paper, with sensors and without", many(sensed, jonc.Observed(sensed.system, ftpl)), many(scenario, ftpl))
    compare(
        "the chain, likewise", many(chains[0], jonc.Observed(chains[0].system, on_chain)), many(chains[1], on_chain)
    )
    start = time.perf_counter()
    safe = jonc.Safe(limited.system, ftpl, states=limited.state_limits, disturbances=limited.disturbance_limits)
    print(f"Safe builds {len(safe.admissible.h)} inequalities in {time.perf_counter() - start:.1f} s")
    compare("Safe(BatchFTPL), and BatchFTPL", many(limited, safe), many(scenario, ftpl))
    for name, each in (
        ("paper", scenario),
        ("the chain", chains[1]),
        ("the pendulum", jonc.scenarios.inverted_pendulum()),
    ):
        dac = jonc.DAC(each.bank.gains[0], bias=True, learning_rate=1e-4)
        compare(f"ForecastLQR and DAC, on {name}", many(each, jonc.ForecastLQR(each.system)), many(each, dac))
        jax.clear_caches()
    short = jonc.scenarios.limited_states(horizon=100)
    against_osqp("an OSQP loop and MPC; a new Q at each step", short)
    against_osqp("the same, with a constant Q", replace(short, costs=jonc.Quadratic(np.eye(3), short.costs.target)))
