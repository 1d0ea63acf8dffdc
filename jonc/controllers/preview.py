"""What a forecast adds to the input of an LQR design, with `F = A − BK` and `S = R + BᵀPB`.

    −S⁻¹r₀ − Σ_i S⁻¹Bᵀ(Fᵀ)ⁱ (P w_i + q_{i+1} − Kᵀr_{i+1})

w, q and r are the disturbances and the cost's slopes at each lead, less the values that were expected with no forecast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jonc.controllers.forecast_weights import Trust
from jonc.numerics import loops
from jonc.numerics.linalg import dot, matmul
from jonc.problem.forecast import Outlook
from jonc.problem.system import LinearSystem

Kernel = Float[Array, "steps M 2*N+M"]  # from each lead's (w, q, r) to the present input


def kernel(system: LinearSystem, gain: Array, P: Array, inverse: Float[Array, "M M"], steps: int) -> Kernel:
    loop = system.closed_loop(gain)
    G = loops.scan(lambda G, _: (matmul(G, loop.T), G), matmul(inverse, system.B.T), length=steps)[1]
    now = jnp.hstack([jnp.zeros_like(gain), -inverse])
    later = jnp.concatenate([-G[:-1], matmul(G[:-1], gain.T)], axis=2)
    return jnp.concatenate([-matmul(G, P), jnp.concatenate([now[None], later])], axis=2)


class Preview(NamedTuple):
    input: Float[Array, " M"]
    trust: Trust | None
    point: Float[Array, " N+M"]  # the last state and input, where the costs' slopes are compared
    slopes: Float[Array, " N+M"]  # the last cost's, there

    @classmethod
    def blank(cls, outlook: Outlook, N: int, M: int) -> "Preview":
        trust = None if outlook.disturbances is None else Trust.blank(outlook.steps, N)
        return cls(jnp.zeros(M), trust, jnp.zeros(N + M), jnp.zeros(N + M))

    def told(self, outlook: Outlook, kernel: Kernel, w: Array, slopes: Array, t: Int[Array, ""]) -> "Preview":
        """`w` and `slopes`, which are taken at `point`, are what would be expected with no forecast."""
        (x, u), trust, costs = jnp.split(self.point, [len(w)]), self.trust, outlook.costs
        total = jnp.zeros_like(u)
        if trust is not None and outlook.disturbances is not None:
            trust = trust.told(innovation := outlook.disturbances - w, w, t)
            total += _applied(kernel[..., : len(w)], trust.weights * innovation)
        if costs is not None:
            ahead = jax.vmap(lambda i: jnp.concatenate(costs.at(i).gradient(x, u)))(jnp.arange(outlook.steps))
            total += _applied(kernel[..., len(w) :], ahead - slopes)
        return self._replace(input=total, trust=trust)

    def after(self, point: Array, slopes: Array, w: Float[Array, " N"], t: Int[Array, ""]) -> "Preview":
        return Preview(self.input, None if self.trust is None else self.trust.after(w, t), point, slopes)


def _applied(kernel: Float[Array, "steps M n"], values: Float[Array, "steps n"]) -> Float[Array, " M"]:
    each = dot(kernel, values[:, None])
    return dot(each.T, jnp.ones(len(each)))
