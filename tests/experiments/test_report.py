"""Metrics, what a trial drew, the report and its replay."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jonc
from jonc.experiments.report import as_latex, with_interval
from tests.commands import jonc_here
from tests.support import ROOT

FILE = """
format = 1
precision = "float64"
horizon = 40
trials = 6
benchmarks = ["clairvoyant"]
quantiles = [0.5]
keep = ["plant", "x1"]
offsets = { low = -1, high = 1 }
bank = { gains = [[[0]]] }
costs = { target = 1 }
true_plant = { error = 0.2 }
plant = { A = [[0.7]], B = [[1]], time = "discrete", x1 = { kind = "uniform", low = 2, high = 3 } }
controllers.fixed = { kind = "affine", gain = [[0.1]], tune = { offset = [0.0, 0.4] } }
[metrics]
peak = "peak"
"énergie" = { kind = "input_energy" }
settled = { kind = "settling_time", band = 0.5 }
final = { import = "my_metrics:final", times = 2 }
"""


@pytest.mark.slow
def test_metrics_and_draws_match_a_numpy_loop_and_the_worst_trial_is_replayed(tmp_path, capsys):
    (home := tmp_path / "study").mkdir()
    (home / "e.toml").write_text(FILE, encoding="utf-8")
    (home / "my_metrics.py").write_text("def final(trial, times):\n    return times * trial.run.states[-1, 0]")
    assert not jonc_here("run", home / "e.toml", "--out", home / "out")
    results = jonc.load_results(home / "out").squeeze()
    a, b, states = results["plant.A"].values, results["plant.B"].values, [results["x1"].values]
    for _ in range(40):
        states.append(a * states[-1] + b * (0.4 - 0.1 * states[-1]))
    x = np.array(states)
    expected = {"peak": x.max(axis=0), "énergie": ((0.4 - 0.1 * x[:-1]) ** 2).sum(axis=0), "final": 2 * x[-1]}
    expected["settled"] = [np.flatnonzero(abs(each[:-1] - 1) > 0.5)[-1] + 1 for each in x.T]
    for name, values in expected.items():
        np.testing.assert_allclose(results[name], values, rtol=1e-6)
    regret = np.cumsum((x[1:-1] - 1) ** 2, axis=0).mean(axis=1)  # the clairvoyant pays for the first step alone
    steps, curve = results["regret_steps"].values, results["regret_so_far"].sel(regret_statistic="mean").values
    np.testing.assert_allclose(curve, np.r_[0, regret][steps - 1], atol=1e-4)

    row, worst = pd.read_csv(home / "out/summary.csv").iloc[0], int(((x[:-1] - 1) ** 2).sum(axis=0).argmax())
    assert row["worst_trial"] == worst and row["final"] == pytest.approx(2 * x[-1].mean())
    power = np.polyfit(np.log(steps[steps >= 4]), np.log(curve[steps >= 4]), 1)[0]
    assert row["regret_clairvoyant_exponent"] == pytest.approx(power) and row["cost_q50"] < row["cost_cvar50"]

    capsys.readouterr()
    assert not jonc_here("replay", home.rename(tmp_path / "moved") / "out")
    cost = f"{results['total_cost'][worst].item():.6g}"
    assert f"trial = {worst}: it costs {cost}, and {cost} was stored" in capsys.readouterr().out
    assert (tmp_path / f"moved/out/replay-0-{worst}.png").stat().st_size > 10_000
    for mistake, message in ((("--trial", 6), "no trial 6"), (("--controller", "fixd"), "Did you mean 'fixed'")):
        assert jonc_here("replay", tmp_path / "moved/out", *mistake) and message in capsys.readouterr().err


@pytest.mark.slow
def test_a_released_folder_is_replayed_and_keeps_a_table_that_is_not_ours(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/experiments/format_1/out", tmp_path / "out")
    assert not jonc_here("replay", folder, "--trial", 1)
    said = capsys.readouterr().out.split("it costs ")[1].split()
    assert float(said[0].rstrip(",")) == pytest.approx(float(said[2]), rel=1e-4)
    (folder / "summary.tex").write_text("mine")
    assert not jonc_here("report", folder, "--quantile", 0.5)
    assert (folder / "summary.tex").read_text() == "mine" and "cost at 50%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ('["peek"]', "Did you mean 'peak'"),
        ('{ status = "peak" }', "already use this name"),
        ('{ top = { kind = "peak", states = [1] } }', "from 0 to 0"),
    ],
)
def test_a_bad_metric_is_refused_before_the_run(metrics, message, tmp_path, capsys):
    (tmp_path / "e.toml").write_text(FILE.split("[metrics]")[0] + f"metrics = {metrics}")
    assert jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out")
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_name_stays_text_in_latex():
    result = jonc.MonteCarloResult(np.array([1.0, 3]), np.zeros(2, int), np.zeros(2), {})
    row = as_latex(jonc.summarise({r"[a] 5% & $x_1^2$ \input{b} --": result})).splitlines()[5]
    assert row.startswith(
        r"{[}a] 5\% \& \$x\_1\textasciicircum{}2\$ \textbackslash{}input\{b\} -{}- & 2.00 $\pm$ 12.71"
    )


@pytest.mark.parametrize(
    "names", [*itertools.permutations(["hit", "hit_low", "cost_low", "cost_quality", "trials_ci"], 3)]
)
def test_no_metrics_name_changes_how_another_column_is_printed(names):
    values = {name: np.full(4, True) if name == "hit" else np.full(4, 7.0 + k) for k, name in enumerate(names)}
    data = {"total_cost": np.ones(4), "status": np.zeros(4, int), "saturation": np.zeros(4)} | values
    text = as_latex(jonc.summarise(xr.Dataset({name: ("trial", x) for name, x in data.items()})))
    head, row = (text.replace("\\", "").replace("metric.", "").splitlines()[k].strip().split(" & ") for k in (3, 5))
    expected = {
        name: "1.00 (0.398 to 1.00)" if name == "hit" else f"{x[0]:.2f} $pm$ 0.00" for name, x in values.items()
    }
    assert dict(zip(head[3:], row[3:], strict=True)) == expected and row[1] == "1.00 $pm$ 0.00"


def test_a_printed_interval_is_short_and_reads_back():
    rng = np.random.default_rng(0)
    for mean, share in zip(
        rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-12, 15, 2000), 10 ** rng.uniform(-6, 3, 2000), strict=True
    ):
        text, half = with_interval(mean, share * abs(mean)), share * abs(mean)
        pair, _, power = text.removeprefix("(").replace(",", "").partition(")e")
        value, width = (float(part) * 10.0 ** int(power or 0) for part in pair.split(" ± "))
        assert (
            len(text) < 32 and abs(value - mean) <= min(0.51 * half, 0.005 * abs(mean)) and 0.6 < width / half < 1.4
        ), text
    assert with_interval(123.4, 0.4) == "123.4 ± 0.4" and with_interval(5, 1e150) == "5.00 ± 1.0e+150"
    result = jonc.MonteCarloResult(np.array([-4.05e-6, -4.07e-6] * 50), np.zeros(100, int), np.zeros(100), {})
    assert r"a-1e5 & ($-$4.060 $\pm$ 0.002)$\times 10^{-6}$ &" in as_latex(jonc.summarise({"a-1e5": result}))


def test_tuning_tables_in_another_order_share_one_choice_rightly(tmp_path, capsys):
    tables = "kp = [0.1, 0.7], ki = [0.0, 0.3]", "ki = [0.0, 0.3], kp = [0.1, 0.7]"
    (tmp_path / "e.toml").write_text(
        """format = 1
horizon = 30
trials = 4
benchmarks = []
plant = { A = [[0.8]], B = [[1]], time = "discrete", limits = { low = -0.5, high = 0.5 } }
bank = { gains = [[[0]]] }
costs = { target = 0, R = 0.1 }
disturbances = { kind = "gaussian", std = 0.8 }
controllers.set = { kind = "pid", kp = 0.7, ki = 0.0 }
"""
        + "".join(f'controllers.c{k} = {{ kind = "pid", tune = {{ {table} }} }}\n' for k, table in enumerate(tables))
    )
    assert not jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out")
    results = jonc.load_results(tmp_path / "out")
    assert results["settings"].values.tolist()[1:] == ["ki=0.0, kp=0.7"] * 2
    np.testing.assert_allclose(results["total_cost"][1:], [results["total_cost"][0]] * 2, rtol=1e-5)
