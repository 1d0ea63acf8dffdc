"""What an oracle minimises: a function of M coordinates, since all steady states lie in one M-dimensional space."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jonc.gains.steady_states import Subspace
from jonc.numerics.linalg import congruence, dot, matvec
from jonc.problem.costs import Costs, Quadratic

Point = Float[Array, " M"]


class Local(eqx.Module):
    """An objective to second order at one point."""

    point: Point
    value: Float[Array, ""]
    gradient: Point
    hessian: Float[Array, "M M"]

    def through(self, basis: Float[Array, "M M"], v: Point) -> "Local":
        """The same for `v ↦ f(basis @ v)`, at the v that gives this point."""
        return Local(v, self.value, matvec(basis.T, self.gradient), congruence(self.hessian, basis))


class Objective(eqx.Module):
    """A scalar function of one point, with `gradient`, `hessian` and a `convex` flag."""

    convex: bool = eqx.field(static=True, default=True, kw_only=True)

    @abc.abstractmethod
    def __call__(self, y: Point) -> Float[Array, ""]: ...

    def gradient(self, y: Point) -> Point:
        return jax.grad(self)(y)

    def hessian(self, y: Point) -> Float[Array, "M M"]:
        return jax.jacfwd(self.gradient)(y)

    def local(self, y: Point) -> Local:
        """All three at once, for a search. It need not be differentiable."""
        return Local(y, self(y), self.gradient(y), self.hessian(y))

    def through(self, basis: Float[Array, "M M"]) -> "Objective":
        """The function `v ↦ self(basis @ v)`."""
        return SmoothObjective(Partial(_through, self, basis), convex=self.convex)

    def tilted(self, slope: Point) -> "Objective":
        """The function `y ↦ self(y) + slope · y`."""
        return _Tilted(self, slope, convex=self.convex)


class SmoothObjective(Objective):
    fn: Callable[[Point], Float[Array, ""]]

    def __call__(self, y: Point) -> Float[Array, ""]:
        return self.fn(y)


class QuadraticObjective(Objective):
    """`½ yᵀ curvature y + slope · y`."""

    curvature: Float[Array, "M M"]
    slope: Point

    def __call__(self, y: Point) -> Float[Array, ""]:
        return dot(y, matvec(self.curvature, y) / 2 + self.slope)

    def gradient(self, y: Point) -> Point:
        return matvec(self.curvature, y) + self.slope

    def hessian(self, y: Point) -> Float[Array, "M M"]:
        return self.curvature

    def through(self, basis: Float[Array, "M M"]) -> "QuadraticObjective":
        return QuadraticObjective(congruence(self.curvature, basis), matvec(basis.T, self.slope))

    def tilted(self, slope: Point) -> "QuadraticObjective":
        return QuadraticObjective(self.curvature, self.slope + slope)


def expansion(hessian: Float[Array, "M M"], gradient: Point, at: Point) -> QuadraticObjective:
    """The quadratic with this Hessian, and this gradient at the point `at`."""
    return QuadraticObjective(hessian, gradient - matvec(hessian, at))


class TranslatedCost(eqx.Module):
    """The paper's `g_t(z, u) = f_t(z + x^d, u − K0 x^d)`: a cost as the undisturbed plant sees it."""

    cost: Costs
    state_shift: Float[Array, " N"]
    input_shift: Float[Array, " M"]

    def __call__(self, z: Float[Array, " N"], u: Float[Array, " M"]) -> Float[Array, ""]:
        return self.cost(*self._moved(z, u))

    def gradient(self, z: Float[Array, " N"], u: Float[Array, " M"]) -> tuple[Float[Array, " N"], Float[Array, " M"]]:
        return self.cost.gradient(*self._moved(z, u))

    def _moved(self, z: Float[Array, " N"], u: Float[Array, " M"]) -> tuple[Array, Array]:
        return self.cost.off_origin(z + self.state_shift, u + self.input_shift)


def _through(objective: Objective, basis: Float[Array, "M M"], v: Point) -> Float[Array, ""]:
    return objective(matvec(basis, v))


class _Tilted(Objective):
    level: Objective
    slope: Point

    def __call__(self, y: Point) -> Float[Array, ""]:
        return self.level(y) + dot(self.slope, y)

    def local(self, y: Point) -> Local:
        at = self.level.local(y)
        return Local(y, at.value + dot(self.slope, y), at.gradient + self.slope, at.hessian)


def restricted(cost: Costs, subspace: Subspace) -> Objective:
    """One step's cost, on the steady states."""
    if cost.horizon is not None and isinstance(cost, Quadratic):
        raise ValueError("An oracle takes one step's cost, such as costs.at(t); for a sum, use best_steady_state.")
    if isinstance(cost, Quadratic):
        slope = subspace.pull_back(*cost.gradient(*subspace(jnp.zeros(len(subspace.input_basis)))))
        return QuadraticObjective(subspace.hessian_of(cost.Q, cost.R, cost.cross), slope)
    return SmoothObjective(Partial(_cost_at, cost, subspace), convex=cost.convex)


def _cost_at(cost: Costs, subspace: Subspace, y: Point) -> Float[Array, ""]:
    return cost(*cost.off_origin(*subspace(y)))
