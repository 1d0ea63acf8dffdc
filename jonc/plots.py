"""Plots. Each takes matplotlib axes, or makes them, and returns them."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from jonc.lettering import lettered
from jonc.problem.sets import Box
from jonc.simulation.monte_carlo import MonteCarloResult
from jonc.simulation.rollout import Run
from jonc.status import Status
from jonc.sweeps.summary import summarise

__all__ = ["cumulative_cost", "gain_choice", "regret", "relative_cost", "scoreboard", "trajectory", "violation"]


def trajectory(
    run: Run, *, targets: Float[ArrayLike, "T N"] | None = None, limits: Box | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each state of one run over time.

    Args:
        run: The run.
        targets: Targets to draw dashed, [N] or [T, N]. The default, None, takes the controller's own, if it has any.
        limits: A `Box` to draw dotted, which may follow a schedule. The default is None.
        ax: The axes to draw on. The default, None, makes new ones.

    Returns:
        The axes.
    """
    ax, states = _axes(ax, "step", "state"), np.asarray(run.states)
    aims = getattr(run.info, "target", None) if targets is None else targets
    for index, values in enumerate(states.T):
        (line,) = ax.plot(values, linewidth=1, label=f"x{index + 1}")
        if aims is not None:
            aim = np.broadcast_to(aims, states[1:].shape)[:, index]
            ax.plot(aim, "--", color=line.get_color(), linewidth=1.5, drawstyle="steps-post")
        for bound in () if limits is None else (limits.low, limits.high):
            if np.ndim(bound) == 2:
                ax.plot(bound[: len(states), index], ":", color=line.get_color(), drawstyle="steps-post")
            elif np.isfinite(level := np.broadcast_to(bound, states.shape[1])[index]):
                ax.axhline(level, linestyle=":", color=line.get_color())
    if states.shape[1] <= 10:
        ax.legend()
    return ax


def cumulative_cost(results: Mapping[str, Run | MonteCarloResult] | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the cost so far, with a band of one standard deviation over the trials.

    Args:
        results: Runs by name, results of `monte_carlo` with `keep="moments"` by name, or a Dataset with curves.
        ax: The axes to draw on. The default, None, makes new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If a result has no curves.
    """
    curves: dict[Any, tuple[Any, Any]] = {}
    if isinstance(results, xr.Dataset):
        for name in results["controller"].values:
            one = results.sel(controller=name)
            curves[name] = one["cumulative_cost_mean"].values, one["cumulative_cost_std"].values
    else:
        for name, result in results.items():
            if isinstance(result, Run):
                curves[name] = np.cumsum(result.costs), 0
            elif result.mean is None or result.std is None:
                raise ValueError(f"{name!r} has no curves; pass keep='moments' to monte_carlo.")
            else:
                curves[name] = result.mean.cumulative_cost, result.std.cumulative_cost
    ax, lines = _axes(ax, "step", "cumulative cost"), []
    # Dashes keep a curve visible under another that costs the same.
    for (mean, std), dashes in zip(curves.values(), itertools.cycle(["-", "-.", "--", ":"])):
        steps = np.unique(np.linspace(0, len(mean) - 1, 2000).astype(int))
        lines += ax.plot(steps, mean[steps], linestyle=dashes)
        ax.fill_between(steps, (mean - std)[steps], (mean + std)[steps], alpha=0.2, color=lines[-1].get_color(), lw=0)
    legend(ax, lines, curves)
    return ax


def regret(curves: Mapping[str, Float[ArrayLike, "*trials T"]] | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the mean regret over time on log axes, with a band that holds the middle 80% of the trials.

    The legend gives the power of t that fits the mean after the first tenth of the steps. Steps at which the mean is
    not positive are left out.

    Args:
        curves: The values of `regret_curve` by name, each [T] or [trials, T]. Or else the results of a sweep over
            horizons, of which the first benchmark is drawn.
        ax: The axes to draw on. The default, None, makes new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the results have no benchmark, or are not swept over the horizon alone.

    Examples:
        >>> jonc.plots.regret({"root": np.arange(1, 101) ** 0.5}).get_legend().texts[0].get_text()
        'root: exponent 0.50'
    """
    if isinstance(curves, xr.Dataset):
        return _regret_by_horizon(curves, ax)
    tables = {name: np.atleast_2d(np.asarray(curve)) for name, curve in curves.items()}
    return regret_bands({name: (np.arange(1, len(each.T) + 1), *_band(each)) for name, each in tables.items()}, ax)


def _regret_by_horizon(results: xr.Dataset, ax: Axes | None) -> Axes:
    if "regret" not in results:
        raise ValueError("These results hold no regret; give the sweep benchmarks=, such as ['Z'].")
    absent = [dim for dim in ("benchmark", "controller") if dim not in results.dims]
    results = results.expand_dims(absent).isel(benchmark=0)
    grid = [dim for dim in results["regret"].dims if dim not in ("controller", "trial") and results.sizes[dim] > 1]
    if len(grid) != 1 or results[grid[0]].dtype.kind not in "iu":
        raise ValueError(f"The results must be swept over the horizon alone, but vary in {grid}; choose with .sel().")
    results = results.sortby(grid[0])
    sound = results["regret"].where(results["status"] & int(Status.DIVERGED) == 0).transpose("controller", "trial", ...)
    steps, names = results[grid[0]].values, results["controller"].values
    bands = {name: (steps, *_band(each.reshape(len(each), -1))) for name, each in zip(names, sound.values, strict=True)}
    (ax := regret_bands(bands, ax)).set(xlabel="horizon", ylabel=f"regret against {results['benchmark'].item()}")
    return ax


def _band(trials: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean and the middle 80% of each column, over the trials in which it is finite."""
    finite = np.where(np.isfinite(trials), trials, np.nan)
    if count := np.isnan(finite).any(axis=1).sum():
        warnings.warn(
            f"The plot leaves out regret that is not finite, in {count} of {len(trials)} trials.", stacklevel=2
        )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a column may have none
        return np.nanmean(finite, axis=0), *np.nanquantile(finite, [0.1, 0.9], axis=0)


def regret_bands(bands: Mapping[str, tuple], ax: Axes | None) -> Axes:
    """Each band is the steps, the mean, and its lower and upper edges."""
    ax, lines, names = _axes(ax, "step", "regret"), [], []
    for name, (steps, mean, *_) in bands.items():
        lines += ax.plot(steps, np.where(mean > 0, mean, np.nan))
        power = exponent(steps, mean)
        names.append(f"{name}: exponent {power:.2f}" if np.isfinite(power) else f"{name}: not above 0")
    ax.set(xscale="log", yscale="log" if any(np.isfinite(line.get_ydata()).any() for line in lines) else "linear")
    floor = ax.get_ylim()[0]
    for line, (steps, _, low, high) in zip(lines, bands.values(), strict=True):
        ax.fill_between(
            steps, np.maximum(low, floor), np.maximum(high, floor), alpha=0.15, color=line.get_color(), lw=0
        )
    ax.set_ylim(bottom=floor)
    legend(ax, lines, names, size="small")
    return ax


def exponent(steps: Float[np.ndarray, " n"], regret: Float[np.ndarray, " n"]) -> float:
    """The power of t that fits the regret after the first tenth of the steps, or NaN if it is not above 0 there."""
    t, late = steps[10 * steps >= steps[-1]].astype(float), regret[10 * steps >= steps[-1]]
    if t[0] == t[-1] or not ((late > 0) & (late < np.inf)).all():
        return np.nan
    return float(np.polyfit(np.log(t), np.log(late), 1)[0])


def gain_choice(run: Run, *, ax: Axes | None = None) -> Axes:
    """Draw which of the bank's gains BatchFTPL held at each step.

    Args:
        run: A run of `BatchFTPL`.
        ax: The axes to draw on. The default, None, makes new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the run is another controller's.
    """
    if not hasattr(run.info, "gain_index"):
        raise ValueError("This run chose no gains; gain_choice needs a run of BatchFTPL.")
    ax = _axes(ax, "step", "gain")
    ax.plot(np.asarray(run.info.gain_index), drawstyle="steps-post")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def scoreboard(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each controller's mean cost and its 95% interval, as bars.

    Args:
        results: One point of a sweep or a scoreboard, as in `results.sel(scenario=name)`.
        ax: The axes to draw on. The default, None, makes new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the results hold several points.
    """
    table = _one_point("scoreboard", results)
    return bars(table["cost"], "mean total cost", errors=table["cost_ci"], ax=ax)


def violation(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the most by which each controller broke the limits on the state in any trial, as bars.

    Args:
        results: One point of a sweep or a scoreboard, whose scenario has `state_limits`.
        ax: The axes to draw on. The default, None, makes new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the results hold several points, or no violations.
    """
    if "violation" not in results:
        raise ValueError("These results have no violations; give the scenario state_limits.")
    return bars(_one_point("violation", results)["worst_violation"], "worst violation of the limits", ax=ax)


def relative_cost(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each controller's mean cost as a multiple of the best, scenario by scenario.

    Where the best is below 0, the multiple is 1 plus the distance from it, as a share of its size.

    Args:
        results: The results of a scoreboard.
        ax: The axes to draw on. The default, None, makes new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the grid has any dimension but `scenario`.
    """
    if results["total_cost"].dims != ("scenario", "controller", "trial"):
        raise ValueError("relative_cost draws a scoreboard, whose one grid dimension is scenario.")
    table, shape = summarise(results), results["total_cost"].shape[:2]
    cost, diverged, flat = (table[name].to_numpy(float).reshape(shape).T for name in ("cost", "diverged", "flat"))
    best = np.where((diverged > 0) | np.isnan(cost), np.inf, cost).min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        multiple = np.where(cost == best, 1, 1 + (cost - best) / np.abs(best))
    ax = _axes(ax, "", "")
    ax.imshow(np.where(flat > 0, np.nan, multiple.clip(1, 30)), cmap="YlOrRd", norm=LogNorm(1, 60), aspect="auto")
    for (row, column), value in np.ndenumerate(multiple):
        text = "n/a" if flat[row, column] else f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
        text = "diverged" if np.isnan(cost[row, column]) else text + "*" * bool(diverged[row, column])
        ax.text(column, row, text, ha="center", va="center", fontweight="bold" if value == 1 else "normal")
    for axis, name, width in ((ax.xaxis, "scenario", 12), (ax.yaxis, "controller", 32)):
        labels, family = lettered([str(each).replace("_", " ") for each in results[name].values], width)
        axis.set_ticks(range(len(labels)), labels, fontfamily=family)
    ax.set_title("mean cost / the best" + "; * left out trials that diverged" * bool(diverged.any()))
    return ax


def _one_point(name: str, results: xr.Dataset) -> Any:
    grid = [dim for dim in results["total_cost"].dims if dim not in ("controller", "trial")]
    if any(results.sizes[dim] > 1 for dim in grid):
        raise ValueError(f"{name} draws one point of the grid; select it first, as in results.sel({grid[0]}=...).")
    return summarise(results.squeeze(grid, drop=True))


def bars(values: Any, label: str, *, errors: Any = None, ax: Axes | None = None) -> Axes:
    """A labelled bar for each entry of a pandas Series."""
    ax, rows = _axes(ax, label, ""), np.arange(len(values))
    drawn = ax.barh(rows, values.fillna(0), xerr=errors, color=[f"C{row}" for row in rows])
    texts = [
        "diverged" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in values
    ]
    ax.bar_label(drawn, texts, padding=3, fontsize="small")
    names, family = lettered(values.index)
    ax.set_yticks(rows, names, fontfamily=family)
    ax.margins(x=0.25)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.yaxis.set_inverted(True)
    return ax


def legend(ax: Axes, lines: list, names: Any, **font: Any) -> None:
    texts, family = lettered(names)
    ax.legend(lines, texts, prop={"family": family, **font})


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # here, because it picks a display

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
