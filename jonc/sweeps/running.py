"""Computing the pieces of a study: first the tuning and the benchmarks, and then the trials that are reported."""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from jonc.analysis.regret import benchmark_costs
from jonc.controllers.controller import period_of
from jonc.runtime.progress import progress_bar
from jonc.simulation.monte_carlo import Metric, floats_per_trial, one_trial
from jonc.simulation.scenario import trial_key
from jonc.status import Status
from jonc.sweeps import tuner
from jonc.sweeps.sharing import Answer, Request, Sharing
from jonc.sweeps.study import TUNING_TRIAL, Cell, Piece, Store, Study, choice_of, marks
from jonc.sweeps.tuner import Stage

_CANDIDATES = 2**15  # that are held at a time
_BANDED = 1024  # the first trials, whose regret is kept over time


def run_study(study: Study, store: Store, *, process: int = 0, processes: int = 1, progress: bool = False) -> None:
    """Fill `store`. Each process computes its share of the missing pieces, and waits for the others' to appear."""
    cells, scenarios = study.distinct("name"), study.distinct("scenario_name") if study.benchmarks else []
    tuned = [cell for cell in cells if cell.entrant.tune]
    first = {f"{cell.name}-tuned": tuner.expected_trials(cell.entrant, study.tuning_trials) for cell in tuned}
    first |= {name: count for cell in scenarios for name, _, count in study.blocks(cell.scenario_name)}
    second = {name: count for cell in cells for name, _, count in study.blocks(cell.name)}
    mine = {name for names in (first, second) for name in list(names)[process::processes] if name not in store}
    total = sum(first.values()) + sum(second.values())
    with progress_bar("Running", total, shown=progress) as advance, warnings.catch_warnings():
        # `check_study` has given the controllers' warnings, and the summary counts the flagged trials.
        warnings.simplefilter("ignore")
        sharing = Sharing(advance, processes)

        def wait_for(pieces: dict[str, int]) -> None:
            for name in pieces.keys() - mine:
                while name not in store:
                    time.sleep(0.1)
                advance(pieces[name])

        if mine:
            _tune_and_benchmark(study, store, sharing, tuned, scenarios, mine)
        wait_for(first)
        if mine:
            _report(study, store, sharing, cells, mine)
        wait_for(second)
        advance(total)  # screening may have left fewer finalists than were counted


@dataclasses.dataclass(frozen=True)
class _Trial:
    """One lane of a run, or of its tuning."""

    curves: bool

    def __call__(self, point: tuple, number: Int[Array, ""]) -> dict[str, Array]:
        scenario, controller, key, metrics = point
        run, measured = one_trial(scenario, controller, key, metrics, number)
        if not all(map(eqx.is_array_like, measured.values())):
            raise ValueError("Each metric of a sweep must return one number, or one array, for each trial.")
        totals = {"total_cost": run.total_cost, "status": run.status, "saturation": run.saturation}
        if run.violation is not None:
            totals["violation"] = run.violation
        return totals | measured | ({"costs": run.costs} if self.curves else {})


def _benchmarks(point: tuple, number: Int[Array, ""]) -> tuple:
    scenario, key, names, curves, hindsight = point
    steps = marks(scenario.horizon) if curves else None
    return benchmark_costs(scenario, trial_key(key, number), names, steps, hindsight)


def _request(study: Study, cell: Cell, choice: int, tag: Any, span: tuple[int, int], wanted: bool) -> Request:
    metrics: dict[str, Metric] = {}
    if span[0] < TUNING_TRIAL:
        metrics = {f"metric_{index}": metric for index, metric in enumerate(study.metrics.values())}
    point = cell.scenario, study.controller(cell, choice), study.key, metrics
    floats = floats_per_trial(cell.scenario, stored=bool(metrics)) + study.curves * cell.scenario.horizon
    return Request(tag, _Trial(study.curves), point, *span, floats, wanted)


def _tune_and_benchmark(
    study: Study, store: Store, sharing: Sharing, tuned: list[Cell], scenarios: list[Cell], mine: set[str]
) -> None:
    def benchmarks() -> Iterator[Request]:
        for cell in scenarios:
            point = cell.scenario, study.key, study.benchmarks, study.curves, study.hindsight
            floats = floats_per_trial(cell.scenario, stored=True)
            for name, first, count in study.blocks(cell.scenario_name):
                yield Request(name, _benchmarks, point, first, count, floats, name in mine)

    def candidates(cells: list[Cell]) -> Iterator[Request]:
        for cell in cells:
            stage, pending, _ = tunings[cell.name]
            span = TUNING_TRIAL, cell.entrant.screening_trials if stage < Stage.FINAL else study.tuning_trials
            for choice in np.flatnonzero(pending):
                yield _request(study, cell, int(choice), (cell.name, choice), span, f"{cell.name}-tuned" in mine)

    def run_stage(cells: list[Cell], others: Iterable[Request]) -> None:
        found = {cell.name: np.full(len(tunings[cell.name].costs), np.inf) for cell in cells}
        for request, results, *_ in sharing.answers(itertools.chain(others, candidates(cells)), window=_CANDIDATES):
            if request.trial is _benchmarks:
                so_far = {"so_far": results[2][:_BANDED]} if study.curves and not request.first else {}
                store[request.tag] = {"cost": results[0].T, "status": results[1]} | so_far
            elif not (results["status"] & int(Status.DIVERGED)).any():
                found[request.tag[0]][request.tag[1]] = results["total_cost"].astype(float).mean()
        for name, _, scenario, entrant in cells:
            tunings[name] = tuner.advanced(entrant, tunings[name], found[name], scenario.horizon)
            if tunings[name].stage == Stage.DONE and f"{name}-tuned" in mine:
                store[f"{name}-tuned"] = {"cost": tunings[name].costs}

    others = benchmarks()
    for cells in _in_rounds(tuned):
        tunings = {cell.name: tuner.begun(cell.entrant) for cell in cells}
        while (stage := min(each.stage for each in tunings.values())) < Stage.DONE:
            run_stage(
                [cell for cell in cells if tunings[cell.name].stage == stage], others if stage == Stage.FINAL else ()
            )
    run_stage([], others)


def _in_rounds(cells: list[Cell]) -> list[list[Cell]]:
    """The cells, cut between scenarios, so that a kill loses no more than one round of tuning."""
    rounds, size = list[list[Cell]](), _CANDIDATES
    for _, group in itertools.groupby(cells, key=lambda cell: cell.scenario_name):
        if size >= _CANDIDATES // 8:
            rounds, size = [*rounds, []], 0
        for cell in group:
            rounds[-1].append(cell)
            size += int(tuner.first_pass(cell.entrant).sum())
    return rounds


def _report(study: Study, store: Store, sharing: Sharing, cells: list[Cell], mine: set[str]) -> None:
    requests = (
        _request(study, cell, choice, name, (first, count), name in mine)
        for cell in cells
        for choice in [choice_of(cell, store)]
        for name, first, count in study.blocks(cell.name)
    )
    for answer in sharing.answers(requests, timed=True):
        store[answer.request.tag] = _piece(study, answer)


def _piece(study: Study, answer: Answer) -> Piece:
    piece = dict(answer.results)
    if "costs" in piece:
        costs = piece.pop("costs")
        sound = np.cumsum(costs[piece["status"] & int(Status.DIVERGED) == 0], axis=1, dtype=float)
        piece |= {"mean": sound.mean(axis=0).astype(costs.dtype), "std": sound.std(axis=0).astype(costs.dtype)}
        if study.benchmarks and not answer.request.first:
            piece["so_far"] = np.cumsum(costs[:_BANDED], axis=1, dtype=float)[:, marks(costs.shape[1]) - 1]
    seconds = {"running": answer.running, "compiling": answer.compiling, "update": np.nan}
    if study.time_updates and not answer.request.first:
        # A few trials end before the machine is busy, so the run's own time says little.
        (scenario, controller, *_), (each, at_once) = answer.request.point, answer.timed_alone()
        updates = -(-scenario.horizon // (period_of(controller) or 1))
        seconds |= {"running": each * answer.request.count, "update": each * at_once / updates}
    return {name: np.asarray(value) for name, value in (piece | seconds).items()}
