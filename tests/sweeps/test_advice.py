"""Warnings of a choice at the end of its list, and of a rate that the Gaussian's cut tails could change."""

import warnings

import numpy as np
import pytest

import jonc
from tests.support import KEY

STILL = jonc.LinearSystem([[0.0]], [[1.0]])


def said_by(call):
    with warnings.catch_warnings(record=True, action="always") as said:
        call()
    return " ".join(str(each.message) for each in said)


def bounded(scenario, offset, idle=0):
    if np.max(offset) > 0.5:
        raise ValueError("offset is a share of at most a half")
    return jonc.Affine([[0.0]], offset)


@pytest.mark.parametrize(
    ("tune", "end"),
    [
        ({"offset": [0.01, 0.02, 0.03]}, "offset = 0.03"),
        ({"offset": np.array([0.1, 0.3, 0.2])}, "offset = 0.3"),
        ({"offset": [-3, -2], "idle": [1, 2, "none"]}, "offset = -2"),
        ({"offset": [0.1, 0.5], "idle": [1, 2]}, None),  # a natural end, and a setting that changes nothing
        ({"offset": [[0.1], [0.2]]}, "offset = 0.2"),
        ({"offset": [0.1]}, None),
    ],
)
def test_the_end_of_a_list_is_named(tune, end):
    scenario, entrants = (
        jonc.Scenario(STILL, costs=jonc.Quadratic([[1]], 1), horizon=5),
        {"law": jonc.Entrant(bounded, tune)},
    )
    said = said_by(lambda: jonc.sweep(lambda: (scenario, entrants), {}, trials=4, key=KEY))
    assert said.endswith(f": {end} for law.") if end else not said


def test_a_choice_inside_its_list_is_not():
    scenario = jonc.Scenario(STILL, costs=jonc.Quadratic([[1]], 0.2), horizon=5)
    entrants = {"law": jonc.Entrant(bounded, {"offset": [0.2, 0.1, 0.3]})}
    assert not said_by(lambda: jonc.sweep(lambda: (scenario, entrants), {}, trials=4, key=KEY))


@pytest.mark.parametrize(
    ("limit", "whole_tails", "trials", "warned"),
    [(5.4, False, 30_000, True), (5.4, True, 30_000, False), (3.5, False, 30_000, False), (5.4, False, 1000, False)],
)
def test_a_rate_that_the_cut_tails_could_change_is_warned_of(limit, whole_tails, trials, warned, float32):
    noise = 1.0 * jonc.signals.gaussian(shape=1, whole_tails=whole_tails)
    parts = {"costs": jonc.Quadratic([[1]], 0), "disturbances": noise, "state_limits": jonc.Box(-np.inf, limit)}
    point, size = (jonc.Scenario(STILL, horizon=1000, **parts), jonc.Affine([[0.0]])), {"trials": trials, "key": KEY}
    assert ("whole_tails" in said_by(lambda: jonc.monte_carlo(*point, **size))) == warned
    assert not warned or "whole_tails" in said_by(lambda: jonc.sweep(lambda: point, {}, **size))


def test_a_plot_of_regret_says_what_it_leaves_out():
    curves = np.tile(np.arange(1.0, 9), (5, 1))
    curves[2, 3:] = np.inf
    with pytest.warns(UserWarning, match="not finite, in 1 of 5 trials"):
        ax = jonc.plots.regret({"law": curves})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), curves[0])
