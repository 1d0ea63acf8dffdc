"""How the command starts, stops, keeps its programs and joins a cluster."""

import os
import signal
import socket
import tempfile
import time
from unittest import mock

import jax
import pytest
import xarray as xr

import jonc
from jonc.experiments import cluster
from tests.commands import jonc_process
from tests.support import ROOT

FILE = ROOT / "tests" / "experiments" / "format_1" / "experiment.toml"


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 0.3, 0.9, 1.6])
def test_ctrl_c_during_start_up_stops_it_cleanly(delay, tmp_path):
    process = jonc_process("run", "paper", "--out", tmp_path)
    assert "Loading" in process.stdout.readline()
    time.sleep(delay)
    process.send_signal(signal.SIGINT)
    output = process.communicate(timeout=20)[0]
    assert process.returncode == 130 and "Interrupted" in output and "Traceback" not in output


@pytest.mark.slow
def test_cache_entries_that_were_cut_short_are_made_again(tmp_path, monkeypatch):
    def entries(out):
        process = jonc_process("run", FILE, "--out", tmp_path / out)
        assert "Warning" not in process.communicate()[0] and process.returncode == 0
        return {path: path.stat().st_size for path in tmp_path.glob("cache/**/*") if len(path.name) > 40}

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    whole = entries("first")
    assert any(path.parent.name == "kernels" for path in whole) and any(path.parent.name == "cache" for path in whole)
    for path in whole:
        path.write_bytes(path.read_bytes()[:100])
    again = entries("second")
    assert all(again[path] > 100 for path in whole)
    xr.testing.assert_identical(jonc.load_results(tmp_path / "first"), jonc.load_results(tmp_path / "second"))


def test_a_coordinator_whose_name_is_loopback_only_here_stays_reachable():
    def resolving_to(address):
        return mock.patch.object(socket, "getaddrinfo", return_value=[(0, 0, 0, "", (address, 0))])

    with resolving_to("127.0.1.1"):
        assert cluster._bind_address("localhost", "5") == "localhost:5"
        with pytest.warns(UserWarning, match="loopback"):
            assert cluster._bind_address("node", "5") == "[::]:5"
    with resolving_to("192.0.2.1"):
        assert cluster._bind_address("node", "5") == "node:5"


@pytest.mark.parametrize(
    ("hosts", "cards", "expected"),
    [("abab", 2, ["1", "1"]), ("abcd", 2, []), ("abab", 1, ["0", "0"]), ("aaaa", 2, ["0", "0"])],
)
@mock.patch.dict(os.environ)
def test_processes_that_share_a_host_take_its_gpus_in_turn(hosts, cards, expected, tmp_path, monkeypatch):
    def joining(process):
        with mock.patch.object(socket, "gethostname", return_value=hosts[process]):
            (context := cluster._taking_one_gpu("node:5", process)).__enter__()
        return context

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("JAX_LOCAL_DEVICE_IDS", raising=False)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.setattr(cluster.driver, "device_count", lambda: cards)
    contexts = list(map(joining, range(4)))
    for folder in tmp_path.iterdir():
        (folder / "7.lock").touch()  # left by a process of an earlier job
    with mock.patch.object(jax.config, "update") as update:
        contexts[2].__exit__(None, None, None)
    assert [call.args[1] for call in update.call_args_list] == expected
    assert ("XLA_PYTHON_CLIENT_PREALLOCATE" in os.environ) == (hosts.count("a") > cards)
