"""ForecastLQR on a seeded family of problems that it was not designed on, on published plants, and at its worst."""

import dataclasses
import itertools
import warnings
from unittest import mock

import jax
import numpy as np

import jonc
from benchmarks.measuring import KEY, published, show
from jonc import signals
from jonc.controllers import forecast_lqr, forecast_weights

PLANTS = """ammonia-reactor chemical-plant cold-rolling-mill distillation-column-8 guided-missile inverted-pendula-3
l1011-aircraft satellite ship-heading underwater-servo""".split()  # noqa: SIM905


def scenario_on(system, bank):
    """A target that jumps among the steady states, under a wave and noise at the inputs and noise on each state."""
    (N, M), B = system.B.shape, np.asarray(system.B)
    target = np.asarray(jonc.steady_state_map(system, bank.gains[0])) @ signals.hold(
        signals.uniform(-1, 1, shape=M), 400
    )
    pushes = signals.sinusoid(0.2, 60, shape=M) + signals.gaussian(0, 0.1, shape=M)
    w = B @ pushes + signals.gaussian(0, 0.01 * np.abs(B).max(), shape=N)
    costs = jonc.Quadratic(np.eye(N), target, 0.1 * np.linalg.norm(B, 2) ** 2 * np.eye(M))
    return jonc.Scenario(system, costs=costs, disturbances=w, horizon=2000, bank=bank, offsets=jonc.Box(-1, 1))


def mixture(rng, size):
    """One or two of six kinds of signal, at random time scales. All have one form, so that they share a program."""
    weights = np.zeros(6)
    weights[rng.choice(6, rng.integers(1, 3), replace=False)] = 1
    weights, slow = weights * 10 ** rng.uniform(-0.5, 0, 6), 10 ** rng.uniform(1, 2.7, 3)
    levels = [signals.constant(rng.normal(size=size)) for _ in range(3)]
    kinds = (
        signals.constant(rng.normal(size=size)),
        signals.gaussian(shape=size),
        signals.sinusoid(1.4, slow[0], shape=size),
        signals.random_walk(signals.gaussian(0, slow[1] ** -0.5, shape=size), bound=2),
        signals.switching(levels, slow[2]),
        signals.uniform(-1, 1, shape=size).map(_spiky),
    )
    return sum((float(weight) * kind for weight, kind in zip(weights, kinds, strict=True)), levels[0] * 0.0)


def _spiky(x):
    return 5 * x**25


def unseen(seed):
    """A plant with 2 to 6 states, stable or not. In one problem of three, the true plant is off by up to 5%."""
    rng = np.random.default_rng([seed, 2027])
    N, M = [(2, 1), (4, 2), (6, 2)][seed % 3]
    A, B = rng.normal(size=(N, N)), rng.normal(size=(N, M))
    A *= rng.uniform(0.4, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    step = rng.choice([1, 0.3, 0.1])  # as if it were sampled faster
    system, Q = (
        jonc.LinearSystem(np.eye(N) + step * (A - np.eye(N)), step * B),
        np.diag(10 ** rng.uniform(-0.5, 0.5, N)),
    )
    R = 10 ** rng.uniform(-2, 0) * np.eye(M)
    bank = jonc.GainBank.certify(system, [jonc.lqr_gain(system, Q=Q, R=R)])
    target = np.asarray(jonc.steady_state_map(system, bank.gains[0])) @ mixture(rng, M)
    w = float(step * 10 ** rng.uniform(-1.5, 0)) * mixture(rng, N)
    errors = 1 + 0.05 * (rng.random() < 1 / 3) * rng.uniform(-1, 1, (N, N + M))
    plant = jonc.LinearSystem(np.eye(N) + step * (A * errors[:, :N] - np.eye(N)), step * B * errors[:, N:])
    parts = {"disturbances": w, "plant": plant, "bank": bank, "offsets": jonc.Box(-5, 5)}
    return jonc.Scenario(system, costs=jonc.Quadratic(Q, target, R), horizon=1000, **parts)


def on_unseen(entrants):
    with warnings.catch_warnings(action="ignore"):
        scenarios = {str(seed): unseen(seed) for seed in range(60)}
        board = jonc.scoreboard(scenarios, entrants, key=KEY, trials=32, tuning_trials=16, benchmarks=[])
    costs = board["total_cost"].where(board["status"] & jonc.Status.DIVERGED == 0, np.inf).mean("trial").values
    show("on 60 unseen problems, cost / best tuned", "median", "9 in 10", "worst", "best", "within 5%")
    for name, each in zip(entrants, (costs / costs[:, 1:].min(axis=1, keepdims=True)).T, strict=True):
        spread = np.quantile(each, [0.5, 0.9, 1, 0], method="inverted_cdf")
        show(name, *(f"{ratio:.3f}" for ratio in spread), (each <= 1.05).sum())


def with_forecast(seed):
    """A forecast of 10 steps. Its error is from a tenth to ten times the disturbances, and in half it jumps midway."""
    scenario, rng = unseen(seed), np.random.default_rng([seed, 2028])
    size = float(np.sqrt(np.mean(scenario.sample(KEY)[1] ** 2))) * 10 ** rng.uniform(-1, 1)
    jump = float(rng.choice([0, 0.9]))
    error = signals.gaussian(0, size, shape=(10, scenario.system.state_size))
    error *= 1 - signals.square_wave(jump, scenario.horizon, phase=0)
    return dataclasses.replace(scenario, forecast=jonc.Forecast(10, error=error))


def without_each_constant():
    """On other problems than those that are reported."""
    rates, odds = forecast_lqr.RATES, forecast_lqr.ODDS
    changes = {"even odds": {"ODDS": np.ones(len(rates))}, "no ridge": {"SHRINKAGE": 0}, "no δ": {"SHRINKAGE": 1e20}}
    changes |= {"no bound on savings": {"MOST_SAVING": np.inf}, "a solve at each step": {"PERIOD": 1}}
    for k, rate in itertools.islice(enumerate(rates), 1, len(rates) - 1):
        changes[f"no rate of 1/{1 / rate:.0f}"] = {"RATES": np.delete(rates, k), "ODDS": np.delete(odds, k)}
    ablate("cost / that with every constant", unseen, forecast_lqr, changes)
    changes = {"no recent error": {"_ERROR_MEMORY": np.inf}, "no bound on the spread": {"_MOST_SPREAD": np.inf}}
    ablate("the same, with a forecast", with_forecast, forecast_weights, changes)


def ablate(heading, family, module, changes):
    scenarios = [family(seed) for seed in range(1000, 1060)]

    def costs():
        jax.clear_caches()
        with warnings.catch_warnings(action="ignore"):
            runs = (jonc.monte_carlo(each, jonc.ForecastLQR(each.system), trials=32, key=KEY) for each in scenarios)
            return np.array([result.total_cost.mean() for result in runs])

    whole = costs()
    show(heading, "geometric mean", "worst", "best")
    for name, change in changes.items():
        with mock.patch.multiple(module, **change):
            ratios = costs() / whole
        show(name, *(f"{x:.4f}" for x in (np.exp(np.log(ratios).mean()), ratios.max(), ratios.min())))


def run(options):
    without_each_constant()
    rivals = jonc.rivals()
    biased = rivals["DAC + free bias"]
    entrants = {name: rivals[name] for name in ("ForecastLQR", "Tracking LQR")}
    entrants["DAC + free bias"] = jonc.Entrant(biased.build, biased.tune | {"memory": [3]}, biased.screening_trials)
    on_unseen(entrants | {"MPC": rivals["MPC"]})
    show("mean cost / the clairvoyant's", *entrants, "flags")
    for name in PLANTS if options.data.is_dir() else ():
        scenario = scenario_on(*published(options.data / "plants" / f"{name}.json", gains=1))
        with warnings.catch_warnings(action="ignore"):
            board = jonc.scoreboard(
                {name: scenario}, entrants, key=KEY, trials=64, tuning_trials=16, benchmarks=["clairvoyant"]
            )
        ratios = board["total_cost"].mean("trial").values[0] / board["benchmark_cost"].mean().item()
        show(name, *(f"{ratio:.2f}" for ratio in ratios), board["status"].values.max())
        jax.clear_caches()

    show("the worst total cost found", "ForecastLQR", "BatchFTPL", "LQR")
    for name, bound in (("paper", 0.5), ("inverted_pendulum", 0.02)):
        scenario = getattr(jonc.scenarios, name)(horizon=300)
        system, costs = scenario.system, scenario.sample(KEY)[0]
        contenders = (
            jonc.ForecastLQR(system),
            jonc.BatchFTPL(scenario.bank, scenario.offsets),
            rivals["LQR"].build(scenario, effort=0.0),
        )
        search = {"bound": jonc.Box(-bound, bound), "horizon": 300, "key": KEY, "starts": 8, "steps": 100}
        show(name, *(f"{jonc.worst_case(system, each, costs, **search).total_cost:,.1f}" for each in contenders))
