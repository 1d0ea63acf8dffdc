"""Controllers as recipes that fit any scenario, each with the settings that it is tuned over."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jonc import limits
from jonc.controllers.controller import Controller, Grid
from jonc.controllers.wrappers.wrapper import Wrapper
from jonc.simulation.scenario import Scenario
from jonc.sweeps.recipes import KINDS, grids_of
from jonc.sweeps.wrapping import fitted

SCREENING = 2  # trials, for each candidate of a wide grid


@dataclasses.dataclass(frozen=True)
class Entrant:
    """A recipe for a controller, with settings to tune, for `sweep` and `scoreboard`. The best combination is kept.

    Attributes:
        build: A function `build(scenario, **settings)` that makes the controller.
        tune: A list of values for each setting. The default is none.
        screening_trials: With this many trials, all combinations run first, and only the best go on to every tuning
            trial. Screening follows the role of each `Grid`, and a plain list takes the role that the controller's
            `tuning_grids` give its name. The default, 0, does not screen.

    Examples:
        >>> entrant = jonc.Entrant(lambda scenario, kp: jonc.PID(kp), tune={"kp": [0.1, 1]})
        >>> entrant.candidates()
        [{'kp': 0.1}, {'kp': 1}]
    """

    build: Callable[..., Controller]
    tune: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    screening_trials: int = 0

    def candidates(self) -> list[dict[str, Any]]:
        """Every combination of the settings."""
        shape_of(self)
        return [dict(zip(self.tune, values, strict=True)) for values in itertools.product(*self.tune.values())]

    def candidate(self, index: int) -> dict[str, Any]:
        """The combination at this `index` of `candidates()`."""
        places = np.unravel_index(index, [len(values) for values in self.tune.values()]) if self.tune else ()
        return {name: list(values)[place] for (name, values), place in zip(self.tune.items(), places, strict=True)}


def shape_of(entrant: Entrant) -> tuple[int, ...]:
    for name, values in entrant.tune.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"tune must give a list of values for {name!r}, but gives {values!r}.")
    shape = tuple(map(len, entrant.tune.values()))
    most = limits.CELLS * (4 if entrant.screening_trials else 1)  # screening runs few of them
    limits.require_at_most("The number of settings to tune", math.prod(shape), most)
    return shape


def as_entrant(entrant: Entrant | Controller | Callable[[Scenario], Controller]) -> Entrant:
    if isinstance(entrant, Controller):
        return Entrant(lambda scenario: entrant)
    if not (isinstance(entrant, Entrant) or callable(entrant)):
        raise TypeError(f"Expected a controller, an Entrant or a function of a scenario, not {type(entrant).__name__}.")
    return entrant if isinstance(entrant, Entrant) else Entrant(entrant)


def with_roles(entrant: Entrant, scenario: Scenario) -> Entrant:
    """`entrant`, whose plain lists have the roles that its controller gives those settings."""
    if not entrant.screening_trials or all(isinstance(values, Grid) for values in entrant.tune.values()):
        return entrant
    shape_of(entrant)
    controller = entrant.build(scenario, **entrant.candidate(0))
    while isinstance(controller, Wrapper) and not controller.tuning_grids:
        controller = controller.inner
    roles = {name: grid.role for name, grid in getattr(controller, "tuning_grids", {}).items()}
    tune = {name: x if isinstance(x, Grid) else Grid(list(x), roles.get(name)) for name, x in entrant.tune.items()}
    return dataclasses.replace(entrant, tune=tune)


def rivals() -> dict[str, Entrant]:
    """The scoreboard's controllers, with wide grids to tune over. Each is wrapped as the scenario calls for.

    Returns:
        An `Entrant` for each name.

    Examples:
        >>> list(jonc.rivals()["MPC"].tune)
        ['rate']
    """

    def entrant(kind: str, **settings: Any) -> Entrant:
        return Entrant(
            functools.partial(_fitted, functools.partial(KINDS[kind], **settings)), grids_of(KINDS[kind]), SCREENING
        )

    return {
        "ForecastLQR": entrant("forecast_lqr"),
        "BatchFTPL": entrant("batch_ftpl"),
        "BatchFTPL + approach": entrant("batch_ftpl", approach=True),
        "DAC": entrant("dac"),
        "DAC + bias in U": entrant("dac", bias="offsets"),
        "DAC + free bias": entrant("dac", bias=True),
        "Spectral + free bias": entrant("spectral", bias=True),
        "SteadyStateOGD": entrant("steady_state_ogd"),
        "GAPS": entrant("gaps"),
        "GAPS, fixed gain": entrant("gaps", fixed_gain=True),
        "MPC": entrant("mpc"),
        "Tracking LQR": entrant("tracking_lqr"),
        "LQR": entrant("lqr"),
        "HInfinity": entrant("h_infinity"),
        "RegretOptimal": entrant("regret_optimal"),
    }


def _fitted(build: Callable[..., Controller], scenario: Scenario, **settings: Any) -> Controller:
    return fitted(scenario, functools.partial(build, **settings))
