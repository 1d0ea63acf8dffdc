"""What a trial runs on, and a controller does not know, as a chain of stages. One that is not asked for is absent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jonc.numerics.linalg import frozen, matvec
from jonc.numerics.powers import peak_response
from jonc.problem.conditions import Conditions
from jonc.problem.drawn import Source
from jonc.problem.plant import HiddenPlant, dynamics_of
from jonc.problem.system import LinearSystem
from jonc.simulation import stages
from jonc.simulation.divergence import Divergence
from jonc.simulation.stages import Tick
from jonc.simulation.stream import Stream


class State(NamedTuple):
    tick: Tick  # with only t, x and y
    stages: list[PyTree]


class World(eqx.Module):
    start: Tick
    stages: tuple[Any, ...]  # the last of which is `Divergence`

    @classmethod
    def of(cls, model: LinearSystem, stream: Stream, given: Conditions) -> "World":
        (plant, noise, errors), true, demands = given.sources(), dynamics_of(given.plant), stream.source
        u0 = jnp.zeros(model.input_size) if given.u0 is None else given.u0
        start = Tick(jnp.int32(0), given.x1, u0, z=given.x1)
        motion = stages.Motion(plant if true else Source(None, model))
        lifted, view, linear = model, None, given.is_linear
        if isinstance(hidden := given.plant, HiddenPlant):
            lifted, view, z = hidden._lifted(model), hidden.view, hidden._start(given.x1)
            start, motion = start._replace(x=matvec(view, z), z=z), stages.HiddenMotion(plant, view, hidden.entry)
        known = true if true and linear else lifted  # the plant's matrices, as far as they are known
        C, cost = lifted.C if known.C is None else known.C, demands.read(demands.start(), start.t)[1][0]
        response = peak_response(frozen(known.A), stream.horizon)
        chain = (
            stages.Actuators((model, true) if true and linear else (model,)),
            stages.Demands(demands),
            given.delay and stages.Delay(given.delay),
            motion,
            C is not None and stages.Sensors(C),
            given.noise is not None and stages.Noise(noise),
            given.state_limits and stages.Violation(given.state_limits),
            given.forecast and stages.Foresight(demands, errors, given.forecast, stream.horizon),
            frozen(Divergence(response, known.B, view, start, cost, stream.horizon, linear)),
        )
        return cls(start, tuple(stage for stage in chain if stage))

    @property
    def rows(self) -> list[PyTree]:
        """The arrays that lead with time, for a scan to hand to `step` row by row."""
        return [stage.rows for stage in self.stages]

    def init(self) -> tuple[State, Tick]:
        return self._through(self.start, lambda place, tick: self.stages[place].init(tick))

    def step(self, now: State, asked: Float[Array, " M"], rows: list[PyTree] | None = None) -> tuple[State, Tick]:
        def step(place: int, tick: Tick) -> tuple[PyTree, Tick]:
            return self.stages[place].step(now.stages[place], tick, rows and rows[place])

        return self._through(Tick(now.tick.t, now.tick.x, asked), step)

    def diverged(self, now: State, total: Float[Array, ""]) -> Bool[Array, ""]:
        return self.stages[-1].diverged(now.stages[-1], *frozen((now.tick.x, total)))

    def _through(self, tick: Tick, run: Callable[[int, Tick], tuple[PyTree, Tick]]) -> tuple[State, Tick]:
        states = [None] * len(self.stages)
        for place in range(len(states)):
            states[place], tick = run(place, tick)
        return State(Tick(tick.t, tick.x, y=tick.y), states), tick
