"""Runs that are killed, interrupted, extended, doubled and shared out."""

import errno
import os
import random
import signal
import time

import filelock
import pytest
import xarray as xr

import jonc
from tests.commands import free_address, jonc_here, jonc_process

EXPERIMENT = """
format = 1
precision = "float64"
horizon = 600
trials = 2400
block = 8
tuning_trials = 8
benchmarks = []
plant = { A = [[0.5]], B = [[1]], time = "discrete" }
offsets = { low = -1, high = 1 }
bank = { size = 2 }
costs = { target = { kind = "uniform", low = 0, high = 5 } }
disturbances = { kind = "gaussian" }
controllers.ftpl = { kind = "batch_ftpl", tune = { scale = [0.1, 1] } }
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "e.toml"
    path.write_text(EXPERIMENT)
    assert jonc_here("run", path, "--out", path.parent / "out") == 0
    return path


def unbroken(file):
    return jonc.load_results(file.parent / "out")


def wait_for_chunks(process, folder, count):
    deadline = time.monotonic() + 200
    while len(list(folder.glob("chunks/*.npz"))) < count:
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=1)[0]
        time.sleep(0.002)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.mark.thorough
def test_two_kills_and_a_ctrl_c_change_nothing(file, tmp_path):
    moments = random.Random(0)
    for stop in [signal.SIGKILL] * 2 + [signal.SIGINT]:
        done = len(list(tmp_path.glob("chunks/*.npz")))
        process = jonc_process("run", file, "--out", tmp_path)
        wait_for_chunks(process, tmp_path, done + moments.randint(1, 3))
        time.sleep(moments.uniform(0, 0.01))
        process.send_signal(stop)
        output = process.communicate()[0]
    assert process.returncode == 130 and "resumes" in output and "Traceback" not in output
    with pytest.raises(ValueError, match="has not finished"):
        jonc.load_results(tmp_path)
    assert jonc_here("run", file, "--out", tmp_path) == 0
    xr.testing.assert_identical(jonc.load_results(tmp_path), unbroken(file))


def test_a_full_disk_leaves_a_folder_that_resumes(file, tmp_path, monkeypatch, capsys):
    room = iter(range(5))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert jonc_here("run", file, "--out", tmp_path) == 1
    assert "No space left" in capsys.readouterr().err and len(list(tmp_path.glob("chunks/*"))) == 4
    assert jonc_here("run", file, "--out", tmp_path) == 0
    xr.testing.assert_identical(jonc.load_results(tmp_path), unbroken(file))


def test_more_trials_extend_a_run_and_fewer_lose_nothing(file, tmp_path):
    assert jonc_here("run", file, "--out", tmp_path, "--trials", 16) == 0
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunks/*")}
    for trials in (2400, 8):
        assert jonc_here("run", file, "--out", tmp_path, "--trials", trials) == 0
        xr.testing.assert_identical(jonc.load_results(tmp_path), unbroken(file))
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_a_different_experiment_or_a_second_run_overwrites_nothing(file, capsys):
    out = file.parent / "out"
    before = contents(out)
    assert jonc_here("run", file, "--out", out, "--seed", 1) == 1
    assert "seed changed" in capsys.readouterr().err
    with filelock.FileLock(out / ".lock"):
        assert jonc_here("run", file, "--out", out, "--trials", 2999) == 1
    assert "Another run" in capsys.readouterr().err and contents(out) == before


def two_processes(file, out):
    cluster = "--coordinator", free_address(), "--processes", 2
    return [jonc_process("run", file, "--out", out, *cluster, "--process-id", index) for index in range(2)]


@pytest.mark.thorough
def test_devices_and_processes_agree_and_survive_a_lost_process(file, tmp_path):
    first, second = two_processes(file, tmp_path / "broken")
    wait_for_chunks(second, tmp_path / "broken", 6)
    for process in (second, first):
        process.kill(), process.communicate()
    runs = {"broken": [jonc_process("run", file, "--out", tmp_path / "broken", devices=4)]}
    runs["pair"] = two_processes(file, tmp_path / "pair")
    for name, processes in runs.items():
        for process in processes:
            output = process.communicate(timeout=200)[0]
            assert process.returncode == 0, output
        xr.testing.assert_allclose(jonc.load_results(tmp_path / name), unbroken(file), rtol=1e-12)
