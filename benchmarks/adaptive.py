"""What `Adaptive` costs on wrong and changing plants, beside the same controller that is told the truth."""

import warnings
from dataclasses import replace

import numpy as np

import jonc
from benchmarks.measuring import KEY, compare, per_trial, show
from tests.controllers.rough_worlds import WRONG_GUESSES, cost_ratios, guess_ratios

BUILDS = {"LQR": jonc.LQR, "ForecastLQR": jonc.ForecastLQR, "MPC": lambda model: jonc.MPC(model, 10, rate=0)}
LATE = {"late": lambda trial: trial.run.costs[-250:].sum()}


def run(options):
    warnings.simplefilter("ignore", RuntimeWarning)  # the trials that diverge are counted
    paper = jonc.scenarios.paper()
    show("ms for each trial", "first", "second", "ratio", "spread")
    learner, dac = jonc.Adaptive(paper.system, jonc.LQR), jonc.DAC(paper.bank.gains[0], bias=paper.offsets)
    compare("Adaptive(LQR) and DAC, on paper", per_trial(paper, learner, 4096), per_trial(paper, dac, 4096))

    show("\ncost / that with the true plant, 1,024 trials", "diverged", "over 10", "median", "mean", "worst")
    for name, build in BUILDS.items():

        def knowing(trial, build=build):
            return jonc.rollout(trial.plant, build(trial.plant), trial.costs, trial.disturbances).total_cost

        for error in (1.5, 0.0):
            scenario = jonc.scenarios.uncertain_plant(error=error)
            fixed = trials(scenario, build(scenario.system), metrics={"known": knowing})
            found = trials(scenario, jonc.Adaptive(scenario.system, build))
            for label, result in ((name, fixed), (f"Adaptive({name})", found)):
                shares(f"{label}, error {error}", result.status, result.total_cost / fixed.metrics["known"])

    for factor in (-1.0, 0.3):
        scenario = jonc.scenarios.changing_plant(factor=factor)
        after = jonc.LinearSystem(paper.system.A, paper.system.B * np.array([factor, 1]))
        before, best = (
            trials(replace(scenario, system=each, plant=None), jonc.ForecastLQR(each), metrics=LATE)
            for each in (paper.system, after)
        )
        found = trials(scenario, jonc.Adaptive(paper.system, jonc.ForecastLQR), metrics=LATE)
        shares(
            f"actuator × {factor}, the whole run",
            found.status,
            2 * found.total_cost / (before.total_cost + best.total_cost),
        )
        shares("its last quarter", found.status, found.metrics["late"] / best.metrics["late"])

    show("\ncost / LQR's with an exact model, 1,024 plants", "diverged", "over 10", "median", "mean", "worst")
    for N, M in ((3, 2), (2, 1)):
        for kind, ratios in cost_ratios(1024, N, M).items():
            shares(f"{N} states, {M} inputs: {kind}", np.isnan(ratios) * int(jonc.Status.DIVERGED), ratios)

    show("\ncost / LQR's with the true B, 1,024 plants", "diverged", "over 10", "median", "mean", "worst")
    for kind in WRONG_GUESSES:
        ratios = guess_ratios(1024, kind)[0]
        shares(kind, np.isinf(ratios) * int(jonc.Status.DIVERGED), ratios)

    guess, true = (
        jonc.LinearSystem([[1.05, 0.3], [0, 0.8]], [[0.2], [1.0]]),
        jonc.LinearSystem([[0.9, 0.5], [0.1, 0.6]], [[0.4], [0.7]]),
    )
    parts = {"costs": jonc.Quadratic(np.eye(2), 0, [[1]]), "disturbances": jonc.signals.gaussian(0, 0.1, shape=2)}
    scenario, steps = jonc.Scenario(guess, **parts, horizon=32_000, plant=true), np.array([500, 2000, 8000, 32_000])
    so_far = {"so_far": lambda trial: trial.run.costs.cumsum()[steps - 1]}
    ours, best = (
        trials(scenario, each, metrics=so_far).metrics["so_far"]
        for each in (jonc.Adaptive(guess, jonc.LQR), jonc.LQR(true))
    )
    regret = (ours - best).mean(axis=0)
    show("\nregret of Adaptive(LQR) after", *steps, "exponent")
    exponent = np.polyfit(np.log(steps), np.log(regret), 1)[0]
    show("against LQR for the true plant", *(f"{each:.2f}" for each in (*regret, exponent)))

    waves = replace(scenario, disturbances=jonc.signals.sinusoid(0.1, [40, 23]), horizon=8000)
    for instruments in (False, True):
        learner = jonc.Adaptive(guess, jonc.LQR, dither=0.5, instruments=instruments)
        A = trials(waves, learner, metrics={"A": lambda trial: trial.run.info.A[-1]}).metrics["A"]
        show(f"bias in A under sinusoids, {instruments=}", f"{np.abs(A.mean(axis=0) - true.A).max():.3f}")


def trials(scenario, controller, **options):
    return jonc.monte_carlo(scenario, controller, trials=1024, key=KEY, **options)


def shares(name, status, values):
    diverged = status & jonc.Status.DIVERGED != 0
    lost = (f"{each.mean():.1%}" for each in (diverged, diverged | (values > 10)))
    show(name, *lost, *(f"{each(values[~diverged]):.4g}" for each in (np.median, np.mean, np.max)))
