"""The last stage, which says whether a run has diverged. Each state is judged on its own scale, so units do not matter.

    scale = R (|x₁| + the largest |w| + |B| inputs),        R = the peak of |A / max(1, ρ(A))|ᵗ over the horizon
    diverged = a number is not finite, or the peak of some state is over 1,000 T scales

The inputs count at their peak, unless they are feedback that runs away, which would explain itself. Then they count at
their first size. There are two signs of that, and a smooth rise from 0, as of a price or a planned move, shows neither:

- A step costs 1,000 T times as much as the start and the disturbances could, where that is not 0.
- A state is 10⁹ times its scale, and doubles in the last tenth of the run, although nothing that drives it does.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jonc.numerics import loops
from jonc.numerics.linalg import frozen, higher, largest, matvec
from jonc.problem.costs import Costs
from jonc.simulation.stages import Stage, Tick

_RUNAWAY = 1e9


class _Peaks(NamedTuple):
    state: Float[Array, " n"]
    drive: Float[Array, " n+1"]  # the disturbances, and the cost of standing at the start
    cost: Float[Array, ""]
    inputs: Float[Array, " k"]


class _History(NamedTuple):
    peaks: _Peaks
    early: _Peaks  # before the last tenth of the run
    first_inputs: Float[Array, " k"]  # each where it first leaves 0


class Divergence(Stage):
    """A nonlinear plant has only its model's A and B. All that they miss is an input, as large as the state itself."""

    response: Float[Array, "n n"]  # R
    B: Float[Array, "n M"]
    view: Float[Array, "N n"] | None
    start: Tick
    cost: Costs  # of step 0
    horizon: int = eqx.field(static=True)
    linear: bool = eqx.field(static=True)

    def init(self, tick: Tick) -> tuple[_History, Tick]:
        peaks = _Peaks(jnp.abs(tick.z), jnp.zeros(len(tick.z) + 1), jnp.zeros(()), self._inputs(tick))
        return frozen(_History(peaks, peaks, peaks.inputs)), tick

    def step(self, past: _History, tick: Tick, row: None) -> tuple[_History, Tick]:
        start, now = self.start, frozen(tick)
        w = now.w if self.linear else now.plant.step(start.z, start.u, now.w) - start.z  # with its parameters' push
        sizes = now.z, jnp.append(w, now.cost(start.x, start.u)), now.paid, self._inputs(now)
        peaks = _Peaks._make(higher(peak, jnp.abs(size)) for peak, size in zip(past.peaks, sizes, strict=True))
        first = jnp.where(past.peaks.inputs > 0, past.first_inputs, peaks.inputs)
        return _History(peaks, loops.chosen(now.t <= 0.9 * self.horizon, peaks, past.early), first), tick

    def diverged(self, past: _History, x: Float[Array, " N"], total: Float[Array, ""]) -> Bool[Array, ""]:
        (peaks, early, first), margin = past, 1e3 * self.horizon
        driven, least, most = (self._scale(peaks, inputs) for inputs in (0 * first, first, peaks.inputs))
        away = driven if self.view is None else matvec(jnp.abs(self.view), driven)
        away *= np.geomspace(1, 0.5, len(away))  # unevenly, or a cost on a difference of states could be 0 there
        cost_scale = higher(peaks.drive[-1], jnp.abs(self.cost(self.start.x + away, self.start.u)))
        costly = (cost_scale > 0) & (peaks.cost > margin * cost_scale)
        growing = (peaks.state > _RUNAWAY * least) & (peaks.state > 2 * early.state)
        scale = jnp.where(costly | growing & ~largest(peaks.drive > 2 * early.drive), least, most)
        return ~jnp.isfinite(total) | largest(~jnp.isfinite(x)) | largest(peaks.state > margin * scale)

    def _inputs(self, tick: Tick) -> Float[Array, " k"]:
        return jnp.abs(tick.u if self.linear else jnp.concatenate([tick.u, tick.z]))

    def _scale(self, peaks: _Peaks, inputs: Float[Array, " k"]) -> Float[Array, " n"]:
        M = self.B.shape[1]
        forcing = matvec(jnp.abs(self.B), inputs[:M]) + (0 if self.linear else inputs[M:])
        return matvec(self.response, jnp.abs(self.start.z) + peaks.drive[:-1] + forcing)
