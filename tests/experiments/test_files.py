"""Experiment files, through the command line."""

import json
import re
import shutil
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jonc
from jonc.experiments import schema
from jonc.experiments.scenario_tables import ScenarioBuilder
from jonc.experiments.sources import Sources
from tests.commands import jonc_here
from tests.support import DATA, ROOT, needs_data

SMALL = """
format = 1
horizon = 5
trials = 3
benchmarks = []
plant = { A = [[0.5]], B = [[1]], time = "discrete" }
offsets = { low = -1, high = 1 }
bank = { size = 2 }
costs = { Q = 2, target = 1 }
disturbances = { kind = "trace", file = "w.csv", columns = ["w"], matrix = [[10]] }
[controllers]
fixed = { kind = "affine", offset = 0.5 }
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "w.csv").write_text("w\n1\n0\n-1\n0\n0\n")

    def run(text, *arguments):
        (tmp_path / "e.toml").write_text(text)
        return jonc_here("run", tmp_path / "e.toml", "--out", tmp_path / "out", *arguments)

    return run


def by_hand(offset):
    x, total = 0, 0
    for w in (10, 0, -10, 0, 0):
        total, x = total + 2 * (x - 1) ** 2, x / 2 + offset + w
    return total


def test_a_grid_gives_labelled_results_that_plain_xarray_opens(run, tmp_path):
    assert run(SMALL + '[grid]\n"controllers.fixed.offset" = [0, 1]') == 0
    results = xr.load_dataset(tmp_path / "out/results.nc")
    xr.testing.assert_identical(results, jonc.load_results(tmp_path / "out"))
    np.testing.assert_allclose(results["total_cost"].sel(controller="fixed", trial=2), [by_hand(0), by_hand(1)])
    np.testing.assert_allclose(results["cumulative_cost_mean"].sel(offset=1, step=4), by_hand(1))
    manifest = json.loads((tmp_path / "out/manifest.json").read_text())
    assert (
        len(manifest["inputs"]["the file w.csv"]) == 64 and manifest["runs"][0]["versions"]["jonc"] == jonc.__version__
    )
    (tmp_path / "out/figure.png").unlink()
    assert jonc_here("report", tmp_path / "out") == 0 and (tmp_path / "out/figure.png").stat().st_size > 1000


def test_users_code_runs_and_their_names_stay_text(run, tmp_path, capsys):
    (tmp_path / "own_parts.py").write_text(
        "import jonc\n"
        "def steady(scenario, level): return jonc.Affine(scenario.bank.gains[0], level)\n"
        "def loss(x, u, params): return 2 * ((x - params['aim']) ** 2).sum()\n"
    )
    name = r"=cmd|../[/red]$\frac$"
    text = SMALL.replace("Q = 2, target = 1", 'kind = "python", import = "own_parts:loss", params = { aim = 1 }')
    assert run(text + f"'{name}' = {{ kind = 'python', import = 'own_parts:steady', level = 2 }}") == 0
    summary = pd.read_csv(tmp_path / "out/summary.csv")
    assert summary["controller"][1] == f"'{name}" and summary["cost"][1] == pytest.approx(by_hand(2))
    assert name in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "Did you mean 'trials'"),
        ("offset =", "ofset =", "[controllers.fixed]: There is no key 'ofset'. Did you mean 'offset'"),
        ('"affine"', '"afine"', "Did you mean 'affine'"),
        ("size = 2", "sise = 2", "Did you mean 'size'"),
        ("trials = 3", 'trials = "many"', "trials: Input should be a valid integer"),
        ("trials = 3", "trials = 1_000_000_000", "above the limit"),
        ("format = 1", "format = 2", "upgrade jonc"),
        ("format = 1", "format = = 1", "not valid TOML"),
        (', time = "discrete"', "", "Nothing says whether"),
        ("horizon = 5", "horizon = 6", "needs 6 rows"),
        ("w.csv", "nothing.csv", "does not exist"),
        ("Q = 2", "Q = -2", "[costs]: Q must be positive semidefinite"),
        ("offset = 0.5", "gain = [[9]]", "does not stabilise"),
        ('kind = "affine"', 'kind = "python", import = "no_such_module:X"', "Importing no_such_module failed"),
        (
            "[controllers]",
            f"[grid]\nhorizon = {list(range(1, 999))}\nbank.size = {list(range(1, 999))}\n[controllers]",
            "limit",
        ),
    ],
    ids=lambda value: value[:12],
)
def test_a_mistake_prints_one_message_and_writes_nothing(run, tmp_path, capsys, old, new, message):
    assert run(SMALL.replace(old, new)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "out").exists()


def test_inspect_and_init(tmp_path, capsys):
    (tmp_path / "p.csv").write_text("2,0,0\n0,0.5,1\n")
    assert jonc_here("inspect", tmp_path / "p.csv", "--time", "discrete") == 1
    assert "cannot be stabilised" in capsys.readouterr().err
    (tmp_path / "p.csv").write_text("0.9,1\n")
    assert jonc_here("inspect", tmp_path / "p.csv", "--time", "discrete", "--size", 5) == 0
    assert "Batch length: 4 steps" in capsys.readouterr().out
    assert jonc_here("init", tmp_path / "p.csv") == 1 and (tmp_path / "p.csv").read_text() == "0.9,1\n"


@pytest.mark.slow
def test_a_folder_of_format_1_opens_and_extends(tmp_path):
    stored = ROOT / "tests" / "experiments" / "format_1"
    shutil.copytree(stored, tmp_path / "copy")
    out = tmp_path / "copy" / "out"
    assert jonc_here("report", out) == 0
    before = jonc.load_results(out)
    assert jonc_here("run", tmp_path / "copy" / "experiment.toml", "--out", out, "--trials", 6) == 0
    xr.testing.assert_allclose(jonc.load_results(out)["regret"].sel(trial=slice(2)), before["regret"])


@pytest.mark.slow
@needs_data
def test_a_file_alone_runs_the_measured_building(run, tmp_path):
    shutil.copy(DATA / "mat" / "SimpleSingleZone.mat", tmp_path)
    assert run((ROOT / "examples" / "building.toml").read_text()) == 0
    cost = jonc.load_results(tmp_path / "out")["total_cost"].mean("trial")
    assert cost.sel(controller="BatchFTPL") < cost.sel(controller="constant")


LOCAL = """
format = 1
horizon = 6
trials = 2
benchmarks = []
plant = { A = [[0.5]], B = [[1]], time = "discrete", limits = { low = 0, high = inf } }
offsets.radius = 1.0
bank.size = 1
costs.target = { kind = "gaussian", shared = "s", whole_tails = true }
disturbances = { kind = "gaussian", shared = "s", whole_tails = true }
controllers.own = { kind = "python", import = "outer_law:build" }
"""


def test_a_changed_module_behind_an_import_is_another_experiment(tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "laws").mkdir()
    texts = {
        "e.toml": LOCAL,
        "outer_law.py": "def build(scenario):\n    from laws import middle\n    return middle.LAW",
        "laws/__init__.py": "",
        "laws/middle.py": "import jonc\nfrom .numbers import OFFSET\nLAW = jonc.Affine([[0.0]], OFFSET)",
        "laws/numbers.py": "OFFSET = 1.0",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    command, manifest = ("run", tmp_path / "e.toml", "--out", tmp_path / "out"), tmp_path / "out" / "manifest.json"
    assert jonc_here(*command) == 0
    manifest.write_text(re.sub(r',\s*"the local module [^"]*": "\w*"', "", manifest.read_text()))  # as first released
    assert jonc_here(*command, "--trials", 3) == 0
    (tmp_path / "laws/numbers.py").write_text("OFFSET = 2.0")
    assert jonc_here(*command, "--trials", 4) == 1 and "laws.numbers changed" in capsys.readouterr().err


def test_a_file_shares_a_signal_by_its_name(tmp_path):
    experiment = schema.validated(tomllib.loads(LOCAL))
    costs, w = ScenarioBuilder(Sources(tmp_path))(experiment).sample(jax.random.key(0))
    np.testing.assert_array_equal(costs.target, w)
