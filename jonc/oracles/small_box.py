"""The minimum of `½ vᵀHv + g·v` over a box of a few variables, in closed form.

It is written on scalars, so that it fuses into a few loops over the bank.
"""

import itertools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics.linalg import added
from jonc.numerics.solvers import pivot_floor

MOST_VARIABLES = 4  # M variables take 2^M − 1 clips

Vector = Float[Array, " M"]
Matrix = Float[Array, "M M"]


def box_minimum(H: Matrix, g: Vector, low: Array, high: Array, basis: Matrix | None = None) -> tuple[Vector, Array]:
    """The minimiser and the minimum. With a `basis`, the quadratic is one of `basis @ v`."""
    M = len(g)
    curvature, slope = [list(row) for row in H], list(g)
    if basis is not None:
        curvature, slope = _through(curvature, slope, [list(row) for row in basis])
    limits = zip(jnp.broadcast_to(low, M), jnp.broadcast_to(high, M), (curvature[i][i] for i in range(M)), strict=True)
    v = _by_clips(curvature, slope, list(limits), M)
    terms = (
        v[i] * sum((curvature[i][j] * v[j] for j in range(i)), slope[i] + curvature[i][i] * v[i] / 2) for i in range(M)
    )
    return jnp.stack(v), added(terms)


def _through(H: list[list[Array]], g: list[Array], C: list[list[Array]]) -> tuple[list[list[Array]], list[Array]]:
    """`CᵀHC` and `Cᵀg`, entry by entry. The products of C's entries are the same in every trial."""
    axes = range(len(g))

    def entry(i: int, j: int) -> Array:
        pairs = itertools.combinations_with_replacement(axes, 2)
        return added(H[p][q] * (C[p][i] * C[q][j] + (C[q][i] * C[p][j] if p != q else 0)) for p, q in pairs)

    upper = {(i, j): entry(i, j) for i, j in itertools.combinations_with_replacement(axes, 2)}
    return [[upper[min(i, j), max(i, j)] for j in axes] for i in axes], [
        added(C[p][i] * g[p] for p in axes) for i in axes
    ]


def _by_clips(H: list[list[Array]], g: list[Array], limits: list[tuple[Array, ...]], M: int) -> list[Array]:
    """Solve with v₀ free, clip v₀, and solve again. This is exact: the minimum over the rest is convex in v₀."""
    if not g:
        return []
    (low, high, original), others = limits[0], range(1, len(g))
    # Only a pivot from which something was taken can be rounding noise beside its original.
    pivot = jnp.abs(original) + 1e-30 if H[0][0] is original else _at_least(H[0][0], pivot_floor(original, M))
    scale = -1 / pivot  # XLA would end its loop at each quotient that is read twice
    share = [entry * scale for entry in H[0]]
    reduced = [[H[i][j] + share[min(i, j)] * H[0][max(i, j)] for j in others] for i in others]
    rest = _by_clips(reduced, [g[i] + share[i] * g[0] for i in others], limits[1:], M)
    first = _at_least(sum((H[0][i] * rest[i - 1] for i in others), g[0]) * scale, low)
    first = jnp.where(first > high, high, first)
    return [first, *_by_clips([row[1:] for row in H[1:]], [g[i] + H[0][i] * first for i in others], limits[1:], M)]


def _at_least(value: Array, floor: Array) -> Array:
    return jnp.where(value < floor, floor, value)  # one instruction, where `maximum` takes three
