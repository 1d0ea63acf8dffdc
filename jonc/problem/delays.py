"""Inputs that have been sent, and have not yet arrived."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class DelayLine(NamedTuple):
    """A line of no steps passes each input straight on."""

    sent: Float[Array, "steps ..."]  # the oldest first

    @classmethod
    def holding(cls, u: Float[Array, "..."], steps: int) -> "DelayLine":
        return cls(jnp.broadcast_to(u, (steps, *u.shape)))

    def step(self, u: Float[Array, "..."]) -> tuple["DelayLine", Float[Array, "..."]]:
        """The line after `u` is sent, and the input that arrives."""
        if not len(self.sent):
            return self, u
        return DelayLine(jnp.concatenate([self.sent[1:], u[None]])), self.sent[0]
