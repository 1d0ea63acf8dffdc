"""The compiler and the folder of kernels, when they work and when they fail."""

import itertools
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jonc
from jonc._kernels import building, calling
from jonc._kernels.rules import RULES
from tests.kernels.comparing import logged, only_kernels
from tests.support import KEY, small_scenario

ROWS = np.arange(6.0).reshape(3, 2)
PROGRAM = """
import sys, numpy as np, jonc
from jonc._kernels import building
real = building._zig
building._zig = lambda work, *arguments: (print(*{"-c"} & set(arguments)), real(work, *arguments))[1]
assert jonc.vmap_trials(lambda x: 3 * x)(np.arange(float(sys.argv[1]))).tolist()[:3] == [0, 3, 6]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(building, "_libraries", {})
    monkeypatch.setattr(calling, "_failures", itertools.count())
    return tmp_path / "jonc" / "kernels"


def scales(factor):
    np.testing.assert_array_equal(jonc.vmap_trials(lambda x: factor * x)(ROWS), factor * ROWS)


def test_new_trials_and_the_same_lambda_again_compile_no_kernel():
    scenario = small_scenario(horizon=5)

    def ask(trials):
        metrics = {"peak": lambda trial: trial.run.states.max()}
        return jonc.monte_carlo(scenario, jonc.Policy(lambda x: -0.1 * x[:2]), trials=trials, key=KEY, metrics=metrics)

    first = ask(5)
    with mock.patch.object(building, "_built", side_effect=AssertionError), only_kernels():
        for trials in (5, 100, 2000):
            np.testing.assert_array_equal(ask(trials).metrics["peak"][:5], first.metrics["peak"])


@pytest.mark.slow
def test_processes_share_the_folder_and_mend_what_a_crash_left(folder):
    def start(trials):
        return subprocess.Popen([sys.executable, "-W", "error", "-c", PROGRAM, str(trials)], stdout=-1, text=True)

    def compiled(*processes):
        said = [process.communicate()[0] for process in processes]
        assert not any(process.returncode for process in processes)
        return "-c" in "".join(said)

    assert compiled(start(3), start(4))
    (kernel,) = folder.iterdir()
    assert folder.stat().st_mode & 0o777 == 0o700 and not compiled(start(700))
    kernel.write_bytes(kernel.read_bytes()[:1500])
    assert compiled(start(3))


def test_the_kernels_that_were_used_longest_ago_make_room(folder, monkeypatch):
    scales(2.0)
    (first,) = folder.iterdir()
    scales(3.0)
    (second,) = set(folder.iterdir()) - {first}
    (killed := folder / "killed").mkdir(), (running := folder / "running").mkdir()
    for age, path in enumerate((first, second, killed)):
        os.utime(path, (age, age))
    building._libraries.clear()
    scales(2.0)
    monkeypatch.setattr(building, "MOST_BYTES", int(1.5 * first.stat().st_size))
    scales(4.0)
    assert first.exists() and running.exists() and not second.exists() and not killed.exists()


@pytest.mark.parametrize("fault", ["no compiler", "it fails", "a file in the way", "others can write", "a rule fails"])
def test_a_failure_gives_one_warning_and_xlas_answer(fault, folder, monkeypatch):
    if fault == "no compiler":
        monkeypatch.setattr(building, "_zig_folder", lambda: Path(folder, "absent"))
    elif fault == "it fails":
        monkeypatch.setattr(building, "FLAGS", ["--no-such-flag"])
    elif fault == "a rule fails":
        monkeypatch.setitem(RULES, "mul", lambda: None)
    elif fault == "a file in the way":
        folder.parent.touch()
    else:
        folder.mkdir(parents=True), folder.chmod(0o777)
    with warnings.catch_warnings(record=True) as seen, logged() as said:
        warnings.simplefilter("always")
        scales(5.0), scales(6.0)
        assert jax.grad(lambda a: jonc.vmap_trials(lambda x: a * x)(ROWS).sum())(1.0) == ROWS.sum()
    assert len(seen) == 1 and "cannot build kernels" in str(seen[0].message)
    assert all(line.startswith("XLA runs") for line in said)
