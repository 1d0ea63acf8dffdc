"""Plans by other solvers: nonlinear ones by CasADi's IPOPT, with their own equations, and linear ones by CVXPY."""

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.linalg


def runge_kutta(rate, x, dt):
    first = rate(x)
    second = rate(x + dt / 2 * first)
    third = rate(x + dt / 2 * second)
    return x + dt / 6 * (first + 2 * second + 2 * third + rate(x + dt * third))


def pendulum(x, u):
    return runge_kutta(lambda x: ca.vertcat(x[1], 9.81 * ca.sin(x[0]) + u[0]), x, 0.05)


def cart_pole(x, u):
    def rate(x):  # Lagrange's equations, for a cart of 1 kg, and 0.2 kg on a rod of 0.5 m
        inertia = ca.blockcat([[1.2, 0.1 * ca.cos(x[1])], [0.1 * ca.cos(x[1]), 0.05]])
        forces = ca.vertcat(u[0] + 0.1 * x[3] ** 2 * ca.sin(x[1]), 0.981 * ca.sin(x[1]))
        return ca.vertcat(x[2:], ca.solve(inertia, forces))

    return runge_kutta(rate, x, 0.05)


def ipopt(step, cost, x1, w, force=np.inf, reach=np.inf, start=None):
    """The least cost with one input, within ±`force`, and states within ±`reach`."""
    T, N = w.shape
    X, U = ca.SX.sym("x", N, T), ca.SX.sym("u", 1, T)
    before = ca.horzcat(x1, X[:, :-1])
    gaps = ca.vertcat(*(step(before[:, t], U[:, t]) + w[t] - X[:, t] for t in range(T)))
    problem = {"x": ca.veccat(X, U), "f": sum(cost(before[:, t], U[:, t]) for t in range(T)), "g": gaps}
    solver = ca.nlpsol(
        "plan", "ipopt", problem, {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": 0}
    )
    ends = np.r_[np.tile(np.broadcast_to(reach, N), T), np.full(T, force)]
    guess = np.zeros(len(ends)) if start is None else np.r_[np.ravel(start.states[1:]), np.ravel(start.inputs)]
    found = solver(x0=guess, lbx=-ends, ubx=ends, lbg=0, ubg=0)
    assert solver.stats()["success"]
    return float(found["f"])


def cvxpy_input(A, B, Q, R, target, x, low, high, least, most, horizon, w=None):
    """The first input of MPC's plan, under a constant disturbance."""
    w = np.zeros(len(A)) if w is None else w
    (N, M), P = B.shape, scipy.linalg.solve_discrete_are(A, B, Q, R)
    loop = A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    u, z, slack = cp.Variable((horizon, M)), cp.Variable((horizon, N)), cp.Variable()
    cost = cp.sum_squares((z[:-1] - target[None]) @ np.linalg.cholesky(Q)) + cp.sum_squares(u @ np.sqrt(R))
    cost += (
        cp.quad_form(z[-1], cp.psd_wrap(P))
        - 2 * np.linalg.solve(np.eye(N) - loop.T, Q @ target - loop.T @ P @ w) @ z[-1]
    )
    rules = [z == cp.vstack([x[None], z[:-1]]) @ A.T + u @ B.T + w[None], u >= least[None], u <= most[None]]
    rules += [z >= low[None] - slack, z <= high[None] + slack]
    options = {"canon_backend": "SCIPY", "tol_gap_rel": 1e-11, "tol_gap_abs": 1e-11}
    if cp.Problem(cp.Minimize(slack), rules).solve(cp.CLARABEL, **options) > 0:
        return None  # no plan keeps the limits
    cp.Problem(cp.Minimize(cost), [*rules, slack == 0]).solve(cp.CLARABEL, **options)
    return u.value[0]
