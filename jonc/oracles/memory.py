"""Two ways to remember `Σ_s discount^(t−s) g_s`, the costs so far, as an objective."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jonc.gains.steady_states import Subspace
from jonc.numerics.linalg import RunningSum, frozen
from jonc.numerics.sums import BLOCK, sum_of_first
from jonc.oracles.objectives import Local, Objective, Point, QuadraticObjective, TranslatedCost, expansion
from jonc.problem.costs import Costs, Quadratic, split_time

Factor = Float[ArrayLike, ""]


class Memory(eqx.Module):
    """Costs are added during a batch, which holds one point y throughout, and count once that batch is closed."""

    subspace: Subspace
    batch_gradient: tuple[Float[Array, " N"], Float[Array, " M"]]  # ∇F_n at y, over the open batch

    def add(self, t: Int[Array, ""], cost: TranslatedCost, y: Point, discount: Factor) -> Self:
        gradient = _faded(self.batch_gradient, cost.gradient(*self.subspace(y)), discount)
        return dataclasses.replace(self, batch_gradient=gradient)

    def close_batch(self, y: Point, fade: Factor) -> Self:
        """`fade` is the discount over the whole batch."""
        return dataclasses.replace(self, batch_gradient=_zeroed(self.batch_gradient))

    @abc.abstractmethod
    def objective(self) -> Objective: ...


def empty_memory(subspace: Subspace, cost: Costs, horizon: int, *, surrogate: bool = False) -> Memory:
    """The memory that suits costs shaped like `cost`."""
    N, M = subspace.state_basis.shape
    zeros = jnp.zeros(N), jnp.zeros(M)
    if isinstance(cost, Quadratic) or surrogate:
        curvature = _zeroed((cost.Q, cost.R, cost.cross)) if isinstance(cost, Quadratic) else jnp.zeros((M, M))
        return Summary(subspace, zeros, curvature, RunningSum.zeros_like(QuadraticObjective(jnp.eye(M), zeros[1])))
    (varying, fixed), room = split_time(cost), -(-horizon // BLOCK) * BLOCK
    rows = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), TranslatedCost(varying, *zeros))
    shared, rest = eqx.partition(fixed, eqx.is_array)
    return History(subspace, zeros, rows, shared, rest, jnp.int32(0), jnp.ones(()))


class Summary(Memory):
    """The sum of each batch's second-order expansion. It is exact for quadratic costs, and a surrogate for others."""

    batch_curvature: PyTree  # the sums of Q, R and cross, or for another cost its Hessian in y
    closed: RunningSum[QuadraticObjective]

    def add(self, t: Int[Array, ""], cost: TranslatedCost, y: Point, discount: Factor) -> Self:
        if isinstance(cost.cost, Quadratic):
            curvature = cost.cost.Q, cost.cost.R, cost.cost.cross
        else:
            curvature = jax.jacfwd(lambda y: self.subspace.pull_back(*cost.gradient(*self.subspace(y))))(y)
        added = super().add(t, cost, y, discount)
        return dataclasses.replace(added, batch_curvature=_faded(self.batch_curvature, curvature, discount))

    def close_batch(self, y: Point, fade: Factor) -> Self:
        hessian = self.batch_curvature
        if isinstance(hessian, tuple):
            hessian = self.subspace.hessian_of(*hessian)
        closed = self.closed.add(expansion(hessian, self.subspace.pull_back(*self.batch_gradient), y), decay=fade)
        return dataclasses.replace(
            super().close_batch(y, fade), batch_curvature=_zeroed(self.batch_curvature), closed=closed
        )

    def objective(self) -> Objective:
        return self.closed.value


class History(Memory):
    """Every step's parameters. It is exact for any cost, but an evaluation takes time in proportion to T."""

    rows: TranslatedCost  # what differs from step to step, leading with time
    shared: PyTree  # the cost's other arrays
    rest: Any = eqx.field(static=True)
    count: Int[Array, ""]
    discount: Float[Array, ""]

    def add(self, t: Int[Array, ""], cost: TranslatedCost, y: Point, discount: Factor) -> Self:
        varying, fixed = split_time(cost.cost)
        row = TranslatedCost(varying, cost.state_shift, cost.input_shift)
        return dataclasses.replace(
            super().add(t, cost, y, discount),
            rows=jax.tree.map(lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, t, 0), self.rows, row),
            shared=eqx.filter(fixed, eqx.is_array),
            count=t + 1,
            discount=jnp.asarray(discount, float),
        )

    def objective(self) -> Objective:
        return _SummedCosts(self, convex=self.rest.convex)


class _SummedCosts(Objective):
    history: History

    def __call__(self, y: Point) -> Float[Array, ""]:
        past = self.history

        def term(row: TranslatedCost, t: Int[Array, ""]) -> Float[Array, ""]:
            # Rows that are still blank may give NaN, so they are cut off on both sides, for the gradient's sake.
            point, shared = frozen((past.subspace(y), past.shared), unless=t < past.count)
            return jnp.where(t < past.count, self._weight(t) * self._cost(row, shared)(*point), 0)

        return jax.vmap(term)(past.rows, jnp.arange(len(past.rows.state_shift), dtype=jnp.int32)).sum()

    def local(self, y: Point) -> Local:
        past, point = self.history, self.history.subspace(y)

        def term(row: TranslatedCost, t: Int[Array, ""]) -> tuple[Array, Point, Array]:
            cost, space = self._cost(row, past.shared), past.subspace
            slopes, change = jax.linearize(cost.gradient, *point)
            columns = jax.vmap(lambda z, u: space.pull_back(*change(z, u)), in_axes=1)
            parts = cost(*point), space.pull_back(*slopes), columns(space.state_basis, space.input_basis)
            return jax.tree.map(lambda part: self._weight(t) * part, parts)

        return Local(y, *sum_of_first(past.count, term, past.rows))

    def _cost(self, row: TranslatedCost, shared: PyTree) -> TranslatedCost:
        return TranslatedCost(eqx.combine(row.cost, shared, self.history.rest), row.state_shift, row.input_shift)

    def _weight(self, t: Int[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(jnp.maximum(self.history.count - 1 - t, 0) * jnp.log(self.history.discount))


def _faded(old: PyTree, new: PyTree, discount: Factor) -> PyTree:
    return jax.tree.map(lambda old, new: discount * old + new, old, new)


def _zeroed(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
