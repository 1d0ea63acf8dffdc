"""The second derivatives of one step's cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics.linalg import congruence, diagonal, matmul, total


class Curvature(NamedTuple):
    """A cost's Hessian in the state, in the input, and across the two, where None stands for 0."""

    Q: Float[Array, "N N"]
    R: Float[Array, "M M"]
    S: Float[Array, "N M"] | None

    @classmethod
    def of(cls, joint: Float[Array, "N+M N+M"], N: int) -> "Curvature":
        return cls(joint[:N, :N], joint[N:, N:], joint[:N, N:])

    def joint(self) -> Float[Array, "N+M N+M"]:
        S = jnp.zeros((len(self.Q), len(self.R))) if self.S is None else self.S
        return jnp.block([[self.Q, S], [S.T, self.R]])

    def along(self, X: Float[Array, "N k"], U: Float[Array, "M k"]) -> Float[Array, "k k"]:
        """The Hessian in θ, where the state moves by `X θ` and the input by `U θ`."""
        hessian = congruence(self.Q, X) + congruence(self.R, U)
        return hessian if self.S is None else hessian + (half := matmul(X.T, matmul(self.S, U))) + half.T

    @property
    def is_flat(self) -> Array:
        return total(diagonal(self.Q)) + total(diagonal(self.R)) == 0
