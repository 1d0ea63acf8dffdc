"""Whether a run has diverged, judged on its own scale, so that units do not matter.

It has if a number is not finite, or if both of these hold. Either alone is also true of sound runs.
- Some entry of the state is over 1,000 T times all that drives it: its start and its disturbances.
  The mean cost is also over 100 times what it would cost to miss the target altogether.
- The cost has been growing geometrically. Each step's share of the total so far is summed, with a memory of T/2 steps.
  That sum stays near ln T after a jump, however large, and is smaller still for a cost that grows as a power of t.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jonc.numerics.linalg import diagonal, dot, frozen, higher, largest
from jonc.problem.costs import Costs, Quadratic

_BEYOND_DOUBT = 1e15  # a state this large, and this many times its drive, has diverged even if it costs nothing


class Growth(NamedTuple):
    drive: Float[Array, " N"]
    at_stake: Float[Array, ""]
    spent: Float[Array, ""]  # the total of the costs' sizes, since costs of both signs would cancel
    of_cost: Float[Array, ""]

    @classmethod
    def at_start(cls, x1: Float[Array, " N"]) -> "Growth":
        return cls(jnp.abs(frozen(x1)), jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))

    def after(self, cost: Costs, w: Array, paid: Array, before: Array, horizon: int) -> "Growth":
        """`paid` is this step's cost, and `before` the total of the earlier ones."""
        missed = dot(diagonal(cost.Q), cost.target**2) if isinstance(cost, Quadratic) else self.at_stake
        spent = higher(self.spent, jnp.abs(before)) + jnp.abs(paid)  # `before` loses no digits in a long run
        of_cost = math.exp(-2 / horizon) * self.of_cost + jnp.where(self.spent > 0, jnp.abs(paid) / spent, 0)
        return frozen(Growth(higher(self.drive, jnp.abs(w)), higher(self.at_stake, missed), spent, of_cost))

    def diverged(self, x: Float[Array, " N"], total: Float[Array, ""], horizon: int) -> Bool[Array, ""]:
        size, driven = jnp.abs(x), self.drive > 0
        amplified = largest(driven & (size > 1e3 * horizon * self.drive)) | ~largest(driven)
        lost = ~jnp.isfinite(total) | largest(~(size < jnp.inf) | driven & (size > _BEYOND_DOUBT * (1 + self.drive)))
        return lost | amplified & (jnp.abs(total) > 100 * horizon * self.at_stake) & (
            self.of_cost > math.log(horizon) + 3
        )
