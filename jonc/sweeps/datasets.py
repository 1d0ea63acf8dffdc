"""A finished study as a labelled dataset."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jonc.numerics.moments import Moments
from jonc.status import Status
from jonc.sweeps.study import Cell, Piece, Store, Study, choice_of, marks

TIMING = ("seconds_per_trial", "compile_seconds", "seconds_per_update")
RESERVED = (
    *("trial", "step", "benchmark", "total_cost", "status", "saturation", "settings", "regret", "benchmark_cost"),
    *("cumulative_cost_mean", "cumulative_cost_std", *TIMING),
)


def to_dataset(study: Study, store: Store) -> xr.Dataset:
    @functools.cache
    def pieces(name: str) -> list[Piece]:
        return [store[block] for block, _, _ in study.blocks(name)]

    def labelled(value: Callable[[Cell], Any], *dims: str) -> xr.Variable:
        values = padded([np.asarray(value(cell)) for cell in study.cells])
        return xr.Variable((*study.axes, *dims), values.reshape(*map(len, study.axes.values()), *values.shape[1:]))

    def each(field: str, cell: Cell) -> list[np.ndarray]:
        return [piece[field] for piece in pieces(cell.name)]

    def settings(cell: Cell) -> str:
        return ", ".join(f"{name}={value}" for name, value in cell.entrant.candidate(choice_of(cell, store)).items())

    def joined(field: str, name: str, absent: float) -> np.ndarray:
        blocks = zip(pieces(name), study.blocks(name), strict=True)
        return np.concatenate([piece.get(field, np.full(count, absent)) for piece, (_, _, count) in blocks])

    def by_trial(field: str, name: str = "") -> xr.Variable:
        axes = [f"{name}_axis{axis}" for axis in range(each(field, study.cells[0])[0].ndim - 1)]
        return labelled(lambda cell: np.concatenate(each(field, cell)), "trial", *axes)

    data = {field: by_trial(field) for field in ("total_cost", "status", "saturation")}
    if any(cell.scenario.state_limits is not None for cell in study.cells):
        data["violation"] = labelled(lambda cell: joined("violation", cell.name, np.nan), "trial")
    data |= {name: by_trial(f"metric_{index}", name) for index, name in enumerate(study.metrics)}
    data["settings"] = labelled(settings)
    data["seconds_per_trial"] = labelled(lambda cell: np.sum(each("running", cell)) / study.trials)
    data["compile_seconds"] = labelled(lambda cell: np.sum(each("compiling", cell)))
    if study.time_updates:
        data["seconds_per_update"] = labelled(lambda cell: each("update", cell)[0])
    coords = {**study.axes, "trial": np.arange(study.trials, dtype=np.int32)}
    if study.benchmarks:
        coords["benchmark"] = list(study.benchmarks)
        best = labelled(lambda cell: np.hstack([p["cost"] for p in pieces(cell.scenario_name)]), "benchmark", "trial")
        inexact = labelled(lambda cell: joined("status", cell.scenario_name, 0), "trial")
        data["status"] = data["status"] | inexact.astype(data["status"].dtype)
        data |= {"benchmark_cost": best.isel(controller=0), "regret": best.copy(data=(-best + data["total_cost"]).data)}
    if study.curves:
        curves = labelled(lambda cell: _curves(pieces(cell.name)), "statistic", "step")
        coords["step"] = np.arange(curves.shape[-1], dtype=np.int32)
        data |= {"cumulative_cost_mean": curves.isel(statistic=0), "cumulative_cost_std": curves.isel(statistic=1)}
    first = {name: pieces(name)[0] for cell in study.cells if study.benchmarks for name in cell[:2]}
    if first and all("so_far" in piece for piece in first.values()):  # a released folder lacks them
        coords["regret_statistic"], dims = ["mean", "10%", "90%"], ("benchmark", "regret_statistic", "regret_mark")
        data["regret_so_far"] = labelled(lambda cell: _regret(first[cell.name], first[cell.scenario_name]), *dims)
        data["regret_steps"] = labelled(lambda cell: marks(cell.scenario.horizon), "regret_mark")
    return xr.Dataset(data, coords)


def padded(arrays: list[np.ndarray]) -> np.ndarray:
    """The arrays stacked, with NaN where one is smaller than the rest."""
    if len(shapes := {array.shape for array in arrays}) == 1:
        return np.array(arrays)
    if len(set(map(len, shapes))) > 1:
        raise ValueError("A metric must have the same number of axes at every point of the grid.")
    stack = np.full((len(arrays), *np.max(list(shapes), axis=0)), np.nan, np.result_type(np.float32, *arrays))
    for row, array in zip(stack, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stack


def _regret(own: Piece, best: Piece) -> np.ndarray:
    """For each benchmark and mark, the mean and the band over the first trials that were sound and feasible."""
    count = min(len(own["so_far"]), len(best["so_far"]))
    regret = (own["so_far"][:count, None] - best["so_far"][:count])[own["status"][:count] & int(Status.DIVERGED) == 0]

    def band(curves: np.ndarray) -> np.ndarray:
        if not len(curves := curves[(curves > -np.inf).all(axis=1)]):  # or no inputs kept the limits
            return np.full((3, regret.shape[2]), np.nan)
        with np.errstate(invalid="ignore"):  # a benchmark may be unbounded below
            return np.stack([curves.mean(axis=0, dtype=float), *np.quantile(curves, [0.1, 0.9], axis=0)])

    return np.stack([band(curves) for curves in regret.swapaxes(0, 1)])


def _curves(pieces: list[Piece]) -> np.ndarray:
    """The mean and the standard deviation over all blocks."""

    def moments(piece: Piece) -> Moments:
        count: Any = np.float64(np.count_nonzero(piece["status"] & int(Status.DIVERGED) == 0))
        mean, std = (np.nan_to_num(piece[name].astype(float)) for name in ("mean", "std"))
        return Moments(count, mean, std)

    return np.array(functools.reduce(Moments.merged, map(moments, pieces)).summary())
