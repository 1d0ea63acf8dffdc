"""What a trial runs on, and a controller does not know: the true plant, the sensors' noise, and the state's limits."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.problem.drawn import Drawn, draw_all, is_signal, signals_in, start_all
from jonc.problem.plant import TruePlant, checked_plant, split_plant
from jonc.problem.polytopes import Limits, check_limits, excess
from jonc.problem.system import LinearSystem


class Moved(NamedTuple):
    u: Float[Array, " M"]  # as applied
    x: Float[Array, " N"]
    y: Float[Array, " P"]
    violation: Float[Array, ""] | None


class World(eqx.Module):
    """With none of its parts, the model is the plant. `keys` draw the signals of the plant, and of the noise."""

    plant: TruePlant | None = None
    noise: Float[Array, "T+1 P"] | Drawn | None = None
    state_limits: Limits | None = None
    keys: PRNGKeyArray | None = None

    def start(self) -> tuple[PyTree, PyTree, Float[Array, " P"] | None]:
        """The signals' first states, the stored rows for `draw`, and the noise at step 0."""
        varying = split_plant(self.plant)[0]
        sources, noise, first, later = [], None, None, None
        if self.keys is not None and (signals := signals_in(varying)):
            sources = start_all(signals, self.keys[0])
        if isinstance(self.noise, Drawn) and self.keys is not None:
            noise, first = self.noise.draw(self.noise.start(self.keys[1]), jnp.int32(0))
        elif self.noise is not None:
            first, later = jnp.asarray(self.noise)[0], jnp.asarray(self.noise)[1:]
        return (sources, noise), (eqx.filter(varying, is_signal, inverse=True, is_leaf=is_signal), later), first

    def draw(self, sources: PyTree, row: PyTree, t: Int[Array, ""]) -> tuple[PyTree, PyTree]:
        """The signals' next states, with the plant's varying parts at step t and the noise at step t + 1."""
        (of_plant, of_noise), (stored, v) = sources, row
        drawn = eqx.filter(split_plant(self.plant)[0], is_signal, is_leaf=is_signal)
        signals, layout = jax.tree.flatten(drawn, is_leaf=is_signal)
        of_plant, values = draw_all(signals, of_plant, t)
        if isinstance(self.noise, Drawn):
            of_noise, v = self.noise.draw(of_noise, t + 1)
        return (of_plant, of_noise), (eqx.combine(jax.tree.unflatten(layout, values), stored), v)

    def plant_with(self, model: LinearSystem, varying: PyTree) -> TruePlant:
        return model if self.plant is None else eqx.combine(varying, split_plant(self.plant)[1])

    def step(self, model: LinearSystem, x: Array, asked: Array, w: Array, varying: PyTree, v: Array | None) -> Moved:
        """One step of the true plant, with the input within the model's limits, and then within its own."""
        u = model.saturate(asked)
        u = self.plant.saturate(u) if isinstance(self.plant, LinearSystem) else u
        next_x = self.plant_with(model, varying).step(x, u, w)
        return Moved(u, next_x, self.measure(model, next_x, v), self.violation(next_x))

    def violation(self, x: Float[Array, " N"]) -> Float[Array, ""] | None:
        return None if self.state_limits is None else jnp.maximum(excess(self.state_limits, x), 0)

    def measure(self, model: LinearSystem, x: Float[Array, " N"], v: Float[Array, " P"] | None) -> Float[Array, " P"]:
        y = self._sensors(model).measure(x)
        return y if v is None else y + v

    def hides_the_state(self, model: LinearSystem) -> bool:
        return self.noise is not None or self._sensors(model).C is not None

    def _sensors(self, model: LinearSystem) -> LinearSystem:
        return self.plant if isinstance(self.plant, LinearSystem) and self.plant.C is not None else model


AS_MODELLED = World()


def checked_world(system: LinearSystem, horizon: int, plant: Any, noise: Any, state_limits: Any) -> World:
    if plant is None and noise is None and state_limits is None:
        return AS_MODELLED
    if is_signal(noise):
        checks.require_shape("each step's noise", noise.shape, (system.output_size,), "one entry for each output")
        noise.require_horizon(horizon + 1)
    elif noise is not None:
        noise = checks.real_array("noise", noise, ndim=(2,))
        checks.require_shape("noise", noise.shape, (horizon + 1, system.output_size), "a row for each state measured")
    if state_limits is not None:
        check_limits("state_limits", state_limits, system.state_size)
    return World(None if plant is None else checked_plant(plant, system, horizon), noise, state_limits)
