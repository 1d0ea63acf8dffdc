"""Sensors, true plants, limits and wide tuning in experiment files."""

import shutil

import jax
import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from jax.tree_util import Partial

import jonc
from jonc import signals
from jonc.experiments import planning, schema
from jonc.experiments.sources import Sources
from jonc.sweeps.tuner import finalists
from tests.commands import jonc_here
from tests.support import KEY, ROOT, problem, small_scenario

FILE = """
format = 1
precision = "float64"
horizon = 15
trials = 3
benchmarks = []
offsets = { low = -1, high = 1 }
bank = { gains = [[[0, 0]]] }
costs = { target = 3 }
disturbances = { kind = "uniform", low = -0.01, high = 0.01 }
noise = { kind = "gaussian", std = 0.001 }
state_limits = { H = [[1, 0]], h = [1] }
[plant]
A = [[0.5, 0.1], [0, 0.4]]
B = [[1], [1]]
C = [[1, 0]]
time = "discrete"
x1 = { kind = "uniform", low = -0.1, high = 0.1 }
[controllers.push]
kind = "affine"
offset = 2
observed = { noise = 0.1 }
safe = { inputs = { low = -1, high = 1 }, disturbances = { low = -0.2, high = 0.2 } }
[grid]
"true_plant.error" = [0, 0.05]
"""


@pytest.mark.slow
def test_a_file_says_what_python_says(tmp_path):
    (tmp_path / "e.toml").write_text(FILE)
    assert jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out") == 0
    system, limit = jonc.LinearSystem([[0.5, 0.1], [0, 0.4]], [[1], [1]], C=[[1, 0]]), jonc.Polytope([[1, 0]], [1])
    start = signals.uniform(-0.1, 0.1, shape=2)
    scenario = jonc.Scenario(
        system,
        costs=jonc.Quadratic(np.eye(2), 3),
        disturbances=signals.uniform(-0.01, 0.01, shape=2),
        horizon=15,
        noise=signals.gaussian(0, 0.001, shape=1),
        plant=Partial(jonc.LinearSystem.perturbed, system, 0.05),
        x1=lambda key: start.draw(start.start(key), 0)[1],
        state_limits=limit,
    )
    safe = jonc.Safe(
        system, jonc.Affine([[0, 0]], 2), states=limit, inputs=jonc.Box(-1, 1), disturbances=jonc.Box(-0.2, 0.2)
    )
    expected = jonc.monte_carlo(scenario, jonc.Observed(system, safe, noise=0.1), trials=3, key=KEY)
    results = jonc.load_results(tmp_path / "out").sel(error=0.05, controller="push")
    np.testing.assert_allclose(results["total_cost"], expected.total_cost, rtol=1e-10)
    assert results["violation"].max() == 0 and "worst_violation" in (tmp_path / "out/summary.csv").read_text()


def test_a_true_plant_of_the_users_own_and_paths_from_windows(tmp_path, capsys):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "new.csv").write_text("0.5,1\n")
    (tmp_path / "own_plant.py").write_text("def step(x, u, params): return params['leak'] * x**2 + u\n")
    text = """format = 1\nhorizon = 3\ntrials = 1\nbenchmarks = []\noffsets.radius = 1\ncosts.Q = 1\nbank.size = 1
    plant = { file = PATH, time = "discrete" }
    true_plant = { import = "own_plant:step", params = { leak = 2 } }
    controllers.push = { kind = "affine", gain = [[0]], offset = 1 }"""
    for path, code in (('"C:\\data\\p.csv"', 1), ('"data\\new.csv"', 1), ("'data\\new.csv'", 0)):
        (tmp_path / "e.toml").write_text(text.replace("PATH", path))
        assert jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out") == code
        assert ("backslash" in capsys.readouterr().err) == code
    assert jonc.load_results(tmp_path / "out")["total_cost"].item() == 0 + 1 + 9


@pytest.mark.slow
def test_a_run_resumes_with_the_same_trials_under_another_generator(tmp_path):
    shutil.copytree(ROOT / "tests" / "experiments" / "format_1", tmp_path, dirs_exist_ok=True)
    before = jonc.load_results(tmp_path / "out")
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert jonc_here("run", tmp_path / "experiment.toml", "--out", tmp_path / "out", "--trials", 6) == 0
    xr.testing.assert_allclose(jonc.load_results(tmp_path / "out")["regret"].sel(trial=slice(2)), before["regret"])


@pytest.mark.parametrize("name", ["nudge", "gamma"])  # the first pass holds gamma at its middle value
def test_screening_keeps_the_best_of_many_settings(name):
    scenario, role = small_scenario(), "memory" if name == "memory" else None
    grid = {
        "offset": np.linspace(-3, 5, 65).tolist(),
        "idle": [0, 1],
        name: jonc.Grid([-0.05, -0.02, 0, 0.02, 0.05], role),
    }

    def build(scenario, offset, idle, **last):
        return jonc.Affine(problem().gains[0], offset + last[name])

    entrants = {"all": jonc.Entrant(build, grid), "screened": jonc.Entrant(build, grid, screening_trials=2)}
    results = jonc.scoreboard({"s": scenario}, entrants, key=KEY, trials=2, benchmarks=[])
    assert len(set(results["settings"].values.ravel())) == 1
    assert {text.get_text() for text in jonc.plots.relative_cost(results).texts} == {"1.00"}


def test_a_lists_first_value_reaches_the_final_however_lucky_the_others_were():
    entrant = jonc.Entrant(None, {"rate": range(10), "radius": range(5)}, screening_trials=2)
    costs = np.arange(50.0)[::-1]
    assert np.flatnonzero(finalists(entrant, costs)).tolist() == [4, *range(34, 50)]


@pytest.mark.parametrize("effort", [0, -0.9])
def test_a_negative_effort_takes_its_share_off_the_price_of_inputs(effort):
    scenario = jonc.scenarios.inverted_pendulum(horizon=8)
    A, B, Q, R = (
        np.asarray(each, float) for each in (scenario.system.A, scenario.system.B, scenario.costs.Q, scenario.costs.R)
    )
    P = scipy.linalg.solve_discrete_are(A, B, Q, (1 + effort) * R)
    expected = np.linalg.solve((1 + effort) * R + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(jonc.rivals()["LQR"].build(scenario, effort=effort).gain, expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["scoreboard", "real_plants"])
def test_the_built_in_boards_hold_the_rivals_with_their_grids(name):
    experiment = schema.read_experiment(schema.locate(name), {"horizon": 8})
    study = planning.plan(experiment, Sources(schema.BUILT_IN))
    for label, cell in zip(study.axes["controller"], study.cells, strict=False):
        rival = jonc.rivals()[label]
        assert dict(cell.entrant.tune) == rival.tune
        assert jax.tree.structure(study.controller(cell, 0)) == jax.tree.structure(
            rival.build(cell.scenario, **rival.candidate(0))
        )


BUILDING = """
format = 1
precision = "float64"
horizon = 16
trials = 2
benchmarks = []
curves = false
offsets = { low = 0, high = 4 }
bank = { gains = [[[0, 0]]] }
disturbances = { kind = "uniform", low = 0, high = 0.1 }
noise = { lost = 0.2 }
costs = [
  { kind = "outputs", target = 3, times = 2 },
  { Q = 0, R = 0.1, input_linear = { kind = "square_wave", amplitude = 0.1, period = 8, phase = 0 } },
]
state_limits = { low = -9, high = [{ kind = "square_wave", amplitude = 2, period = 8, phase = 0 }, 9] }
forecast = { steps = 1, error = { kind = "gaussian", std = 0.1, cumulative = true } }
[plant]
A = [[0.5, 0.1], [0, 0.4]]
B = [[1], [1]]
C = [[1, 0]]
time = "discrete"
rate_limits = { low = -0.5, high = 0.5 }
[controllers]
planner = { kind = "forecast_lqr", observed = { drift = 0.1 } }
pid = { kind = "pid", kp = 0.2, ki = 0.1, target = 3 }
[grid]
"forecast.steps" = [3]
"forecast.error.std" = [0, 0.1]
delay = [1]
"""


@pytest.mark.slow
def test_a_file_states_forecasts_prices_schedules_and_real_actuators(tmp_path):
    (tmp_path / "e.toml").write_text(BUILDING)
    assert not jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out")
    results = jonc.load_results(tmp_path / "out").sel(steps=3, delay=1)
    system = jonc.LinearSystem([[0.5, 0.1], [0, 0.4]], [[1], [1]], C=[[1, 0]], rate_limits=jonc.Box(-0.5, 0.5))
    wave = np.where(np.arange(17) % 8 < 4, 1.0, -1)[:, None]
    costs = 2 * jonc.Quadratic.on_outputs(system.C, [[1]], 3)
    costs += jonc.Quadratic(np.zeros((2, 2)), 0, [[0.1]], input_linear=0.1 * wave[:16])
    drawn = planning.plan(schema.read_experiment(tmp_path / "e.toml", {}), Sources(tmp_path)).cells[0].scenario
    w, noise = drawn.sample(key := jonc.trial_key(KEY, 1))[1], drawn.conditions(key)["noise"]
    assert 0 < np.isnan(noise).mean() < 0.5
    planner = jonc.Observed(system, jonc.Predicted(system, jonc.ForecastLQR(system), 1), drift=0.1)
    options = {
        "noise": noise,
        "delay": 1,
        "forecast": jonc.Forecast(3),
        "state_limits": jonc.Box(-9, np.c_[2 * wave, 9 + 0 * wave]),
    }
    for name, controller in (("planner", planner), ("pid", jonc.PID(0.2, 0.1, target=3))):
        expected, found = jonc.rollout(system, controller, costs, w, **options), results.sel(controller=name, trial=1)
        np.testing.assert_allclose(
            [found["total_cost"][0], found["violation"][0]], [expected.total_cost, expected.violation]
        )
        assert (found["total_cost"][0] == found["total_cost"][1]) == (name == "pid")


HIDDEN = """
format = 1
precision = "float64"
horizon = 15
trials = 2
benchmarks = ["clairvoyant"]
bank = { gains = [[[0]]] }
costs = { target = 3, R = 0.1 }
plant = { A = [[0.5]], B = [[1]], time = "discrete", u0 = 1, limits = { low = 0, high = 4 } }
true_plant = { A = [[0.5, 1], [0, 0.5]], B = [[0], [0.5]], time = "discrete", view = [[1, 0]], x1 = [2, 1] }
controllers.pid = { kind = "pid", kp = 0.2, ki = 0.1 }
grid = { "true_plant.error" = [0, 0.1] }
"""


def test_a_file_states_a_held_input_and_a_plant_with_hidden_states(tmp_path):
    (tmp_path / "e.toml").write_text(HIDDEN)
    assert not jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out")
    results = jonc.load_results(tmp_path / "out").sel(controller="pid")
    model, costs = jonc.LinearSystem([[0.5]], [[1]]), jonc.Quadratic([[1]], 3, [[0.1]])
    plant = jonc.HiddenPlant(jonc.LinearSystem([[0.5, 1], [0, 0.5]], [[0], [0.5]]), [[1, 0]], x1=[2, 1])
    expected = jonc.rollout(model, jonc.PID(0.2, 0.1), costs, np.zeros((15, 1)), plant=plant, u0=1)
    np.testing.assert_allclose(results.total_cost.sel(error=0), float(expected.total_cost), rtol=1e-9)
    assert np.ptp(results.total_cost.sel(error=0.1).values) > 0 and (results.regret > 0).all()


OPERATING = """
format = 1
precision = "float64"
horizon = 12
trials = 1
benchmarks = []
bank = { gains = [[[0]]] }
costs = { target = 5, R = 0.01 }
state_limits = { low = 0, high = 4.6 }
plant = { linearise = { x = 4, u = 1 }, x1 = 4, u0 = 1, C = [[2]], limits = { low = 0, high = 1.5 } }
model = { import = "own_tank:rates", dt = 0.5, steps = 2 }
true_plant = { import = "own_tank:rates", dt = 0.5, steps = 2 }
[controllers]
nonlinear = { kind = "mpc", horizon = 3, centred = false, observed = { model = true, noise = 0.1 } }
linear = { kind = "mpc", horizon = 3, moves = 2, model = false, observed = { model = false, drift = 0.1 } }
pid = { kind = "pid", kp = 0.1, kd = 0.1, target = 9, derivative_on = "measurement", derivative_filter = 2 }
lqr = { kind = "lqr", centred = { x = 4.2, u = 1.1, y = 8 }, observed = { model = false } }
"""


@pytest.mark.slow
def test_a_file_states_differential_equations_and_an_operating_point(tmp_path):
    (tmp_path / "own_tank.py").write_text("def rates(x, u, params): return u - 0.5 * x**0.5\n")
    (tmp_path / "e.toml").write_text(OPERATING)
    assert not jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out")
    plant = jonc.Plant.from_continuous(lambda x, u, _: u - 0.5 * x**0.5, 0.5, steps=2)
    system, levels = plant.linearise([4], [1], C=[[2]], limits=jonc.Box(0, 1.5)), jonc.Box(0, 4.6)
    for name, controller in {
        "nonlinear": jonc.Observed(system, jonc.MPC(system, 3, levels, model=plant), noise=0.1, x1=[4], model=plant),
        "linear": jonc.Centred(jonc.Observed(system, jonc.MPC(system, 3, levels - 4, moves=2), drift=0.1), x=4, u=1),
        "pid": jonc.PID(0.1, kd=0.1, target=9, derivative_on="measurement", derivative_filter=2),
        "lqr": jonc.Centred(jonc.Observed(system, jonc.LQR(system)), x=4.2, u=1.1, y=8),
    }.items():
        run = jonc.rollout(
            system, controller, jonc.Quadratic([[1]], 5, [[0.01]]), np.zeros((12, 1)), x1=[4], u0=1, plant=plant
        )
        assert jonc.load_results(tmp_path / "out").total_cost.sel(controller=name).item() == pytest.approx(
            float(run.total_cost)
        )
