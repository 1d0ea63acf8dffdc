"""Small semidefinite programs, by Clarabel. On the host, in float64."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

MOST_STATES = 30  # in a matrix that is solved for. The time grows as the sixth power.


def minimiser(
    cost: np.ndarray, conditions: Callable[[np.ndarray], Sequence[np.ndarray]], squares: np.ndarray | None = None
) -> np.ndarray | None:
    """The x with the least `cost·x + ½ xᵀ squares x` for which each of `conditions(x)` is semidefinite, or else None.

    They must be affine in x, and are called on a stack of points. The answer may be inexact, so check it.
    """
    import clarabel  # here, so that what needs no such program runs without it

    rows, cones = [], []
    for values in conditions(np.eye(len(cost) + 1, len(cost))):
        i, j = np.tril_indices(size := values.shape[-1])
        rows.append((values[:, i, j] + values[:, j, i]) * np.where(i == j, 0.5, 0.5**0.5))
        cones.append(clarabel.PSDTriangleConeT(size) if size > 1 else clarabel.NonnegativeConeT(1))
    table, settings = np.hstack(rows), clarabel.DefaultSettings()
    if not np.isfinite(table).all():
        return None
    settings.verbose, settings.max_threads, settings.chordal_decomposition_enable = False, 1, False
    curvature = np.zeros((len(cost), len(cost))) if squares is None else np.triu(squares)
    matrices = [scipy.sparse.csc_matrix(each) for each in (curvature, (table[-1] - table[:-1]).T)]
    found = clarabel.DefaultSolver(matrices[0], cost, matrices[1], table[-1], cones, settings).solve()
    return None if "Infeasible" in str(found.status) or not np.isfinite(found.x).all() else np.array(found.x)


def symmetric(entries: np.ndarray, size: int) -> np.ndarray:
    """The matrices whose lower triangles are the first entries of each row."""
    (i, j), matrix = np.tril_indices(size), np.zeros((*entries.shape[:-1], size, size))
    matrix[..., i, j] = matrix[..., j, i] = entries[..., : len(i)]
    return matrix


def bordered(corner: np.ndarray, edge: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """`[[corner, edgeᵀ], [edge, rest]]`, which is semidefinite where `edgeᵀ rest⁻¹ edge ⪯ corner`."""
    corner, rest = (np.broadcast_to(each, (len(edge), *each.shape[-2:])) for each in (corner, rest))
    return np.block([[corner, edge.mT], [edge, rest]])
