"""The steady Kalman filter, as the dual of the linear-quadratic regulator."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jonc import checks
from jonc.gains.balancing import solve_balanced
from jonc.gains.lqr import compiled_lqr, hidden_mode, host_lqr, weight
from jonc.numerics.linalg import congruence, matmul
from jonc.numerics.solvers import solve_semidefinite
from jonc.problem.system import LinearSystem, check_system


def kalman_gain(system: LinearSystem, process: Any, noise: Any) -> Float[Array, "N P"]:
    """`L = ΣCᵀ(CΣCᵀ + V)⁻¹`, where Σ is the covariance of the one-step prediction's error."""
    check_system(system)
    W, V = weight("process", process, system.state_size), weight("noise", noise, system.output_size)
    C: Any = np.eye(system.state_size) if system.C is None else system.C
    if not checks.is_concrete(system.A, C, W, V):
        C, W, V = (jnp.asarray(matrix, float) for matrix in (C, W, V))
        spread = compiled_lqr(system.A.T, C.T, W, V)[1]
        return solve_semidefinite(congruence(spread, C.T) + V, matmul(C, spread)).T
    A, C = checks.to_host(system.A), checks.to_host(C)
    if (mode := hidden_mode(A.T, C.T)) is not None:
        values, vectors = np.linalg.eig(A)
        near = vectors[:, np.abs(values - mode) <= 1e-6 * abs(mode)]
        state = np.argmax(np.abs(near @ np.linalg.svd(C @ near)[2][-1].conj()))
        raise ValueError(
            f"The plant is not detectable: no output sees its mode at {np.real_if_close(mode):.6g}, which does not "
            f"decay and lies mostly in state {state}, counting from 0. Add a sensor for it to C."
        )
    if (found := host_lqr(A.T, C.T, W, V)) is None:
        raise ValueError("No steady filter exists for this process and noise; make both positive definite.")
    return checks.held(solve_balanced(C @ found[1] @ C.T + V, C @ found[1]).T)
