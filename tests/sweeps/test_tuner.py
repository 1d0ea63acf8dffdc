"""The tuner's stages, on costs that are made up."""

import numpy as np
import pytest

import jonc
from jonc.sweeps import tuner
from jonc.sweeps.entrants import with_roles
from jonc.sweeps.tuner import Stage
from tests.support import problem, small_scenario

MEMORIES = [1, 8, 32, 100, 300, 1000, 3000, 10_000]


def tuned(entrant, cost):
    """The winner, and the candidates of each stage."""
    tuning, stages, candidates = tuner.begun(entrant), [], entrant.candidates()
    costs = np.array([cost(**each) for each in candidates], float)
    while tuning.stage < Stage.DONE:
        stages.append((tuning.stage, [candidates[index] for index in np.flatnonzero(tuning.pending)]))
        tuning = tuner.advanced(entrant, tuning, np.where(tuning.pending, costs, np.inf), horizon=2000)
    return candidates[tuning.costs.argmin()], stages


def test_without_screening_there_is_one_stage():
    winner, stages = tuned(jonc.Entrant(None, {"a": range(30)}), lambda a: abs(a - 7))
    assert winner == {"a": 7} and [(stage, len(tried)) for stage, tried in stages] == [(Stage.FINAL, 30)]


def test_a_costly_setting_starts_at_its_middle_and_varies_for_the_finalists():
    entrant = jonc.Entrant(None, {"a": range(40), "b": jonc.Grid([0, 1, 2], "costly")}, 2)
    winner, ((_, first), (_, second), _) = tuned(entrant, lambda a, b: abs(a - 7.2) - 0.1 * b)
    assert winner == {"a": 7, "b": 2} and {each["b"] for each in first} == {1} and len(second) == 2 * 16


@pytest.mark.parametrize(("role", "best", "never"), [(None, 1000, 10_000), ("costly", 1, 1000)])
def test_it_climbs_from_the_winner_to_the_memories_that_screening_held_back(role, best, never):
    grids = {"span": jonc.Grid(MEMORIES, "memory"), "rate": jonc.Grid(range(4), "step"), "other": jonc.Grid([1], role)}
    winner, stages = tuned(
        jonc.Entrant(None, grids, 2), lambda span, rate, other: 1 + abs(np.log(span / best)) + abs(rate - 2)
    )
    assert winner["span"] == best and never not in {each["span"] for _, tried in stages for each in tried}


def test_a_plain_list_takes_its_role_from_the_controller():
    def build(scenario, **settings):
        return jonc.Observed(scenario.system, jonc.DAC(problem().gains[0], **settings))

    entrant = with_roles(jonc.Entrant(build, {"memory": [1], "learning_rate": [0], "radius": [1]}, 2), small_scenario())
    assert [grid.role for grid in entrant.tune.values()] == ["memory", "step", None]
