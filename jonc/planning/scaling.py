"""The point that a plan within limits is measured from, and the scale of each limit.

That point is the free plan, which has no limits. A row's compliance c says that moving its value by e from there costs
at least `e² / 2c`. With prices and little curvature the free plan is far away, or does not exist. It is then taken with
a spring on each row, which pulls it toward 0 and holds `energy / 2` when it is stretched by the row's span.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc.numerics import loops
from jonc.numerics.linalg import diagonal, dot, frozen, higher, largest_entry, matmul, norm, ratio
from jonc.planning import sweep
from jonc.planning.rows import Bounds, excesses, largest_finite, penalised, values
from jonc.planning.sweep import Pair, Stages
from jonc.problem.costs import Costs, Quadratic

Table = Float[Array, "T rows"]
_TURNS = 7
_AT_REST = 0.01
_WEAKEST, _STIFFER = 1e-9, 1e4  # the first spring where there is no free plan, in the cost's slope, and each next one


class Free(NamedTuple):
    path: Pair
    compliance: Table
    energy: Float[Array, ""]
    exists: Bool[Array, ""]

    @classmethod
    def of(cls, x1: Float[Array, " N"], stages: Stages, bounds: Bounds, energy: Float[Array, ""]) -> "Free":
        springs = jnp.tile(energy * _stiffness(bounds), (len(stages.w), 1))
        stages = penalised(stages, bounds, springs, jnp.zeros_like(springs))
        path = sweep.followed(x1, stages, rules := sweep.rules(stages))
        covariances = zip(sweep.covariances(stages, rules), bounds, strict=True)
        compliance = jnp.hstack([rows.variances(each) for each, rows in covariances if len(rows.span)])
        return cls(path, compliance, energy, rules.bounded.all())

    def pulls(self, bounds: Bounds) -> Table:
        """Those of the springs, which the true cost lacks."""
        return self.energy * _stiffness(bounds) * values(bounds, self.path)


def free_nearby(x1: Float[Array, " N"], stages: Stages, bounds: Bounds, reach: float) -> Free:
    """The free plan, with springs if it would otherwise pass some row by more than `reach` times its span."""
    spans, (T, N), M = jnp.concatenate([rows.span for rows in bounds]), stages.w.shape, stages.r.shape[1]

    def stiffened(free: Free) -> Float[Array, ""]:
        """Springs that hold each row to its bound, or the next to try where there was no plan."""
        excess = jnp.where((spans > 0) & (free.compliance > 0), excesses(bounds, free.path).clip(0), 0)
        shares = ratio(excess, largest_entry(ratio(excess, spans)))  # each within its span
        slope = higher(largest_entry(jnp.abs(stages.q)), largest_entry(jnp.abs(stages.r)))
        fitting = higher(free.energy, largest_entry(ratio(excess, free.compliance) * shares))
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


def _stiffness(bounds: Bounds) -> Float[Array, " rows"]:
    return jnp.concatenate([ratio(1.0, rows.span) ** 2 for rows in bounds])


def has_prices(costs: Costs) -> bool:
    return isinstance(costs, Quadratic) and (costs.linear is not None or costs.input_linear is not None)


def bounds_about(bounds: Bounds, point: Pair, stages: Stages, priced: bool) -> Bounds:
    """The limits on the change from a state and an input. Under prices, a row with no width gets a span all the same.

    That of a state is as far as it lies from its bound, or drifts within the plan. That of an input moves the states by
    theirs. A row with no finite bound gets none.
    """
    states, inputs = (rows.about(z) for rows, z in zip(bounds, point, strict=True))
    if not priced:
        return states, inputs
    (A, B, w, u), T = frozen((stages.A, stages.B, stages.w, point[1])), len(stages.w)
    own, clear = frozen(states), [largest_finite(jnp.abs(frozen(rows.h))) for rows in (states, inputs)]
    effects = loops.scan(lambda moved, _: (matmul(A, moved), own.at(moved.T)), B, length=min(len(A), T))[1]
    effects, finite = jnp.abs(effects).max(axis=0), largest_finite(jnp.abs(own.h) + 1) > 0
    # At rest on its bound, a state has neither. A share of what its terms are made of stands in.
    terms = largest_finite(jnp.abs(frozen(bounds[0].h))) + T * dot(effects.T, jnp.abs(u))
    span = higher(clear[0] + T * jnp.abs(own.at(w)).max(axis=0), _AT_REST * terms) * finite
    states = states._replace(span=jnp.where(own.span > 0, own.span, span))

    H, finite = jnp.abs(frozen(inputs.matrix)), largest_finite(jnp.abs(inputs.h) + 1) > 0
    span = dot(H, ratio(1.0, ratio(effects, states.span).max(axis=1, initial=0)))
    if inputs.H is not None:  # the rows of a polytope bound each other
        across = ratio(clear[1], norm(H)).max(initial=0) * norm(H)
        span = jnp.where((span > 0) & ((span < across) | (across == 0)), span, across)
    # An input that moves no limited state, and has no curvature, goes to its bound, however far that is.
    flat = dot(H, (jnp.abs(jax.vmap(diagonal)(frozen(stages.R))).min(axis=0) == 0).astype(float)) > 0
    span = jnp.where((span == 0) & flat, higher(1.0, clear[1]), span)
    return states, inputs._replace(span=jnp.where(inputs.span > 0, inputs.span, span * finite))
