"""How large BatchFTPL's perturbation is. It is `σ = size · e`, with `e ~ Exp(1)` drawn once for each entry."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jonc import checks
from jonc.numerics.linalg import safe_sqrt

Scalar = Float[Array, ""]


class Perturbation(eqx.Module):
    @abc.abstractmethod
    def sizes(self, in_state: Scalar, in_input: Scalar) -> tuple[Scalar, Scalar]:
        """The size on the state and on the input, given each one's `Σ_m ‖∇F_m(z^m)‖²` for each of its entries."""


class FixedPerturbation(Perturbation):
    """The paper's: `σ_i ~ Exp(rate eta)` on the state, and none on the input."""

    eta: Scalar = eqx.field(metadata=checks.POSITIVE)

    def __init__(self, eta: ArrayLike) -> None:
        self.eta = checks.positive("eta", eta)

    def sizes(self, in_state: Scalar, in_input: Scalar) -> tuple[Scalar, Scalar]:
        return 1 / self.eta, jnp.zeros(())


class AdaptivePerturbation(Perturbation):
    """`σ_n = scale · sqrt(Σ_{m<n} ‖∇F_m(z^m)‖² / N) · e`, and likewise on the input.

    It starts at 0 and has no units. Theorem 1 does not cover it. `scale=0` follows the leader with no perturbation.
    """

    scale: Scalar = eqx.field(metadata=checks.POSITIVE)

    def __init__(self, scale: ArrayLike = 0.35) -> None:
        self.scale = checks.positive("scale", scale, or_zero=True)

    def sizes(self, in_state: Scalar, in_input: Scalar) -> tuple[Scalar, Scalar]:
        return self.scale * safe_sqrt(in_state), self.scale * safe_sqrt(in_input)
