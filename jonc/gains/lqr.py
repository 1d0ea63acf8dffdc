"""The linear-quadratic regulator, and checks that a plant or a gain is stabilising. All on the host, in float64."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jonc import checks
from jonc.problem.system import LinearSystem, check_system


def lqr_gain(system: LinearSystem, *, Q: Any = None, R: Any = None) -> Float[Array, "M N"]:
    """The gain K whose `u = −Kx` minimises `Σ xᵀQx + uᵀRu`. Both weights default to the identity."""
    A, B = host_matrices(system, "lqr_gain")
    weights = []
    for name, weight, size in (("Q", Q, system.state_size), ("R", R, system.input_size)):
        weight = checks.real_array(name, np.eye(size) if weight is None else weight)
        checks.require_shape(name, weight.shape, (size, size), "to match the plant")
        checks.require_semidefinite(name, weight)
        weights.append((checks.to_host(weight) + checks.to_host(weight).T) / 2)
    gain = solve_lqr(A, B, *weights)
    if gain is None:
        require_stabilisable(A, B)
        raise ValueError("The Riccati equation has no stabilising solution for this Q and R; make both definite.")
    return jnp.asarray(gain, float)


def host_matrices(system: LinearSystem, caller: str) -> tuple[np.ndarray, np.ndarray]:
    check_system(system)
    if not checks.is_concrete(system):
        raise TypeError(f"{caller} runs on the host; call it outside jit, vmap and grad, and pass its result in.")
    return checks.to_host(system.A), checks.to_host(system.B)


def solve_lqr(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray | None:
    """The stabilising LQR gain, or None if there is none."""
    try:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R)
        gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        return gain if spectral_radius(A - B @ gain) < 1 else None
    except (np.linalg.LinAlgError, ValueError):
        return None


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def require_stabilisable(A: np.ndarray, B: np.ndarray) -> None:
    """The Hautus test: the inputs must reach every mode that does not decay by itself."""
    inputs = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    for mode in np.linalg.eigvals(A):
        if abs(mode) >= 1 - 1e-12:
            reach = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), inputs]), compute_uv=False)
            if reach[-1] <= 1e-8 * max(1, abs(mode)):
                raise ValueError(
                    f"The plant cannot be stabilised: no input reaches its mode at {np.real_if_close(mode):.6g}, "
                    "which does not decay. Check A and B, or remove that state."
                )


def require_stabilising(name: str, system: LinearSystem, gain: Float[Array, "M N"]) -> None:
    checks.require_shape(name, gain.shape, (system.input_size, system.state_size), "inputs by states")
    if checks.is_concrete(system, gain):
        A, B = checks.to_host(system.A), checks.to_host(system.B)
        if (radius := spectral_radius(A - B @ checks.to_host(gain))) >= 1:
            raise ValueError(
                f"{name} does not stabilise the plant: A − BK has spectral radius {radius:.6g}, which must be below 1. "
                "Inputs are u = −Kx, so check its sign, or start from jonc.lqr_gain(system)."
            )
