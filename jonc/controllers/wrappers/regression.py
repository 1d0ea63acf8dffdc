"""Recursive weighted least squares of x' on φ = (x, u) and a constant, with a ridge toward a prior.

    estimate = prior + (G + ridge)⁻¹ C,        G = Σ w φφᵀ,   C = Σ w φ (x' − prior φ)ᵀ,   about the weighted means

With instruments z, both sums are projected on z first, which is two-stage least squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics.linalg import diagonal, dot, epsilon, matmul, matvec, quadratic_form, ratio
from jonc.numerics.solvers import solve_semidefinite


class Regression(NamedTuple):
    prior: Float[Array, "N N+M"]
    change: Float[Array, "N N+M"]  # the estimate, less the prior
    weight: Float[Array, ""]  # Σ w
    mean: Float[Array, " n"]  # of (z, φ, x' − prior φ)
    products: Float[Array, "N+M n"]  # of z, or else φ, with all of those
    inverse: Float[Array, "N+M N+M"]  # of G + ridge

    @classmethod
    def about(cls, prior: Float[Array, "N N+M"], *, instruments: bool) -> "Regression":
        (N, regressors), zeros = prior.shape, jnp.zeros
        n = N + regressors * (1 + instruments)
        return cls(
            prior, zeros(prior.shape), zeros(()), zeros(n), zeros((regressors, n)), zeros((regressors, regressors))
        )

    @property
    def estimate(self) -> Float[Array, "N N+M"]:
        return self.prior + self.change

    def centred(self, regressors: Float[Array, " N+M"]) -> Float[Array, " N+M"]:
        N, n = self.prior.shape
        return regressors - self.mean[-N - n : -N]

    def error(self, regressors: Float[Array, " N+M"], response: Array) -> tuple[Float[Array, " N"], Float[Array, ""]]:
        """That of its prediction, and the leverage: the share by which its own variance widens that of the error."""
        apart = self.centred(regressors)
        error = response - dot(self.prior, regressors) - self.mean[-len(response) :] - matvec(self.change, apart)
        return error, quadratic_form(self.inverse, apart)

    def scaled(self, factor: Float[Array, ""]) -> "Regression":
        """With each past weight times `factor`."""
        return self._replace(weight=factor * self.weight, products=factor * self.products)

    def after(
        self, regressors: Array, response: Array, instruments: Array | None, w: Array, ridge: Array, most: Array
    ) -> "Regression":
        """The ridge is at `most` that many times the diagonal of G."""
        (N, n), left = self.prior.shape, response - dot(self.prior, regressors)
        apart = jnp.concatenate([*([] if instruments is None else [instruments]), regressors, left]) - self.mean
        share = ratio(w, self.weight + w)
        products = self.products + share * self.weight * apart[:n, None] * apart
        G, C = products[:, -N - n : -N], products[:, -N:]
        if instruments is not None:
            first_stage = solve_semidefinite(products[:, :n], G).T
            G, C = matmul(first_stage, G), matmul(first_stage, C)
        ridge = jnp.where(self.weight > 0, jnp.minimum(ridge, most * diagonal(G)), ridge)
        inverse = solve_semidefinite(G + jnp.eye(n) * (ridge + 100 * epsilon() * diagonal(G)), jnp.eye(n))
        change = matmul(inverse, C).T
        return Regression(self.prior, change, self.weight + w, self.mean + share * apart, products, inverse)
