"""All of a trial's problem but its model, its costs and its disturbances."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks, limits
from jonc.problem.drawn import Source, is_signal, signals_in
from jonc.problem.forecast import Forecast, checked_forecast
from jonc.problem.plant import Plant, TruePlant, checked_plant, dynamics_of, split_plant, viewed_start
from jonc.problem.polytopes import Limits, check_schedule
from jonc.problem.system import LinearSystem, initial_input, initial_state


class Conditions(eqx.Module):
    """The keywords of `rollout`. `keys` draw the signals of the plant, the noise and the forecast's error."""

    x1: Float[Array, " N"] | Any
    u0: Float[Array, " M"] | Any = None
    noise: Any = None
    plant: TruePlant | Any = None
    state_limits: Limits | None = None
    forecast: Forecast | None = None
    delay: int = eqx.field(static=True, default=0)
    keys: tuple[PRNGKeyArray | None, ...] = (None, None, None)

    def checked(self, system: LinearSystem, horizon: int, *, signals: bool = False) -> "Conditions":
        noise, plant, delay = self.noise, self.plant, checks.count("delay", self.delay, least=0)
        if not signals and signals_in((noise, plant, self.forecast)):
            raise TypeError("Signals need a Scenario; draw their values with `**scenario.conditions(key)`.")
        limits.require_span("The delay", delay, system.input_size)
        if is_signal(noise):
            checks.require_shape("each step's noise", noise.shape, (system.output_size,), "one entry for each output")
            noise.require_horizon(horizon + 1)
        elif noise is not None:
            noise = checks.real_array("noise", noise, ndim=(2,), gaps=True)
            checks.require_shape(
                "noise", noise.shape, (horizon + 1, system.output_size), "a row for each state measured"
            )
        if self.state_limits is not None:
            check_schedule("state_limits", self.state_limits, system.state_size, horizon)
        plant = None if plant is None else checked_plant(plant, system, horizon)
        x1, u0 = viewed_start(plant, initial_state(system, self.x1)), initial_input(self.u0, system, dynamics_of(plant))
        return Conditions(
            x1, u0, noise, plant, self.state_limits, checked_forecast(self.forecast, system, horizon), delay
        )

    @property
    def is_linear(self) -> bool:
        return not isinstance(dynamics_of(self.plant), Plant)

    def sources(self) -> tuple[Source, Source, Source]:
        """The true plant, the noise and the forecast's error."""
        parts = split_plant(dynamics_of(self.plant)), (self.noise, None), (self.forecast and self.forecast.error, None)
        plant, noise, error = (Source(*part, key) for part, key in zip(parts, self.keys, strict=True))
        return plant, noise, error
