"""Lower bounds on a convex objective over each gain's set `C_k U`, from which the gap is certified.

A cut:       f ≥ f(y) + min_{s∈U} ∇f(y)·(C_k s − y), for any point y.
A distance:  f ≥ f(y*) + c² / (2 dᵀH⁻¹d), for a quadratic whose free minimiser y* lies c beyond the set along d.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jonc.gains.steady_states import SteadyStates
from jonc.numerics.linalg import diagonal, dot, epsilon, largest, matvec, norm, quadratic_form, ratio
from jonc.numerics.solvers import pivot_floor, solve_raised
from jonc.oracles.objectives import Local, Point, QuadraticObjective
from jonc.problem.sets import ConvexSet, extent

Scalar = Float[Array, ""]


def gradient_noise(hessian: Float[Array, "M M"], gradient: Point, at: Point, value: ArrayLike = 0.0) -> Point:
    """How far rounding leaves each entry of a gradient from 0 at a minimiser."""
    terms = matvec(jnp.abs(hessian), jnp.abs(at)) + jnp.abs(gradient) + jnp.sqrt(jnp.abs(value * diagonal(hessian)))
    return (4 + len(at)) * epsilon() * terms


def denoised(gradient: Float[Array, "... M"], noise: Float[Array, "... M"]) -> Float[Array, "... M"]:
    """Across a wide set, a slope that is only rounding would outweigh everything."""
    return jnp.where(jnp.abs(gradient) <= noise, 0, gradient)


def descent_left(gradient: Point, v: Point, offsets: ConvexSet) -> Scalar:
    """`max_{s∈U} ∇f(v)·(v − s)`: the most that a convex f can still fall."""
    return dot(gradient, v - offsets.extreme_point(-gradient))


def support(normals: Float[Array, "size M"], offsets: ConvexSet) -> Float[Array, " size"]:
    """`max_{s∈U} n·s` for each row n."""
    return dot(normals, jax.vmap(offsets.extreme_point)(normals))


def cuts(at: Local, Z: SteadyStates) -> Float[Array, " size"]:
    noise = gradient_noise(at.hessian, at.gradient, at.point, at.value)
    normals = denoised(-matvec(Z.maps.mT, at.gradient), matvec(jnp.abs(Z.maps.mT), noise))
    return at.value - dot(at.gradient, at.point) - support(normals, Z.offsets)


def search_radius(at: Local, offsets: ConvexSet) -> Point:
    """A length for each axis over which to trust a slope. It is the set's own only where the set is that small."""
    length = jnp.maximum(norm(at.point), ratio(jnp.abs(at.value), norm(at.gradient)))
    return jnp.minimum(extent(offsets, len(at.point)), jnp.where(length > 0, length, 1))


class FreeMinimum(eqx.Module):
    """A quadratic's minimum with no constraint."""

    point: Point
    value: Scalar
    inverse: Float[Array, "M M"]
    trust: Scalar  # the share of a distance that survives the rounding of the inverse; 0 where H is singular

    @classmethod
    def of(cls, f: QuadraticObjective) -> "FreeMinimum":
        M, scales = len(f.slope), diagonal(f.curvature)
        solved = solve_raised(f.curvature, jnp.column_stack([-f.slope, jnp.eye(M)]), pivot_floor(scales, M))
        condition = dot(scales, diagonal(solved[:, 1:]))
        trust = jnp.where(largest(scales <= 1e-20), 0, jnp.maximum(1 - 8 * M * epsilon() * condition, 0))
        solved = jnp.where(trust > 0, solved, 0)
        point = solved[:, 0]
        value = jnp.where(trust > 0, f(point), -jnp.inf)
        return cls(point, value, solved[:, 1:], trust)

    def beyond(self, clearance: Float[Array, " size"], slopes: Float[Array, "... M"]) -> Float[Array, " size"]:
        """The distance bound, for sets that end `clearance` short of the minimum along `slopes`."""
        spread = quadratic_form(self.inverse, slopes)
        clearance = jnp.where(clearance > 0, clearance, 0)
        return self.value + self.trust * clearance * (clearance / (2 * spread + 1e-35))

    def along(self, normals: Float[Array, "size M"], Z: SteadyStates) -> Float[Array, " size"]:
        """The distance bound of each gain, along a normal of its own in the space of offsets."""
        slopes = matvec(Z.inverse_maps.mT, normals)
        return self.beyond(dot(slopes, self.point) - support(normals, Z.offsets), slopes)
