"""Every built-in controller, exported as C in each precision, gives the inputs of its `Driver`."""

import jax
import numpy as np
import pytest

import jonc
from tests.exporting.builds import beside_driver, replay
from tests.support import BUILDS, KEY

LARGE = "MPC with a model", "ProjectedGradient"
CASES = [
    pytest.param(
        name, x64, marks=[pytest.mark.lengthy] * (name in LARGE or (x64 and name not in ("BatchFTPL", "Safe")))
    )
    for name in BUILDS
    for x64 in (False, True)
]


@pytest.mark.parametrize(("name", "x64"), CASES)
def test_its_export_agrees(name, x64, tmp_path):
    with jax.enable_x64(x64):
        scenario = jonc.testing.small_scenario(30)
        (costs, w), options = scenario.sample(KEY), {"delay": 2 * (name == "Predicted"), "flags": ("gcc", "-O2")}
        paths, _ = beside_driver(tmp_path, scenario.system, BUILDS[name](scenario), costs, np.asarray(w), **options)
    assert "in all 40 steps" in replay(paths, "clang", "-O0").stdout
