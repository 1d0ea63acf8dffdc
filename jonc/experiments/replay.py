"""A cell of a result folder, built again: `jonc replay` draws one of its trials, and `jonc export` writes it as C."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jonc import plots
from jonc.analysis.metrics import drawn
from jonc.experiments.planning import plan
from jonc.experiments.report import save
from jonc.experiments.runner import numbers_of
from jonc.experiments.schema import validated
from jonc.experiments.sources import Sources
from jonc.experiments.store import ResultFolder, load_results, read_manifest
from jonc.exporting.files import export_c
from jonc.lettering import lettered
from jonc.naming import match
from jonc.problem.costs import Quadratic
from jonc.problem.sets import Box
from jonc.simulation.monte_carlo import Trial, monte_carlo
from jonc.simulation.scenario import begun, trial_key
from jonc.status import Status
from jonc.sweeps.study import Study, choice_of


def replay(folder: Path, choices: list[str], sources: Path | None, out: Path | None) -> Iterator[str]:
    """Draw the costliest trial of those that the `choices`, such as "controller=DAC", leave. Give a report's lines."""
    results = load_results(folder)
    place = _costliest(results, choices)
    stored, index = results.isel(place), int(np.ravel_multi_index([*place.values()][:-1], results["status"].shape[:-1]))
    title = ", ".join(f"{dim} = {stored[dim].item()}" for dim in place)
    if out is not None and (out.exists() or out.suffix.lower() != ".png"):
        raise ValueError(f"--out must name a .png file that does not exist yet, but is {out}.")

    with _reopened(folder, sources) as study:
        cell, number = study.cells[index], place["trial"]
        controller = study.controller(cell, choice_of(cell, ResultFolder(folder, {}, {})))
        again = monte_carlo(cell.scenario, controller, trials=1, first_trial=number, key=study.key, keep="trajectories")
        trial = Trial(cell.scenario, trial_key(study.key, number), jax.tree.map(lambda leaf: leaf[0], again.runs))
        (out := out or folder / f"replay-{index}-{number}.png").parent.mkdir(parents=True, exist_ok=True)
        save(_figure(trial, title), out)
        yield f"{title}: it costs {trial.run.total_cost:.6g}, and {stored['total_cost'].item():.6g} was stored."
        for name, value in drawn(trial).items():
            yield f"{name} =\n{np.asarray(value)}" if np.ndim(value) > 1 else f"{name} = {np.asarray(value)}"
    yield f"Wrote {out}"


def export(folder: Path, choices: list[str], sources: Path | None, out: Path | None, name: str) -> Iterator[str]:
    """Write the controller that the `choices` leave, as it was tuned, with the first cost and outlook of trial 0."""
    results = load_results(folder).isel(trial=0)
    allowed = _allowed(results, choices)
    for dim in (dim for dim, places in allowed.items() if len(places) > 1):
        flag = "--controller NAME" if dim == "controller" else f"--at {dim}=VALUE"
        raise ValueError(f"Say which {dim} to export, with {flag}: {', '.join(map(str, results[dim].values))}.")
    with _reopened(folder, sources) as study:
        cell = study.cells[np.ravel_multi_index([*allowed.values()], results["status"].shape).item()]
        scenario, key, choice = cell.scenario, trial_key(study.key, 0), choice_of(cell, ResultFolder(folder, {}, {}))
        cost, tick = scenario.sample(key)[0].at(0), begun(scenario, key)[2]
        told: dict[str, Any] = {
            "outlook": tick.outlook,
            "delay": scenario.delay,
            "u0": scenario.conditions(key).get("u0"),
        }
        controller, out = study.controller(cell, choice), out or folder / "export"
        paths = export_c(scenario.system, controller, cost, out, name=name, horizon=scenario.horizon, key=key, **told)
    for setting, value in cell.entrant.candidate(choice).items():
        yield f"{setting} = {value}"
    yield f"Wrote {', '.join(map(str, paths))}"


@contextlib.contextmanager
def _reopened(folder: Path, sources: Path | None) -> Iterator[Study]:
    """The study that made these results, in its own precision."""
    manifest = read_manifest(folder) or {}
    experiment, way = validated(manifest["experiment"]), (manifest.get("runs") or [{}])[-1].get("sources")
    files = Sources(sources or (Path() if way is None else folder.resolve() / way))
    with numbers_of(experiment):
        try:
            study = plan(experiment, files)
        except (OSError, ValueError) as error:
            raise ValueError(f"{error} Name the folder that holds the experiment's files with --sources.") from error
        if changed := [name for name, digest in files.hashes.items() if manifest["inputs"].get(name, digest) != digest]:
            raise ValueError(f"Since the run, {' and '.join(changed)} changed. Name the old files with --sources.")
        yield study


def _allowed(results: xr.Dataset, choices: list[str]) -> dict[str, np.ndarray]:
    """The positions along each axis of the results that the `choices` leave."""
    allowed = {str(dim): np.arange(size) for dim, size in results["status"].sizes.items()}
    for key, equals, value in (choice.partition("=") for choice in choices):
        if not equals:
            raise ValueError(f"--at takes a key of the grid and its value, as in --at horizon=100, but got {key!r}.")
        short = key.strip().rpartition(".")[2]  # an axis has its key's last part, unless that is taken
        dim = match(
            "key of the grid", short if key.strip() not in allowed and short in allowed else key.strip(), allowed
        )
        allowed[dim] = np.array([_position(dim, value.strip(), results[dim].values)])
    return allowed


def _costliest(results: xr.Dataset, choices: list[str]) -> dict[str, int]:
    cost = results["total_cost"].where(results["status"] & int(Status.DIVERGED) == 0, np.inf)
    among = cost.isel(allowed := _allowed(results, choices)).values
    worst = np.unravel_index(np.argmax(among), among.shape)
    return {dim: int(places[each]) for (dim, places), each in zip(allowed.items(), worst, strict=True)}


def _position(dim: str, text: str, values: np.ndarray) -> int:
    if values.dtype.kind not in "iuf":
        return list(map(str, values)).index(match(dim, text, map(str, values)))
    try:
        return values.tolist().index(float(text))
    except ValueError:
        raise ValueError(f"The results have no {dim} {text}, but {np.array2string(values, threshold=20)}.") from None


def _figure(trial: Trial, title: str) -> Figure:
    figure, costs, limits = Figure(figsize=(9, 7), layout="constrained"), trial.costs, trial.scenario.state_limits
    states, inputs, paid = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    options: dict[str, Any] = {"limits": limits if isinstance(limits, Box) else None}
    if isinstance(costs, Quadratic):
        options["targets"] = np.where(np.diagonal(costs.Q, axis1=-2, axis2=-1) > 0, costs.target, np.nan)
    (text,), family = lettered([title], 90)
    plots.trajectory(trial.run, **options, ax=states).set(xlabel="")
    states.set_title(text, fontfamily=family)
    for ax, values, label in ((inputs, trial.run.inputs, "input"), (paid, trial.run.costs, "cost")):
        ax.plot(values, linewidth=1, drawstyle="steps-post")
        ax.set_ylabel(label)
        ax.spines[["top", "right"]].set_visible(False)
    paid.set_xlabel("step")
    return figure
