"""A linear policy over the last h disturbances: its action, the state that it would have led to, and their slopes.

    a[s] = Σ_{i=1..h} M_i w[s−i],          y = Σ_{j=1..h} E_j w[t−j] + R_j a[t−j]

The double sum takes h²MN products. Its factor on M_i is the one that M_{i−1} had a step ago, so a long memory keeps
those factors instead, and takes hMN².
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.numerics.linalg import added, dot, matmul, matvec
from jonc.numerics.sums import mixed, row_sum

Weights = Float[Array, "h M N"]


class _ShortLags(eqx.Module):
    powers: Float[Array, "h N N"]  # E_j
    responses: Float[Array, "h N M"]  # R_j
    past: Float[Array, "lags N"]  # w[t−1] first

    def action(self, weights: Weights) -> Float[Array, " M"]:
        """a[t]."""
        return self._actions(weights, 1)[0]

    def outcome(self, weights: Weights, plus: Float[Array, " N"]) -> tuple[Float[Array, " N"], Float[Array, " M"]]:
        """`y + plus`, and a[t]."""
        h = len(weights)
        actions = self._actions(weights, h + 1)
        terms = dot(self.powers, self.past[:h, None]), dot(self.responses, actions[1:, None])
        return plus + added(added(terms)), actions[0]

    def slopes(self, in_y: Float[Array, " N"], in_action: Float[Array, " M"]) -> Weights:
        """The transpose of `outcome`. `jax.grad` would compile to slow pads."""
        in_actions, h = [in_action, *dot(self.responses.mT, in_y)], len(self.powers)
        return added(slope[:, None] * self.past[s : s + h, None] for s, slope in enumerate(in_actions))

    def after(self, w: Float[Array, " N"]) -> Self:
        return dataclasses.replace(self, past=pushed(w, self.past))

    def _actions(self, weights: Weights, count: int) -> Float[Array, "count M"]:
        return added(dot(weight, self.past[i : i + count, None]) for i, weight in enumerate(weights))


class _LongLags(eqx.Module):
    loop: Float[Array, "N N"]  # E_2
    B: Float[Array, "N M"]  # R_1
    last_power: Float[Array, "N N"]  # E_{h+1}, with which a disturbance leaves the sums
    free_response: Float[Array, " N"]  # Σ_j E_j w[t−j]
    next_factor: Float[Array, "N M N"]  # the next step's factor on M_1
    past: Float[Array, "h N"]
    factors: Float[Array, "h N M N"]  # the derivative of y in each M_i

    def action(self, weights: Weights) -> Float[Array, " M"]:
        return row_sum(dot(weights, self.past[:, None]))

    def outcome(self, weights: Weights, plus: Float[Array, " N"]) -> tuple[Float[Array, " N"], Float[Array, " M"]]:
        driven = added(jnp.unstack(dot(self.factors, weights[:, None]), axis=-1))
        return plus + self.free_response + row_sum(driven), self.action(weights)

    def slopes(self, in_y: Float[Array, " N"], in_action: Float[Array, " M"]) -> Weights:
        return mixed(in_y[None], self.factors.swapaxes(0, 1))[0] + in_action[:, None] * self.past[:, None]

    def after(self, w: Float[Array, " N"]) -> Self:
        oldest, past, factors = self.past[-1], pushed(w, self.past), pushed(self.next_factor, self.factors)
        free_response = w + matvec(self.loop, self.free_response) - matvec(self.last_power, oldest)
        next_factor = (
            self.B[..., None] * w
            + mixed(self.loop, self.next_factor)
            - matmul(self.last_power, self.B)[..., None] * oldest
        )
        return dataclasses.replace(
            self, free_response=free_response, next_factor=next_factor, past=past, factors=factors
        )


Lags = _ShortLags | _LongLags


def no_past(powers: Float[Array, "h N N"], responses: Float[Array, "h N M"]) -> Lags:
    """The lags before any disturbance."""
    h, N, M = responses.shape
    if h <= max(16, 3 * N):
        return _ShortLags(powers, responses, jnp.zeros((2 * h, N)))
    free_response, next_factor, past, factors = (jnp.zeros(shape) for shape in [(N,), (N, M, N), (h, N), (h, N, M, N)])
    last_power = matmul(powers[1], powers[-1])
    return _LongLags(powers[1], responses[0], last_power, free_response, next_factor, past, factors)


def pushed(newest: Float[Array, "..."], rows: Float[Array, "lags ..."]) -> Float[Array, "lags ..."]:
    return jnp.concatenate([newest[None], rows[:-1]])
