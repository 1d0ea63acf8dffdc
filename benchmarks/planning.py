"""MPC beside loops over OSQP and IPOPT, and its time as the horizon and the state grow."""

from dataclasses import replace

import casadi as ca
import jax
import numpy as np
import osqp
import scipy.linalg
import scipy.sparse

import jonc
from benchmarks.measuring import KEY, compare, per_trial, random_plant, show, tracking
from tests.planning_problems import cart_pole


class OsqpMpc:
    """`jonc.MPC` with no R and limits that it can keep, as a sparse program that is set up once and started warm."""

    def __init__(self, scenario, horizon=20):
        self.A, self.B = (np.asarray(each, float) for each in (scenario.system.A, scenario.system.B))
        (N, M), self.horizon, self.Q = self.B.shape, horizon, None
        eye, kron = scipy.sparse.eye, scipy.sparse.kron
        moves = eye(horizon * N) - kron(eye(horizon, k=-1), self.A), -kron(eye(horizon), self.B)
        rows = [moves, [eye(horizon * N), None], [None, eye(horizon * M)]]
        boxes = (scenario.state_limits, N), (scenario.system.limits, M)
        self.low, self.high = (
            np.concatenate(
                [np.zeros(horizon * N), *(np.tile(np.broadcast_to(getattr(box, end), n), horizon) for box, n in boxes)]
            )
            for end in ("low", "high")
        )
        pattern = scipy.sparse.block_diag([np.triu(np.ones((N, N)) + np.eye(N))] * horizon + [eye(horizon * M)], "csc")
        pattern.eliminate_zeros()
        self.solver, self.upper, self.seconds = osqp.OSQP(), np.tril_indices(N), 0  # inside the solver
        settings = {"verbose": False, "warm_starting": True, "eps_abs": 1e-4, "eps_rel": 1e-4}
        self.solver.setup(
            pattern, np.zeros(pattern.shape[0]), scipy.sparse.bmat(rows, "csc"), self.low, self.high, **settings
        )

    def __call__(self, x, Q, target, w):
        (N, M), T, A, B = self.B.shape, self.horizon, self.A, self.B
        if not np.array_equal(Q, self.Q):
            self.Q, self.P = Q, scipy.linalg.solve_discrete_are(A, B, Q, 1e-6 * np.eye(M))
            self.loop = A - B @ np.linalg.solve(B.T @ self.P @ B, B.T @ self.P @ A)
            self.solver.update(Px=np.r_[np.tile(Q[self.upper], T - 1), self.P[self.upper], np.full(T * M, 1e-6)])
        p = np.linalg.solve(np.eye(N) - self.loop.T, self.loop.T @ self.P @ w - Q @ target)
        self.low[: T * N] = self.high[: T * N] = np.r_[A @ x + w, np.tile(w, T - 1)]
        self.solver.update(q=np.r_[np.tile(-Q @ target, T - 1), p, np.zeros(T * M)], l=self.low, u=self.high)
        found = self.solver.solve()
        self.seconds += found.info.run_time
        return found.x[T * N : T * N + M].clip(self.low[-M:], self.high[-M:])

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


class IpoptMpc:
    """`jonc.MPC` on the cart-pole, as a sparse nonlinear program that is set up once and started from the last plan."""

    def __init__(self, scenario, horizon=20, charge=1e4):
        A, B, self.Q, self.R = (
            np.asarray(each, float)
            for each in (scenario.system.A, scenario.system.B, scenario.costs.Q, scenario.costs.R)
        )
        P = scipy.linalg.solve_discrete_are(A, B, self.Q, self.R)
        loop = A - B @ np.linalg.solve(self.R + B.T @ P @ B, B.T @ P @ A)
        x1, w, plan = ca.SX.sym("x1", 4), ca.SX.sym("w", 4), ca.SX.sym("plan", 6, horizon)
        self.step = ca.Function("step", [x1, plan[4, 0]], [cart_pole(x1, plan[4, 0])])
        X, U, breach = plan[:4, :], plan[4, :], plan[5, :]
        before, last = ca.horzcat(x1, X[:, :-1]), X[:, -1]
        cost = ca.dot(before, self.Q @ before) + ca.dot(U, self.R @ U) + ca.dot(last, P @ last)
        cost += 2 * ca.dot(np.linalg.solve(np.eye(4) - loop.T, loop.T @ P) @ w, last)
        cost += charge * ca.sum2(breach)
        rows = ca.vertcat(self.step.map(horizon)(before, U) + w - X, X[0, :] - breach, X[0, :] + breach)
        warm = {"warm_start_init_point": "yes", "mu_init": 1e-3, "tol": 1e-4, "print_level": 0, "sb": "yes"}
        problem = {"x": ca.vec(plan), "p": ca.vertcat(x1, w), "f": cost, "g": ca.vec(rows)}
        self.solver, self.horizon = ca.nlpsol("mpc", "ipopt", problem, {"ipopt": warm, "print_time": 0}), horizon
        ends, track = np.tile([*[np.inf] * 4, 10, np.inf], horizon), np.array([0, 0, 0, 0, np.inf, 1.5])
        lows = {"lbx": np.tile([*[-np.inf] * 4, -10, 0], horizon), "lbg": np.tile(-track, horizon)}
        self.limits = lows | {"ubx": ends, "ubg": np.tile(track[[0, 1, 2, 3, 5, 4]], horizon)}

    def total_cost(self, x, ws):
        u, estimate, total, start = np.zeros(1), 0, 0, {"x0": np.tile([*x, 0, 0], self.horizon)}
        for t, w in enumerate(ws):
            total, x = total + x @ self.Q @ x + u @ self.R @ u, self.step(x, u).full().ravel() + w
            estimate += max(0.1, 1 / (t + 1)) * (w - estimate)
            found = self.solver(p=np.r_[x, estimate], **start, **self.limits)
            plan, on_plan, on_rows = (found[name].full().reshape(self.horizon, -1) for name in ("x", "lam_x", "lam_g"))
            later = (np.r_[each[1:], each[-1:]].ravel() for each in (plan, on_plan, on_rows))
            u, start = plan[0, 4:5], dict(zip(("x0", "lam_x0", "lam_g0"), later, strict=True))
        return total


def against_ipopt(scenario):
    mpc, loop = jonc.MPC(scenario.system, states=scenario.state_limits, model=scenario.model), IpoptMpc(scenario)
    trials = [np.asarray(scenario.sample(jonc.trial_key(KEY, trial))[1], float) for trial in range(4)]

    def theirs():
        return [loop.total_cost(np.asarray(scenario.x1, float), w) for w in trials]

    ours = jonc.monte_carlo(scenario, mpc, trials=128, key=KEY).total_cost[:4]
    compare("an IPOPT loop and MPC, on the cart-pole", (theirs, 4), per_trial(scenario, mpc, 128))
    print(f"  Each finds a local minimum. Their mean costs are {np.mean(theirs()):.0f} and {ours.mean():.0f}.")


def run(options):
    show("ms for each trial", "first", "second", "ratio", "spread")
    short = jonc.scenarios.limited_states(horizon=100)
    against_osqp("an OSQP loop and MPC; a new Q at each step", short)
    against_osqp("the same, with a constant Q", replace(short, costs=jonc.Quadratic(np.eye(3), short.costs.target)))
    against_ipopt(jonc.scenarios.cart_pole(horizon=100))
    jax.clear_caches()
    far, near = (per_trial(short, jonc.MPC(short.system, steps, short.state_limits), 256) for steps in (80, 20))
    compare("MPC with a horizon of 80, and of 20", far, near)
    plants = [tracking(*random_plant(N, 2, 1), horizon=20) for N in (100, 10)]
    large, small = (per_trial(s, jonc.MPC(s.system, 20, jonc.Box(-1, 1), jonc.Box(-2, 2)), 8) for s in plants)
    compare("MPC with 100 states, and with 10", large, small)
