"""Small linear systems, solved without LAPACK: its batched calls are slow, and chunks cannot make them side by side."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jonc._xla.entrywise import once
from jonc.numerics import loops
from jonc.numerics.linalg import TINY, diagonal, dot, epsilon, frozen, norm, ratio

_SMALL = 32  # above this, LAPACK is worth its call
_SWEEPS = 30  # of Jacobi's method, which converges quadratically, and seldom needs ten


def solve_semidefinite(
    matrix: Float[Array, "n n"], right: Float[Array, "n *k"], *, floor: Float[ArrayLike, "*n"] = 0.0
) -> Float[Array, "n *k"]:
    """Solve a system whose symmetric part is positive semidefinite, by Gauss-Jordan elimination.

    An unknown whose pivot is rounding noise, or at most `floor`, is set to 0. A singular system thus gets a finite
    answer, which is a solution if there is one.
    """
    smallest = jnp.maximum(len(matrix) * epsilon() * diagonal(matrix), floor)
    return _eliminated(matrix, right, lambda row, pivot, j: ratio(row, jnp.where(pivot <= smallest[j], 0, pivot)))


def semidefinite_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`solve_semidefinite(matrix, I)`. For one or two unknowns it is written on scalars, and fuses into one loop."""
    if len(matrix) > 2:
        return solve_semidefinite(matrix, jnp.eye(len(matrix)))
    first = ratio(1.0, jnp.maximum(matrix[0, 0], 0))
    if len(matrix) == 1:
        return first[None, None]
    share = matrix[0, 1] * first
    pivot = matrix[1, 1] - share * matrix[0, 1]
    second = ratio(1.0, jnp.where(pivot <= 2 * epsilon() * matrix[1, 1], 0, pivot))
    corner = jnp.eye(2)[0] * jnp.eye(2)[0, :, None]
    return once(jnp.where(corner > 0, first + share**2 * second, jnp.where(jnp.eye(2) > 0, second, -share * second)))


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    if len(matrix) == 2:  # the search for a pivot would take longer than all the rest
        size = frozen(jnp.abs(matrix).max())  # so that the determinant stays within range
        (a, b), (c, d) = matrix / size
        return once(jnp.array([[d, -b], [-c, a]]) / (a * d - b * c) / size)
    return 1 / matrix if len(matrix) == 1 else _by_pivots(matrix, jnp.eye(len(matrix)))


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`matrix⁻¹ right`, for any square matrix."""
    return jnp.linalg.solve(matrix, right) if len(matrix) > _SMALL else _by_pivots(matrix, right)


def pivot_floor(diagonal: Float[Array, "..."], size: int) -> Float[Array, "..."]:
    """A pivot below this is rounding noise. Each goes by its own entry, so the unknowns' units do not matter."""
    return max(2 * size * epsilon(), 1e-13) * jnp.abs(diagonal) + 1e-30


def solve_raised(matrix: Float[Array, "n n"], right: Float[Array, "n *k"], floor: Float[Array, " n"]) -> Array:
    """Solve a semidefinite system with each pivot raised to at least `floor`, so a flat direction gets a long step."""
    if right.ndim == 1 and TINY < len(matrix) <= 16:
        return _substituted(matrix, right, floor)
    return _eliminated(matrix, right, lambda row, pivot, j: row / jnp.maximum(pivot, floor[j]))


def is_definite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every pivot of a symmetric matrix is positive."""
    solution = _eliminated(
        matrix, jnp.ones(len(matrix)), lambda row, pivot, j: row / jnp.where(pivot > 0, pivot, jnp.nan)
    )
    return jnp.isfinite(solution).all()


def orthonormalising(basis: Float[Array, "n m"]) -> Float[Array, "m m"]:
    """The matrix T for which the columns of `basis @ T` are orthonormal, by modified Gram-Schmidt."""
    n, m = basis.shape

    def project_out(j: Array, columns: Array) -> Array:
        unit = columns[j] / norm(columns[j, :n])
        rest = columns - jnp.where(jnp.arange(m) > j, dot(columns[:, :n], unit[:n]), 0)[:, None] * unit
        return jnp.where((jnp.arange(m) == j)[:, None], unit, rest)

    return loops.fori_loop(0, m, project_out, jnp.hstack([basis.T, jnp.eye(m)]))[:, n:].T


def singular_axes(matrix: Float[Array, "m n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The singular values, largest first, and the right singular vectors as rows. It has no derivative.

    Pairs of columns are rotated until all are orthogonal (Hestenes, 1958), which finds small values accurately too.
    """
    (m, n), size = matrix.shape, frozen(jnp.abs(matrix).max())  # so that squares stay within range

    def rotate(state: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        columns, moved = state
        a, b = columns[pair[0]], columns[pair[1]]
        aa, bb, ab = dot(a[:m], a[:m]), dot(b[:m], b[:m]), dot(a[:m], b[:m])
        oblique = jnp.abs(ab) > epsilon() * jnp.sqrt(aa) * jnp.sqrt(bb)
        cotangent = (bb - aa) / jnp.where(oblique, 2 * ab, 1)  # of twice the angle
        tangent = jnp.where(oblique, jnp.copysign(1, cotangent) / (jnp.abs(cotangent) + jnp.hypot(1, cotangent)), 0)
        turned = jnp.stack([a - tangent * b, b + tangent * a]) / jnp.sqrt(1 + tangent**2)
        return (columns.at[pair].set(turned), moved | oblique), None

    def sweep(columns: Array) -> tuple[Array, Array]:
        return loops.scan(rotate, (columns, jnp.array(False)), np.column_stack(np.triu_indices(n, 1)))[0]

    columns = loops.iterate(sweep, jnp.hstack([ratio(frozen(matrix).T, size), jnp.eye(n)]), _SWEEPS)[0]
    order = jnp.argsort(-(lengths := norm(columns[:, :m])))
    return size * lengths[order], columns[order, m:]


def _eliminated(matrix: Array, right: Array, divided: Callable[[Array, Array, int | Array], Array]) -> Array:
    """Gauss-Jordan elimination down the diagonal. `divided(row, pivot, j)` divides row j by its pivot."""
    n = len(matrix)

    def eliminate(j: int | Array, column: Array, rest: Array) -> Array:
        row = once(divided(rest[j], column[j], j))
        return jnp.where((jnp.arange(n) == j)[:, None], row, rest - column[:, None] * row)

    table = jnp.concatenate([matrix, right.reshape(n, -1)], axis=1)
    if n > 2 * TINY:
        table = loops.fori_loop(0, n, lambda j, table: eliminate(j, table[:, j], table), table)[:, n:]
    else:
        for j in range(n):  # each column is dropped once it is used
            table = once(eliminate(j, table[:, 0], table[:, 1:]))
    return table.reshape(right.shape)


def _substituted(matrix: Array, right: Array, floor: Array) -> Array:
    """Symmetric elimination and back substitution, for one vector."""
    rows = []
    for j in range(len(right)):
        scale = 1 / jnp.maximum(matrix[0, 0], floor[j])
        rows.append((matrix[0, 1:] * scale, right[0] * scale))
        matrix, right = matrix[1:, 1:] - matrix[0, 1:, None] * rows[-1][0], right[1:] - matrix[0, 1:] * rows[-1][1]
    solution: list[Array] = []
    for row, value in reversed(rows):
        solution.insert(0, once(sum((-row[i] * known for i, known in enumerate(solution)), value)))
    return jnp.stack(solution)


def _by_pivots(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss-Jordan elimination with row pivoting."""
    rows = jnp.arange(len(matrix))

    def eliminate(j: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= j, jnp.abs(table[:, j]), -1))
        row = table[best] / table[best, j]
        table = jnp.where((rows == best)[:, None], table[j], table)
        return jnp.where((rows == j)[:, None], row, table - table[:, j, None] * row)

    return loops.fori_loop(0, len(rows), eliminate, jnp.hstack([matrix, right]))[:, len(rows) :]
