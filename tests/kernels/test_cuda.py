"""A GPU's kernels, with the real handler and a stand-in for the driver."""

import ctypes
import itertools
import subprocess
import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc._kernels import building, calling
from jonc._kernels.cuda import launching, nvrtc
from jonc._xla.switch import turned_off
from tests.kernels.comparing import by_both, in_threads, logged, only_kernels, require_close
from tests.support import KEY, ROOT, small_scenario

ROWS, CUBIN = np.arange(6.0).reshape(3, 2), nvrtc.cubin


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.setattr(calling, "_failures", itertools.count())
    monkeypatch.setattr(launching, "_cubins", {})
    launching._fault_of_a_first_launch.cache_clear()
    with in_threads() as library:
        yield library
        failing(library, "")
    launching._fault_of_a_first_launch.cache_clear()


def failing(library, name):
    (ctypes.c_char * 64).in_dll(library, "failing").value = name.encode()


def scales(factor):
    np.testing.assert_array_equal(jonc.vmap_trials(lambda x: factor * x)(ROWS), factor * ROWS)


def test_a_whole_run_is_two_launches_and_gives_xlas_numbers(driver):
    scenario, launches = small_scenario(), ctypes.c_int.in_dll(driver, "launches")
    controller = jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=4)

    def outcome():
        result = jonc.monte_carlo(scenario, controller, trials=70, key=KEY, keep="trajectories", chunk_size=70)
        return result.total_cost, result.runs.states

    scales(2.0)
    before = launches.value
    with only_kernels():
        found = outcome()
    assert launches.value - before == 2
    with turned_off(frozenset({"kernels"})):
        require_close(found, outcome(), 1e6, of_largest=True)


def test_threads_take_turns_at_bounded_scratch_and_keep_to_their_own_bytes(driver, monkeypatch):
    def in_three_widths(table, x):
        narrow = jnp.cumsum(x.astype("float32")[::-1])
        flags = jnp.cumsum(narrow[::-1] > 0, dtype="int8")
        return jnp.cumsum(jnp.cumsum(table) * flags[::-1])

    rng = np.random.default_rng(0)
    table, rows = rng.normal(size=700), rng.integers(-3, 4, (333, 700)).astype(float)
    monkeypatch.setattr(launching, "_MOST_SCRATCH", 2**21)
    with mock.patch.object(launching, "Kernel", wraps=launching.Kernel) as made:
        require_close(*by_both(in_three_widths, rows, shared=(table,)), 1000, of_largest=True)
    blocks, row = made.call_args.args[-1][-1]
    assert 1 < blocks < 333 / 64 and blocks * row <= 2**21


def test_shared_arrays_that_changed_places_reach_the_trials(driver):
    def mixed(table, turns, x):
        return jax.lax.fori_loop(0, turns, lambda _, table: table[::-1] + jnp.roll(table, 1), table) @ x

    for turns in (2, 3):
        require_close(*by_both(mixed, np.eye(20), shared=(np.arange(20.0), turns)))


@pytest.mark.parametrize(
    "fault",
    ["no driver", "no NVRTC", "a wrong answer", "cuInit", "cuLibraryLoadData", "cuKernelGetFunction", "cuLaunchKernel"],
)
def test_a_failure_at_first_use_gives_one_warning_and_xlas_answer(fault, driver, monkeypatch):
    failing(driver, fault)
    compiled = nvrtc.cubin
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as seen, logged() as said:
        if fault == "no driver":
            patch.setattr(launching.driver, "LIBRARY", "libabsent.so")
        elif fault == "no NVRTC":
            patch.setattr(nvrtc, "cubin", CUBIN), patch.setitem(sys.modules, "cuda.bindings", None)
        elif fault == "a wrong answer":
            patch.setattr(
                nvrtc, "cubin", lambda text, arch: compiled(text.replace("trial < trials", "trial < 64"), arch)
            )
        warnings.simplefilter("always")
        scales(5.0), scales(6.0)
    assert len(seen) == 1 and "XLA runs the trials" in str(seen[0].message)
    assert len(said) == 2 and all(line.startswith("XLA runs") for line in said)


def test_so_does_one_in_loading_a_later_kernel_and_it_spoils_no_other(driver):
    scales(2.0)
    failing(driver, "cuKernelGetFunction")
    with pytest.warns(RuntimeWarning, match="cuKernelGetFunction failed with CUDA_ERROR_OUT_OF_MEMORY"):
        scales(7.0)
    failing(driver, "")
    with only_kernels():
        scales(8.0)


def test_a_launch_that_finds_no_memory_says_so(driver):
    scales(2.0)
    failing(driver, "cuLaunchKernel")
    with pytest.raises(MemoryError, match="does not fit"):
        scales(9.0)


def test_the_handler_builds_without_zig(driver, monkeypatch):
    monkeypatch.setattr(building.importlib.util, "find_spec", lambda name: None)
    assert (
        ctypes.CDLL(str(building.plain_library(launching.launcher_text()))).add(ctypes.c_int64(1), None, None, None)
        == 0
    )


BLOCKED = "pydantic h5netcdf h5py highspy xarray pandas typer matplotlib filelock"


@pytest.mark.slow
def test_the_dry_run_of_make_gpu_needs_no_package_for_files_or_experiments(driver, tmp_path, monkeypatch):
    for name in BLOCKED.split():
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    command = [sys.executable, "-m", "benchmarks.gpu", "--dry-run", "--out", tmp_path / "report.md"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-2000:]
    _, *rows = [
        line.split(" | ") for line in (tmp_path / "report.md").read_text().splitlines() if "| BatchFTPL" in line
    ]
    assert [row[1] for row in rows] == ["kernel", "XLA", "by hand", "plain JAX"]
    assert max(float(row[-1].strip("| ")) for row in rows) < 1e-3
