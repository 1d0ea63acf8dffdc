"""Which of an entrant's candidates to run next. Each stage is a pure function of the costs so far.

SCREEN   a few trials of every candidate, with its costly settings at their middles
WIDEN    the same for the finalists, with every value of those settings
FINAL    all the tuning trials, for the finalists of both; an entrant that is not screened starts here
CLIMB    likewise for the memories beside the winner's, for as long as they gain
"""

import enum
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jonc.sweeps.entrants import Entrant, shape_of

Chosen = Bool[np.ndarray, " candidates"]
Costs = Float[np.ndarray, " candidates"]  # inf for one that has not run, or has diverged
Stage = enum.IntEnum("Stage", "SCREEN WIDEN FINAL CLIMB DONE")
FINALISTS = 16
_LONG_MEMORY = 300  # a longer one is tried only beside the winner
WORTHWHILE = 1e-3  # the share of the cost that one memory must save, for the next to be tried


class Tuning(NamedTuple):
    stage: Stage
    pending: Chosen
    costs: Costs


def begun(entrant: Entrant) -> Tuning:
    pending = first_pass(entrant)
    return Tuning(Stage.SCREEN if _is_screened(entrant) else Stage.FINAL, pending, np.full(len(pending), np.inf))


def advanced(entrant: Entrant, tuning: Tuning, found: Costs, horizon: int) -> Tuning:
    """The next stage, given the costs that were `found` for the pending candidates."""
    known = np.minimum(tuning.costs, found)
    if tuning.stage == Stage.SCREEN:
        return Tuning(Stage.WIDEN, varied(entrant, finalists(entrant, known)) & ~tuning.pending, known)
    if tuning.stage == Stage.WIDEN:
        return Tuning(Stage.FINAL, finalists(entrant, known), np.full(len(known), np.inf))
    pending = _beside_the_winner(entrant, known, horizon) & np.isinf(known)
    gains = found.min() + WORTHWHILE * abs(found.min()) < tuning.costs.min()
    return Tuning(Stage.CLIMB if gains and pending.any() else Stage.DONE, pending, known)


def expected_trials(entrant: Entrant, tuning_trials: int) -> int:
    first, most = first_pass(entrant), FINALISTS + len(entrant.tune)
    if not _is_screened(entrant):
        return len(first) * tuning_trials
    later = most * (varied(entrant, first).sum() // first.sum() - 1)
    return int(first.sum() + later) * entrant.screening_trials + most * tuning_trials


def first_pass(entrant: Entrant) -> Chosen:
    """The candidates that tuning begins with."""
    chosen, costly = np.zeros(shape_of(entrant), bool), _axes(entrant, "costly", "memory")
    chosen[
        tuple((_short(entrant, axis) - 1) // 2 if axis in costly else slice(None) for axis in range(chosen.ndim))
    ] = 1
    return chosen.ravel()


def varied(entrant: Entrant, chosen: Chosen) -> Chosen:
    """The chosen candidates, with every value of the settings that the first pass held."""
    shape = shape_of(entrant)
    spread = np.broadcast_to(chosen.reshape(shape).any(axis=_axes(entrant, "costly", "memory"), keepdims=True), shape)
    return spread.ravel() & ~_held_back(entrant)


def finalists(entrant: Entrant, costs: Costs) -> Chosen:
    """The best 16, and for each setting the best with its first value, such as a learning rate of 0.

    On a few trials, noisy settings crowd out quiet ones by luck. Settings that make no difference count once.
    """
    values, places = np.unique(costs, return_index=True)
    chosen = list(places[: np.clip(np.isfinite(values).sum(), 1, FINALISTS)])
    for indices in np.indices(shape_of(entrant)):
        among = np.where(indices.ravel() == 0, costs, np.inf)
        chosen += [among.argmin()] * int(np.isfinite(among.min()))
    return np.isin(np.arange(len(costs)), chosen)


def _beside_the_winner(entrant: Entrant, costs: Costs, horizon: int) -> Chosen:
    """The memories next to the winner's that screening held back. A longer one is also given shorter steps."""
    if not (held := _held_back(entrant)).any():
        return held
    shape, memory, steps = shape_of(entrant), _axes(entrant, "memory")[0], list(_axes(entrant, "step"))
    winner = np.unravel_index(costs.argmin(), shape)
    moves = np.indices(shape).reshape(len(shape), -1) - np.array(winner)[:, None]
    longer, faster = moves[memory], moves[steps].sum(axis=0)
    chosen = (np.abs(longer) == 1) & (longer * faster <= 0) & (np.abs(faster) <= 2)
    if list(entrant.tune.values())[memory][int(winner[memory])] >= horizon:
        chosen &= longer < 0
    return chosen & held & ~np.delete(moves, [memory, *steps], axis=0).any(axis=0)


def _held_back(entrant: Entrant) -> Chosen:
    """The long memories or, beside another costly setting, all but the middle one."""
    for axis in _axes(entrant, "memory"):
        places, short = np.indices(shape_of(entrant))[axis].ravel(), _short(entrant, axis)
        return places != (short - 1) // 2 if _axes(entrant, "costly") else places >= short
    return np.zeros(math.prod(shape_of(entrant)), bool)


def _short(entrant: Entrant, axis: int) -> int:
    """How many values a setting has before its first long memory."""
    values = list(list(entrant.tune.values())[axis])
    ordered = axis in _axes(entrant, "memory") and all(isinstance(x, int) for x in values) and values == sorted(values)
    return max(1, sum(memory <= _LONG_MEMORY for memory in values)) if ordered else len(values)


def _axes(entrant: Entrant, *roles: str) -> tuple[int, ...]:
    grids = entrant.tune.values() if _is_screened(entrant) else ()
    return tuple(axis for axis, values in enumerate(grids) if getattr(values, "role", None) in roles)


def _is_screened(entrant: Entrant) -> bool:
    return entrant.screening_trials > 0 and math.prod(shape_of(entrant)) > FINALISTS
