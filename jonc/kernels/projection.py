"""The shortest vector z with `normals @ z ≤ room`, by Goldfarb and Idnani's dual method, for a few unknowns.

It starts at 0 and adds the row that is most broken, dropping a row whose multiplier falls to 0. At most as many rows as
unknowns are active, so they sit in that many slots. A row is picked by a product, since a gather would not vectorise.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.kernels import loops
from jonc.kernels.linalg import SHORT, added, dot, epsilon, largest, matmul, matvec, once, ratio
from jonc.kernels.solvers import semidefinite_inverse


def active_rows(
    normals: Float[Array, "rows M"],
    room: Float[Array, " rows"],
    slack: Float[Array, " rows"],
    data: Float[Array, "rows k"],
) -> tuple[Float[Array, "M M"], Float[Array, "M k"]]:
    """The normals and the `data` of the rows that are active at the answer, and 0 in the other slots.

    Normals have length 1 or 0. A row may be broken by its `slack`.
    """
    rows, M = normals.shape
    table, numbers, slots = jnp.hstack([normals, data]), jnp.arange(rows, dtype=float), jnp.arange(M, dtype=float)

    def most_broken(z: Array) -> tuple[Array, Array]:
        broken = once(dot(normals, z) - room - slack)
        worst = once(broken.max())
        picked = once((numbers == once(jnp.where(broken >= worst, numbers, rows).min())).astype(float))
        row = once(_product(jnp.column_stack([table, slack]).T, picked))
        return row[:-1], jnp.where(worst > 0, worst + row[-1], 0)

    def iterate(state: tuple) -> tuple:
        z, active, weights, row, excess, weight, count = state
        held, normal = active[:, :M], row[:M]
        shares = once(dot(semidefinite_inverse(matmul(held, held.T)), dot(held, normal)))
        direction = once(normal - dot(held.T, shares))
        rate = dot(direction, direction)
        full = jnp.where(rate > 100 * epsilon(), ratio(excess, rate), jnp.inf)
        until_dropped = once(jnp.where(shares > 0, ratio(weights, shares), jnp.inf))
        length = once(jnp.minimum(full, -largest(-until_dropped)))
        stuck, joins = ~(length < jnp.inf), full <= length
        length = jnp.where(stuck, 0, length)
        candidates = jnp.where(joins, dot(held, held) == 0, until_dropped <= length) & ~stuck
        slot = once((slots == -largest(jnp.where(candidates, -slots, -M))).astype(float)) > 0
        z, active = once((z - length * direction, jnp.where(slot[:, None], jnp.where(joins, row, 0), active)))
        weights = jnp.where(slot, jnp.where(joins, weight + length, 0), weights - length * shares)
        row, excess, weight = loops.chosen(joins, (*most_broken(z), 0), (row, excess - length * rate, weight + length))
        return z, active, weights, row, jnp.where(stuck, 0, excess), weight, count + 1

    zeros = jnp.zeros(M)
    first = zeros, jnp.zeros((M, table.shape[1])), zeros, *most_broken(zeros), jnp.zeros(()), 0
    active = loops.while_loop(lambda state: (state[4] > 0) & (state[6] < 10 * M + 10), iterate, first)[1]
    return active[:, :M], active[:, M:]


def _product(matrix: Float[Array, "k rows"], vector: Float[Array, " rows"]) -> Float[Array, " k"]:
    """`matvec`, written out for longer than is usual, since it runs several times in each step."""
    if len(vector) > 2 * SHORT:
        return matvec(matrix, vector)
    parts = [slice(first, first + SHORT) for first in range(0, len(vector), SHORT)]
    return added(dot(matrix[:, part], vector[part]) for part in parts)
