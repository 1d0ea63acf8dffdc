"""Convex sets: U for the offset v, and the limits of actuators."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics.linalg import norm, ratio


class ConvexSet(eqx.Module):
    """The base of the convex sets that hold offsets, inputs or disturbances. Subclass it, and write both methods.

    `region - point` is the set in deviations from that point, and `region + point` moves it back. The manual's page on
    extending jonc has an example.
    """

    @abc.abstractmethod
    def project(self, point: Float[Array, " M"]) -> Float[Array, " M"]:
        """The point of the set that is nearest to `point`."""

    @abc.abstractmethod
    def extreme_point(self, direction: Float[Array, " M"]) -> Float[Array, " M"]:
        """A point of the set that lies farthest along `direction`."""

    def __add__(self, shift: Numbers) -> "ConvexSet":
        return _Shifted(self, checks.real_array("the shift of a set", shift, ndim=(0, 1)))

    def __sub__(self, shift: Numbers) -> "ConvexSet":
        return self + -checks.real_array("the shift of a set", shift, ndim=(0, 1))


class _Shifted(ConvexSet):
    region: ConvexSet
    shift: Float[Array, "*M"]

    def project(self, point: Float[Array, " M"]) -> Float[Array, " M"]:
        return self.region.project(point - self.shift) + self.shift

    def extreme_point(self, direction: Float[Array, " M"]) -> Float[Array, " M"]:
        return self.region.extreme_point(direction) + self.shift


class Box(ConvexSet):
    """The set `low ≤ v ≤ high`, entry by entry.

    As a limit, a bound may be infinite, but offsets and disturbances need finite ones. As limits on the state, a bound
    may also be a schedule, [T+1, N].

    Args:
        low: The lower bounds, or one number for every entry.
        high: The upper bounds, likewise.

    Raises:
        ValueError: If `low` exceeds `high`.

    Examples:
        >>> jonc.Box(0, np.inf).project(jnp.array([-1.0, 5.0])).tolist()
        [0.0, 5.0]
    """

    low: Float[Array, "*M"]
    high: Float[Array, "*M"]

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self.low = checks.real_array("low", low, ndim=(0, 1, 2), finite=False)
        self.high = checks.real_array("high", high, ndim=(0, 1, 2), finite=False)
        if rank := min(self.low.ndim, self.high.ndim):
            checks.require_shape("high", self.high.shape[-rank:], self.low.shape[-rank:], "that of low")
        if checks.is_concrete(self.low, self.high):
            bounds = np.stack(np.broadcast_arrays(self.low, self.high))
            if (bounds[0] == np.inf).any() or (bounds[1] == -np.inf).any():
                raise ValueError("low must be below inf, and high above -inf.")
            if (bounds[0] > bounds[1]).any():
                raise ValueError(f"low must not exceed high, but low = {self.low} and high = {self.high}.")

    def project(self, point: Float[Array, " M"]) -> Float[Array, " M"]:
        return jnp.minimum(jnp.maximum(point, self.low), self.high)

    def extreme_point(self, direction: Float[Array, " M"]) -> Float[Array, " M"]:
        return jnp.where(direction > 0, self.high, self.low)

    def __add__(self, shift: Numbers) -> "Box":
        return Box(moved(self.low, shift), moved(self.high, shift))

    def __sub__(self, shift: Numbers) -> "Box":
        return Box(moved(self.low, shift, -1), moved(self.high, shift, -1))


def moved(bound: Array, shift: Any, sign: int = 1) -> Array:
    """It stays readable inside a user's `jit`, unless a part is traced."""
    shift = checks.real_array("the shift of a set", shift, ndim=(0, 1))
    if bound.ndim and shift.ndim:
        checks.require_shape("the shift of a set", shift.shape, bound.shape[-1:], "that of its points")
    return (
        checks.held(np.asarray(bound) + sign * np.asarray(shift))
        if checks.is_concrete(bound, shift)
        else bound + sign * shift
    )


class Ball(ConvexSet):
    """The set `‖v‖ ≤ radius`, in the Euclidean norm.

    Args:
        radius: One positive number.

    Raises:
        ValueError: If `radius` is not positive.

    Examples:
        >>> jonc.Ball(5).project(jnp.array([6.0, 8.0])).tolist()
        [3.0, 4.0]
    """

    radius: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)

    def __init__(self, radius: ArrayLike) -> None:
        self.radius = checks.positive("radius", radius)

    def project(self, point: Float[Array, " M"]) -> Float[Array, " M"]:
        return point * (self.radius / jnp.maximum(norm(point), self.radius))

    def extreme_point(self, direction: Float[Array, " M"]) -> Float[Array, " M"]:
        return self.radius * ratio(direction, norm(direction))


def axis_extremes(region: ConvexSet, size: int) -> Float[Array, "2*M M"]:
    """The points of the set that lie farthest along each axis, forward and then backward."""
    return jax.vmap(region.extreme_point)(jnp.concatenate([jnp.eye(size), -jnp.eye(size)]))


def extent(region: ConvexSet, size: int) -> Float[Array, " M"]:
    """How far the set reaches from the origin along each axis, and 1 where it does not."""
    reach = jnp.abs(axis_extremes(region, size)).max(axis=0)
    return jnp.where(reach > 0, reach, 1)


def check_set(name: str, candidate: ConvexSet, size: int | None = None, *, bounded: bool = True) -> None:
    """Require a convex set, and that it suits vectors of `size` entries."""
    checks.require_type(name, candidate, ConvexSet, "a convex set, such as jonc.Box or jonc.Ball")
    for bound in (candidate.low, candidate.high) if isinstance(candidate, Box) else ():
        if bound.ndim > 1:
            raise ValueError(f"{name} cannot follow a schedule; only a scenario's, MPC's or a plan's state limits can.")
        if bound.ndim and size is not None:
            checks.require_shape(f"each bound of {name}", bound.shape, (size,), "or be a scalar")
        if bounded and checks.is_concrete(bound) and np.isinf(np.asarray(bound)).any():
            raise ValueError(f"{name} must be bounded, but has an infinite bound. Only limits may have one.")
