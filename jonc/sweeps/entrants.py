"""Controllers as recipes that fit any scenario, each with the settings that it is tuned over."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jonc import limits
from jonc.controllers.controller import Controller
from jonc.simulation.scenario import Scenario
from jonc.sweeps.recipes import KINDS, fitted

FINALISTS = 16
_LATE = ("memory", "filters", "gamma")  # these cost the most to try, and matter the least
_LONG_MEMORY = 300  # a longer one is tried only beside the winner


@dataclasses.dataclass(frozen=True)
class Entrant:
    """`build(scenario, **settings)` makes a controller. Every combination in `tune` is tried, and the best is kept.

    With `screening_trials`, the combinations first run on that many trials, and only the `finalists` on all. `memory`,
    `filters` and `gamma` then start at the middles of their lists, and vary for the finalists of the other settings.
    A memory above 300, or any other beside `filters`, is tried last, and only next to the winner's.
    """

    build: Callable[..., Controller]
    tune: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    screening_trials: int = 0

    def candidates(self) -> list[dict[str, Any]]:
        _shape(self)
        return [dict(zip(self.tune, values, strict=True)) for values in itertools.product(*self.tune.values())]

    def candidate(self, index: int) -> dict[str, Any]:
        """`candidates()[index]`."""
        places = np.unravel_index(index, [len(values) for values in self.tune.values()]) if self.tune else ()
        return {name: list(values)[place] for (name, values), place in zip(self.tune.items(), places, strict=True)}


def is_screened(entrant: Entrant) -> bool:
    return entrant.screening_trials > 0 and math.prod(_shape(entrant)) > FINALISTS


def first_pass(entrant: Entrant) -> Bool[np.ndarray, " candidates"]:
    """The candidates that tuning begins with."""
    shape, late = _shape(entrant), _late_axes(entrant)
    chosen = np.zeros(shape, bool)
    sizes = [_short(entrant) if name == "memory" else size for name, size in zip(entrant.tune, shape, strict=True)]
    chosen[tuple((size - 1) // 2 if axis in late else slice(None) for axis, size in enumerate(sizes))] = True
    return chosen.ravel()


def varied(entrant: Entrant, chosen: Bool[np.ndarray, " candidates"]) -> Bool[np.ndarray, " candidates"]:
    """The chosen candidates, with every value of the settings that the first pass held."""
    shape = _shape(entrant)
    spread = np.broadcast_to(chosen.reshape(shape).any(axis=_late_axes(entrant), keepdims=True), shape)
    return spread.ravel() & ~_held_back(entrant)


def beside_the_winner(
    entrant: Entrant, costs: Float[np.ndarray, " candidates"], horizon: int
) -> Bool[np.ndarray, " candidates"]:
    """The memories next to the winner's that screening held back. A longer one is also given shorter steps."""
    shape, names, chosen = _shape(entrant), list(entrant.tune), np.zeros(len(costs), bool)
    if not _held_back(entrant).any():
        return chosen
    moves = dict(zip(names, np.subtract(np.indices(shape).T, np.unravel_index(costs.argmin(), shape)).T, strict=True))
    longer, faster = moves.pop("memory"), moves.pop("learning_rate", 0)
    chosen = (np.abs(longer) == 1) & (longer * faster <= 0) & (np.abs(faster) <= 2)
    if entrant.candidate(int(costs.argmin()))["memory"] >= horizon:
        chosen &= longer < 0
    return np.logical_and.reduce([chosen, *(move == 0 for move in moves.values())]).ravel() & _held_back(entrant)


def _short(entrant: Entrant) -> int:
    """How many memories the list has before its first long one."""
    memories = list(entrant.tune["memory"])
    ordered = all(isinstance(memory, int) for memory in memories) and memories == sorted(memories)
    return max(1, sum(memory <= _LONG_MEMORY for memory in memories)) if ordered else len(memories)


def _held_back(entrant: Entrant) -> Bool[np.ndarray, " candidates"]:
    shape = _shape(entrant)
    if not (is_screened(entrant) and "memory" in entrant.tune):
        return np.zeros(math.prod(shape), bool)
    places, short = np.indices(shape)[list(entrant.tune).index("memory")].ravel(), _short(entrant)
    return places != (short - 1) // 2 if "filters" in entrant.tune else places >= short


def finalists(entrant: Entrant, costs: Float[np.ndarray, " candidates"]) -> Bool[np.ndarray, " candidates"]:
    """The best 16, and for each setting the best with its first value, such as a learning rate of 0.

    On a few trials, noisy settings crowd out quiet ones by luck. Settings that make no difference count once.
    """
    values, places = np.unique(costs, return_index=True)
    chosen = list(places[: np.clip(np.isfinite(values).sum(), 1, FINALISTS)])
    for indices in np.indices(_shape(entrant)):
        among = np.where(indices.ravel() == 0, costs, np.inf)
        chosen += [among.argmin()] * int(np.isfinite(among.min()))
    return np.isin(np.arange(len(costs)), chosen)


def _late_axes(entrant: Entrant) -> tuple[int, ...]:
    return tuple(axis for axis, name in enumerate(entrant.tune) if name in _LATE and is_screened(entrant))


def _shape(entrant: Entrant) -> tuple[int, ...]:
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


def rivals() -> dict[str, Entrant]:
    """The scoreboard's controllers, with wide grids to tune over. Each is wrapped as the scenario calls for."""

    def entrant(kind: str, **settings: Any) -> Entrant:
        return Entrant(functools.partial(_fitted, functools.partial(KINDS[kind], **settings)), WIDE[kind], SCREENING)

    return {
        "ForecastLQR": entrant("forecast_lqr"),
        "BatchFTPL": entrant("batch_ftpl"),
        "BatchFTPL + approach": entrant("batch_ftpl", approach=True),
        "DAC": entrant("dac"),
        "DAC + bias in U": entrant("dac", bias="offsets"),
        "DAC + free bias": entrant("dac", bias=True),
        "Spectral + free bias": entrant("spectral", bias=True),
        "SteadyStateOGD": entrant("steady_state_ogd"),
        "MPC": entrant("mpc"),
        "Tracking LQR": entrant("tracking_lqr"),
        "LQR": entrant("lqr"),
        "HInfinity": entrant("h_infinity"),
        "RegretOptimal": entrant("regret_optimal"),
    }


def _fitted(build: Callable[..., Controller], scenario: Scenario, **settings: Any) -> Controller:
    return fitted(scenario, build(scenario, **settings))


# What `tune = true` tries. Stored results name their choice by its place in these, so they never change.
_RATES = [float(f"{digit}e{power}") for power in range(-5, 4) for digit in (1, 2, 5)]
GRIDS: dict[str, dict[str, list[float]]] = {
    "batch_ftpl": {
        "scale": [0.0, 0.03, 0.1, 0.35, 1.0, 3.0],
        "discount": [1.0, 0.999, 0.997, 0.99, 0.97, 0.9, 0.7, 0.5, 0.1],
    },
    "dac": {"learning_rate": [0.0, *_RATES], "radius": [0.01, 0.1, 1.0, 10.0, 100.0]},
    "steady_state_ogd": {"learning_rate": [0.0, *_RATES]},
    "lqr": {"R": [10.0**power for power in range(-4, 7)]},
}

# What `tune = "wide"` tries, after a first pass on this many trials. 1e-9 stands for 0, 0.999 for a gamma of 1,
# and 1e9 or 1e30 for no bound.
SCREENING = 2
_STEPS = [0.0, *(float(f"{digit}e{power}") for power in range(-5, 4) for digit in (1, 3)), 1e4, 1e9]
_PRICES = [0.0, *(float(f"{digit}e{power}") for power in range(-2, 5) for digit in (1, 3)), math.inf]
_PRICES += [-0.7, -0.9, -0.97, -0.99, -0.997, -1.0]
_EFFORTS = ["bank", 0.0, 0.3, 3.0, 30.0, 300.0, math.inf, -0.9, -0.99, -1.0]
_RADII = [1e-9, 0.01, 0.1, 1.0, 10.0, 1e30]
_AVERAGES = [0.0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0]
WIDE: dict[str, dict[str, list[Any]]] = {
    "batch_ftpl": {
        "batch_length": [1, 3, 8, 32],
        "effort": _EFFORTS,
        "scale": [0.0, 0.1, 0.35, 1.0, 3.0, 30.0],
        "discount": [1.0, 0.999, 0.99, 0.97, 0.9, 0.7, 0.3, 1e-9],
    },
    "dac": {
        "memory": [1, 3, 8, 30, 100, 300, 1000, 3000],
        "effort": _EFFORTS,
        "learning_rate": _STEPS,
        "radius": _RADII,
    },
    "spectral": {
        "memory": [1, 8, 32, 100, 300, 1000, 3000],
        "filters": [1, 3, 6, 12, 32],
        "gamma": [0.0, 0.3, 0.8, 0.999],
        "effort": _EFFORTS,
        "learning_rate": _STEPS,
        "radius": _RADII,
    },
    "steady_state_ogd": {"effort": ["bank", *_PRICES], "learning_rate": [0.0, *_RATES, 1e30]},
    "tracking_lqr": {"effort": _EFFORTS, "target_rate": _AVERAGES, "disturbance_rate": _AVERAGES},
    "mpc": {"rate": _AVERAGES},
    "forecast_lqr": {},
    **{kind: {"effort": _PRICES} for kind in ("lqr", "h_infinity", "regret_optimal")},
}
