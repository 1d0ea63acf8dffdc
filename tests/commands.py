"""The `jonc` command, in this process or in its own."""

import gc
import os
import socket
import subprocess
import sys
import warnings
from unittest import mock

import jax

from jonc import cli
from jonc.experiments import caches


def jonc_here(*arguments):
    """The exit code. Output goes to pytest's capture."""
    with (
        mock.patch.object(sys, "argv", ["jonc", *map(str, arguments)]),
        mock.patch.object(caches, "keep_programs"),
        mock.patch.object(gc, "set_threshold"),
        warnings.catch_warnings(),
        jax.enable_x64(False),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            return stop.code


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def jonc_process(*arguments, devices=1):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    # No proxy may stand between the processes on loopback.
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    # A suite that was started in the background ignores Ctrl-C, and its children would too.
    program = "import signal, jonc.cli; signal.signal(signal.SIGINT, signal.default_int_handler); jonc.cli.main()"
    command = [sys.executable, "-c", program, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=environment | {"XLA_FLAGS": flags}, **pipes)
