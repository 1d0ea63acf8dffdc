"""The oracle of Algorithm 1: the steady state in Z that minimises an objective.

Z is a union of convex sets, one for each gain. The plain search solves a convex problem for each, and keeps the best.
A search also bounds the minimum from below (`bounds.py`), and the gap is the chosen value less that bound.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc import checks
from jonc._xla.mapping import for_each
from jonc._xla.recomputing import searched
from jonc.gains.steady_states import SteadyStates
from jonc.numerics.linalg import dot, epsilon, frozen, matvec, norm, ratio
from jonc.oracles.answers import Found, Solution, first_of_the_best, tie
from jonc.oracles.bounds import FreeMinimum, denoised, descent_left, gradient_noise, search_radius
from jonc.oracles.implicit import differentiable
from jonc.oracles.objectives import Objective, Point, QuadraticObjective, restricted
from jonc.problem.costs import Costs
from jonc.problem.sets import ConvexSet, axis_extremes
from jonc.runtime.traces import fresh_jit


class Oracle(eqx.Module):
    """The base of the solvers that find the best steady state of a bank. To add one, subclass it and write `minimise`.

    The search over the bank, the rule for ties, the gap and the derivatives come with it. `oracle(cost, Z)` minimises
    one step's cost over the set that `steady_states` gives. Its answer has `.state`, `.input`, `.gain_index`,
    `.offset`, `.gap` and `.inexact`.

    Attributes:
        tolerance: The gap that counts as solved, relative to how far the objective falls from the offset nearest 0. The
            default, None, is 1e-7 in float64 and 1e-4 in float32.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.tolerance is not None:
            checks.positive("tolerance", self.tolerance, or_zero=True)

    @abc.abstractmethod
    def minimise(self, objective: Objective, offsets: ConvexSet, start: Point, accuracy: Float[Array, ""]) -> Point:
        """For one gain, a point of `offsets` where `objective` is within `accuracy` of its least, sought from `start`.

        `objective` is a function of the offset, with `.gradient(v)` and `.hessian(v)`. This need not be differentiable.
        """

    @fresh_jit
    def __call__(
        self, objective: Objective | Costs, steady: SteadyStates, previous: Solution | None = None
    ) -> Solution:
        """Minimise one step's cost, or an objective, over Z. Ties keep the `previous` gain, else take the first."""
        if isinstance(objective, Costs):
            objective = restricted(objective, steady.subspace)
        # Only the winner's optimality condition carries derivatives, so the backward pass does not grow with the bank.
        found, gap, inexact = self._certified(*frozen((objective, steady, previous or Solution.at_rest(steady))))
        basis = steady.maps[found.index]
        offset = differentiable(found.offset, objective.through(basis), steady.offsets)
        y = matvec(basis, offset)
        return Solution(*steady.subspace(y), found.index, offset, gap, inexact, y, found.candidates, found.normals)

    def _certified(self, f: Objective, Z: SteadyStates, last: Solution) -> tuple[Found, Array, Array]:
        """The search's answer, its gap, and whether that is too large."""
        nearest = Z.offsets.project(jnp.zeros_like(last.offset))
        at_rest = f(matvec(Z.maps[0], nearest))
        found = self._search(f, Z, last, at_rest)
        value, idle = (f(matvec(Z.maps[found.index], offset)) for offset in (found.offset, nearest))
        found = eqx.tree_at(lambda found: found.offset, found, jnp.where(idle <= value, nearest, found.offset))
        value = jnp.minimum(value, idle)
        if f.convex:
            gap = jnp.maximum(value - found.bound, 0)
            inexact = ~(gap <= 2 * self._accuracy(at_rest, value))
        else:
            gap, inexact = jnp.full((), jnp.inf), jnp.isnan(found.bound)
        return searched((found, gap, inexact))

    def _accuracy(self, at_rest: Array, value: Array) -> Array:
        tolerance = self.tolerance if self.tolerance is not None else 1e-7 if epsilon() < 1e-10 else 1e-4
        return tolerance * jnp.fmax(at_rest - value, 0) + tie(value)

    def _search(self, f: Objective, Z: SteadyStates, last: Solution, at_rest: Array) -> Found:
        """Solve every gain."""
        accuracy = self._accuracy(at_rest, _value_in_sight(f, Z, last))

        def solve(basis: Float[Array, "M M"], start: Point) -> tuple[Point, Array, Point]:
            own = f.through(basis)
            at = own.local((self.minimise if f.convex else self._from_many_starts)(own, Z.offsets, start, accuracy))
            return (
                at.point,
                at.value,
                denoised(at.gradient, gradient_noise(at.hessian, at.gradient, at.point, at.value)),
            )

        candidates, values, slopes = for_each(solve)(Z.maps, self._starts(f, Z, last, accuracy))
        bounds = values - jax.vmap(descent_left, in_axes=(0, 0, None))(slopes, candidates, Z.offsets)
        if isinstance(f, QuadraticObjective):  # a cut is weak across a wide set
            facing = jnp.where(
                jax.vmap(Z.offsets.project)(candidates - _nudge(candidates, slopes)) == candidates, -slopes, 0
            )
            bounds = jnp.fmax(bounds, FreeMinimum.of(f).along(facing, Z))
        index = first_of_the_best(jnp.where(jnp.isnan(values), jnp.inf, values), last.gain_index)
        offset = self.minimise(f.through(Z.maps[index]), Z.offsets, candidates[index], accuracy)
        return Found(index, offset, bounds.min(), candidates, last.normals)

    def _starts(self, f: Objective, Z: SteadyStates, last: Solution, accuracy: Array) -> Float[Array, "size M"]:
        """Where each gain's search begins."""
        return last.candidates

    def _from_many_starts(self, f: Objective, offsets: ConvexSet, start: Point, accuracy: Array) -> Point:
        edge = axis_extremes(offsets, len(start))
        middle = edge.mean(axis=0, keepdims=True)
        starts = jnp.concatenate([start[None], middle, edge, (edge + middle) / 2])
        found = jax.vmap(lambda start: self.minimise(f, offsets, start, accuracy))(starts)
        values = jax.vmap(f)(found)
        return found[first_of_the_best(jnp.where(jnp.isnan(values), jnp.inf, values), jnp.int32(0))]


def _nudge(points: Float[Array, "size M"], slopes: Float[Array, "size M"]) -> Float[Array, "size M"]:
    """A short step along each slope, which a face of the set undoes."""
    return jnp.sign(slopes) * (1e-3 * jnp.abs(points) + 1e-20)


def _value_in_sight(f: Objective, Z: SteadyStates, last: Solution) -> Float[Array, ""]:
    """A value that the answer will match or beat: the last answer's, or that after one gradient step from it."""
    own = f.through(Z.maps[last.gain_index])
    at = own.local(last.offset)
    downhill = ratio(-at.gradient, norm(at.gradient))
    curvature, radius = dot(downhill, matvec(at.hessian, downhill)), norm(search_radius(at, Z.offsets))
    length = ratio(norm(at.gradient), jnp.maximum(curvature, norm(at.gradient) / radius))
    return jnp.fmin(at.value, own(Z.offsets.project(at.point + length * downhill)))
