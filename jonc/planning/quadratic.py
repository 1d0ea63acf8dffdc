"""The inputs that cost least over a horizon, within limits, for a linear plant and costs that are quadratic or linear.

A soft row is charged in proportion to its excess. That penalty is exact: a row whose Lagrange multiplier is below the
charge is kept, as a hard one is. The charge is 10 `penalty` times the multiplier that would be usual for the row.

Derivatives come from one Riccati recursion with the rows that bind as penalties, and not from the iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc._xla.recomputing import searched
from jonc.numerics import loops
from jonc.numerics.linalg import entry_sum, epsilon, frozen, largest_entry, with_derivatives_of
from jonc.planning import optimality, sweep
from jonc.planning.optimality import FAR, Conditions
from jonc.planning.rows import Bounds, levels, penalised, values
from jonc.planning.scaling import Free, Table, free_nearby
from jonc.planning.sweep import Pair, Stages


class Plan(NamedTuple):
    """On the path, `pull · H z + ½ weight · (H z)²` has the slope of each row's Lagrange multiplier."""

    path: Pair
    solved: Bool[Array, ""]
    weights: Table  # 0 where a row is broken
    pulls: Table
    multipliers: Table
    charges: Float[Array, " rows"]
    compliance: Float[Array, " rows"]  # the most at any step
    energy: Float[Array, ""]  # of the springs on the free plan

    @property
    def broken(self) -> Bool[Array, "T rows"]:
        return (self.weights == 0) & (self.multipliers > 0)


def plan(x1: Float[Array, " N"], stages: Stages, bounds: Bounds, *, steps: int) -> Plan:
    """`steps` is the most that the interior-point method may take. State the problem about a point near its answer."""
    if not any(len(rows.span) for rows in bounds):
        return search(x1, stages, bounds, steps)
    found = searched(search(*frozen((x1, stages, bounds)), steps))
    if any(rows.penalty is not None for rows in bounds):  # a broken row pulls by its charge, which moves with the data
        charges = Conditions.of(stages, bounds, Free.of(x1, stages, bounds, found.energy)).charges
        found = found._replace(pulls=with_derivatives_of(jnp.where(found.broken, charges, 0), found.pulls))
    return found._replace(path=with_derivatives_of(sweep.free_plan(x1, on_face(stages, bounds, found)), found.path))


def on_face(stages: Stages, bounds: Bounds, found: Plan) -> Stages:
    """Stages whose free plan is the one that was found, and moves with the data as that does."""
    h = jnp.where((found.weights > 0) & (found.multipliers > 0), levels(bounds, len(stages.w)), 0)
    return penalised(stages, bounds, found.weights, found.pulls - found.weights * (h - frozen(h)))


def search(x1: Array, stages: Stages, bounds: Bounds, steps: int) -> Plan:
    """The plan alone. With any limits, it cannot be differentiated."""
    if not any(len(rows.span) for rows in bounds):
        rules, none = sweep.rules(stages), jnp.zeros((len(stages.w), 0))
        path = sweep.followed(x1, stages, rules)
        return Plan(
            path, jnp.isfinite(path[1]).all() & rules.bounded.all(), none, none, none, none[0], none[0], jnp.zeros(())
        )
    free = free_nearby(x1, stages, bounds, optimality.tolerance() ** (-1 / 3))
    conditions, regularised = Conditions.of(stages, bounds, free), free.energy > 0
    needed = regularised | (largest_entry(-conditions.clear) > 0)
    quick, met = optimality.by_smoothing(conditions, needed & ~regularised)
    again = regularised | ~met
    point, met = loops.cond(
        again, lambda: optimality.by_interior_point(conditions, quick, again, steps), lambda: (quick, met)
    )

    active = needed & (point.multiplier > point.slack)
    too_far = largest_entry(jnp.where(active, conditions.clear, 0)) >= FAR
    solved = (
        met & free.exists & ~conditions.stuck & ~too_far & jnp.isfinite(conditions.breach + entry_sum(free.path[1]))
    )
    path, unit = jax.tree.map(jnp.add, free.path, point.path), conditions.breach**2 * conditions.scale
    multipliers = jnp.where(active, point.multiplier * unit, 0)
    # With no curvature the face may be flat, so each slack row holds the plan a little.
    weights = (
        jnp.where(active, ~point.broken / conditions.damping, regularised * epsilon() ** 0.5) * unit * conditions.scale
    )
    pulls = multipliers - weights * values(bounds, path)
    return Plan(path, solved, weights, pulls, multipliers, conditions.charges, free.compliance.max(axis=0), free.energy)
