"""What `identify` says of its own model, on seeded families of logs."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jonc
from tests.identification.plants import drawn, free_run_fit, held_out_fit, identified, matrices, responses
from tests.support import DATA, needs_data


@pytest.mark.parametrize("count", [4, pytest.param(40, marks=pytest.mark.lengthy)])
def test_free_runs_fit_as_the_true_plants_do_and_draws_cover_them(count):
    gaps, covered, keys = [], [], jax.random.split(jax.random.key(0), 200)
    for case in map(drawn, range(count)):
        found = identified(case.y, case.u)[0]
        np.testing.assert_allclose(found.fit, fit := free_run_fit(found, case.y, case.u), atol=3)
        gaps.append((held_out_fit(case.y, case.clean) - fit).max())
        steps, plants = case.settling // 2, jax.jit(jax.vmap(found.sample))(keys)
        low, high = np.quantile(responses(*matrices(plants), steps + case.delay - found.delay), [0.05, 0.95], axis=1)
        covered.append(((low <= (truth := responses(*case.plant, steps))) & (truth <= high)).mean(axis=(1, 2)))
    assert np.mean(np.array(gaps) < 5) >= 0.95
    assert count < 40 or 0.8 <= np.mean(covered) <= 0.97


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_periodic_input_and_a_bent_sensor_give_a_stable_model(seed):
    rng, t = np.random.default_rng(seed), np.arange(2000)
    poles = 0.97 * np.exp(1j * rng.uniform([0.1, 0.6], [0.4, 1]))
    u = sum(np.cos(2 * np.pi * k * t / 250 + rng.uniform(0, 7)) for k in range(2, 50))
    y = scipy.signal.lfilter([0, 1, -0.5], np.poly([*poles, *poles.conj()]), u)[1000:]
    y, u = y / y.std() + 0.02 * (y / y.std()) ** 3 + rng.normal(0, 1e-4, 1000), u[1000:]
    found = identified(y, u)[0]
    assert np.abs(np.linalg.eigvals(found.system.A)).max() < 1 and free_run_fit(found, y, u) > 90


@pytest.mark.parametrize(("hold", "direct"), [(1, 1.0), (5, -0.3)])
def test_a_feedthrough_is_found_and_named(hold, direct):
    rng = np.random.default_rng(hold)
    u = np.repeat(rng.normal(size=1000 // hold), hold)
    found, said = identified(direct * u + scipy.signal.lfilter([0, 0.3], [1, -0.8], u) + rng.normal(0, 0.005, 1000), u)
    assert "feedthrough" in said and found.feedthrough[0, 0] == pytest.approx(direct, abs=0.005)


@pytest.mark.parametrize(("delays", "given", "outside"), [([3], None, 0), ([3], 3, 3), ([70, 74], None, 70)])
def test_a_dead_time_is_among_the_states_or_is_named(delays, given, outside):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1200, len(delays)))
    y = sum(scipy.signal.lfilter([0] * (d + 1) + [0.3], [1, -0.85], u[:, k]) for k, d in enumerate(delays))
    found, said = identified(y + rng.normal(0, 0.02, 1200), u, delay=given)
    assert found.delay == outside and ("steps late" in said) == (outside > 0 and given is None)
    assert found.system.state_size == 1 + sum(delays) - outside * len(delays) and free_run_fit(found, y, u) > 98


@pytest.mark.parametrize("seed", range(4))
def test_a_trend_is_not_taken_for_a_plant(seed):
    rng = np.random.default_rng(seed)
    u, trend = rng.normal(size=1000), seed % 2 * rng.normal(size=1000).cumsum() + 0.3 * np.arange(1000)
    assert "explain nothing" in identified(trend + rng.normal(size=1000), u)[1]
    found, said = identified(trend + scipy.signal.lfilter([0, 5], [1, -0.5], u) + rng.normal(0, 0.1, 1000), u)
    assert responses(*matrices(found.system), 250)[1].item() == pytest.approx(10, rel=0.1) or "barely" in said


@pytest.mark.parametrize("index", [np.arange(403) / 10, pd.date_range("2020", periods=403, freq="h", tz="UTC")])
def test_frames_whose_times_disagree_get_a_warning(index):
    u = np.random.default_rng(0).normal(size=403)
    log = pd.DataFrame({"y": scipy.signal.lfilter([0, 1], [1, -0.9], u), "u": u}, index)
    assert "disagree" in identified(log["y"].iloc[:400], log["u"].iloc[3:])[1]
    assert not identified(log["y"].iloc[:401], log["u"].iloc[:400])[1]


def test_an_unstable_model_comes_with_a_warning():
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(1000):
        rows.append((y := x + 0.05 * rng.normal(), u := rng.normal() - 0.7 * y))
        x = 1.1 * x + u + 0.05 * rng.normal()
    found, said = identified(*np.transpose(rows))
    assert "unstable" in said and found.system.A.item() == pytest.approx(1.1, abs=0.01)


def test_the_covariances_are_those_of_the_disturbance_and_the_noise():
    rng = np.random.default_rng(0)
    u, w, v = rng.normal(0, [[1], [0.2], [0.3]], (3, 6000))
    found = jonc.identify(scipy.signal.lfilter([0, 1], [1, -0.9], u + w) + v, u)
    np.testing.assert_allclose([found.process * found.system.C**2, found.noise], [[[0.04]], [[0.09]]], rtol=0.15)


@needs_data
@pytest.mark.thorough
def test_a_cd_players_arm_gets_a_stable_model_that_runs_as_well_as_any_arx_model():
    u, y = np.hsplit(jonc.read_trace(DATA / "logs" / "CD_player_arm.mat", variable="CD_player_arm_dat"), 2)
    found, best = identified(y, u)[0], 0
    for lags in (2, 5, 10, 20):
        z = np.c_[y, u]
        past = np.array([np.r_[z[t - lags : t].ravel(), 1] for t in range(lags, 1536)])
        weights = np.linalg.lstsq(past, y[lags:1536])[0]
        for t in range(1536, len(z)):
            z[t, :2] = np.r_[z[t - lags : t].ravel(), 1] @ weights
        best = np.maximum(best, held_out_fit(y, z[:, :2]))
    assert np.abs(np.linalg.eigvals(found.system.A)).max() < 1 and (found.fit >= best).all()
    np.testing.assert_allclose(free_run_fit(found, y, u), found.fit, atol=3)


@pytest.mark.parametrize(("rows", "start", "pole"), [(400, 5, 0.99), (400, 20, 0.9), (200, 20, 0.98)])
def test_one_step_is_enough_after_some_time_at_rest(rows, start, pole):
    u = 1.0 * (np.arange(rows) >= start)
    clean = scipy.signal.lfilter([0, 0, 0, 0, 2 * (1 - pole)], [1, -pole], u)
    for seed in range(3):
        found, said = identified(clean + np.random.default_rng(seed).normal(0, 0.01, rows), u)
        right = responses(*matrices(found.system), 60)[1].item() == pytest.approx(clean[start + 60], rel=0.05)
        assert (found.delay == 0 and right) or (start < 10 and ("barely" in said or "explain nothing" in said))


def test_an_idle_input_gets_no_dead_time_of_its_own():
    for rng in map(np.random.default_rng, range(5)):
        u = np.repeat(rng.choice([-1.0, 1], (200, 2)), 4, axis=0)
        y = scipy.signal.lfilter([0] * 21 + [0.3], [1, -0.85], u[:, 0]) + rng.normal(0, 0.05, 800)
        found = identified(y, u)[0]
        assert found.delay >= 19 and found.system.state_size <= 2


@pytest.mark.parametrize("seed", range(2))
def test_a_pi_loop_needs_steps_in_its_set_point(seed):
    def logged(targets):
        rng, x, integral, rows = np.random.default_rng(seed), 0.0, 0.0, []
        for target in targets:
            integral += (error := target - (y := x + 0.05 * rng.normal()))
            rows.append((y, u := 1.2 * error + 0.1 * integral))
            x = 0.9 * x + 0.2 * u + 0.02 * rng.normal()
        return np.transpose(rows).round(3)

    found = identified(*logged(np.repeat(np.random.default_rng(seed).normal(size=15), 100)))[0]
    assert not found.feedthrough.any() and responses(*matrices(found.system), 1)[0].item() == pytest.approx(2, rel=0.1)
    with pytest.raises(ValueError, match="dither"):
        jonc.identify(*logged(np.zeros(1500)))


def test_a_long_log_that_was_sampled_fast_gives_the_plants_poles():
    rng, (b, a, _) = np.random.default_rng(1), scipy.signal.cont2discrete(([4], [1, 1, 4]), 0.002)
    u = np.repeat(rng.choice([-1.0, 1], 40), 400)
    found = jonc.identify(scipy.signal.lfilter(b[0], a, u) + rng.normal(0, 0.05, len(u)), u)
    rates = np.log(np.linalg.eigvals(np.asarray(found.system.A))) / 0.002
    np.testing.assert_allclose(np.sort_complex(rates), np.sort_complex(np.roots([1, 1, 4])), atol=0.02)
