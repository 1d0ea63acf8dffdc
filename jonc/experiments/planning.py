"""From an experiment to a study: its grid, and the controller at each point."""

import copy
import functools
import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jonc import checks, limits
from jonc.controllers.controller import Controller
from jonc.controllers.grids import RATES
from jonc.experiments.scenario_tables import SCENARIO_KEYS, ScenarioBuilder
from jonc.experiments.schema import Experiment, Plant, Table, validated
from jonc.experiments.signal_tables import take, take_kind
from jonc.experiments.sources import Sources
from jonc.files.weight_files import with_weights
from jonc.naming import arguments_for, match, plain
from jonc.simulation.scenario import Scenario
from jonc.sweeps.datasets import RESERVED
from jonc.sweeps.entrants import SCREENING, Entrant
from jonc.sweeps.grids import coordinate
from jonc.sweeps.recipes import KINDS, grids_of
from jonc.sweeps.study import Cell, Study, blamed_on
from jonc.sweeps.wrapping import fitted

KeyPath = tuple[str, ...]

# What `tune = true` tries. Stored results name their choice by its place in these, so they never change.
_STANDARD: dict[str, dict[str, list[float]]] = {
    "batch_ftpl": {
        "scale": [0.0, 0.03, 0.1, 0.35, 1.0, 3.0],
        "discount": [1.0, 0.999, 0.997, 0.99, 0.97, 0.9, 0.7, 0.5, 0.1],
    },
    "dac": {"learning_rate": [0.0, *RATES], "radius": [0.01, 0.1, 1.0, 10.0, 100.0]},
    "steady_state_ogd": {"learning_rate": [0.0, *RATES]},
    "lqr": {"R": [10.0**power for power in range(-4, 7)]},
}


def plan(experiment: Experiment, sources: Sources) -> Study:
    with blamed_on("[grid]"):
        grid = dict(_axes(experiment.grid, experiment))
    size = math.prod(map(len, grid.values())) * len(experiment.controllers)
    limits.require_at_most("The number of grid points times controllers", size, limits.CELLS, "Split the grid.")
    build, scenarios, cells = ScenarioBuilder(sources), dict[str, Scenario](), []
    for values in itertools.product(*grid.values()):
        point = _at(experiment, dict(zip(grid, values, strict=True)))
        scenario_name = digest(point.model_dump(include=SCENARIO_KEYS, exclude_none=True))
        if scenario_name not in scenarios:
            scenarios[scenario_name] = build(point)
        for label, table in point.controllers.items():
            with blamed_on(f"[controllers.{label}]"):
                entrant = _entrant(dict(table), build, point.plant or Plant())
            cells.append(Cell(digest([scenario_name, table]), scenario_name, scenarios[scenario_name], entrant))
    # Tables that differ only in their order share a name, and a stored choice is a place among one's candidates.
    entrants = {cell.name: cell.entrant for cell in cells}
    cells = [cell._replace(entrant=entrants[cell.name]) for cell in cells]
    axes = {_axis_name(path, list(grid)): coordinate(values) for path, values in grid.items()}
    return Study(
        axes | {"controller": list(experiment.controllers)},
        cells,
        key=checks.seeded(experiment.seed),
        benchmarks=tuple(dict.fromkeys(experiment.benchmarks)),
        hindsight=experiment.hindsight or "whole",
        **experiment.model_dump(include={"trials", "tuning_trials", "block", "curves", "time_updates"}),
    )


def digest(value: Any) -> str:
    """A name for a setting that is safe in any file system."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _axes(table: Table, experiment: Experiment, above: KeyPath = ()) -> Iterator[tuple[KeyPath, list[Any]]]:
    for key, values in table.items():
        path = (*above, *([key] if key in experiment.controllers else key.split(".")))
        if isinstance(values, dict):
            yield from _axes(values, experiment, path)
            continue
        path = (match("key that a grid can vary, named", path[0], sorted({*SCENARIO_KEYS, "controllers"})), *path[1:])
        if path[0] == "controllers":
            if len(path) < 3:
                raise ValueError('Name a controller and its setting, as in "controllers.ftpl.discount".')
            path = (path[0], match("controller", path[1], experiment.controllers), *path[2:])
        if not isinstance(values, list) or not values or len(set(map(digest, values))) < len(values):
            raise ValueError(f"{'.'.join(path)} must be a list of distinct values, but is {values!r}.")
        yield path, values


def _axis_name(path: KeyPath, paths: list[KeyPath]) -> str:
    """The key's last part, unless that is taken."""
    short = [other[-1] for other in paths].count(path[-1]) == 1 and path[-1] not in (*RESERVED, "controller")
    return (path[-1] if short else ".".join(path)).replace("/", "_")


def _at(experiment: Experiment, point: dict[KeyPath, Any]) -> Experiment:
    document = copy.deepcopy(experiment.model_dump(exclude_none=True, exclude={"grid"}))
    for path, value in point.items():
        table: Any = document
        for key in path[:-1]:
            if isinstance(table, list) and key.isdecimal() and int(key) < len(table):
                table = table[int(key)]
            else:
                table = table.setdefault(_spelling(table, key), {}) if isinstance(table, dict) else None
        if not isinstance(table, dict):
            raise ValueError(
                f"[grid]: {'.'.join(path)} names nothing, since {'.'.join(path[:-1])} is not a table. "
                'A term of a list is named by its place, as in "costs.0.Q".'
            )
        table[_spelling(table, path[-1])] = value
    return validated(document)


def _spelling(table: Table, key: str) -> str:
    return key if key in table else next((other for other in table if plain(other) == plain(key)), key)


def _entrant(table: Table, build: ScenarioBuilder, plant: Plant) -> Entrant:
    kind, tune = take_kind(table, [*KINDS, "python"]), take(table, "tune", False)
    make = build.sources.imported(take(table, "import")) if kind == "python" else KINDS[kind]
    if not callable(make):
        raise ValueError("import must name a controller's class, or a function that returns a controller.")
    # A controller of the user's own is shown the outputs, unless the file says otherwise. Its keys come first.
    own = set(map(plain, inspect.signature(make).parameters))
    default = False if kind == "python" else None
    wrappers = {
        name: build.wrapper(name, None if name in own else take(table, name), default, plant.file)
        for name in ("observed", "safe", "predicted", "centred")
    }
    if kind == "pid" and wrappers["centred"] is None:
        wrappers["centred"] = False  # its target is in the plant's own units
    if plant.linearise and (centred := wrappers["centred"]) is not False:
        point = build.wrapper("centred", plant.linearise, None, None)
        wrappers["centred"] = point | (centred if isinstance(centred, dict) else {})
    weights = None if "weights" in own or (name := take(table, "weights")) is None else build.sources.path(name)
    screening = SCREENING if tune == "wide" or (tune is True and kind not in _STANDARD) else 0
    if tune in (True, "wide"):  # a standard grid, less what the file fixes
        grids = grids_of(make) if screening else _STANDARD[kind]
        if not grids and kind in ("python", "affine", "pid"):
            raise ValueError(f"A {kind} controller has no standard grid; give tune a table of lists.")
        fixed = set(map(plain, table)) | ({"scale"} if "eta" in map(plain, table) else set())
        fixed |= {"effort"} if screening and fixed & {"gain", "q", "r"} else set()
        tune = {name: values for name, values in grids.items() if plain(name) not in fixed}
    if not (tune is False or isinstance(tune, dict)):
        raise ValueError(f'tune must be true, false, "wide" or a table of lists, but is {tune!r}.')
    if both := set(map(plain, table)) & set(map(plain, tune or {})):
        raise ValueError(f"{both.pop()} is both set and tuned; keep one.")
    arguments = arguments_for(make, table | (tune or {}), supplied=["scenario"])
    names = list(arguments)
    settings, tuned = ({name: arguments[name] for name in part} for part in (names[: len(table)], names[len(table) :]))
    return Entrant(functools.partial(_build, make, wrappers, weights, **settings), tuned, screening)


def _build(make: Any, wrappers: Table, weights: Path | None, scenario: Scenario, /, **settings: Any) -> Controller:
    def built(scenario: Scenario) -> Any:
        takes = make in KINDS.values() or "scenario" in inspect.signature(make).parameters
        controller = make(**({"scenario": scenario} if takes else {}), **settings)
        return (
            with_weights(controller, weights)
            if weights is not None and isinstance(controller, Controller)
            else controller
        )

    return fitted(scenario, built, **wrappers)
