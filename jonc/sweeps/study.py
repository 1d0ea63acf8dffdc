"""A grid of controllers and scenarios, cut into pieces of work that can be stored, shared out and resumed.

A piece is a dictionary of arrays under a name. It depends only on the study and its name, never on who computes it.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jonc import checks, limits
from jonc.analysis.regret import Benchmark, Hindsight, check_benchmark
from jonc.controllers.controller import Controller
from jonc.controllers.suitability import require_suited
from jonc.problem.costs import Costs
from jonc.problem.drawn import is_signal, signals_in
from jonc.simulation.monte_carlo import Metric, floats_per_trial
from jonc.simulation.scenario import Scenario, setup_of
from jonc.sweeps.buffers import copied
from jonc.sweeps.entrants import Entrant
from jonc.sweeps.tuner import first_pass, varied

Piece = dict[str, np.ndarray]
_KEPT = 4096  # controllers that are kept once built, so that checking and running build them once
TUNING_TRIAL = 2**30  # tuning takes its trials from here on, far from those that are reported


class Store(Protocol):
    """Where pieces are kept. A plain dictionary will do."""

    def __contains__(self, name: str, /) -> bool: ...
    def __getitem__(self, name: str, /) -> Piece: ...
    def __setitem__(self, name: str, piece: Piece, /) -> None: ...


class Cell(NamedTuple):
    """One controller on one scenario. Cells with the same `name`, or `scenario_name`, share that work."""

    name: str
    scenario_name: str
    scenario: Scenario
    entrant: Entrant


@dataclasses.dataclass(frozen=True)
class Study:
    """`cells` runs over the product of `axes`, whose last is the controller."""

    axes: dict[str, list[Any]]
    cells: list[Cell]
    trials: int
    key: PRNGKeyArray
    benchmarks: tuple[Benchmark, ...] = ()
    metrics: Mapping[str, Metric] = dataclasses.field(default_factory=dict)
    tuning_trials: int = 64
    block: int = 16_384
    curves: bool = False
    time_updates: bool = False
    hindsight: Hindsight = "whole"
    built: dict[tuple[str, int], Controller] = dataclasses.field(default_factory=dict)

    def distinct(self, field: str) -> list[Cell]:
        return list({getattr(cell, field): cell for cell in self.cells}.values())

    def controller(self, cell: Cell, choice: int) -> Controller:
        """The cell's controller with the settings `candidates()[choice]`."""
        if (controller := self.built.get((cell.name, choice))) is None:
            controller = copied(cell.entrant.build(cell.scenario, **cell.entrant.candidate(choice)))
            if len(self.built) < _KEPT:
                self.built[cell.name, choice] = controller
        return controller

    def blocks(self, name: str) -> list[tuple[str, int, int]]:
        """The name, first trial and number of trials of each piece of a cell's, or a scenario's, results."""
        spans = ((first, min(self.block, self.trials - first)) for first in range(0, self.trials, self.block))
        return [(f"{name}-{first}-{count}", first, count) for first, count in spans]


def marks(horizon: int) -> np.ndarray:
    """The numbers of steps after which the regret so far is kept, evenly spaced on a log scale."""
    return np.geomspace(1, horizon, 32).round().astype(np.int32)


def check_study(study: Study) -> None:
    """Raise what would otherwise be raised in the middle of the run."""
    limits.require_at_most("The number of trials", checks.count("trials", study.trials), TUNING_TRIAL)
    limits.require_trials(study.tuning_trials, TUNING_TRIAL)
    longest = max(cell.scenario.horizon for cell in study.cells) if study.curves else 0
    size = 8 * len(study.cells) * (study.trials * (2 + 2 * len(study.benchmarks) + len(study.metrics)) + 2 * longest)
    limits.require_at_most("The size of the results in bytes", size, limits.MEMORY_BYTES, "Split the grid.")
    limits.require_at_most("The number of blocks", -(-study.trials // study.block), limits.CELLS, "Raise block.")
    for cell in study.distinct("scenario_name"):
        size = 8 * floats_per_trial(cell.scenario, stored=study.curves or bool(study.benchmarks))
        limits.require_at_most("The memory of one trial in bytes", size, limits.MEMORY_BYTES, "Shorten the horizon.")
        for against in study.benchmarks:
            check_benchmark(cell.scenario, against, study.hindsight)
    _warn_if_trials_differ(study)
    labels = study.axes["controller"]
    scenario, setup = study.cells[0].scenario, setup_of(study.cells[0].scenario)
    for index, cell in enumerate(study.cells):
        if cell.scenario is not scenario:
            same_costs = cell.scenario.costs is scenario.costs and isinstance(scenario.costs, Costs)
            scenario, setup = cell.scenario, setup_of(cell.scenario, setup.cost if same_costs else None)
        with blamed_on(f"The controller {labels[index % len(labels)]!r}"), warnings.catch_warnings():
            if "batch_length" in cell.entrant.tune:  # tuning will show which lengths do harm
                warnings.filterwarnings("ignore", "batch_length=|One batch of")
            for choice in _worth_checking(cell.entrant):
                require_suited(study.controller(cell, choice), setup)


def _worth_checking(entrant: Entrant) -> list[int]:
    """The candidates that tuning begins with, and every later value of the first."""
    if not entrant.tune:
        return [0]
    first = first_pass(entrant)
    return np.flatnonzero(first | varied(entrant, np.arange(len(first)) == 0)).tolist()


def _warn_if_trials_differ(study: Study) -> None:
    """A trial's key is split among its signals in order, so one more in the costs gives the disturbances another."""
    counts: dict[Any, set[int]] = {}
    scenarios = [] if "scenario" in study.axes else [cell.scenario for cell in study.cells]
    for scenario in scenarios if len({id(scenario.costs) for scenario in scenarios}) > 1 else []:
        if is_signal(scenario.disturbances):
            counts.setdefault(jax.tree.structure(scenario.disturbances), set()).add(len(signals_in(scenario.costs)))
    if any(len(each) > 1 for each in counts.values()):
        warnings.warn(
            "Points of this grid hold different numbers of signals in their costs, so their trials draw different "
            "disturbances. Make a constant a signal too, with signals.constant.",
            stacklevel=4,
        )


def choice_of(cell: Cell, store: Store) -> int:
    """Which of the entrant's candidates tuning chose."""
    return int(np.argmin(store[f"{cell.name}-tuned"]["cost"])) if cell.entrant.tune else 0


@contextlib.contextmanager
def blamed_on(subject: str) -> Iterator[None]:
    """Say where a mistake of the user's lies."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise (ValueError if isinstance(error, ValueError) else TypeError)(f"{subject}: {error}") from error
