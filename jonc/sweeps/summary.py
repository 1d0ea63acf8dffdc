"""Results as a table."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jonc import checks
from jonc.simulation.monte_carlo import MonteCarloResult
from jonc.status import Status
from jonc.sweeps import intervals
from jonc.sweeps.datasets import TIMING, padded

_OWN = ("total_cost", "status", "saturation", "violation")
_FEWEST_BEYOND = 10  # trials beyond a quantile, with which their mean's interval covers skewed costs 92 times in 100
Columns = dict[str, np.ndarray]


def summarise(
    results: xr.Dataset | MonteCarloResult | Mapping[str, MonteCarloResult], *, quantiles: Sequence[float] = ()
) -> pd.DataFrame:
    """A table of results, with a row for each controller at each point of the grid, and 95% intervals.

    Trials that diverged are counted, and left out of the means. In the tail they count as infinitely costly. It warns
    where the trials are too few for an interval: if a twentieth of them make over half of a mean, or if fewer than ten
    lie beyond a quantile.

    | column | what it holds |
    | --- | --- |
    | `cost` | The mean total cost. Each `_ci` column is half the width of an interval, which allows for skew. |
    | `excess` | The paired cost above the best controller's. One that diverged is best only if each did. |
    | `regret_Z`, … | The mean regret against each benchmark. It is inf if that is unbounded below. |
    | `regret_limited_infeasible` | The trials in which no inputs keep the limits, if any. The mean leaves them out. |
    | a metric's name | The mean of each scalar metric. One that has a column's name becomes `metric.cost`. |
    | `cost_q95` | For each of `quantiles`, that quantile, between `cost_q95_low` and `cost_q95_high`. |
    | `cost_cvar95` | The mean beyond it, between its `_low` and its `_high`. Its `_ci` reaches the farther. |
    | `violated` | With limits, the share of trials that broke them, between `violated_low` and `violated_high`. |
    | `worst_trial`, `worst_violation` | The number of the costliest trial, and the largest breach of a limit. |
    | `trials`, `diverged`, … | The number of trials, and of those with each `Status` flag. |
    | `saturation`, `settings` | The mean share of steps at an input's limit, and what tuning chose. |

    Args:
        results: A dataset from `sweep`, `scoreboard` or `load_results`, or a result of `monte_carlo`, or several of
            those by name. Their trials are then counted from each one's first.
        quantiles: Levels between 0 and 1, such as `[0.95]`. The default is none.

    Returns:
        A pandas DataFrame, indexed by the grid's keys and `controller`. A key that has a column's name, such as
        `cost`, becomes `grid.cost`.

    Raises:
        ValueError: If a level does not lie between 0 and 1.

    Examples:
        >>> scenario = jonc.scenarios.paper(horizon=20)
        >>> result = jonc.monte_carlo(scenario, jonc.LQR(scenario.system), trials=100, key=jax.random.key(0))
        >>> row = jonc.summarise({"LQR": result}, quantiles=[0.95]).loc["LQR"]
        >>> bool(row["cost"] < row["cost_q95"] < row["cost_cvar95"])
        True
    """
    levels = np.atleast_1d(np.asarray(quantiles, float))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must be levels between 0 and 1, such as [0.95], but is {quantiles}.")
    data, metrics = (results, _metrics_in(results)) if isinstance(results, xr.Dataset) else _as_dataset(results)
    data = data if "controller" in data.dims else data.expand_dims("controller")
    dims = [dim for dim in data["total_cost"].dims if dim != "trial"]

    def laid_out(values: xr.DataArray) -> np.ndarray:
        return values.broadcast_like(data["total_cost"]).transpose(*dims, "trial").values

    status, cost = laid_out(data["status"]), laid_out(data["total_cost"]).astype(float)
    present = ~np.isnan(status)  # results of unequal size are padded
    flagged = {str(bit.name).lower(): np.nan_to_num(status).astype(int) & int(bit) != 0 for bit in Status}
    diverged, sound = flagged["diverged"], present & ~flagged["diverged"]
    cost, cost_or_inf = np.where(sound, cost, np.nan), np.where(diverged, np.inf, cost)

    columns, means = _mean("cost", cost), {"cost": cost}
    means["excess"] = cost - _best(cost, diverged.any(axis=-1), dims.index("controller"))
    columns |= _mean("excess", means["excess"])
    for name in np.atleast_1d(data["benchmark"]) if "regret" in data else ():
        regret = data["regret"].sel(benchmark=name) if "benchmark" in data.dims else data["regret"]
        means[f"regret_{name}"] = np.where(sound, laid_out(regret), np.nan)
        columns |= _feasible_mean(f"regret_{name}", means[f"regret_{name}"], flagged["inexact"])
    columns |= {"trials": present.sum(axis=-1)} | {name: hits.sum(axis=-1) for name, hits in flagged.items()}
    columns["saturation"] = intervals.mean(laid_out(data["saturation"]))[0]
    columns |= {name: laid_out(data[name])[..., 0] for name in ("settings", *TIMING) if name in data}
    if "violation" in data and "trial" in data["violation"].dims:
        columns |= _violations(laid_out(data["violation"]), diverged)
    columns["worst_trial"] = data["trial"].values[np.where(np.isnan(cost_or_inf), -np.inf, cost_or_inf).argmax(axis=-1)]
    for level in levels:
        columns |= _tail(cost_or_inf, level)
    # A report prints these. It cannot tell them by their names, since a metric may be called anything.
    statistics = {name: f"{name}_low" in columns for name in columns if {f"{name}_low", f"{name}_ci"} & columns.keys()}
    own = len(statistics)
    for name, values in metrics.items():
        found = _metric(name, values := laid_out(values), sound, flagged["inexact"])
        while found.keys() & columns.keys():
            name, found = f"metric.{name}", {f"metric.{label}": each for label, each in found.items()}
        columns, statistics[name] = columns | found, values.dtype == bool
        means |= {} if values.dtype == bool else {name: np.where(sound, values, np.nan)}
    _warn_of_outliers(means, [data[dim] for dim in dims])

    labels = [f"grid.{dim}" if dim in columns else dim for dim in dims]
    coords = {label: data[dim].values for label, dim in zip(labels, dims, strict=True)}
    table = xr.Dataset({name: (labels, each) for name, each in columns.items()}, coords).to_dataframe(dim_order=labels)
    table.attrs = {"has_ends": statistics, "metrics": list(statistics)[own:]}
    return table


def _best(cost: np.ndarray, failed: np.ndarray, axis: int) -> np.ndarray:
    """The costs of the cheapest controller that never diverged.

    If each did, they are compared on the trials that all came through, since the others are likely the costliest.
    """
    absent, all_failed = np.isnan(cost).all(axis=-1, keepdims=True), failed.all(axis=axis, keepdims=True)
    common = (~np.isnan(cost) | absent).all(axis=axis, keepdims=True)
    counted = common | ~(np.expand_dims(all_failed, -1) & common.any(axis=-1, keepdims=True))
    means = intervals.mean(np.where(counted, cost, np.nan))[0]
    ranked = np.where(np.isnan(means) | failed & ~all_failed, np.inf, means)
    return np.take_along_axis(cost, ranked.argmin(axis, keepdims=True)[..., None], axis)


def _mean(name: str, values: np.ndarray) -> Columns:
    return dict(zip((name, f"{name}_ci"), intervals.mean(values), strict=True))


def _feasible_mean(name: str, regrets: np.ndarray, inexact: np.ndarray) -> Columns:
    """A benchmark that found no inputs within the limits costs inf, and is flagged. Such trials are counted apart."""
    infeasible = (regrets == -np.inf) & inexact
    counts = {f"{name}_infeasible": infeasible.sum(axis=-1)} if infeasible.any() else {}
    return _mean(name, np.where(infeasible, np.nan, regrets.astype(float))) | counts


def _warn_of_outliers(means: Columns, axes: list[xr.DataArray]) -> None:
    """A trial can blow up and stay below the test of divergence, which has to be sure. This test needs no scale."""
    for name, values in means.items():
        sizes = -np.sort(-np.abs(np.where(np.isfinite(values), values, 0)).astype(float))
        count = np.isfinite(values).sum(axis=-1, keepdims=True)
        few = np.arange(values.shape[-1]) < np.maximum(count // 20, count >= 10)
        for at in map(tuple, np.argwhere(dominated := (sizes * few).sum(axis=-1) > sizes.sum(axis=-1) / 2)):
            row = ", ".join(f"{axis.name} {axis.values[i]}" for axis, i in zip(axes, at, strict=True))
            warnings.warn(
                f"In {dominated.sum()} of {dominated.size} rows, a few trials make most of the mean {name}, so the "
                f"trials may be too few for its interval. For {row}, the largest {few[at].sum()} of {count[at][0]} "
                f"do, and the median is {np.nanmedian(values[at]):.3g}. Look at worst_trial, and give quantiles=.",
                stacklevel=3,
            )
            return


def _bounded(name: str, found: intervals.Bounded) -> Columns:
    return dict(zip((name, f"{name}_low", f"{name}_high"), found, strict=True))


def _tail(cost: np.ndarray, level: float) -> Columns:
    percent, trials = f"{100 * level:.10g}", (~np.isnan(cost)).sum(axis=-1).min()
    if trials < (needed := math.ceil(round(_FEWEST_BEYOND / (1 - level), 6))):
        warnings.warn(
            f"{trials:,} trials are too few for the interval of the mean beyond {percent}%, which needs {needed:,}.",
            stacklevel=3,
        )
    beyond = intervals.mean_beyond(cost, level)
    columns = _bounded(f"cost_cvar{percent}", beyond) | {f"cost_cvar{percent}_ci": beyond.reach}
    return _bounded(f"cost_q{percent}", intervals.quantile(cost, level)) | columns


def _violations(violation: np.ndarray, diverged: np.ndarray) -> Columns:
    """At a point with no limits, every violation is NaN. A trial that diverged broke the limits that it had."""
    limited = ~np.isnan(violation).all(axis=-1, keepdims=True)
    broke = np.where(diverged & limited, 1, np.where(np.isnan(violation), np.nan, violation > 0))
    worst = np.fmax.reduce(np.where(diverged, np.nan, violation), axis=-1)
    return {"worst_violation": worst} | _bounded("violated", intervals.share(broke))


def _metric(name: str, values: np.ndarray, sound: np.ndarray, inexact: np.ndarray) -> Columns:
    if gaps := np.count_nonzero(np.isnan(values) & sound & ~np.isnan(values).all(axis=-1, keepdims=True)):
        warnings.warn(f"The metric {name!r} is NaN in {gaps} trials, which its mean leaves out.", stacklevel=3)
    kept = np.where(sound, values.astype(float), np.nan)
    if values.dtype != bool:
        return _feasible_mean(name, kept, inexact)
    found = intervals.share(kept)  # Student's interval would have no width at a count of 0
    return _bounded(name, found) | {f"{name}_ci": found.reach}


def _metrics_in(data: xr.Dataset) -> dict[str, xr.DataArray]:
    own, dims = (*_OWN, "regret"), set(data["total_cost"].dims)
    return {str(name): each for name, each in data.items() if name not in own and set(each.dims) == dims}


def _as_dataset(given: MonteCarloResult | Mapping[str, MonteCarloResult]) -> tuple[xr.Dataset, dict]:
    """The results, and apart from them their scalar metrics, which may have any name."""
    results: Mapping[str, Any] = given if isinstance(given, Mapping) and given else {"result": given}
    fields, metrics = list[dict](), list[dict]()
    for result in results.values():
        checks.require_type("results", result, MonteCarloResult, "a dataset, or one or more results of monte_carlo")
        checks.require_concrete("summarise", result)
        fields.append({name: values for name in _OWN if (values := getattr(result, name)) is not None})
        leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(result.metrics) if np.ndim(leaf) == 1]
        metrics.append({jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves})
    trials = max(len(each["status"]) for each in fields)
    coords = {"controller": list(results), "trial": np.arange(trials)}

    def stacked(rows: list[dict]) -> dict[str, xr.DataArray]:
        names, absent = dict.fromkeys(name for row in rows for name in row), np.full(trials, np.nan)
        tables = {name: padded([np.asarray(row.get(name, absent)) for row in rows]) for name in names}
        return {name: xr.DataArray(table, coords, list(coords)) for name, table in tables.items()}

    return xr.Dataset(stacked(fields) | {"settings": ""}), stacked(metrics)
