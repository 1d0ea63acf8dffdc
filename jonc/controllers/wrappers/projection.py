"""The shortest vector z with `normals @ z ≤ room`, by Goldfarb and Idnani's dual method, for a few unknowns.

It starts at 0 and adds the row that is most broken, dropping a row whose multiplier falls to 0. At most as many rows as
unknowns are active, so they sit in that many slots. A row is picked by a product, since a gather would not vectorise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics import loops
from jonc.numerics.linalg import dot, epsilon, largest, matmul, ratio
from jonc.numerics.solvers import semidefinite_inverse


class _Dual(NamedTuple):
    z: Float[Array, " M"]
    active: Float[Array, "M M+k"]
    weights: Float[Array, " M"]  # their Lagrange multipliers
    row: Float[Array, " M+k"]  # the one that is joining, by how much it is broken, and its multiplier
    excess: Float[Array, ""]
    weight: Float[Array, ""]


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
        broken = dot(normals, z) - room - slack
        worst = broken.max()
        # The worst up to rounding, since a compiler may compute `broken` twice and round it in two ways.
        picked = (numbers == jnp.where(broken + slack >= worst, numbers, rows).min()).astype(float)
        row = dot(jnp.column_stack([table, slack]).T, picked)
        return row[:-1], jnp.where(worst > 0, worst + row[-1], 0)

    def pivot(now: _Dual) -> tuple[_Dual, Array]:
        z, active, weights, row, excess, weight = now
        held, normal = active[:, :M], row[:M]
        inverse = semidefinite_inverse(matmul(held, held.T))
        shares = dot(inverse, dot(held, normal))
        direction = normal - dot(held.T, shares)
        # A long step would magnify what rounding left along the held rows, and break them again.
        direction = direction - dot(held.T, dot(inverse, dot(held, direction)))
        rate = dot(direction, direction)
        full = jnp.where(rate > 100 * epsilon(), ratio(excess, rate), jnp.inf)
        until_dropped = jnp.where(shares > 0, ratio(weights, shares), jnp.inf)
        length = jnp.minimum(full, -largest(-until_dropped))
        stuck, joins = ~(length < jnp.inf), full <= length
        length = jnp.where(stuck, 0, length)
        candidates = jnp.where(joins, dot(held, held) == 0, until_dropped <= length) & ~stuck
        slot = slots == -largest(jnp.where(candidates, -slots, -M))
        z, active = z - length * direction, jnp.where(slot[:, None], jnp.where(joins, row, 0), active)
        weights = jnp.where(slot, jnp.where(joins, weight + length, 0), weights - length * shares)
        row, excess, weight = loops.chosen(
            joins, (*most_broken(z), 0 * weight), (row, excess - length * rate, weight + length)
        )
        return _Dual(z, active, weights, row, excess, weight), ~stuck & (excess > 0)

    zeros = jnp.zeros(M)
    first = _Dual(zeros, jnp.zeros((M, table.shape[1])), zeros, *most_broken(zeros), jnp.zeros(()))
    active = loops.iterate(pivot, first, 10 * M + 10, first.excess > 0)[0].active
    return active[:, :M], active[:, M:]
