"""Limits on a plan, as rows of inequalities at each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jonc.numerics.linalg import diagonal, dot, quadratic_form
from jonc.planning.sweep import Pair, Stages
from jonc.problem.polytopes import Limits, inequalities
from jonc.problem.sets import Box

_AS_GOOD_AS_NONE = 1e15  # a bound, such as 1e30, that stands for none


class Rows(NamedTuple):
    """`H z ≤ h` at every step. A row is hard unless it has a finite `penalty`."""

    H: Float[Array, "rows n"] | None  # None for a box, `[I, −I]`, whose products with 0 would be most of the work
    h: Float[Array, "*T rows"]
    span: Float[Array, " rows"]  # the width between a pair of bounds, or an estimate of its range, or 0
    penalty: Float[Array, " rows"] | None = None

    @classmethod
    def of(cls, region: Limits | None, size: int, penalty: Float[Array, ""] | None = None) -> "Rows":
        (H, h), box = inequalities(region, size), isinstance(region, Box)
        width = h + jnp.roll(h, size, axis=-1) if box else jnp.zeros_like(h)
        span = largest_finite(width)
        return cls(
            None if box else H, h, span, None if penalty is None or region is None else jnp.full(len(H), penalty)
        )

    @property
    def matrix(self) -> Float[Array, "rows n"]:
        return self.at(jnp.eye(len(self.span) // 2)).T if self.H is None else self.H

    def at(self, z: Float[Array, "*T n"]) -> Float[Array, "*T rows"]:
        """`H z`."""
        return jnp.concatenate([z, -z], axis=-1) if self.H is None else dot(self.H, z[..., None, :])

    def about(self, z: Float[Array, "*T n"]) -> "Rows":
        """The rows in the change from z."""
        return self._replace(h=self.h - self.at(z))

    def variances(self, covariance: Float[Array, "T n n"]) -> Float[Array, "T rows"]:
        if self.H is None:
            return jnp.concatenate([jax.vmap(diagonal)(covariance)] * 2, axis=1)
        return quadratic_form(covariance[:, None], self.H)

    def penalising(self, curvature: Array, slope: Array, weights: Float[Array, "T rows"], pulls: Array) -> Pair:
        if self.H is not None:
            added = dot(self.H.T[:, None] * self.H.T, weights[:, None, None])
            return curvature + added, slope + dot(self.H.T, pulls[:, None])
        n = slope.shape[1]
        added = jnp.where(np.eye(n, dtype=bool), (weights[:, :n] + weights[:, n:])[:, None], -0.0)
        return curvature + added, slope + (pulls[:, :n] - pulls[:, n:])


def largest_finite(sizes: Float[Array, "*T rows"]) -> Float[Array, " rows"]:
    return jnp.atleast_2d(jnp.where(sizes < _AS_GOOD_AS_NONE, sizes, 0)).max(axis=0)


Bounds = tuple[Rows, Rows]  # on the states after each step, and on the inputs. Either may have no rows.


def values(bounds: Bounds, path: Pair) -> Float[Array, "T rows"]:
    parts = [rows.at(z) for rows, z in zip(bounds, path, strict=True) if len(rows.span)]
    return jnp.concatenate(parts or [path[0][:, :0]], axis=1)


def levels(bounds: Bounds, steps: int) -> Float[Array, "T rows"]:
    return jnp.concatenate([jnp.broadcast_to(rows.h, (steps, len(rows.span))) for rows in bounds], axis=1)


def excesses(bounds: Bounds, path: Pair) -> Float[Array, "T rows"]:
    return values(bounds, path) - levels(bounds, len(path[0]))


def penalties(bounds: Bounds) -> Float[Array, " rows"]:
    return jnp.concatenate(
        [jnp.full(len(rows.span), jnp.inf) if rows.penalty is None else rows.penalty for rows in bounds]
    )


def penalised(stages: Stages, bounds: Bounds, weights: Float[Array, "T rows"], pulls: Float[Array, "T rows"]) -> Stages:
    """The costs plus `pull · H z + ½ weight · (H z)²` for each row."""
    parts, first = list[Array](), 0
    for rows, *cost in zip(bounds, (stages.Q, stages.R), (stages.q, stages.r), strict=True):
        own = slice(first, first := first + len(rows.span))
        parts += rows.penalising(cost[0], cost[1], weights[:, own], pulls[:, own]) if len(rows.span) else cost
    return stages._replace(**dict(zip("QqRr", parts, strict=True)))
