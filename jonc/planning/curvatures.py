"""Curvatures for a quadratic model of a cost, where the cost's own Hessian would mislead.

Inside a comfort band, and far outside it, that Hessian is nearly 0, so the model would promise savings without end.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics.linalg import diagonal, dot, largest, ratio, safe_sqrt, total
from jonc.numerics.solvers import is_definite, pivot_floor, solve_raised

Square = Float[Array, "n n"]


def steepness(slope: Float[Array, " n"], level: Float[Array, ""]) -> Square:
    """The curvature under which each entry of the slope promises to save `level`. For `|e|`, that is `1 / 2|e|`."""
    return jnp.eye(len(slope)) * (slope * ratio(slope, 2 * level))


def bounded(hessian: Square, slope: Float[Array, " n"], level: Float[Array, ""]) -> Square:
    """The Hessian, raised if it promises to save more than `level`. That of a sum of squares never does."""
    floor = pivot_floor(diagonal(hessian) + diagonal(extra := steepness(slope, level)), len(slope))
    promised = dot(slope, solve_raised(hessian, slope, floor)) / 2
    return hessian + jnp.where(promised > level, 1 - ratio(level, promised), 0) * extra


def covering(known: Square, hessian: Square) -> Square:
    """`known`, plus as little of `hessian` as lifts its diagonal to that one's."""
    return known + largest(ratio(diagonal(hessian - known), diagonal(hessian))).clip(0) * hessian


def convexified(hessian: Square) -> Square:
    """The Hessian if it is semidefinite. If not, its diagonal is raised to dominate, each row on its own scale."""
    own, identity = jnp.abs(diagonal(hessian)), jnp.eye(len(hessian))
    unit = safe_sqrt(jnp.where(own > 0, own, largest(jnp.abs(hessian))))
    dominant = jnp.maximum(unit * total(ratio(jnp.abs(hessian), unit)) - own, own)
    raised = jnp.where(identity > 0, dominant, hessian)
    return jnp.where(is_definite(hessian + identity * (1e-5 * own + 1e-30)), hessian, raised)
