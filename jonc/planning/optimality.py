"""The Karush-Kuhn-Tucker conditions of a quadratic plan within limits, and two ways to meet them.

    z is the free plan under the costs plus multiplier · H z
    H z − softness · multiplier + slack = h,        multiplier · slack = 0,        both at least 0

Both methods take Newton steps toward `multiplier · slack = aim`, and lower the aim. Each step is a Riccati recursion,
with the limits folded into Q and R as quadratic penalties. A smoothing method takes whole steps, and usually needs half
as many, but it can cycle. An interior-point method shortens its steps to keep both above 0, and is sure.

Each row is measured by its compliance c: moving its value by e from the free plan costs at least `e² / 2c`. So neither
units nor a far bound change the iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jonc.numerics import loops
from jonc.numerics.linalg import dot, entry_sum, epsilon, higher, largest_entry, ratio
from jonc.planning import sweep
from jonc.planning.rows import Bounds, penalised, softnesses, values
from jonc.planning.sweep import Pair, Stages

Table = Float[Array, "T rows"]
FAR = 1e4  # times the worst breach of the free plan. A row that is farther is brought that near.
_MOST = 16  # steps of the smoothing method
_FALL = 0.02  # of its aim, in one step


class Point(NamedTuple):
    path: Pair  # less the free plan, so that a distant set point or start takes no digits from it
    slack: Table
    multiplier: Table


class Conditions(NamedTuple):
    """Each row is multiplied by its `scale`, and the costs are divided by `breach²`."""

    stages: Stages
    bounds: Bounds
    breach: Float[Array, ""]  # the root of twice what it would cost to mend the worst row alone
    scale: Table
    clear: Table  # `h − H z` on the free plan
    softness: Table

    @classmethod
    def of(cls, stages: Stages, bounds: Bounds, clear: Table, compliance: Table) -> "Conditions":
        """A row with no compliance cannot be moved, and is left out."""
        movable, softness = compliance > 0, softnesses(bounds)
        root = 1 / jnp.sqrt(jnp.where(movable, compliance + softness, 1))
        breach = largest_entry(jnp.where(movable, -clear * root, 0))
        scale = root / (breach := jnp.where(breach > 0, breach, 1))
        clear = jnp.where(movable, jnp.minimum(clear * scale, FAR), FAR)
        return cls(stages, bounds, breach, scale, clear, softness * root**2)

    @property
    def damping(self) -> Float[Array, " rows"]:
        """Multipliers are held near their last values by this much, which bounds the penalties, and so their rounding.

        A large penalty on an input only adds to its own curvature, so those are held far less.
        """
        return jnp.asarray(np.repeat([0.1, 1e-5], [len(rows.H) for rows in self.bounds]) * epsilon() ** 0.5, float)

    @property
    def no_change(self) -> Pair:
        return jnp.zeros_like(self.stages.q), jnp.zeros_like(self.stages.r)

    def excess(self, path: Pair) -> Table:
        return self.scale * values(self.bounds, path) - self.clear

    def newton(self, path: Pair, weights: Table, pulls: Table) -> tuple[Pair, Table]:
        """The best move from `path`, and each row's rise e, where that costs `pull · e + ½ weight · e²`."""
        unit = self.breach**2 * self.scale
        stages = penalised(_about(self.stages, path), self.bounds, weights * self.scale * unit, pulls * unit)
        move = sweep.free_plan(jnp.zeros_like(path[0][0]), stages)
        return move, self.scale * values(self.bounds, move)


def tolerance() -> float:
    return max(500 * epsilon(), 1e-10)


class _Smoothed(NamedTuple):
    path: Pair
    lead: Table  # the slack less the multiplier
    product: Float[Array, ""]  # of the two
    error: Float[Array, ""]


def by_smoothing(conditions: Conditions, needed: Bool[Array, ""]) -> tuple[Point, Bool[Array, ""]]:
    """The point, and whether it meets the conditions.

    Each step starts from the slacks and multipliers that have the last step's differences, and one positive product.
    """
    softness, damping = conditions.softness, conditions.damping

    def step(now: _Smoothed) -> tuple[_Smoothed, Array]:
        both, excess = jnp.sqrt(now.lead**2 + 4 * now.product), conditions.excess(now.path)
        slack, last = higher(0.0, both + now.lead) / 2, higher(0.0, both - now.lead) / 2
        weights, depth = last / (slack + (softness + damping) * last), excess + (1 + _FALL) * slack + damping * last
        move, rise = conditions.newton(now.path, weights, weights * depth)
        multiplier = weights * (depth + rise)
        slack = softness * multiplier - excess - rise
        undecided = jnp.minimum(slack, multiplier)
        error, wrong = largest_entry(jnp.abs(undecided)), largest_entry(-undecided)
        # The product falls no faster than the guess at the rows that bind comes right.
        product = jnp.clip(wrong.clip(0) ** 2 / 4, _FALL * now.product, now.product).clip((0.1 * tolerance()) ** 2)
        return _Smoothed(jax.tree.map(jnp.add, now.path, move), slack - multiplier, product, error), error > tolerance()

    first = _Smoothed(conditions.no_change, conditions.clear, jnp.full((), 0.01), jnp.zeros(()))
    path, lead, _, error = loops.iterate(step, first, _MOST, needed)[0]
    return Point(path, lead.clip(0), (-lead).clip(0)), error <= tolerance()


class _Interior(NamedTuple):
    point: Point
    aim: Float[Array, ""]
    left: Float[Array, ""]  # the share of the first residual that remains


def by_interior_point(
    conditions: Conditions, guess: Point, needed: Bool[Array, ""], steps: int
) -> tuple[Point, Bool[Array, ""]]:
    """The point, and whether it meets the conditions, by a primal-dual method. Of `guess`, only the size counts."""
    clear, softness, damping = conditions.clear, conditions.softness, conditions.damping

    def step(now: _Interior) -> tuple[_Interior, Array]:
        (path, slack, multiplier), aim, left = now
        barrier, yielding = aim / multiplier, slack + (softness + damping) * multiplier
        residual, weights = conditions.excess(path) - softness * multiplier + barrier, multiplier / yielding
        move, rise = conditions.newton(path, weights, multiplier + weights * residual)
        # The shares by which a whole step would raise each multiplier and each slack.
        dearer = (rise + residual) / yielding
        looser = barrier / slack - 1 - dearer
        length, dual_length = (1 / jnp.maximum(largest_entry(-share) / 0.995, 1) for share in (looser, dearer))
        unmet = largest_entry(jnp.abs(dearer * multiplier) * damping)
        path = jax.tree.map(lambda old, change: old + length * change, path, move)
        slack, multiplier = slack * (1 + length * looser), multiplier * (1 + dual_length * dearer)
        left, gap = left * (1 - jnp.minimum(length, dual_length)), entry_sum(slack * multiplier) / slack.size
        undecided = (largest_entry(jnp.minimum(slack, multiplier)) > tolerance()) & (gap > tolerance() ** 2)
        aim = jnp.maximum(gap * jnp.clip((1 - length) ** 2, 0.01, 0.9), (0.01 * tolerance()) ** 2)
        return _Interior(Point(path, slack, multiplier), aim, left), undecided | (
            jnp.maximum(left, unmet) > tolerance()
        )

    # The answer costs between mending the worst breach and leaving each soft row broken. The start is midway.
    slack, start = jnp.maximum(clear, 1), jnp.sqrt(largest_entry(ratio(clear.clip(max=0) ** 2, softness)).clip(1))
    start = higher(start, largest_entry(guess.multiplier))  # which is vast where the inputs cannot hold the plant
    first = _Interior(Point(conditions.no_change, slack, start / slack), 0.1 * start, jnp.ones(()))
    (point, aim, _), going = loops.iterate(step, first, steps, needed)
    path = loops.chosen(jnp.isfinite(aim), point.path, conditions.no_change)
    return point._replace(path=path), ~going & jnp.isfinite(aim)


def _about(stages: Stages, change: Pair) -> Stages:
    """The problem in a further change, for a plan that is already this far from the free one."""
    x, u = change
    q, r = dot(stages.Q, x[:, None]), dot(stages.R, u[:, None])
    if stages.S is not None:  # which joins each input to the state before it
        q, r = q.at[:-1].add(dot(stages.S[1:], u[1:, None])), r.at[1:].add(dot(stages.S[1:].mT, x[:-1, None]))
    return stages._replace(q=q, r=r, w=jnp.zeros_like(q))
