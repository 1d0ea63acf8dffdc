"""Means and spreads of many trials, which are gathered chunk by chunk."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jonc.numerics.linalg import frozen, ratio, safe_sqrt


class Moments(eqx.Module):
    """The mean and the standard deviation of some trials, which merge without cancellation.

    Deviations are scaled before they are squared, so that no units make them overflow or vanish.
    """

    count: Float[Array, ""]
    mean: PyTree
    std: PyTree

    @classmethod
    def of(cls, values: PyTree, counted: Bool[Array, " trials"]) -> "Moments":
        def average(leaf: Array) -> Array:
            return ratio(jnp.where(counted, leaf.T, 0).sum(axis=-1).T, count)

        def spread(leaf: Array, mean: Array) -> Array:
            scale = frozen(jnp.abs(mean) + (mean == 0))  # near enough for that, and it takes no further pass
            return scale * safe_sqrt(average((jnp.where(counted, (leaf - mean).T, 0).T / scale) ** 2))

        count = counted.sum().astype(float)
        mean = jax.tree.map(average, values)
        return cls(count, mean, jax.tree.map(spread, values, mean))

    def merged(self, other: "Moments") -> "Moments":
        """It takes NumPy's arrays as well as JAX's, and keeps their kind."""

        def spread(own: Array, new: Array, shift: Array) -> Array:
            scale = own + new + abs(shift)
            own, new, shift = ((each / (scale + (scale == 0))) ** 2 for each in (own, new, shift))
            variance = (1 - share) * own + share * new + share * (1 - share) * shift
            return scale * (variance + (variance == 0)) ** 0.5 * (variance != 0)  # with finite derivatives at 0

        count = self.count + other.count
        share = other.count / (count + (count == 0))
        shift = jax.tree.map(lambda own, new: new - own, self.mean, other.mean)
        mean = jax.tree.map(lambda own, shift: own + share * shift, self.mean, shift)
        return Moments(count, mean, jax.tree.map(spread, self.std, other.std, shift))

    def summary(self) -> tuple[PyTree, PyTree]:
        """The mean and the standard deviation. With no trials, both are NaN."""
        with np.errstate(invalid="ignore"):
            return jax.tree.map(lambda each: each * (self.count / self.count), (self.mean, self.std))
