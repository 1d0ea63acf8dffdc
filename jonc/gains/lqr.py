"""The linear-quadratic regulator, and checks that a plant or a gain is stabilising."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jonc import checks
from jonc.checks import Numbers
from jonc.gains import riccati
from jonc.gains.balancing import cost_units, in_units, reach_units, solve_balanced
from jonc.gains.modes import decaying, require_stabilisable
from jonc.numerics.linalg import matmul
from jonc.problem.system import LinearSystem, check_system


class Stabilised(LinearSystem):
    """A plant with a `gain` that is known to stabilise it. A design in compiled code starts from that."""

    gain: Float[Array, "M N"] = eqx.field(kw_only=True)

    def __init__(self, system: LinearSystem, gain: Float[Array, "M N"]) -> None:
        super().__init__(system.A, system.B, limits=system.limits, C=system.C, rate_limits=system.rate_limits)
        self.gain = gain


def lqr_gain(system: LinearSystem, *, Q: Numbers | None = None, R: Numbers | None = None) -> Float[Array, "M N"]:
    """The gain K whose `u = −Kx` minimises `Σ xᵀQx + uᵀRu`.

    It works under `jit`, `vmap` and `grad`. There it cannot raise, so a problem with no solution gives NaN.

    Args:
        system: The plant.
        Q: The weight on the state, [N, N]. The default, None, is the identity.
        R: The weight on the input, [M, M]. The default, None, is the identity.

    Returns:
        The gain, [M, N].

    Raises:
        ValueError: If the plant has a mode that grows and that no input reaches.

    Examples:
        >>> round(float(jonc.lqr_gain(jonc.LinearSystem([[1.0]], [[1.0]]), R=[[2]])[0, 0]), 3)
        0.5
    """
    check_system(system)
    Q, R = weight("Q", Q, system.state_size), weight("R", R, system.input_size)
    if not checks.is_concrete(system.A, system.B, Q, R):
        start = system.gain if isinstance(system, Stabilised) else None
        return compiled_lqr(*(jnp.asarray(matrix, float) for matrix in (system.A, system.B, Q, R)), start)[0]
    A, B = checks.to_host(system.A), checks.to_host(system.B)
    return checks.held(required_lqr(decaying(A, B), B, Q, R)[0])


def weight(name: str, value: Any, size: int) -> Any:
    """A symmetric matrix, in float64 if it can be read. A number stands for that multiple of the identity."""
    value = 1.0 if value is None else value
    matrix: Any = checks.real_array(name, value, ndim=(0, 2))
    matrix = checks.to_host(value) if checks.is_concrete(matrix) else matrix
    matrix = matrix if matrix.ndim else matrix * np.eye(size)
    checks.require_shape(name, matrix.shape, (size, size), "to match the plant")
    checks.require_semidefinite(name, matrix)
    return (matrix + matrix.T) / 2


def weight_or_diagonal(name: str, value: Any, size: int) -> Float[Array, "n n"]:
    """As `weight`, on the device. A vector stands for a diagonal."""
    given = checks.real_array(name, value, ndim=(0, 1, 2))
    if given.ndim == 1:
        value = np.diag(given) if checks.is_concrete(given) else jnp.diag(given)
    return checks.real_array(name, weight(name, value, size))


@jax.jit
def compiled_lqr(A: Array, B: Array, Q: Array, R: Array, start: Array | None = None) -> tuple[Array, Array]:
    """The gain and its cost P. A `start` must stabilise."""
    if start is not None:  # then so does every iterate
        return riccati.improved((A, B, Q, R, None), start, steps=100)[:2]
    gain, cost, _ = riccati.improved((A, B, Q, R, None), riccati.stabilising(A, B), steps=100)
    solved = riccati.decays(A - matmul(B, gain))
    return jnp.where(solved, gain, jnp.nan), jnp.where(solved, cost, jnp.nan)


def required_lqr(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (found := host_lqr(A, B, Q, R)) is None:
        require_stabilisable(A, B)
        raise ValueError("The Riccati equation has no stabilising solution for this Q and R; make both definite.")
    return found


def host_lqr(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The LQR gain and its cost P, or None. SciPy's answer depends on scale, so Newton's method checks and mends it."""
    d, e = cost_units(A, B, Q, R)
    (A, B), Q, R = in_units(A, B, d, e), Q * d * d[:, None], R * e * e[:, None]
    if (gain := solve_lqr(A, B, Q, R)) is None and (gain := stabilising_gain(A, B)) is None:
        return None
    last = np.inf
    for _ in range(200):
        if (P := summed_powers(A - B @ gain, Q + gain.T @ R @ gain)) is None:
            return None
        S = R + B.T @ P @ B
        unit, better = np.sqrt(np.abs(np.diag(S)))[:, None], solve_balanced(S, B.T @ P @ A)
        change = np.linalg.norm(unit * (better - gain)) / (np.linalg.norm(unit * gain) or 1)
        if change < 1e-11 or last <= change < 1e-5:  # converged, or down to rounding
            return gain * e[:, None] / d, P / d / d[:, None]
        gain, last = better, float(change)
    return None


def stabilising_gain(A: np.ndarray, B: np.ndarray) -> np.ndarray | None:
    """Some gain that stabilises, the same in any units, or None."""
    for d, e in (reach_units(A, B), (np.ones(len(A)), 1 / np.linalg.norm(B, axis=0).clip(1e-150))):
        if (gain := solve_lqr(*in_units(A, B, d, e), np.eye(len(d)), np.eye(len(e)))) is not None:
            return gain * e[:, None] / d
    return None


def summed_powers(loop: np.ndarray, term: np.ndarray) -> np.ndarray | None:
    """`Σ_j (loopʲ)ᵀ term loopʲ`, or None if the loop does not decay."""
    with np.errstate(all="ignore"):
        for _ in range(44):
            if np.abs(loop).max() < 1e-30:
                return (term + term.T) / 2
            loop, term = loop @ loop, term + loop.T @ term @ loop
    return None


def host_matrices(system: LinearSystem, caller: str) -> tuple[np.ndarray, np.ndarray]:
    check_system(system)
    checks.require_concrete(caller, system.A, system.B)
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


def require_stabilising(name: str, system: LinearSystem, gain: Float[Array, "M N"], *, settling: bool = True) -> None:
    """Unless the loop must be `settling`, a mode may last if no input reaches it."""
    checks.require_shape(name, gain.shape, (system.input_size, system.state_size), "inputs by states")
    if checks.is_concrete(system.A, system.B, gain):
        A, B = checks.to_host(system.A), checks.to_host(system.B)
        if (radius := spectral_radius(A - B @ checks.to_host(gain))) >= 1:
            if not settling and spectral_radius(decaying(A, B) - B @ checks.to_host(gain)) < 1:
                return
            require_stabilisable(A, B)
            raise ValueError(
                f"{name} does not stabilise the plant: A − BK has spectral radius {radius:.6g}, which must be below 1. "
                "Inputs are u = −Kx, so check its sign, or start from jonc.lqr_gain(system)."
            )
