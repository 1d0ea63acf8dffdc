"""The size of a matrix's powers, by repeated squaring. Nothing here has a derivative that is of use."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics import loops
from jonc.numerics.linalg import epsilon, higher, largest_entry, matmul, ratio

Square = Float[Array, "n n"]
_LARGEST = 2.0**40  # entry of a power before it is squared, which leaves float32 the most room for mixed units


def peak_response(A: Square, steps: int) -> Square:
    """About the largest that each entry of `(A / max(1, ρ(A)))ᵗ` becomes within so many steps.

    The powers are sampled at t = 1, 2, 4 and so on. Their means up to there catch what passes between the samples.
    """
    doublings, identity = steps.bit_length(), jnp.eye(len(A))
    growth = jnp.exp(higher(0.0, _log_radius(A, doublings + 6))) * (1 + 16 * epsilon())

    def double(_: Array, state: tuple[Square, Square, Square]) -> tuple[Square, Square, Square]:
        power, mean, peak = state
        mean = (mean + matmul(power, mean)) / 2
        return matmul(power, power), mean, higher(higher(peak, jnp.abs(power)), jnp.abs(mean))

    return loops.fori_loop(0, doublings, double, (A / growth, identity, identity))[2]


def _log_radius(A: Square, doublings: int) -> Float[Array, ""]:
    """Gelfand's formula, `log ‖Aᵐ‖ / m`. Units add their logarithm over m, so m must far exceed the horizon."""

    def double(_: Array, state: tuple[Square, Array, Array]) -> tuple[Square, Array, Array]:
        power, log_radius, share = state
        size = largest_entry(jnp.abs(power)) / _LARGEST
        power = power * ratio(1.0, size)
        return matmul(power, power), log_radius + share * jnp.log(size), share / 2

    _, log_radius, share = loops.fori_loop(0, doublings, double, (A, jnp.zeros(()), jnp.ones(())))
    return log_radius + 2 * share * jnp.log(_LARGEST)
