"""The last stage, which says whether a run has diverged. Each state is judged on its own scale, so units do not matter.

    scale = R (|x₁| + the largest |w| + |B| inputs),        R = the peak of |A / max(1, ρ(A))|ᵗ over the horizon
    diverged = a number is not finite, or the peak of some state is over 1,000 T scales

Feedback that runs away would explain itself. So the inputs count at their peak only while the cost stays within
1,000 T times that of standing at the start, or one scale from it. After that they count at their first size.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jonc.numerics.linalg import frozen, higher, largest, matvec
from jonc.problem.costs import Costs
from jonc.simulation.stages import Stage, Tick


class _Peaks(NamedTuple):
    state: Float[Array, " n"]
    disturbance: Float[Array, " n"]
    cost: Float[Array, ""]
    cost_at_rest: Float[Array, ""]
    inputs: Float[Array, " k"]
    first_inputs: Float[Array, " k"]
    jumps: Float[Array, " k"]


class Divergence(Stage):
    """A nonlinear plant has only its model's A and B. All that they miss is an input, as large as the state itself."""

    response: Float[Array, "n n"]  # R
    B: Float[Array, "n M"]
    view: Float[Array, "N n"] | None
    start: Tick
    cost: Costs  # of step 0
    margin: float = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    varies: bool = eqx.field(static=True)  # whether the plant has parameters that change with time

    def init(self, tick: Tick) -> tuple[_Peaks, Tick]:
        inputs, zero = self._inputs(tick), jnp.zeros(())
        peaks = _Peaks(jnp.abs(tick.z), jnp.zeros_like(tick.z), zero, zero, inputs, inputs, jnp.zeros_like(inputs))
        return frozen(peaks), tick

    def step(self, peaks: _Peaks, tick: Tick, row: None) -> tuple[_Peaks, Tick]:
        start, now = self.start, frozen(tick)
        w = now.plant.step(start.z, start.u, now.w) - start.z if self.varies else now.w
        sizes = jnp.abs(now.z), jnp.abs(w), jnp.abs(now.paid), jnp.abs(now.cost(start.x, start.u)), self._inputs(now)
        # An input's first size is where it leaves 0. That may be rounding noise, so one more such jump replaces it.
        jumped = (sizes[-1] > self.margin * peaks.inputs) & (peaks.jumps < 2)
        first = jnp.where(jumped, sizes[-1], peaks.first_inputs)
        return _Peaks._make([*map(higher, peaks, sizes), first, peaks.jumps + jumped]), tick

    def diverged(self, peaks: _Peaks, x: Float[Array, " N"], total: Float[Array, ""]) -> Bool[Array, ""]:
        least, most = (self._scale(peaks, inputs) for inputs in (peaks.first_inputs, peaks.inputs))
        away = least if self.view is None else matvec(jnp.abs(self.view), least)
        away *= np.geomspace(1, 0.5, len(away))  # unevenly, or a cost on a difference of states could be 0 there
        at_stake = higher(peaks.cost_at_rest, jnp.abs(self.cost(self.start.x + away, self.start.u)))
        scale = jnp.where(peaks.cost > self.margin * at_stake, least, most)
        return ~jnp.isfinite(total) | largest(~jnp.isfinite(x)) | largest(peaks.state > self.margin * scale)

    def _inputs(self, tick: Tick) -> Float[Array, " k"]:
        return jnp.abs(tick.u if self.linear else jnp.concatenate([tick.u, tick.z]))

    def _scale(self, peaks: _Peaks, inputs: Float[Array, " k"]) -> Float[Array, " n"]:
        M = self.B.shape[1]
        pushes = matvec(jnp.abs(self.B), inputs[:M]) + (0 if self.linear else inputs[M:])
        return matvec(self.response, jnp.abs(self.start.z) + peaks.disturbance + pushes)
