from dataclasses import replace

import jax
import numpy as np
import pytest

import jonc
from jonc import signals
from jonc.sweeps import recipes
from jonc.sweeps.wrapping import fitted
from tests.controllers.rough_worlds import cost_ratios, guess_ratios
from tests.support import KEY, problem

pytestmark = pytest.mark.usefixtures("float32")


def costs_of(scenario, controller, trials=128, **options):
    result = jonc.monte_carlo(scenario, controller, trials=trials, key=KEY, **options)
    return np.where(result.status & jonc.Status.DIVERGED, np.inf, result.total_cost), result


@pytest.mark.slow
def test_a_wrong_model_costs_little_more_than_the_true_plant_does():
    def knowing(trial):
        conditions = trial.scenario.conditions(trial.key)
        plant = conditions.pop("plant")
        return jonc.rollout(plant, jonc.ForecastLQR(plant), trial.costs, trial.disturbances, **conditions).total_cost

    for error, most in ((1.5, 1.1), (0.0, 1.05)):
        scenario = jonc.scenarios.uncertain_plant(error=error)
        found, result = costs_of(scenario, jonc.Adaptive(scenario.system, jonc.ForecastLQR), metrics={"known": knowing})
        assert np.isinf(found).mean() < 0.01 and np.median(found) < most * np.median(result.metrics["known"])
        assert (found > 10 * result.metrics["known"]).mean() < 0.02  # nor does it run away first, and recover later


def regulated(horizon, disturbances=None, **parts):
    system = jonc.LinearSystem([[1.05, 0.3], [0, 0.8]], [[0.2], [1.0]])
    costs, noise = jonc.Quadratic(np.eye(2), 0, [[1]]), signals.gaussian(0, 0.1, shape=2)
    return jonc.Scenario(system, costs=costs, disturbances=disturbances or noise, horizon=horizon, **parts)


with jax.enable_x64(False):
    TRUE = jonc.LinearSystem([[0.9, 0.5], [0.1, 0.6]], [[0.4], [0.7]])


@pytest.mark.slow
def test_regret_grows_as_the_root_of_the_horizon():
    scenario = regulated(8000, plant=TRUE)
    learner, knowing = (
        costs_of(scenario, controller, 128, keep="moments")[1].mean.cumulative_cost
        for controller in (jonc.Adaptive(scenario.system, jonc.LQR), jonc.LQR(TRUE))
    )
    assert 0.4 < np.log((learner - knowing)[-1] / (learner - knowing)[499]) / np.log(16) < 0.6


@pytest.mark.slow
def test_it_recovers_when_an_actuator_reverses_or_weakens():
    model = regulated(1).system
    for factor in (-1.0, 0.3):
        plant = jonc.Plant(_with_strength, np.where(np.arange(2000) < 1000, 1, factor))
        late = {"late": lambda trial: trial.run.costs[-500:].mean()}
        found = costs_of(regulated(2000, plant=plant), jonc.Adaptive(model, jonc.LQR), metrics=late)[1]
        after = jonc.LinearSystem(model.A, factor * model.B)
        best = costs_of(replace(regulated(2000), system=after), jonc.LQR(after), metrics=late)[1]
        shares = found.metrics["late"] / best.metrics["late"]
        assert not found.status.any() and np.median(shares) < 1.15 and shares.max() < 2


@pytest.mark.slow
def test_few_trials_run_away_before_it_notices_a_reversal():
    scenario = jonc.scenarios.changing_plant()
    found = costs_of(scenario, jonc.Adaptive(scenario.system, jonc.ForecastLQR), trials=256)[0]
    assert (found > 2 * np.median(found)).mean() < 0.02


@pytest.mark.slow
def test_disturbances_that_grow_are_not_taken_for_a_change_of_plant():
    for before in (0.0, 0.01, 0.1):
        sizes = signals.recorded(np.where(np.arange(400) < 100, before, 1.0)[:, None])
        scenario = regulated(400, sizes * signals.gaussian(shape=2))
        found, best = (
            costs_of(scenario, each)[0]
            for each in (jonc.Adaptive(scenario.system, jonc.LQR), jonc.LQR(scenario.system))
        )
        assert np.isfinite(found).all() and np.median(found / best) < 1.2 and np.quantile(found / best, 0.9) < 2


def _with_strength(x, u, strength):
    return regulated(1).system.step(x, strength * u)


@pytest.mark.slow
def test_instruments_keep_sinusoids_from_biasing_the_estimate():
    scenario = regulated(8000, signals.sinusoid(0.1, [40, 23], shape=2), plant=TRUE)
    misses = {}
    for instruments in (False, True):
        learner = jonc.Adaptive(scenario.system, jonc.LQR, dither=0.5, instruments=instruments)
        found = costs_of(scenario, learner, 32, metrics={"A": lambda trial: trial.run.info.A[-1]})[1]
        misses[instruments] = np.abs(found.metrics["A"].mean(axis=0) - TRUE.A).max()
    assert misses[True] < 0.03 < 0.2 < misses[False]


def test_the_estimate_is_the_least_squares_fit_of_the_run():
    scenario = regulated(1500, plant=TRUE)
    run = jonc.rollout(scenario.system, jonc.Adaptive(scenario.system, jonc.LQR), *scenario.sample(KEY), plant=TRUE)
    causes = np.c_[run.states[:-2], run.inputs[:-1], np.ones(1499)]
    expected = np.linalg.lstsq(causes, np.asarray(run.states[1:-1], float))[0].T[:, :3]
    np.testing.assert_allclose(np.c_[run.info.A[-1], run.info.B[-1]], expected, atol=0.03)


def test_what_it_cannot_do_is_refused_by_name():
    system = problem().system
    for build in (jonc.HInfinity, jonc.RegretOptimal):
        with pytest.raises(ValueError, match=f"{build.__name__} can only be built on the host"):
            jonc.Adaptive(system, build)
    with pytest.raises(TypeError, match="function of a model"):
        jonc.Adaptive(system, jonc.LQR(system))
    learner = jonc.Adaptive(system, jonc.LQR)
    with pytest.raises(ValueError, match="Inside Predicted"):
        costs_of(replace(jonc.scenarios.paper(), delay=1), jonc.Predicted(system, learner, 1))
    with pytest.raises(ValueError, match="Inside Observed"):
        costs_of(jonc.scenarios.paper(), jonc.Observed(system, jonc.Centred(learner)))


def test_under_a_delay_it_learns_the_true_plant_and_predicts_with_it():
    scenario = regulated(3000, plant=TRUE, delay=3)
    learner, last = fitted(scenario, recipes.adaptive), {"B": lambda trial: trial.run.info.B[-1]}
    found, result = costs_of(scenario, learner, 32, metrics=last)
    best = costs_of(replace(scenario, system=TRUE), jonc.Predicted(TRUE, jonc.ForecastLQR(TRUE), 3), 32)[0]
    np.testing.assert_allclose(result.metrics["B"].mean(axis=0), TRUE.B, atol=0.03)
    assert np.median(found / best) < 1.1


@pytest.mark.thorough
def test_shoves_heavy_tails_and_changes_in_the_noise_cost_an_exact_model_little():
    for kind, ratios in cost_ratios(256, N=2, M=1).items():
        assert np.median(ratios) < 1.2 and ratios.mean() < 2, kind


@pytest.mark.thorough
def test_a_weak_input_is_not_probed_at_any_price():
    assert guess_ratios(128, "a weak input")[0].max() < 1.2


@pytest.mark.thorough
def test_a_guess_far_too_small_does_not_make_the_dither_feed_itself():
    to_true, to_guess = guess_ratios(128, "a guess far too small")
    assert np.isfinite(to_true).all() and np.median(to_guess) < 1 and np.quantile(to_true, 0.9) < 4


@pytest.mark.slow
def test_it_learns_a_reversed_input_that_it_has_saturated():
    guess, true = (
        jonc.LinearSystem([[1.02, 0.2], [-0.05, 0.95]], sign * np.array([[0.02], [0.2]]), limits=jonc.Box(-1, 1))
        for sign in (-1, 1)
    )
    scenario, last = replace(regulated(2000, plant=true), system=guess), {"B": lambda trial: trial.run.info.B[-1, 1, 0]}
    result = costs_of(scenario, jonc.Adaptive(guess, jonc.ForecastLQR), metrics=last)[1]
    assert (result.metrics["B"] > 0).all() and np.median(result.metrics["B"]) == pytest.approx(0.2, rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("build", [jonc.ForecastLQR, lambda model: jonc.MPC(model, 5)], ids=["ForecastLQR", "MPC"])
@pytest.mark.parametrize("ends", [(0, 3), (0, np.inf), (-0.001, 3), (-3, 0)])
def test_it_probes_an_input_that_a_wrong_guess_holds_at_a_limit_of_0(ends, build):
    guess, true = (jonc.LinearSystem([[0.9]], [[b]], limits=jonc.Box(*ends)) for b in (-1, 1))
    parts = {"costs": jonc.Quadratic([[1]], 5 * np.sign(sum(ends))), "disturbances": signals.gaussian(0, 0.1, shape=1)}
    scenario, last = jonc.Scenario(guess, **parts, horizon=3000, plant=true), {"B": lambda trial: trial.run.info.B[-1]}
    np.testing.assert_allclose(
        costs_of(scenario, jonc.Adaptive(guess, build), 32, metrics=last)[1].metrics["B"], 1, 0.2
    )


@pytest.mark.thorough
def test_an_unstable_plant_keeps_all_of_an_input_that_is_saturated():
    system = jonc.LinearSystem([[1.2]], [[1]], limits=jonc.Box(-1, 1))
    noise = signals.gaussian(0, 0.6, shape=1)
    scenario = jonc.Scenario(system, costs=jonc.Quadratic([[1]], 0), disturbances=noise, horizon=300)
    runs = costs_of(scenario, jonc.Adaptive(system, jonc.LQR), 64, keep="trajectories")[1].runs
    far = (np.abs(runs.states[:, :-1]) > 2.5) & (runs.info.B[..., 0] == 1)
    assert far.sum() > 20 and (np.abs(runs.inputs[far]) == 1).all()


def test_it_learns_a_gain_that_is_twenty_times_its_guess():
    guess, true = (jonc.LinearSystem([[1, 0.1], [0, 1]], [[0], [b]]) for b in (0.1, 2))
    scenario = replace(regulated(400, plant=true), system=guess)
    last = {"B": lambda trial: trial.run.info.B[-1]}
    found, result = costs_of(scenario, jonc.Adaptive(guess, jonc.LQR), 64, metrics=last)
    assert np.median(found / costs_of(scenario, jonc.LQR(true), 64)[0]) < 1.5
    assert not result.status.any() and np.median(result.metrics["B"][:, 1]) == pytest.approx(2, rel=0.05)


@pytest.mark.thorough
def test_its_gradient_is_finite_after_a_quiet_start():
    system, w = regulated(1).system, np.random.default_rng(0).normal(size=(12, 2)) * (np.arange(12) > 2)[:, None]

    def cost(size):
        return jonc.rollout(system, jonc.Adaptive(system, jonc.LQR), regulated(1).costs, size * w).total_cost

    value, slope = jax.value_and_grad(cost)(1.0)
    assert float(slope) == pytest.approx(
        2 * float(value), rel=1e-3
    )  # every part of the loop scales with the disturbances


def test_a_right_guess_comes_back_after_a_spell_in_which_the_plant_was_another():
    guess, spell = regulated(1).system, np.where(np.arange(1500) // 100 == 2, -1.0, 1)

    def step(x, u, sign):
        return guess.step(x, sign * u)

    scenario, held = regulated(1500, plant=jonc.Plant(step, spell)), {"B": lambda trial: trial.run.info.B[299::1200]}
    B = costs_of(scenario, jonc.Adaptive(guess, jonc.LQR), 64, metrics=held)[1].metrics["B"]
    assert (B[:, 0, 1] < 0).all() and (B[:, 1] == np.asarray(guess.B)).all(axis=(1, 2)).mean() > 0.5
