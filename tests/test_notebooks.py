"""Every notebook, with small values in place of those in its parameters cell."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.support import DATA, ROOT

SMALL = {
    "building": {"days": 3, "winter_days": 1, "lengths": [2], "trials": 2, "steps": 2},
    "fitting": {"horizon": 30, "steps": 3, "order": 4, "log_file": DATA / "logs" / "evaporator.mat"},
    "network": {"horizon": 10, "steps": 2, "trials": 16, "rival_names": ["LQR"]},
    "own_controller": {"horizon": 30, "trials": 64, "scenario_names": ["paper"], "rival_names": ["SteadyStateOGD"]},
    "paper": {"horizon": 14, "trials": 2, "gains": 3},
    "tuning": {"horizon": 14, "steps": 3, "test_trials": 64},
    "worst_case": {"horizon": 14, "starts": 1, "steps": 3},
}


@pytest.mark.thorough
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_draws(path, float32):
    if path.stem == "fitting" and not DATA.is_dir():
        pytest.skip("the published test data, ../shared/data, is absent")
    names = {"__name__": "__main__"}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), f"{path.name}, {cell['id']}", "exec"), names)
        if "parameters" in cell["metadata"].get("tags", ()):
            assert SMALL[path.stem].keys() <= names.keys()
            names |= SMALL[path.stem]
    lines = [line for number in plt.get_fignums() for ax in plt.figure(number).axes for line in ax.lines]
    plt.close("all")
    assert lines and all(np.isfinite(line.get_ydata()).any() for line in lines)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_it_is_stored_with_its_figures_and_no_error(path):
    outputs = [output for cell in json.loads(path.read_text("utf-8"))["cells"] for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"] == []
    assert "site-packages" not in json.dumps(outputs)  # a warning names the folder of whoever ran it
