"""Two ways to remember `Σ_s discount^(t−s) g_s`, the costs so far, as an objective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jonc.gains.steady_states import Subspace
from jonc.linalg import RunningSum
from jonc.oracles.objectives import Objective, Point, QuadraticObjective, SmoothObjective, TranslatedCost
from jonc.problem.costs import Costs, split_time


class Summary(eqx.Module):
    """One quadratic of fixed size. It is exact for quadratic costs, and a surrogate for others."""

    subspace: Subspace
    total: RunningSum[QuadraticObjective]

    @classmethod
    def empty(cls, subspace: Subspace) -> "Summary":
        M = len(subspace.input_basis)
        return cls(subspace, RunningSum.zeros_like(QuadraticObjective(jnp.zeros((M, M)), jnp.zeros(M))))

    def add(self, t: Int[Array, ""], cost: TranslatedCost, y: Point, discount: Float[ArrayLike, ""]) -> "Summary":
        return Summary(self.subspace, self.total.add(cost.model(self.subspace, y), decay=discount))

    def objective(self) -> Objective:
        return self.total.value


class History(eqx.Module):
    """Every step's parameters. It is exact for any cost, but an evaluation takes time in proportion to T."""

    subspace: Subspace
    rows: TranslatedCost  # what differs from step to step, leading with time
    shared: PyTree  # the cost's other arrays
    rest: Any = eqx.field(static=True)
    count: Int[Array, ""]
    discount: Float[Array, ""]

    @classmethod
    def empty(cls, subspace: Subspace, cost: Costs, horizon: int) -> "History":
        varying, fixed = split_time(cost)
        row = TranslatedCost(varying, *subspace(jnp.zeros(len(subspace.input_basis))))
        rows = jax.tree.map(lambda leaf: jnp.zeros((horizon, *leaf.shape), leaf.dtype), row)
        return cls(subspace, rows, *eqx.partition(fixed, eqx.is_array), jnp.int32(0), jnp.ones(()))

    def add(self, t: Int[Array, ""], cost: TranslatedCost, y: Point, discount: Float[ArrayLike, ""]) -> "History":
        varying, fixed = split_time(cost.cost)
        row = TranslatedCost(varying, cost.state_shift, cost.input_shift)
        rows = jax.tree.map(lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, t, 0), self.rows, row)
        shared = eqx.filter(fixed, eqx.is_array)
        return History(self.subspace, rows, shared, self.rest, t + 1, jnp.asarray(discount, float))

    def objective(self) -> Objective:
        return SmoothObjective(Partial(History._value, self), convex=self.rest.convex)

    def _value(self, y: Point) -> Float[Array, ""]:
        def term(row: TranslatedCost, age: Int[Array, ""]) -> Float[Array, ""]:
            # Rows that are still blank may give NaN, so they are cut off on both sides, for the gradient's sake.
            point, shared = jax.tree.map(
                lambda leaf: jnp.where(age >= 0, leaf, jax.lax.stop_gradient(leaf)), (self.subspace(y), self.shared)
            )
            cost = TranslatedCost(eqx.combine(row.cost, shared, self.rest), row.state_shift, row.input_shift)
            return jnp.where(age >= 0, cost(*point), 0)

        ages = self.count - 1 - jnp.arange(len(self.rows.state_shift), dtype=jnp.int32)
        weights = jnp.exp(jnp.maximum(ages, 0) * jnp.log(self.discount))
        return (weights * jax.vmap(term)(self.rows, ages)).sum()
