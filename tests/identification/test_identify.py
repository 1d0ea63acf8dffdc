import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import jonc
from jonc.experiments import planning, schema
from jonc.experiments.sources import Sources
from tests.commands import jonc_here
from tests.support import DATA, needs_data

STABLE = np.array([[0.9, 0.2], [-0.2, 0.9]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
UNSTABLE = np.array([[1.05, 0.2], [0, 0.7]]), np.array([[0.0], [1]]), np.array([[1.0, 0], [0, 1]])


def logged(A, B, C, seed=0, steps=3000, gain=None, dither=1.0, noise=0.05):
    rng, x, rows = np.random.default_rng(seed), np.zeros(len(A)), []
    for _ in range(steps):
        y = C @ x + noise * rng.normal(size=len(C))
        u = dither * rng.normal(size=B.shape[1]) - (0 if gain is None else gain @ y)
        rows.append((y, u))
        x = A @ x + B @ u + noise * rng.normal(size=len(A))
    return map(np.array, zip(*rows, strict=True))


def poles(A):
    return np.sort_complex(np.linalg.eigvals(A))


@settings(max_examples=4)
@given(st.integers(0, 2**16))
def test_the_order_the_poles_and_the_gain_are_found_in_any_units_and_far_from_zero(seed):
    (A, B, C), (dy, du) = STABLE, 10 ** np.random.default_rng(seed).uniform(-6, 6, 2)
    y, u = logged(A, B, C, seed, steps=1500)
    found = jonc.identify(dy * (y + 1000), du * (u - 300))
    np.testing.assert_allclose(poles(found.system.A), poles(A), atol=0.01)
    gain = found.system.C @ np.linalg.solve(np.eye(2) - found.system.A, found.system.B) * du / dy
    np.testing.assert_allclose(gain, C @ np.linalg.solve(np.eye(2) - A, B), rtol=0.05)
    np.testing.assert_allclose(found.output_offset / dy - 1000, gain @ (found.input_offset / du + 300), atol=0.1)


@pytest.mark.filterwarnings("ignore:The model is unstable")
@pytest.mark.parametrize(("plant", "gain"), [(UNSTABLE, [[1.0, 0.6]]), (STABLE, [[0.1]])])
def test_logs_under_feedback_give_the_poles_and_a_filter_that_controls_the_plant(plant, gain):
    ys, us = zip(*(logged(*plant, seed, gain=np.array(gain), dither=0.5) for seed in range(2)), strict=True)
    found = jonc.identify([pd.DataFrame(y) for y in ys], [pd.DataFrame(u) for u in us])
    np.testing.assert_allclose(poles(found.system.A), poles(plant[0]), atol=0.02)

    model, (A, B, C) = found.system, plant
    lqg = jonc.Observed(model, jonc.LQR(model), process=found.process, noise=found.noise)
    cost, x = jonc.Quadratic(np.eye(2), 0), np.array([5.0, 5])
    driver = jonc.Driver.start(model, lqg, cost, horizon=60, x1=C @ x)
    for _ in range(60):
        driver = driver.advance(cost, C @ (x := A @ x + B @ driver.u))
    assert np.abs(x).max() < 0.01


@needs_data
@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:The fit is poor", "ignore:An output moves")
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "order", "least"),
    [("cstr", [1], [2, 3], 2, [77, 89]), ("evaporator", [0, 1, 2], [3, 4, 5], 4, [52, 46, 61])],
)
def test_real_logs_are_fitted_as_well_as_by_a_plain_po_moesp(name, inputs, outputs, order, least):
    log = scipy.io.loadmat(DATA / "logs" / f"{name}.mat")[f"{name}_dat"]
    for given_order in (order, None):
        assert (jonc.identify(log[:, outputs], log[:, inputs], order=given_order).fit >= least).all()


def test_a_poor_fit_and_a_feedthrough_are_warned_of():
    y, u = logged(*STABLE, steps=1000)
    with pytest.warns(UserWarning, match="fit is poor"):
        jonc.identify(y + np.random.default_rng(1).normal(0, 5, y.shape), u)
    with pytest.warns(UserWarning, match="feedthrough"):
        jonc.identify(y + 0.5 * u, u)
    with warnings.catch_warnings(action="error"):
        jonc.identify(y, u)


def test_a_log_that_does_not_determine_the_plant_is_refused():
    A, B, K = np.array([[1, 0.02], [0.4, 1]]), np.array([[0], [0.02]]), np.array([[40.37, 9.113]])
    rng, x = np.random.default_rng(0), np.zeros((1001, 2))
    for t in range(1000):
        x[t + 1] = (A - B @ K) @ x[t] + rng.normal(0, 0.01, 2)
    for find in (jonc.LinearSystem.fit, jonc.identify):
        with pytest.raises(ValueError, match="do not determine"):
            find(x.round(4), (-x[:-1] @ K.T).round(4))
    y, u = logged(*STABLE, steps=500)
    for outputs, inputs, message in ((y, 0 * u, "never changes"), (y[:9], u[:9], "too short"), (y, u[:400], "Log 0")):
        with pytest.raises(ValueError, match=message):
            jonc.identify(outputs, inputs)


@pytest.mark.filterwarnings("ignore:The logs barely")
@pytest.mark.parametrize("index", [range(400), pd.date_range("2020", periods=400, freq="h", tz="UTC")])
def test_rows_that_were_dropped_or_reversed_are_noticed(index):
    y, u = logged(*STABLE, steps=400)
    log = pd.DataFrame({"y": y[:, 0], "u": u[:, 0]}, index)
    for rows, message in (
        (log.drop(log.index[7]), f"uneven step, from {log.index[6]}".replace("+", ".")),
        (log[::-1], "backward"),
    ):
        with pytest.raises(ValueError, match=message):
            jonc.identify(rows["y"], rows["u"])
        with pytest.warns(UserWarning, match=message):
            jonc.LinearSystem.fit(rows[["y"]], rows[["u"]])
    assert jonc.identify(log["y"][::2], log["u"][::2], order=2).system.state_size == 2


def around_an_operating_point(seed):
    rng, x = np.random.default_rng(seed), [30.0]
    for u in (inputs := 2 + 0.3 * rng.normal(size=(300, 1))):
        x.append(0.9 * x[-1] + 0.5 * u[0] + 2 + 0.05 * rng.normal())
    return np.c_[x], inputs


def test_fit_warns_of_an_operating_point_and_its_standard_errors_are_right():
    with pytest.warns(UserWarning, match="intercept=True"):
        jonc.LinearSystem.fit(*around_an_operating_point(0))
    fits = [jonc.LinearSystem.fit(*around_an_operating_point(seed), intercept=True, full=True) for seed in range(100)]
    misses = [
        np.r_[
            ((f.system.A - 0.9) / f.A_error)[0],
            ((f.system.B - 0.5) / f.B_error)[0],
            (f.intercept - 2) / f.intercept_error,
        ]
        for f in fits
    ]
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(misses), axis=0)), 1, atol=0.2)


@pytest.mark.slow
def test_the_command_writes_a_plant_that_an_experiment_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, u = logged(*STABLE, steps=1000)
    table = pd.DataFrame({"Ventil, %": 40 + u[:, 0], "T $°C$": 20 + y[:, 0]})
    table.to_csv("log.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    assert not jonc_here("identify", "log.csv", "-y", "T $°C$", "-u", '"Ventil, %"')
    said, plant = capsys.readouterr().out, json.loads((tmp_path / "log-plant.json").read_text(encoding="utf-8"))
    np.testing.assert_allclose(poles(plant["A"]), poles(STABLE[0]), atol=0.02)
    assert plant["outputs"] == ["T $°C$"] and (tmp_path / "log-plant.png").stat().st_size > 10_000

    top = 'format = 1\nhorizon = 20\ntrials = 2\nbenchmarks = []\ncosts = { kind = "outputs", target = 1 }\n'
    top, drawn = top + "offsets = { radius = 1 }\n", said[said.index("[true_plant]") : said.index("[controllers")]
    (tmp_path / "e.toml").write_text(top + said[said.index("[plant]") :].replace(drawn, ""))
    assert not jonc_here("run", "e.toml", "--out", "out")
    np.testing.assert_allclose(jonc.load_results("out")["total_cost"], 20)

    (tmp_path / "e.toml").write_text(top + said[said.index("[plant]") :])
    scenario = planning.plan(schema.read_experiment(tmp_path / "e.toml", {}), Sources(tmp_path)).cells[0].scenario
    keys, found = jax.random.split(jax.random.key(0), 500), jonc.identify(20 + y, 40 + u)
    ours, theirs = jax.vmap(scenario.plant)(keys), jax.vmap(found.sample)(keys)
    np.testing.assert_allclose(np.abs(ours.A).std(axis=0), np.abs(theirs.A).std(axis=0), rtol=0.2)
    w = jax.vmap(scenario.sample)(keys)[1].reshape(-1, 2)
    np.testing.assert_allclose(np.cov(w.T), plant["process"], atol=0.05 * np.max(plant["process"]))
    assert jonc_here("identify", "log.csv", "-y", "1", "-u", "0", "--out", "out/manifest.json")
    assert "already exists" in capsys.readouterr().err
