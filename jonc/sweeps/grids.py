"""Grids and scoreboards, in memory."""

import collections
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from jonc import checks, limits
from jonc.analysis.regret import Benchmark
from jonc.controllers.controller import Controller
from jonc.controllers.suitability import require_suited
from jonc.simulation.monte_carlo import Metric
from jonc.simulation.scenario import Scenario, rechecked, setup_of
from jonc.status import warn_about
from jonc.sweeps.advice import advise
from jonc.sweeps.buffers import Snapshots
from jonc.sweeps.datasets import RESERVED, to_dataset
from jonc.sweeps.entrants import Entrant, as_entrant, rivals, with_roles
from jonc.sweeps.running import run_study
from jonc.sweeps.study import Cell, Piece, Study, check_study

Entrants = Mapping[str, Controller | Entrant | Callable[[Scenario], Controller]]


def sweep(
    build: Callable[..., tuple[Scenario, Controller | Entrants]],
    grid: Mapping[str, Iterable[Any]],
    *,
    trials: int,
    key: PRNGKeyArray,
    benchmarks: Sequence[Benchmark] = (),
    metrics: Mapping[str, Metric] | None = None,
    tuning_trials: int = 64,
    progress: bool = False,
) -> xr.Dataset:
    """Run every point of a grid on the same trials. Points that differ only in arrays run together, as one batch.

    Args:
        build: A function of one point's values by name. It returns a scenario and a controller, or a scenario and a
            mapping from names to controllers or `Entrant`s.
        grid: The values of each of its arguments. Every combination is run.
        trials: The number of trials at each point.
        key: A JAX random key.
        benchmarks: Those to measure regret against, as named for `regret`. The default is none.
        metrics: JAX functions of one `Trial` by name, each of which gives a number or an array. The default is None.
        tuning_trials: The separate trials on which an entrant's settings are compared. The default is 64.
        progress: Whether to show a progress bar. The default is False.

    Returns:
        An xarray Dataset, with a dimension for each key of the grid, and then `controller` and `trial`.

    Raises:
        ValueError: If a name is one that the results already use, or a controller does not suit its scenario.

    Examples:
        >>> scenario = jonc.Scenario(jonc.LinearSystem([[0]], [[1]]), costs=jonc.Quadratic([[1]], 2), horizon=2)
        >>> grid, key = {"v": [1.0, 2.0]}, jax.random.key(0)
        >>> results = jonc.sweep(lambda v: (scenario, jonc.Affine([[0]], v)), grid, trials=4, key=key)
        >>> jonc.summarise(results)["cost"].tolist()
        [5.0, 4.0]
    """
    axes = {name: list(itertools.islice(values, limits.CELLS + 1)) for name, values in grid.items()}  # one too many
    names = [*axes, *(metrics or {})]
    if taken := [name for name in names if name in (*RESERVED, "controller") or names.count(name) > 1]:
        raise ValueError(f"The results already use the name {taken[0]!r}; rename that key of the grid, or that metric.")
    if empty := [name for name, values in axes.items() if not values]:
        raise ValueError(f"The grid has no values for {empty[0]!r}.")
    limits.require_at_most("The number of grid points", math.prod(map(len, axes.values())), limits.CELLS)

    cells: list[Cell] = []
    labels, snapshots = list[str](), Snapshots()
    for values in itertools.product(*axes.values()):
        built = build(**dict(zip(axes, values, strict=True)))
        if not (isinstance(built, tuple) and len(built) == 2 and isinstance(built[0], Scenario)):
            raise TypeError("build must return a scenario and a controller, or a scenario and a mapping of them.")
        scenario, entrants = rechecked(snapshots.of(built[0])), built[1]
        if not isinstance(entrants, Mapping):
            entrants = {type(entrants).__name__: entrants}
        labels = labels or list(entrants)
        if not entrants or list(entrants) != labels:
            raise ValueError(
                f"build must name the same controllers everywhere, but gave {labels} and {list(entrants)}."
            )
        for entrant in entrants.values():
            entrant = snapshots.of(entrant) if isinstance(entrant, Controller) else entrant
            cells.append(
                Cell(str(len(cells)), f"scenario{id(scenario)}", scenario, with_roles(as_entrant(entrant), scenario))
            )

    snapshots.require_unchanged()
    coords = {name: coordinate(values) for name, values in axes.items()} | {"controller": labels}
    tuning = checks.count("tuning_trials", tuning_trials)
    study = Study(coords, cells, trials, checks.random_key(key), tuple(benchmarks), metrics or {}, tuning)
    store: dict[str, Piece] = {}
    check_study(study)
    run_study(study, store, progress=progress)
    results = to_dataset(study, store)
    warn_about(results["status"].values)
    advise(study, store, results)
    return results


def scoreboard(
    scenarios: Mapping[str, Scenario],
    controllers: Entrants | None = None,
    *,
    key: PRNGKeyArray,
    trials: int = 256,
    tuning_trials: int = 64,
    benchmarks: Sequence[Benchmark] = ("Z", "X", "dac", "clairvoyant"),
    progress: bool = False,
) -> xr.Dataset:
    """Rank controllers on several scenarios. Each is tuned on separate trials, and then all meet the same ones.

    Args:
        scenarios: The problems by name.
        controllers: Controllers, `Entrant`s or functions of a scenario, by name. The default, None, is those of
            `rivals()` that suit every scenario.
        key: A JAX random key.
        trials: The number of trials that are reported. The default is 256.
        tuning_trials: The number on which settings are compared. The default is 64.
        benchmarks: Those to measure regret against. The default is "Z", "X", "dac" and "clairvoyant".
        progress: Whether to show a progress bar. The default is False.

    Returns:
        An xarray Dataset over `scenario`, `controller` and `trial`, for `summarise` and `plots.relative_cost`.

    Raises:
        ValueError: If a controller or a benchmark does not suit a scenario.
    """
    checks.require_type("scenarios", scenarios, Mapping, "a mapping from names to scenarios")
    entrants = _suited(rivals(), scenarios) if controllers is None else controllers
    options: dict[str, Any] = {"benchmarks": benchmarks, "tuning_trials": tuning_trials, "progress": progress}
    grid = {"scenario": list(scenarios)}
    return sweep(lambda scenario: (scenarios[scenario], entrants), grid, trials=trials, key=key, **options)


def _suited(entrants: dict[str, Entrant], scenarios: Mapping[str, Scenario]) -> dict[str, Entrant]:
    """The entrants that can run on every scenario. One that plans, for one, cannot on a cost that is not convex."""
    refusals = {}
    for (name, entrant), scenario in itertools.product(entrants.items(), scenarios.values()):
        setup = setup_of(scenario)
        try:
            with warnings.catch_warnings(action="ignore"):
                require_suited(entrant.build(scenario, **entrant.candidate(0)), setup)
        except ValueError as error:
            refusals[name] = error
    for name, refusal in refusals.items():
        warnings.warn(f"{name} is left off the scoreboard: {refusal}", stacklevel=3)
    return {name: entrant for name, entrant in entrants.items() if name not in refusals}


def coordinate(values: list[Any]) -> list[Any]:
    """Distinct numbers label themselves. Anything else is labelled by its text, which is numbered if it repeats."""
    numeric = all(np.isscalar(value) or getattr(value, "shape", None) == () for value in values)
    if numeric and np.asarray(values).dtype.kind in "iuf" and len(np.unique(values)) == len(values):
        return np.asarray(values).tolist()
    seen: collections.Counter[str] = collections.Counter()
    labels = []
    for text in map(str, values):
        seen[text] += 1
        labels.append(text if seen[text] == 1 else f"{text} ({seen[text]})")
    return labels
