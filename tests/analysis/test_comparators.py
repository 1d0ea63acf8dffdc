"""The best gain, regret so far, and the clairvoyant under delays and rate limits."""

import functools
from dataclasses import replace

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize

import jonc
from jonc import signals
from jonc.sweeps import datasets
from tests.commands import jonc_here

pytestmark = pytest.mark.usefixtures("float32")
A, B, KEY = np.array([[1.02, 0.3], [0, 0.7]]), np.array([[0.1], [1.0]]), jax.random.key(0)


def least_costs(scenario, against, trials=4):
    """The benchmark's cost, with the trial's costs and disturbances."""

    def metric(trial):
        return trial.run.total_cost - jonc.regret(trial, against=against), trial.costs, trial.disturbances

    found = jonc.monte_carlo(scenario, jonc.LQR(scenario.system), trials=trials, key=KEY, metrics={"m": metric})
    assert not found.status.any()
    return [jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i], float), found.metrics["m"]) for i in range(trials)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quadratic", "huber"])
def test_the_best_gain_is_the_one_that_scipy_finds(kind):
    costs = (
        jonc.Quadratic(np.eye(2), [0.3, 0], [[0.5]])
        if kind == "quadratic"
        else jonc.huber([0.3, 0], delta=0.5) + jonc.Quadratic(np.zeros((2, 2)), 0, [[0.5]])
    )
    w = signals.gaussian(0, 0.5, shape=2) + signals.sinusoid(0.3, 17, shape=2)
    for least, _, pushes in least_costs(
        jonc.Scenario(jonc.LinearSystem(A, B), costs=costs, disturbances=w, horizon=80), "linear"
    ):

        def total(K, pushes=pushes):
            x = [np.zeros(2)]
            for push in pushes[:-1]:
                x.append(A @ x[-1] - B[:, 0] * (K @ x[-1]) + push)
            e = np.abs(np.array(x) - [0.3, 0])
            return (e**2 if kind == "quadratic" else np.where(e < 0.5, e**2 / 2, 0.5 * (e - 0.25))).sum() + 0.5 * (
                (x @ K) ** 2
            ).sum()

        assert least == pytest.approx(scipy.optimize.minimize(total, [0.5, 0.5], method="Nelder-Mead").fun, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("against", ["Z", "dac", "clairvoyant"])
def test_regret_so_far_is_the_regret_of_each_shorter_run(against):
    rng, system = np.random.default_rng(0), jonc.LinearSystem(A, B)
    bank, targets, w = (
        jonc.GainBank.certify(system, [[[0.5, 0.5]], [[0.2, 0.3]]]),
        rng.normal(2, 1, (30, 2)),
        rng.normal(size=(30, 2)),
    )
    costs, offsets = jonc.Quadratic(np.eye(2), targets, [[0.1]]), jonc.Box(-1, 1)
    scenario = jonc.Scenario(system, costs=costs, disturbances=w, bank=bank, offsets=offsets)
    metrics = {
        "R": functools.partial(jonc.regret_curve, against=against, hindsight="so far"),
        "paid": lambda trial: trial.run.costs,
    }
    found = jonc.monte_carlo(scenario, jonc.LQR(system), trials=1, key=KEY, metrics=metrics).metrics
    given = costs.at(np.arange(20)), w[:20]
    best = {
        "Z": lambda: jonc.best_steady_state(system, bank, offsets, *given),
        "dac": lambda: jonc.best_dac(system, bank.gains[0], *given, bias=True),
        "clairvoyant": lambda: jonc.clairvoyant(system, *given),
    }[against]()
    assert float(found["R"][0, 19]) == pytest.approx(float(found["paid"][0, :20].sum() - best.cost), rel=1e-3)


def late_scenario(delay, rates):
    system = jonc.LinearSystem(A, B, limits=jonc.Box(-2, 2), rate_limits=jonc.Box(-0.4, 0.6) if rates else None)
    prices = np.where(np.arange(16) % 4 < 2, 0.01, 3.0)[:, None, None]
    costs = jonc.Quadratic(np.eye(2), signals.gaussian(1, 1, shape=2), prices)
    parts = {"disturbances": signals.gaussian(0, 0.2, shape=2), "horizon": 16, "u0": 0.5, "forecast": jonc.Forecast(8)}
    return jonc.Scenario(system, costs=costs, delay=delay, state_limits=jonc.Box(-9, [9, 2.5]), **parts)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("against", "delay", "rates"), [("clairvoyant", 2, False), ("limited", 0, True), ("limited", 2, True)]
)
def test_the_clairvoyant_allows_for_delays_and_rate_limits(against, delay, rates):
    for least, costs, w in least_costs(late_scenario(delay, rates), against):
        x, u = cp.Variable((17, 2)), cp.Variable(16)
        sent = cp.hstack([np.full(3, 0.5), u])
        rules = [x[0] == 0, x[1:] == x[:-1] @ A.T + cp.outer(sent[3 - delay : 19 - delay], B[:, 0]) + w]
        if against == "limited":
            rules += [cp.abs(u) <= 2, cp.diff(sent) >= -0.4, cp.diff(sent) <= 0.6, x[:, 1] <= 2.5]
        cost = cp.sum_squares(x[:-1] - costs.target) + costs.R[:, 0, 0] @ u**2
        assert least == pytest.approx(cp.Problem(cp.Minimize(cost), rules).solve(canon_backend="SCIPY"), rel=1e-3)


@pytest.mark.thorough
def test_no_built_in_beats_the_clairvoyant():
    scenario = late_scenario(2, True)
    scenario = replace(
        scenario,
        state_limits=None,
        plant=functools.partial(scenario.system.perturbed, 0.2),
        x1=lambda key: jax.random.normal(key, (2,)),
    )
    bank = jonc.GainBank.certify(scenario.system, [[[0.5, 0.5]], [[0.2, 0.3]]])
    scenario = replace(scenario, bank=bank, offsets=jonc.Box(-2, 2))
    rivals = {name: replace(rival, tune={}) for name, rival in jonc.rivals().items() if name != "GAPS"}
    results = jonc.scoreboard({"late": scenario}, rivals, trials=64, key=KEY, benchmarks=["clairvoyant", "limited"])
    assert (
        not (results["status"] & int(jonc.Status.INEXACT)).any()
        and (results["regret"] >= -1e-4 * results["total_cost"]).all()
    )


def test_infeasible_trials_are_counted_and_left_out_of_a_mean_regret():
    system = jonc.LinearSystem([[0.8]], [[1]], limits=jonc.Box(-0.5, 0.5))
    parts = {"disturbances": signals.gaussian(0, 0.8, shape=1), "horizon": 30, "state_limits": jonc.Box(-1.6, 1.6)}
    metrics = {"regret": functools.partial(jonc.regret, against="limited")}
    with pytest.warns(RuntimeWarning):
        found = jonc.monte_carlo(
            jonc.Scenario(system, costs=jonc.Quadratic([[1]], 0, [[0.1]]), **parts),
            jonc.PID(0.7),
            trials=16,
            key=KEY,
            metrics=metrics,
        )
    row, each = jonc.summarise(found).iloc[0], np.asarray(found.metrics["regret"])
    assert row["regret_infeasible"] == np.isinf(each).sum() > 0 and row["regret"] == pytest.approx(
        each[np.isfinite(each)].mean()
    )


@pytest.mark.slow
def test_a_file_designs_its_bank_and_sweeps_regret_over_horizons(tmp_path):
    (tmp_path / "e.toml").write_text("""format = 1
trials = 4
benchmarks = ["Z", "linear"]
hindsight = "so far"
plant = { A = [[0.5]], B = [[1]], time = "discrete" }
bank = { cover = true, size = 2, gamma = 0.2, kappa = 2 }
offsets = { radius = 1 }
costs = { target = 10 }
controllers.idle = { kind = "affine" }
grid.horizon = [10, 40]
horizon = 10
""")
    assert not jonc_here("run", str(tmp_path / "e.toml"), "--out", str(tmp_path / "out"))
    results = jonc.load_results(tmp_path / "out")
    so_far = results["regret_so_far"].sel(benchmark="Z", regret_statistic="mean")
    np.testing.assert_allclose(so_far, (100 - 25) * results["regret_steps"], rtol=2e-3)  # the bank reaches 5
    assert jonc.plots.regret(results).get_legend().texts[0].get_text() == "idle: exponent 1.00"


def test_a_trial_that_one_benchmark_finds_infeasible_still_counts_for_the_others():
    own = {"so_far": np.array([[3.0, 6], [5, 10]]), "status": np.zeros(2, int)}
    best = {"so_far": np.array([[[1.0, 2], [2, 4]], [[1, 2], [np.inf, np.inf]]])}
    np.testing.assert_allclose(datasets._regret(own, best)[:, 0], [[3, 6], [1, 2]])
