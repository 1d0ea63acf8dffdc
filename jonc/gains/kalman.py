"""The steady Kalman filter, as the dual of the linear-quadratic regulator."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jonc import checks
from jonc.gains.balancing import in_units, reach_units, solve_balanced
from jonc.gains.lqr import compiled_lqr, host_lqr, host_matrices, weight
from jonc.gains.modes import hidden_mode
from jonc.numerics.linalg import congruence, matmul
from jonc.numerics.solvers import solve_semidefinite
from jonc.problem.system import LinearSystem, check_system


class Covariances(NamedTuple):
    prediction: Float[Array, "N+n N+n"]  # Σ, of the one-step prediction's error
    process: Float[Array, "N+n N+n"]  # W
    noise: Float[Array, "P P"]  # V


def steady_filter(
    system: LinearSystem, process: Any, noise: Any, drift: tuple | None = None
) -> tuple[Float[Array, "N+n P"], Covariances]:
    """The gain `L = ΣCᵀ(CΣCᵀ + V)⁻¹`, and the covariances.

    `drift` is the directions, [N, n], and the variance of a random walk that is estimated after the state.
    """
    check_system(system)
    W, V = weight("process", process, system.state_size), weight("noise", noise, system.output_size)
    C: Any = np.eye(system.state_size) if system.C is None else system.C
    A: Any = system.A
    if drift is not None:
        (N, n), xp = drift[0].shape, np if checks.is_concrete(A, C, W, drift) else jnp
        walk, beside = weight("drift", drift[1], n), np.zeros((N, n))
        A, C = xp.block([[A, drift[0]], [beside.T, np.eye(n)]]), xp.hstack([C, np.zeros((len(C), n))])
        W = xp.block([[W, beside], [beside.T, walk]])
    if not checks.is_concrete(A, C, W, V):
        A, C, W, V = (jnp.asarray(matrix, float) for matrix in (A, C, W, V))
        covariance = compiled_lqr(A.T, C.T, W, V)[1]
        return solve_semidefinite(congruence(covariance, C.T) + V, matmul(C, covariance)).T, Covariances(
            covariance, W, V
        )
    A, C = checks.to_host(A), checks.to_host(C)
    if (mode := hidden_mode(A.T, C.T)) is not None:
        values, vectors = np.linalg.eig(A)
        near = vectors[:, np.abs(values - mode) <= 1e-6 * abs(mode)]
        state = np.argmax(np.abs(near @ np.linalg.svd(C @ near)[2][-1].conj()))
        raise ValueError(
            f"The plant is not detectable: no output sees its mode at {np.real_if_close(mode):.6g}, which does not "
            f"decay and lies mostly in state {state}, counting from 0. Add a sensor for it to C."
        )
    if (found := host_lqr(A.T, C.T, W, V)) is None:
        raise ValueError("No steady filter exists for these covariances; make each positive definite.")
    gain = solve_balanced(C @ found[1] @ C.T + V, C @ found[1]).T
    return checks.held(gain), Covariances._make(map(checks.held, (found[1], W, V)))


def drift_directions(system: LinearSystem) -> Float[Array, "N n"]:
    """As many constant pushes as the outputs can tell apart: those of the inputs first, and then of single states.

    They can while `[[A − I, E], [C, 0]]` has independent columns.
    """
    A, B = host_matrices(system, "Observed with a drift")
    C = np.eye(len(A)) if system.C is None else checks.to_host(system.C)
    d, f = reach_units(A.T, C.T)
    seen = np.vstack([each.T for each in in_units(A.T - np.eye(len(A)), C.T, d, f)])
    kept: list[np.ndarray] = []
    for direction in np.hstack([B, np.eye(len(A))]).T:
        column = np.pad(direction * d, (0, len(C)))
        wider = np.column_stack([seen, column / (np.linalg.norm(column) or 1)])
        if np.linalg.matrix_rank(wider, 1e-6) > np.linalg.matrix_rank(seen, 1e-6):
            seen, kept = wider, [*kept, direction]
    return checks.held(np.reshape(kept, (-1, len(A))).T)
