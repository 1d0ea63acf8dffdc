"""Certificates of stability for closed loops `A − BK`, on the host, in float64.

Strong stability (Definition 1): `A − BK = S⁻¹ J S` with `‖J‖ ≤ 1 − γ` and `‖S‖‖S⁻¹‖ ≤ κ`.
Stability under switching: `‖(A − BK)^H‖ ≤ ½`, so that each batch halves the error, whichever gain it uses.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jonc.gains.inequalities import MOST_STATES, minimiser, symmetric

LONGEST_BATCH = 2**28
_TOLERANCE = 1e-6  # of a semidefinite program's answer


class Certificate(NamedTuple):
    """`A − BK = S⁻¹ J S`, in float64."""

    S: np.ndarray
    J: np.ndarray


def strong_stability(loop: np.ndarray, gamma: float) -> Certificate | None:
    """A certificate with `‖J‖ ≤ 1 − γ` and a well-conditioned S, or None if the loop decays more slowly.

    With `L = loop / (1 − γ)`, take `SᵀS = I + Σ_j (Lʲ)ᵀ E Lʲ`, where E is the positive part of `LᵀL − I`. This adds
    only what L needs to contract, so S = I where it contracts already. The sum is doubled in square-root form, because
    κ² can exceed the range of float64.
    """
    identity = np.eye(len(loop))
    if _stretches(loop)[0] <= 1 - gamma:
        return Certificate(identity, loop)
    if gamma >= 1:
        return None
    power = loop / ((1 - gamma) * (1 - 1e-3 * gamma))  # a margin for rounding
    _, stretch, directions = np.linalg.svd(power)
    root = np.sqrt(np.maximum(stretch**2 - 1, 0))[:, None] * directions
    for _ in range(64):
        size = np.abs(power).max()
        if size > 1e30:
            break
        if size < 1e-14:
            S = _triangle(identity, root)
            J = scipy.linalg.solve_triangular(S, (S @ loop).T, trans="T", check_finite=False).T
            return Certificate(S, J) if _stretches(J)[0] <= 1 - gamma else None
        root = _triangle(root, root @ power)
        power = power @ power
    return None


def certificate_within(loop: np.ndarray, gamma: float, kappa: float) -> Certificate | None:
    """One with a condition number of at most κ: the quick one if it will do, and else the best."""
    for find in (strong_stability, best_certificate):
        if (found := find(loop, gamma)) is not None and np.linalg.cond(found.S) <= kappa * (1 + _TOLERANCE):
            return found
    return None


def best_certificate(loop: np.ndarray, gamma: float) -> Certificate | None:
    """The one with the least κ, from the least t with `I ⪯ P ⪯ t I` and `loopᵀ P loop ⪯ (1 − γ)² P`, where `P = SᵀS`.

    Each round is stated in the last one's coordinates, where P is near I. A large plant gets the quick certificate.
    """
    N, best, radius = len(loop), strong_stability(loop, gamma), np.abs(np.linalg.eigvals(loop)).max()
    if N > MOST_STATES or radius > 1 - gamma + _TOLERANCE * gamma:
        return best
    S, J = best or strong_stability(loop, 0.99 * gamma) or (np.eye(N), loop)
    for _ in range(2):
        x = minimiser(np.eye(N * (N + 1) // 2 + 1)[-1], functools.partial(_conditions, S, J, gamma))
        if x is None or np.linalg.eigvalsh(P := symmetric(x, N))[0] <= 0:
            break
        S = np.linalg.cholesky(P).T @ S
        J = np.linalg.solve(S.T, (S @ loop).T).T
        if _stretches(J)[0] <= 1 - gamma + _TOLERANCE * gamma and (
            best is None or np.linalg.cond(S) < np.linalg.cond(best.S)
        ):
            best = Certificate(S, J)
            if np.linalg.cond(P) < 100:
                break
    return best


def _conditions(S: np.ndarray, J: np.ndarray, gamma: float, x: np.ndarray) -> list[np.ndarray]:
    (left, sizes, _), P, t = np.linalg.svd(S), symmetric(x, len(J)), x[:, -1:, None]
    up, down = left * sizes / sizes[0], left / sizes * sizes[-1]
    return [P - down @ down.T, t * np.eye(len(J)) - up.T @ P @ up, ((1 - gamma) ** 2 * P - J.T @ P @ J) / gamma]


def _triangle(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The R of two stacked square matrices. A search takes thousands, and a small `qr` is mostly overhead."""
    stacked = np.concatenate([top, bottom])
    if len(top) > 16:
        return np.asarray(np.linalg.qr(stacked, mode="r"))
    return scipy.linalg.lapack.dgeqrf(stacked)[0][: len(top)] * _upper(len(top))


@functools.cache
def _upper(size: int) -> np.ndarray:
    return np.triu(np.ones((size, size)))


def _stretches(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.svd(matrix, compute_uv=False)


def least_kappa(loop: np.ndarray, gamma: float) -> float:
    """The κ of the quick certificate; inf if there is none."""
    certificate = strong_stability(loop, gamma)
    if certificate is None:
        return np.inf
    stretches = _stretches(certificate.S)
    return float(stretches[0] / stretches[-1])


def halves(loop: np.ndarray, steps: int, *, to: float = 0.5) -> bool:
    """Whether `‖loop^steps‖ ≤ to`."""
    with np.errstate(all="ignore"):
        power = np.linalg.matrix_power(loop, steps)
    if not np.abs(power).max() <= to:
        return False
    try:  # far cheaper than singular values
        np.linalg.cholesky(to**2 * (1 + 1e-12) * np.eye(len(loop)) - power.T @ power)
    except np.linalg.LinAlgError:
        return False
    return True


def halving_time(loops: np.ndarray) -> int:
    """The smallest H with `‖loop^H‖ ≤ ½` for all of the stable `loops`.

    The norm need not fall steadily, so bisection could miss it. Instead, a loop that fails names a vector that it does
    not halve, and every H at which that one vector is still too long is skipped.
    """
    if not all(halves(loop, LONGEST_BATCH) for loop in loops):
        raise ValueError(
            f"A gain needs over {LONGEST_BATCH:,} steps to halve an error; use a faster gain or a longer time step."
        )
    steps, pending = 1, list(loops)
    while True:
        failing = next((index for index, loop in enumerate(pending) if not halves(loop, steps)), None)
        if failing is None:
            return steps
        pending = pending[failing:] + pending[:failing]
        left, stretch, _ = np.linalg.svd(np.linalg.matrix_power(pending[0], steps))
        steps += max(1, _steps_to_halve(pending[0], left[:, :1] * stretch[0]))


def _steps_to_halve(loop: np.ndarray, vector: np.ndarray) -> int:
    """The first h with `‖loop^h vector‖ ≤ ½`, found in blocks that double up to a fixed width."""
    block, jump, skipped = vector, loop, 0
    while not (short := np.linalg.norm(block, axis=0) <= 0.5).any():
        if block.shape[1] < 4096:
            block, jump = np.hstack([block, jump @ block]), jump @ jump
        else:
            block, skipped = jump @ block, skipped + block.shape[1]
    return skipped + int(np.argmax(short))
