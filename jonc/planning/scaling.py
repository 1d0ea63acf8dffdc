"""The point that a plan within limits is measured from, and the scale of each limit.

That point is the free plan, which has no limits. A row's compliance c says that moving its value by e from there costs
at least `e² / 2c`. With prices and little curvature the free plan is far away, or does not exist. It is then taken with
a spring on each row, which pulls it toward 0 and holds `energy / 2` when it is stretched by the row's span.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc.numerics import loops
from jonc.numerics.linalg import higher, largest_entry, norm, ratio
from jonc.planning import sweep
from jonc.planning.rows import Bounds, excesses, penalised, values
from jonc.planning.sweep import Pair, Stages

Table = Float[Array, "T rows"]
_TURNS = 7
_WEAKEST, _STIFFER = 1e-9, 1e4  # the first spring where there is no free plan, in the cost's slope, and each next one


class Free(NamedTuple):
    path: Pair
    compliance: Table
    energy: Float[Array, ""]
    exists: Bool[Array, ""]

    @classmethod
    def of(cls, x1: Float[Array, " N"], stages: Stages, bounds: Bounds, energy: Float[Array, ""]) -> "Free":
        springs = jnp.tile(energy / _lengths(bounds) ** 2, (len(stages.w), 1))
        stages = penalised(stages, bounds, springs, jnp.zeros_like(springs))
        path = sweep.followed(x1, stages, rules := sweep.rules(stages))
        spreads = zip(sweep.spreads(stages, rules), bounds, strict=True)
        compliance = jnp.hstack([rows.variances(each) for each, rows in spreads if len(rows.span)])
        return cls(path, compliance, energy, rules.bounded.all())

    def pulls(self, bounds: Bounds) -> Table:
        """Those of the springs, which the true cost lacks."""
        return self.energy / _lengths(bounds) ** 2 * values(bounds, self.path)


def free_nearby(x1: Float[Array, " N"], stages: Stages, bounds: Bounds, reach: float) -> Free:
    """The free plan, with springs if it would otherwise pass some row by more than `reach` times its span."""
    spans, (T, N), M = jnp.concatenate([rows.span for rows in bounds]), stages.w.shape, stages.r.shape[1]

    def stiffened(free: Free) -> Float[Array, ""]:
        """Springs that hold each row to its bound, or the next to try where there was no plan."""
        forces = ratio(excesses(bounds, free.path).clip(0), free.compliance)
        slope = higher(largest_entry(jnp.abs(stages.q)), largest_entry(jnp.abs(stages.r)))
        fitting = higher(free.energy, largest_entry(forces * _lengths(bounds)))
        return jnp.where(free.exists, fitting, higher(_WEAKEST * slope, _STIFFER * free.energy))

    def tried(state: tuple[Free, Array]) -> tuple[tuple[Free, Array], Array]:
        last, again = state
        free = Free.of(x1, stages, bounds, loops.cond(again, lambda: stiffened(last), lambda: last.energy))
        far = largest_entry(
            (excesses(bounds, free.path) > jnp.where(spans > 0, reach * spans, jnp.inf)) & (free.compliance > 0)
        )
        return (free, jnp.array(True)), ~free.exists | (far | (free.energy > 0)) & ~last.exists

    blank = Free((jnp.zeros((T, N)), jnp.zeros((T, M))), jnp.zeros((T, len(spans))), jnp.zeros(()), jnp.array(False))
    return loops.iterate(tried, (blank, jnp.array(False)), _TURNS)[0][0]


def _lengths(bounds: Bounds) -> Float[Array, " rows"]:
    """The spans. A row with none, such as `u ≥ 0`, borrows the widest beside it, or else takes 1."""
    parts = []
    for rows in bounds:
        lengths = 1.0 if rows.H is None else higher(1e-15, norm(rows.H))
        widest = (rows.span / lengths).max(initial=0)
        parts.append(jnp.where(rows.span > 0, rows.span, jnp.where(widest > 0, widest, 1) * lengths))
    return jnp.concatenate(parts)
