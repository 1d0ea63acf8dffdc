"""What a finished study should tell its user, beside its numbers."""

import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jonc.controllers.grids import AVERAGES, NATURAL_ENDS
from jonc.simulation.tails import warn_of_cut_tails
from jonc.sweeps.entrants import shape_of
from jonc.sweeps.study import Cell, Store, Study, choice_of
from jonc.sweeps.tuner import WORTHWHILE


def advise(study: Study, store: Store, results: xr.Dataset) -> None:
    labels, ends = study.axes["controller"], dict[str, None]()
    for index, cell in enumerate(study.cells):
        ends |= {f"{end} for {labels[index % len(labels)]}": None for end in _open_ends(cell, store)}
    if ends:
        warnings.warn(
            f"Tuning chose the end of a list, and a value beyond it may do better: {'; '.join(ends)}.", stacklevel=3
        )
    for cell, place in zip(study.cells, np.ndindex(results["status"].shape[:-1]), strict=True):
        violation = None if cell.scenario.state_limits is None else results["violation"].values[place]
        if warn_of_cut_tails(cell.scenario, violation, (results[name].values[place] for name in study.metrics)):
            break


def _open_ends(cell: Cell, store: Store) -> Iterator[str]:
    """The chosen numbers that are the least or the most of their lists, gain on the next one, and could go further."""
    if not cell.entrant.tune:
        return
    shape, choice = shape_of(cell.entrant), choice_of(cell, store)
    costs, chosen = store[f"{cell.name}-tuned"]["cost"].reshape(shape), cell.entrant.candidate(choice)
    place = np.unravel_index(choice, shape)
    for axis, (name, values) in enumerate(cell.entrant.tune.items()):
        remembers_all = getattr(values, "role", None) == "memory" and _reaches(chosen[name], cell.scenario.horizon)
        if remembers_all or values is AVERAGES:  # which run from 0 to 1
            continue
        given, values = chosen[name], list(map(_lone_entry, values))
        value, ranked = values[place[axis]], sorted({x for x in values if _is_number(x)})
        if not _is_number(value) or len(ranked) < 2 or value not in (ranked[0], ranked[-1]) or value in NATURAL_ENDS:
            continue
        inner = ranked[1] if value == ranked[0] else ranked[-2]
        step = 1 if isinstance(value + inner, int) else min(abs(value - inner), abs(value) or 1) / 1000
        further = value + step if value > inner else value - step
        beyond = chosen | {name: np.full(np.shape(given), further).tolist()}
        cost, beside = float(costs[place]), float(costs[(*place[:axis], values.index(inner), *place[axis + 1 :])])
        if beside - cost > WORTHWHILE * abs(cost) and _builds(cell, beyond):
            yield f"{name} = {value:g}"


def _reaches(memory: Any, horizon: int) -> bool:
    return _is_number(memory) and memory >= horizon


def _lone_entry(value: Any) -> Any:
    """The number in an array of one entry, such as a gain for one state."""
    while isinstance(value := value.tolist() if hasattr(value, "tolist") else value, list) and len(value) == 1:
        value = value[0]
    return value


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _builds(cell: Cell, settings: dict) -> bool:
    """A controller refuses a value beyond a natural end, such as a discount above 1."""
    try:
        with warnings.catch_warnings(action="ignore"):
            cell.entrant.build(cell.scenario, **settings)
    except Exception:  # the user's code may raise anything
        return False
    return True
