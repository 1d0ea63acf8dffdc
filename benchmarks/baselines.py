"""BatchFTPL as a competent user would write it without jonc, for costs on the state and offsets in [−1, 1]^M.

Each keeps the costs as one running quadratic `zᵀSz + b·z`, computes the maps G_K once, and starts warm where it can.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

SCALE = 0.35


def steady_maps(A, B, gains):
    return np.stack([np.linalg.solve(np.eye(len(A)) - A + B @ K, B) for K in gains])


def python_loop(solve, A, B, gains, maps, H, Q, c, w, e):
    """One trial's total cost. `solve(k, root, aim)` minimises `‖root v − aim‖` for the gain k."""
    N, M = B.shape
    S, b, gradient, nominal, disturbed = np.zeros((N, N)), np.zeros(N), np.zeros(N), np.zeros(N), np.zeros(N)
    k, v, squares, total, base_loop = 0, np.zeros(M), 0.0, 0.0, A - B @ gains[0]
    for t in range(len(w)):
        if t % H == 0 and t:
            squares, gradient = squares + gradient @ gradient, np.zeros(N)
            root = scipy.linalg.cholesky(S)
            aim = -scipy.linalg.solve_triangular(root, b + SCALE * np.sqrt(squares / N) * e, trans="T") / 2
            offsets = [solve(index, root @ G, aim) for index, G in enumerate(maps)]
            values = np.array([np.sum((root @ (G @ v) - aim) ** 2) for G, v in zip(maps, offsets, strict=True)])
            tied = values <= values.min() + 1e-10 * (aim @ aim)
            k = k if tied[k] else int(np.argmax(tied))
            v = offsets[k]
        error = nominal + disturbed - c[t]
        total += error @ Q[t] @ error
        gradient += 2 * Q[t] @ (maps[k] @ v + disturbed - c[t])
        S, b = S + Q[t], b + 2 * Q[t] @ (disturbed - c[t])
        nominal, disturbed = A @ nominal + B @ (v - gains[k] @ nominal), base_loop @ disturbed + w[t]
    return total


def scipy_solver(k, root, aim):
    return scipy.optimize.lsq_linear(root, aim, (-1, 1), method="bvls").x  # several times faster than the default


def cvxpy_solver(N, M):
    """One parametrised problem, which CVXPY compiles once."""
    import cvxpy as cp

    v, matrix, vector = cp.Variable(M), cp.Parameter((N, M)), cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ v - vector)), [v >= -1, v <= 1])

    def solve(k, root, aim):
        matrix.value, vector.value = root, aim
        problem.solve(cp.OSQP, warm_start=True, eps_abs=1e-7, eps_rel=1e-7)
        return np.clip(v.value, -1, 1)

    return solve


@functools.partial(jax.jit, static_argnums=4)
@functools.partial(jax.vmap, in_axes=(None,) * 5 + (0,) * 4)
def plain_jax(A, B, gains, maps, H, Q, c, w, e):
    """`vmap`, `@` and `grad`, with 100 projected gradient steps for each gain."""
    N, M = B.shape

    def descend(G, v, S, b):
        def objective(v):
            return (G @ v) @ S @ (G @ v) + b @ (G @ v)

        rate = 1 / (2 * jnp.linalg.norm(G.T @ S @ G) + 1e-9)
        v = jax.lax.fori_loop(0, 100, lambda _, v: jnp.clip(v - rate * jax.grad(objective)(v), -1, 1), v)
        return v, objective(v)

    def replan(S, b, gradient, squares, offsets, k):
        squares += gradient @ gradient
        tilted = b + SCALE * jnp.sqrt(squares / N) * e
        offsets, values = jax.vmap(descend, in_axes=(0, 0, None, None))(maps, offsets, S, tilted)
        tied = values <= values.min() + 2e-6 * jnp.abs(values.min())
        return S, b, jnp.zeros(N), squares, offsets, jnp.where(tied[k], k, jnp.argmax(tied))

    def step(carry, data):
        (nominal, disturbed, learner), (t, Q, c, w) = carry, data
        S, b, gradient, squares, offsets, k = jax.lax.cond(t % H == 0, replan, lambda *same: same, *learner)
        v, error = offsets[k], nominal + disturbed - c
        gradient += 2 * Q @ (maps[k] @ v + disturbed - c)
        learner = S + Q, b + 2 * Q @ (disturbed - c), gradient, squares, offsets, k
        moved = A @ nominal + B @ (v - gains[k] @ nominal), (A - B @ gains[0]) @ disturbed + w
        return (*moved, learner), error @ Q @ error

    zero = jnp.zeros(N)
    learner = jnp.zeros((N, N)), zero, zero, 0.0, jnp.zeros((len(gains), M)), 0
    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(step, (zero, zero, learner), (jnp.arange(len(w)), Q, c, w))[1].sum()
