"""The Karush-Kuhn-Tucker conditions of a quadratic plan within limits, and two ways to meet them.

    z is the plan that costs least with no limits, under the costs plus multiplier · H z
    H z + slack − violation = h,        multiplier · slack = 0,        (charge − multiplier) · violation = 0

All four factors are at least 0. Both methods take Newton steps toward products that equal an aim, and lower the aim.
Each step is a Riccati recursion, with the limits folded into Q and R as quadratic penalties. A smoothing method takes
whole steps, and usually needs half as many, but it can cycle. An interior-point method
shortens its steps to keep each factor above 0. It is sure, and needs no curvature in the cost.

Each row is measured by its compliance, so neither units nor a far bound change the iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jonc.numerics import loops
from jonc.numerics.linalg import dot, entry_sum, epsilon, higher, largest_entry, safe_sqrt
from jonc.planning import sweep
from jonc.planning.rows import Bounds, excesses, penalised, penalties, values
from jonc.planning.scaling import Free, Table
from jonc.planning.sweep import Pair, Stages

FAR = 1e4  # times the worst breach of the free plan. A row that is farther is brought that near.
_MOST = 16  # steps of the smoothing method
_FALL = 0.02  # of its aim, in one step
_CHARGE, _HARD = 10, 1e15  # a soft row's charge, in its penalty and its usual multiplier, and a hard row's


class Point(NamedTuple):
    path: Pair  # less the free plan, so that a distant set point or start takes no digits from it
    slack: Table
    multiplier: Table
    broken: Bool[Array, "T rows"]


class Conditions(NamedTuple):
    """Each row is multiplied by its `scale`, and the costs are divided by `breach²`."""

    stages: Stages
    bounds: Bounds
    free: Free
    breach: Float[Array, ""]  # the root of twice what it would cost to meet the worst row alone
    scale: Table
    clear: Table  # `h − H z` on the free plan
    caps: Table  # on the multipliers
    charges: Float[Array, " rows"]  # the same caps, in the plant's own units
    stuck: Bool[Array, ""]  # whether a hard row is broken that no input moves

    @classmethod
    def of(cls, stages: Stages, bounds: Bounds, free: Free) -> "Conditions":
        """A row that no input moves is left out. A hard one counts as moved if it is at any step."""
        most, penalty = free.compliance.max(axis=0), penalties(bounds)
        movable = jnp.where(soft := penalty < jnp.inf, free.compliance, most) > 0
        most = jnp.where(most > 0, most, 1)
        root = 1 / jnp.sqrt(jnp.maximum(free.compliance, 1e-4 * most))
        broken = (excess := excesses(bounds, free.path)) > 0
        breach = higher(safe_sqrt(free.energy), largest_entry(jnp.where(movable & broken, excess, 0) * root))
        scale = root / (breach := jnp.where(breach > 0, breach, 1))
        clear = jnp.where(movable, jnp.minimum(-excess * scale, FAR), FAR)
        caps = jnp.where(soft, _CHARGE * penalty, _HARD) / jnp.sqrt(most)
        stuck = largest_entry(~movable & ~soft & broken)
        return cls(stages, bounds, free, breach, scale, clear, caps / root, caps * breach, stuck)

    @property
    def damping(self) -> Float[Array, " rows"]:
        """Multipliers are held near their last values by this much, which bounds the penalties, and so their rounding.

        A large penalty on an input only adds to its own curvature, so those are held far less.
        """
        return jnp.asarray(np.repeat([0.1, 1e-5], [len(rows.span) for rows in self.bounds]) * epsilon() ** 0.5, float)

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
    caps, damping = conditions.caps, conditions.damping

    def step(now: _Smoothed) -> tuple[_Smoothed, Array]:
        both, excess = jnp.sqrt(now.lead**2 + 4 * now.product), conditions.excess(now.path)
        slack, last = higher(0.0, both + now.lead) / 2, higher(0.0, both - now.lead) / 2
        weights, depth = last / (slack + damping * last), excess + (1 + _FALL) * slack + damping * last
        weights, pulls = jnp.where(broken := -now.lead > caps, 0, weights), jnp.where(broken, caps, weights * depth)
        move, rise = conditions.newton(now.path, weights, pulls)
        multiplier, slack = pulls + weights * rise, -excess - rise
        undecided = higher(jnp.minimum(slack, multiplier), multiplier - caps)
        error, wrong = largest_entry(jnp.abs(undecided)), largest_entry(-undecided)
        # The product falls no faster than the guess at the rows that bind comes right.
        product = jnp.clip(wrong.clip(0) ** 2 / 4, _FALL * now.product, now.product).clip((0.1 * tolerance()) ** 2)
        return _Smoothed(jax.tree.map(jnp.add, now.path, move), slack - multiplier, product, error), error > tolerance()

    first = _Smoothed(conditions.no_change, conditions.clear, jnp.full((), 0.01), jnp.zeros(()))
    path, lead, _, error = loops.iterate(step, first, _MOST, needed)[0]
    return Point(path, lead.clip(0), (-lead).clip(0, caps), -lead > caps), error <= tolerance()


class _Interior(NamedTuple):
    path: Pair
    primal: tuple[Table, Table]  # the slack, and the violation
    dual: tuple[Table, Table]  # the multiplier, and what it lacks of its cap
    aim: Float[Array, ""]
    left: Float[Array, ""]  # the share of the first residual that remains


def by_interior_point(
    conditions: Conditions, guess: Point, needed: Bool[Array, ""], steps: int
) -> tuple[Point, Bool[Array, ""]]:
    """The point, and whether it meets the conditions, by a primal-dual method. Of `guess`, only the size counts."""
    clear, caps, damping = conditions.clear, conditions.caps, conditions.damping
    # The multiplier of a soft row that must be broken by a hair would creep to its cap, and the plan would not change.
    strict = jnp.where(soft := penalties(conditions.bounds) < jnp.inf, 0.1, 1)
    regularised = conditions.free.energy > 0
    springs = conditions.free.pulls(conditions.bounds) / (conditions.breach**2 * conditions.scale)

    def step(now: _Interior) -> tuple[_Interior, Array]:
        path, (slack, violation), (multiplier, violation_multiplier), aim, left = now
        residual = conditions.excess(path) + aim / multiplier - aim / violation_multiplier
        weights = 1 / (slack / multiplier + violation / violation_multiplier + damping)
        move, rise = conditions.newton(path, weights, multiplier - springs + weights * residual)
        # The shares by which a whole step would raise each factor.
        dual_step = weights * (rise + residual)
        duals = dual_step / multiplier, -dual_step / violation_multiplier
        primals = tuple(aim / (x * y) - 1 - share for x, y, share in zip(now.primal, now.dual, duals, strict=True))
        length, dual_length = (
            1 / jnp.maximum(largest_entry(-jnp.minimum(*each)) / 0.995, 1) for each in (primals, duals)
        )
        path = jax.tree.map(lambda old, change: old + length * change, path, move)
        primal = jax.tree.map(lambda old, share: old * (1 + length * share), now.primal, primals)
        dual = jax.tree.map(lambda old, share: old * (1 + dual_length * share), now.dual, duals)
        left = left * (1 - jnp.minimum(length, dual_length))
        unmet = largest_entry(jnp.abs(dual_step) * damping * strict)
        gap = entry_sum(primal[0] * dual[0] + primal[1] * dual[1]) / (2 * slack.size)
        # Under springs, the scale is that of the greatest force, so a small multiplier may still be that of a price.
        undecided = regularised | (largest_entry(jnp.maximum(*map(jnp.minimum, primal, dual))) > tolerance())
        aim = jnp.maximum(gap * jnp.clip((1 - length) ** 2, 0.01, 0.9), (0.01 * tolerance()) ** 2)
        going = undecided & (gap > tolerance() ** 2) | (jnp.maximum(left, unmet) > tolerance())
        return _Interior(path, primal, dual, aim, left), going

    # A start below the answer's multipliers makes every step short. They may reach a soft row's cap, and the smoothing
    # method's are vast where the inputs cannot hold the plant.
    slack = jnp.maximum(clear, 1)
    start = largest_entry(higher(jnp.where(soft, caps, 1), jnp.minimum(guess.multiplier, caps)).clip(1))
    violation_multiplier = caps - (multiplier := jnp.minimum(start / slack, caps / 2))
    first = _Interior(
        conditions.no_change,
        (slack, start / violation_multiplier),
        (multiplier, violation_multiplier),
        0.1 * start,
        jnp.ones(()),
    )
    last, going = loops.iterate(step, first, steps, needed)
    path, (slack, violation), (multiplier, violation_multiplier), aim, _ = last
    path = loops.chosen(jnp.isfinite(aim), path, conditions.no_change)
    return Point(path, slack, multiplier, violation > violation_multiplier), ~going & jnp.isfinite(aim)


def _about(stages: Stages, change: Pair) -> Stages:
    """The problem in a further change, for a plan that is already this far from the free one."""
    x, u = change
    q, r = dot(stages.Q, x[:, None]), dot(stages.R, u[:, None])
    if stages.S is not None:  # which joins each input to the state before it
        q, r = q.at[:-1].add(dot(stages.S[1:], u[1:, None])), r.at[1:].add(dot(stages.S[1:].mT, x[:-1, None]))
    return stages._replace(q=q, r=r, w=jnp.zeros_like(q))
