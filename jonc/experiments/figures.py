"""The figures of a result folder."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jonc import plots
from jonc.experiments.store import SUMMARY
from jonc.lettering import lettered
from jonc.status import Status
from jonc.sweeps.summary import summarise

_MOST_PANELS, _MOST_POINTS = 24, 8


def of_means(results: xr.Dataset, summary: pd.DataFrame) -> Figure:
    grid = [str(dim) for dim in results["total_cost"].dims[:-2]]
    if grid == ["scenario"]:
        return _board(results)
    if grid == ["horizon"] and results.sizes["horizon"] > 1 and "regret" in results:
        plots.regret(results, ax=(figure := Figure(figsize=(6, 3.6), layout="constrained")).subplots())
        return figure
    return _grid_figure(results, grid) if grid else _comparison(results, summary)


def of_trials(results: xr.Dataset) -> Figure:
    """For each of the grid's first points, the distribution of costs and, against the first benchmark, regret."""
    grid, sizes = results["total_cost"].dims[:-2], results["total_cost"].shape[:-2]
    points, panels = list(itertools.islice(np.ndindex(sizes), _MOST_POINTS)), 1 + ("regret_so_far" in results)
    across = 2 if panels * len(points) > 1 else 1
    down, height = -(-panels * len(points) // across), max(3.6, 1 + 0.2 * results.sizes["controller"])
    figure = Figure(figsize=(6 * across, height * down), layout="constrained")
    for index, point in enumerate(points):
        part = results.isel(dict(zip(grid, point, strict=True)))
        ax, *rest = (figure.add_subplot(down, across, panels * index + 1 + panel) for panel in range(panels))
        (title,), family = lettered([", ".join(f"{dim} = {part[dim].item()}" for dim in grid)], 50)
        _distribution(part, ax).set_title(title, fontsize="medium", fontfamily=family)
        for ax in rest:
            curves = zip(part["regret_steps"].values, part["regret_so_far"].values[:, 0], strict=True)
            bands = {name: (t, *band) for name, (t, band) in zip(part["controller"].values, curves, strict=True)}
            plots.regret_bands(bands, ax).set_ylabel(f"regret against {part['benchmark'].values[0]}")
    if len(points) < np.prod(sizes):
        figure.suptitle(f"The first {len(points)} of {np.prod(sizes)} points of the grid")
    return figure


def _distribution(results: xr.Dataset, ax: Axes) -> Axes:
    """The share of trials that cost at least so much, on a log scale that shows the tail."""
    costs = np.sort(np.where(results["status"] & int(Status.DIVERGED), np.inf, results["total_cost"]), axis=1)[:, ::-1]
    trials = costs.shape[1]
    ranks = np.unique(np.r_[np.geomspace(1, trials, 200), np.linspace(1, trials, 200)].round()).astype(int)
    lines = [
        ax.step(each[ranks - 1], ranks / len(each), dashes, where="pre", marker="." if len(each) < 30 else None)[0]
        for each, dashes in zip(costs, itertools.cycle(["-", "-.", "--"]))
    ]
    finite = costs[np.isfinite(costs)]
    if finite.size and 0 < 30 * finite.min() < finite.max():
        ax.set(xscale="log", xlim=(0.8 * finite.min(), min(1.25 * float(finite.max()), 1e6 * float(finite.min()))))
    ax.set(xlabel="total cost", ylabel="share of trials that cost as much or more", yscale="log")
    ax.spines[["top", "right"]].set_visible(False)
    plots.legend(ax, lines, results["controller"].values, size="small")
    return ax


def _board(results: xr.Dataset) -> Figure:
    scenarios, controllers, _ = results["total_cost"].shape
    limited = [
        index for index in range(scenarios) if "violation" in results and results["violation"][index].notnull().any()
    ]
    widths = [2 + 1.1 * scenarios] + [4] * len(limited[:3])
    figure = Figure(figsize=(max(5, sum(widths)), 1.3 + 0.35 * controllers), layout="constrained")
    first, *rest = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    plots.relative_cost(results, ax=first)
    for ax, index in zip(rest, limited, strict=False):
        plots.violation(results.isel(scenario=index), ax=ax).set_title(str(results["scenario"].values[index]))
    return figure


def _comparison(results: xr.Dataset, summary: pd.DataFrame) -> Figure:
    """The paper's panels: cumulative cost, run time for each trial, and time for each update."""
    times = {"seconds_per_trial": (1e3, "run time per trial (ms)"), "seconds_per_update": (1e6, "time per update (µs)")}
    times["worst_violation"] = 1, "worst violation of the limits"
    times = {name: style for name, style in times.items() if name in summary}
    figure = Figure(figsize=(5 + 4 * len(times), 3.6), layout="constrained")
    first, *rest = figure.subplots(1, 1 + len(times), width_ratios=[2] + [1] * len(times), squeeze=False)[0]
    (plots.cumulative_cost if "step" in results.dims else plots.scoreboard)(results, ax=first)
    for ax, (name, (unit, label)) in zip(rest, times.items(), strict=True):
        plots.bars(unit * summary[name], label, ax=ax)
    if "compile_seconds" in summary:
        compiling = ", ".join(f"{seconds:.1f}" for seconds in summary["compile_seconds"])
        rest[0].set_title(f"compilation apart: {compiling} s", fontsize="small")
    return figure


def _grid_figure(results: xr.Dataset, grid: list[str]) -> Figure:
    """Cost against the longest numeric axis, or else bars, with a panel for each point of the other axes."""
    numeric = [dim for dim in grid if results[dim].dtype.kind in "iuf"]
    along = max(numeric, key=lambda dim: results.sizes[dim], default=None)
    others = [dim for dim in grid if dim != along]
    points = list(itertools.product(*(range(results.sizes[dim]) for dim in others)))
    quantities = {"cost": "mean total cost"}
    if along is not None and (results["status"] & int(Status.DIVERGED)).any():
        quantities["diverged"] = "share of trials that diverged"
    if "violation" in results:
        quantities["worst_violation"] = "worst violation"
    shown = points[: _MOST_PANELS // len(quantities)]
    panels = list(itertools.product(shown, quantities))
    across = len(quantities) if len(quantities) > 1 else min(len(panels), 2 if len(panels) <= 8 else 4)
    down = -(-len(panels) // across)
    figure = Figure(figsize=(5.5 * across, 2.4 * down + 1), layout="constrained")
    for index, (point, quantity) in enumerate(panels):
        ax, part = figure.add_subplot(down, across, index + 1), results.isel(dict(zip(others, point, strict=True)))
        (title, label), family = lettered([", ".join(f"{dim} = {part[dim].item()}" for dim in others), along], 44)
        ax.set_title(title, fontsize="medium", fontfamily=family)
        if along is None:
            (plots.scoreboard if quantity == "cost" else plots.violation)(part, ax=ax)
            continue
        table, names = summarise(part.sortby(along)), results["controller"].values
        table["diverged"] = table["diverged"] / table["trials"]
        rows, costs = [table.xs(name, level="controller") for name in names], quantity == "cost"
        # Near the edge of stability a mean can be astronomic, and would flatten all the rest.
        steep = costs and 0 < 100 * table["cost"].min() < table["cost"].max()
        lines = [
            ax.errorbar(
                row.index, row[quantity], row["cost_ci"] if costs and not steep else None, marker="o", markersize=3
            )
            for row in rows
        ]
        wide = 0 < 30 * results[along].min() <= results[along].max()
        ax.set(ylabel=quantities[quantity], xscale="log" if wide else "linear", yscale="log" if steep else "linear")
        if steep and table["cost"].max() > 1e4 * table["cost"].min():
            ax.set_ylim(0.7 * table["cost"].min(), 1e4 * table["cost"].min())
        ax.set_xlabel(label, fontfamily=family)
        plots.legend(ax, lines, names, size="small")
    if len(shown) < len(points):
        figure.suptitle(f"The first {len(shown)} of {len(points)} panels; {SUMMARY} holds them all")
    return figure
