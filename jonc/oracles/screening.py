"""The minimum of a convex quadratic over Z, with few solves.

The bank shares one objective, and gain k only contributes its set `C_k U`. So solve the held gain, and then the gain
with the lowest bound, until no bound leaves room for a better answer. Each solve raises the bounds of all.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc._xla.layout import either
from jonc._xla.mapping import for_each
from jonc._xla.shortcuts import unless
from jonc.gains.steady_states import SteadyStates
from jonc.numerics import loops
from jonc.numerics.linalg import dot, higher, matvec, total
from jonc.oracles import small_box
from jonc.oracles.answers import Found, Index, Solution, first_of_the_best, first_of_the_least, rank, tie
from jonc.oracles.bounds import FreeMinimum, denoised, descent_left, gradient_noise, support
from jonc.oracles.objectives import Point, QuadraticObjective
from jonc.oracles.quadratic import minimise_quadratic
from jonc.problem.sets import Box


def minimise_over_bank(f: QuadraticObjective, Z: SteadyStates, last: Solution) -> Found:
    if isinstance(Z.offsets, Box) and len(last.offset) <= small_box.MOST_VARIABLES:
        return _in_closed_form(f, Z, Z.offsets, last)
    return _screened(f, Z, last)


def _in_closed_form(f: QuadraticObjective, Z: SteadyStates, box: Box, last: Solution) -> Found:
    """The hot path of the library. A solve has no error but rounding, and costs only a few times what a cut does."""

    def solved(basis: Float[Array, "M M"]) -> tuple[Point, Array]:
        return small_box.box_minimum(f.curvature, f.slope, box.low, box.high, basis)

    held = Z.maps[last.gain_index]
    offset, to_beat = solved(held)
    gradient = f.gradient(y := matvec(held, offset))
    level = dot(gradient, y) - tie(to_beat) / 2

    def solved_if_promising(basis: Float[Array, "M M"], before: Point) -> tuple[Point, Array]:
        slopes = matvec(basis.T, gradient)
        beaten = total(higher(-slopes * box.low, -slopes * box.high)) <= -level
        return unless(beaten, (before, jnp.full((), jnp.inf)), lambda: solved(basis))

    candidates, values = for_each(solved_if_promising)(Z.maps, last.candidates)
    least = jnp.minimum(values.min(), to_beat)
    stays = to_beat <= least + tie(least)
    index = unless(stays, last.gain_index, lambda: first_of_the_best(values, last.gain_index))
    return Found(index, minimise_quadratic(f.through(Z.maps[index]), box, last.offset), least, candidates, last.normals)


class _Search(eqx.Module):
    index: Index  # the best answer so far
    offset: Point
    value: Float[Array, ""]
    bounds: Float[Array, " size"]
    normals: Float[Array, "size M"]
    waiting: Float[Array, " size"]  # the bound of each gain that could still change the answer, and else inf


def _screened(f: QuadraticObjective, Z: SteadyStates, last: Solution) -> Found:
    free, held, indices = FreeMinimum.of(f), last.gain_index, jnp.arange(len(Z.maps), dtype=jnp.int32)

    def solve(known: _Search) -> _Search:
        k = first_of_the_least(known.waiting)
        start = Z.offsets.project(matvec(Z.inverse_maps[k], matvec(Z.maps[known.index], known.offset)))
        own = f.through(Z.maps[k])
        v = minimise_quadratic(own, Z.offsets, jnp.where(k == held, last.offset, start))
        gradient = own.gradient(v)
        gradient, value = denoised(gradient, gradient_noise(own.curvature, gradient, v)), own(v)
        margin = jnp.where(rank(k, held) < rank(known.index, held), tie(value), -tie(value))
        wins = (value <= known.value + margin) | (k == held)
        index, offset, least = loops.chosen(wins, (k, v, value), (known.index, known.offset, known.value))

        # The set of gain k ends at v, and faces along `slope`. That direction bounds every gain.
        slope = -matvec(Z.inverse_maps[k].T, gradient)
        level, own_bound = value - dot(gradient, v), value - descent_left(gradient, v, Z.offsets)
        shared = matvec(Z.maps.mT, slope)
        reach = support(shared, Z.offsets)
        raised = higher(level - reach, free.beyond(dot(slope, free.point) - reach, slope))
        normals = either((raised > known.bounds)[:, None], shared, known.normals)
        bounds = higher(known.bounds, jnp.where(indices == k, own_bound, raised))

        # A gain before the best one wins a tie, unless the best is the held one.
        before, ties, beats = jnp.where(index == held, 0, index), least + tie(least), least - tie(least)
        waiting = (indices != k) & (known.waiting < jnp.inf) & (bounds < jnp.where(indices < before, ties, beats))
        return _Search(index, offset, least, bounds, normals, jnp.where(waiting, bounds, jnp.inf))

    bounds = higher(-jnp.inf, free.along(last.normals, Z))
    first = _Search(held, last.offset, jnp.zeros(()), bounds, last.normals, jnp.where(indices == held, -jnp.inf, 0))
    found = loops.while_loop(lambda known: known.waiting.min() < jnp.inf, solve, first)
    return Found(found.index, found.offset, found.bounds.min(), last.candidates, found.normals)
