"""The stages of one step of the world. Each reads what those before it wrote in the `Tick`, and writes its own part."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jonc.numerics import loops
from jonc.numerics.linalg import matvec
from jonc.problem.costs import Costs
from jonc.problem.delays import DelayLine
from jonc.problem.drawn import Source, Time
from jonc.problem.forecast import Forecast, Outlook
from jonc.problem.plant import Dynamics
from jonc.problem.polytopes import Limits, excess, limits_at
from jonc.problem.system import LinearSystem


class Tick(NamedTuple):
    """One step. The plant's stage moves `t` and `x` on to the next, and the later stages observe that."""

    t: Time
    x: Float[Array, " N"]
    u: Float[Array, " M"] | Any = None  # as asked for, and then as sent
    y: Float[Array, " P"] | None = None  # None where it is x
    cost: Costs | Any = None
    w: Float[Array, " n"] | Any = None
    paid: Float[Array, ""] | Any = None
    late: Float[Array, " M"] | None = None  # the input that arrives, where that is not u
    plant: Dynamics | Any = None
    z: Float[Array, " n"] | Any = None  # the plant's own state, which is x unless a part of it is hidden
    lost: Bool[Array, " P"] | None = None
    violation: Float[Array, ""] | None = None
    outlook: Outlook | None = None

    @property
    def shown(self) -> Float[Array, " P"]:
        return self.x if self.y is None else self.y


class Stage(eqx.Module):
    """`init(tick)` and `step(state, tick, row)` return the stage's state and the tick. `row` is this step's `rows`."""

    @property
    def rows(self) -> PyTree:
        return None

    def init(self, tick: Tick) -> tuple[PyTree, Tick]:
        """A stage that observes, and has no state, also observes the start."""
        return self.step(None, tick, None)

    @abc.abstractmethod
    def step(self, state: PyTree, tick: Tick, row: PyTree) -> tuple[PyTree, Tick]: ...


class _Sourced(Stage):
    source: Source

    @property
    def rows(self) -> PyTree:
        return self.source.rows

    def init(self, tick: Tick) -> tuple[PyTree, Tick]:
        return self.source.start(), tick


class Actuators(Stage):
    """The limits of each of the `systems` in turn. The state is the last input."""

    systems: tuple[LinearSystem, ...]

    def init(self, tick: Tick) -> tuple[Float[Array, " M"], Tick]:
        return tick.u, tick

    def step(self, last: Float[Array, " M"], tick: Tick, row: None) -> tuple[Float[Array, " M"], Tick]:
        for system in self.systems:
            tick = tick._replace(u=system.saturate(tick.u, last))
        return tick.u, tick


class Demands(_Sourced):
    """This step's cost, which is paid on the input as it is sent, and its disturbance."""

    def step(self, state: PyTree, tick: Tick, row: PyTree) -> tuple[PyTree, Tick]:
        state, (cost, w) = self.source.read(state, tick.t, row)
        return state, tick._replace(cost=cost, w=w, paid=cost(tick.x, tick.u))


class Delay(Stage):
    steps: int = eqx.field(static=True)

    def init(self, tick: Tick) -> tuple[DelayLine, Tick]:
        return DelayLine.holding(tick.u, self.steps), tick

    def step(self, line: DelayLine, tick: Tick, row: None) -> tuple[DelayLine, Tick]:
        line, late = line.step(tick.u)
        return line, tick._replace(late=late)


class Motion(_Sourced):
    def step(self, state: PyTree, tick: Tick, row: PyTree) -> tuple[PyTree, Tick]:
        state, plant = self.source.read(state, tick.t, row)
        x = plant.step(tick.x, tick.u if tick.late is None else tick.late, tick.w)
        return state, tick._replace(t=tick.t + 1, x=x, z=x, plant=plant)


class HiddenMotion(Motion):
    """`Motion` in the plant's own coordinates. The state holds z."""

    view: Float[Array, "N n"]
    entry: Float[Array, "n N"]

    def init(self, tick: Tick) -> tuple[tuple, Tick]:
        return (self.source.start(), tick.z), tick

    def step(self, state: tuple, tick: Tick, row: PyTree) -> tuple[tuple, Tick]:
        sources, z = state
        sources, tick = super().step(sources, tick._replace(x=z, w=matvec(self.entry, tick.w)), row)
        return (sources, tick.z), tick._replace(x=matvec(self.view, tick.z))


class Sensors(Stage):
    C: Float[Array, "P n"]

    def step(self, state: None, tick: Tick, row: None) -> tuple[None, Tick]:
        return None, tick._replace(y=matvec(self.C, tick.z))


class Noise(_Sourced):
    """A reading whose noise is NaN is lost, and repeats the last one, which before step 0 is 0."""

    @property
    def rows(self) -> PyTree:
        return jax.tree.map(lambda rows: rows[1:], self.source.rows)

    def init(self, tick: Tick) -> tuple[tuple, Tick]:
        return self.step((self.source.start(), jnp.zeros_like(tick.shown)), tick, None)

    def step(self, state: tuple, tick: Tick, row: PyTree) -> tuple[tuple, Tick]:
        sources, last = state
        sources, v = self.source.read(sources, tick.t, row)
        y = jnp.where(lost := jnp.isnan(v), last, tick.shown + v)
        return (sources, y), tick._replace(y=y, lost=lost)


class Violation(Stage):
    limits: Limits

    def step(self, state: None, tick: Tick, row: None) -> tuple[None, Tick]:
        return None, tick._replace(violation=jnp.maximum(excess(limits_at(self.limits, tick.t), tick.x), 0))


class _Window(NamedTuple):
    sources: PyTree  # of the demands, which run ahead
    ahead: PyTree  # the costs' varying parts, and the disturbances, each leading with the forecast's steps
    errors: PyTree  # the state of their source


class Foresight(Stage):
    """A window that moves along the `demands`. It draws as it goes, so memory does not grow with the horizon."""

    demands: Source
    errors: Source
    forecast: Forecast
    horizon: int = eqx.field(static=True)

    def init(self, tick: Tick) -> tuple[_Window, Tick]:
        drawn = min(steps := self.forecast.steps, self.horizon)
        sources, ahead = loops.scan(self._read, self.demands.start(), jnp.arange(drawn, dtype=jnp.int32))
        ahead = jax.tree.map(lambda rows: rows[np.minimum(np.arange(steps), drawn - 1)], ahead)
        return self._shown(_Window(sources, ahead, self.errors.start()), tick)

    def step(self, window: _Window, tick: Tick, row: None) -> tuple[_Window, Tick]:
        far, last = tick.t + self.forecast.steps - 1, self.horizon - 1
        sources, new = self._read(window.sources, jnp.minimum(far, last))
        new = loops.chosen(far <= last, new, jax.tree.map(lambda rows: rows[-1], window.ahead))
        ahead = jax.tree.map(lambda rows, new: DelayLine(rows).step(new)[0].sent, window.ahead, new)
        return self._shown(_Window(sources, ahead, window.errors), tick)

    def _read(self, sources: PyTree, t: Time) -> tuple[PyTree, PyTree]:
        sources, (varying, w) = self.demands.read_varying(sources, t)
        return sources, (varying if self.forecast.costs else None, w if self.forecast.disturbances else None)

    def _shown(self, window: _Window, tick: Tick) -> tuple[_Window, Tick]:
        errors, error = self.errors.read(window.errors, jnp.minimum(tick.t, self.horizon - 1))
        varying, w = window.ahead
        costs = eqx.combine(varying, self.demands.fixed[0]) if self.forecast.costs else None
        return window._replace(errors=errors), tick._replace(outlook=Outlook(costs, w if error is None else w + error))
