"""Signals that stand in several places, and the far tails of the normal one."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jonc
from jonc import signals
from jonc.numerics import noise
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("float32")


def test_a_shared_signal_is_drawn_once_wherever_it_stands():
    s, other = (signals.shared(signals.gaussian(shape=1), name) for name in "ab")
    room = jonc.LinearSystem([[0.95]], [[0.5]])
    parts = {"costs": jonc.comfort_band(s - 1, s + 1), "noise": s, "horizon": 50}
    scenario = jonc.Scenario(room, disturbances=(s - s) + other, **parts)
    costs, w = scenario.sample(KEY)
    np.testing.assert_allclose(costs.params["high"] - costs.params["low"], 2, atol=1e-6)
    np.testing.assert_allclose(scenario.conditions(KEY)["noise"][:-1], costs.params["low"] + 1, atol=1e-6)
    np.testing.assert_allclose(w, dataclasses.replace(scenario, disturbances=other).sample(KEY)[1], atol=1e-6)
    assert abs(np.corrcoef(w.T, costs.params["low"].T)[0, 1]) < 0.4 and 0.7 < w.std() < 1.3
    assert not np.allclose(scenario.sample(jax.random.key(1))[1], w)
    with pytest.raises(ValueError, match="Two different signals"):
        jonc.Scenario(room, disturbances=signals.shared(signals.gaussian(0, 2, shape=1), "a"), **parts)


def test_one_random_signal_in_two_places_is_warned_of():
    room, costs = jonc.LinearSystem([[0.95]], [[0.5]]), jonc.Quadratic([[1]], 0)
    drawn, fixed = signals.sinusoid(1, 9, shape=1), signals.sinusoid(1, 9, phase=0, shape=1)
    with pytest.warns(UserWarning, match="used twice"):
        jonc.Scenario(room, costs=costs, disturbances=drawn - 2 * drawn, horizon=5)
    with warnings.catch_warnings(action="error"):
        jonc.Scenario(room, costs=costs, disturbances=fixed - fixed + drawn, horizon=5)


def test_whole_tails_refine_the_same_draws_and_reach_past_nine_deviations(monkeypatch):
    seed = noise.seed_of(KEY)
    coarse, fine = (np.asarray(draw(seed, 3, (50_000,))) for draw in (noise.normal, noise.normal_with_tails))
    assert (
        np.abs(scipy.stats.norm.cdf(fine) - scipy.stats.norm.cdf(coarse)).max() < 3e-7
        and scipy.stats.kstest(fine, "norm").pvalue > 0.01
    )
    bits = np.array([[0, 0, 2**23 - 1], [0, 2**10, 0], [0, 0, 0]])
    monkeypatch.setattr(noise, "uniform", lambda *_: jnp.asarray((bits + 0.5) * 2.0**-23))
    expected = scipy.stats.norm.ppf([2.0**-70, 2.0**-36, 2.0**-70]) * [1, 1, -1]
    np.testing.assert_allclose(signals.gaussian(shape=3, whole_tails=True).draw(seed, 0)[1], expected, rtol=1e-5)
