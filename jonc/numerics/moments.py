"""Means and spreads of many trials, which are gathered chunk by chunk."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jonc.numerics.linalg import ratio, safe_sqrt


class Moments(eqx.Module):
    """The mean of some trials and their squared deviations from it, in a form that merges without cancellation."""

    count: Float[Array, ""]
    mean: PyTree
    squares: PyTree

    @classmethod
    def of(cls, values: PyTree, counted: Bool[Array, " trials"]) -> "Moments":
        def kept(leaf: Array) -> Array:
            return jnp.where(counted, leaf.T, 0).T

        def total(leaf: Array) -> Array:
            return kept(leaf).T.sum(axis=-1).T

        count = counted.sum().astype(float)
        mean = jax.tree.map(lambda leaf: ratio(total(leaf), count), values)
        return cls(count, mean, jax.tree.map(lambda leaf, mean: total(kept(leaf - mean) ** 2), values, mean))

    def merged(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / (count + (count == 0))
        shift = jax.tree.map(lambda own, new: new - own, self.mean, other.mean)
        mean = jax.tree.map(lambda own, shift: own + share * shift, self.mean, shift)
        squares = jax.tree.map(lambda a, b, d: a + b + d**2 * self.count * share, self.squares, other.squares, shift)
        return Moments(count, mean, squares)

    def summary(self) -> tuple[PyTree, PyTree]:
        """The mean and the standard deviation. With no trials, both are NaN."""
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))
        root: Callable = safe_sqrt if traced else np.sqrt
        with np.errstate(invalid="ignore"):
            mean = jax.tree.map(lambda mean: mean * (self.count / self.count), self.mean)
            return mean, jax.tree.map(lambda squares: root(squares / self.count), self.squares)
