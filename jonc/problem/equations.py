"""The differential equations of the ready-made scenarios."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jonc.numerics.linalg import matvec, safe_sqrt

# The minimum-phase setting of K. H. Johansson, "The quadruple-tank process", IEEE Trans. Control Syst. Technol., 2000.
_AREAS, _OUTLETS = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])  # cm²
_PUMPS = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]  # into each tank, in cm³/s for each volt
_DRAINS = np.eye(4, k=2) - np.eye(4)  # each upper tank drains into the one below
_GRAVITY = 981  # cm/s²


def pendulum(x: Float[Array, " 2"], torque: Float[Array, " 1"], params: dict[str, Array]) -> Float[Array, " 2"]:
    return jnp.stack([x[1], params["gravity"] * jnp.sin(x[0]) + torque[0]])


def cart_pole(x: Float[Array, " 4"], force: Float[Array, " 1"], params: dict[str, Array]) -> Float[Array, " 4"]:
    cart, bob, length, sine, cosine = params["cart"], params["bob"], params["length"], jnp.sin(x[1]), jnp.cos(x[1])
    push = (force[0] + bob * sine * (length * x[3] ** 2 - 9.81 * cosine)) / (cart + bob * sine**2)
    return jnp.stack([x[2], x[3], push, (9.81 * sine - cosine * push) / length])


def four_tanks(levels: Float[Array, " 4"], volts: Float[Array, " 2"], params: None) -> Float[Array, " 4"]:
    outflows = _OUTLETS * safe_sqrt(2 * _GRAVITY * jnp.maximum(levels, 0))
    return (matvec(jnp.asarray(_PUMPS), volts) + matvec(jnp.asarray(_DRAINS), outflows)) / _AREAS


def tanks_at_rest(volts: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " 4"]:
    return (np.linalg.solve(-_DRAINS, _PUMPS @ volts) / _OUTLETS) ** 2 / (2 * _GRAVITY)
