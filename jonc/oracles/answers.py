"""What a search finds, and the rule for ties: keep the gain that is held, and else take the first."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jonc.gains.steady_states import SteadyStates
from jonc.numerics.linalg import epsilon, matvec
from jonc.oracles.objectives import Point

Index = Int[Array, ""]


class Solution(eqx.Module):
    """An oracle's answer. `gap` bounds how far it is from the best point of Z, and is inf for a non-convex cost."""

    state: Float[Array, " N"]
    input: Float[Array, " M"]
    gain_index: Index
    offset: Point
    gap: Float[Array, ""]
    inexact: Bool[Array, ""]  # whether a certified gap is above the oracle's tolerance, or is NaN
    coordinates: Point  # the answer as a point of `SteadyStates.subspace`
    # The next call starts from these. A search keeps up whichever it uses.
    candidates: Float[Array, "size M"]  # each gain's best offset
    normals: Float[Array, "size M"]  # the direction that gave each gain's best lower bound

    @classmethod
    def at_rest(cls, steady: SteadyStates) -> "Solution":
        """The base gain with the offset nearest 0."""
        size, M, _ = steady.maps.shape
        offset = steady.offsets.project(jnp.zeros(M))
        y = matvec(steady.maps[0], offset)
        starts = jnp.broadcast_to(jax.lax.stop_gradient(offset), (size, M)), jnp.zeros((size, M))
        return cls(*steady.subspace(y), jnp.int32(0), offset, jnp.zeros(()), jnp.array(False), y, *starts)


class Found(eqx.Module):
    """The best gain and its offset, and a lower `bound` on the minimum over Z."""

    index: Index
    offset: Point
    bound: Float[Array, ""]
    candidates: Float[Array, "size M"]
    normals: Float[Array, "size M"]


def tie(value: Float[Array, ""]) -> Float[Array, ""]:
    """Values this close are equal."""
    return max(1e-10, 16 * epsilon()) * jnp.abs(value)


def rank(index: Int[Array, "..."], held: Index) -> Int[Array, "..."]:
    """Among equal values, the least rank wins."""
    return jnp.where(index == held, -1, index)


def first_of_the_best(values: Float[Array, " size"], held: Index) -> Index:
    """Many gains often reach the same point, and a bare `argmin` would choose among them by rounding noise."""
    least, ranks = values.min(), rank(jnp.arange(len(values), dtype=jnp.int32), held)
    first = jnp.where(values <= least + tie(least), ranks, len(values)).min()
    return jnp.where((first < 0) | (first == len(values)), held, first)


def first_of_the_least(values: Float[Array, " size"]) -> Index:
    """`argmin`, as two plain minima, which vectorise."""
    indices = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.where(values <= values.min(), indices, len(values) - 1).min()
