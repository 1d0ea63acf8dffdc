"""What each program would take on an H100, by NVRTC's and XLA's own reports. None of it is a time on a GPU."""

import re
import time
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jonc
from benchmarks.workloads import workloads
from jonc._kernels.cuda import launching, nvrtc
from jonc._kernels.cuda.source import THREADS
from jonc.experiments.doctor import CONTROLLERS
from jonc.runtime import dispatch
from jonc.simulation.monte_carlo import trials_as_work
from jonc.testing import small_scenario

TRIALS = 65_536
# An H100 SXM with 80 GB, from its data sheet.
H100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  shared_memory_per_block: 49152 shared_memory_per_core: 233472 shared_memory_per_block_optin: 232448
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 clock_rate_ghz: 1.98
  memory_bandwidth: 3350000000000 l2_cache_size: 52428800 device_memory_size: 85000000000
  cuda_compute_capability { major: 9 } }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }
device_description_str: "H100"
"""
_FREE = "parameter", "constant", "tuple", "get-tuple-element", "bitcast"


class Row(NamedTuple):
    registers: int
    local: int  # bytes for each thread
    scratch: int  # likewise
    launches: int
    waits: int  # loops and branches outside the kernel
    seconds: float  # of the processor's time, from tracing to machine code


def h100():
    return topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices[0]


def of_workload(name, gradient=False):
    scenario, controller, _ = workloads()[name]()
    return measured(lambda: jonc.testing.lowered(scenario, controller, trials=TRIALS, device=h100(), gradient=gradient))


def of_controller(name, bits):
    """On a small plant. LQR has the regret metric too, and keeps its moments."""
    with jax.enable_x64(bits == 64):
        scenario, key = small_scenario(), jax.random.key(0)
        asked = ({"regret": jonc.regret}, "moments") if name == "LQR" else ({}, "totals")
        work = trials_as_work(scenario, CONTROLLERS[name](scenario), key, np.arange(TRIALS), *asked, False)
        return measured(lambda: dispatch.lowered(work, h100()))


def measured(lower):
    h100(), launching._launcher()
    start = time.process_time()
    with mock.patch.object(launching, "ready", wraps=launching.ready) as ready:
        whole = lower().compile().as_text()
    sources = [call.args[0] for call in ready.call_args_list]  # a gradient has two, and the row gives the larger's
    logs = [nvrtc.compiled(x.text, "sm_90", ptxas_options="-v", no_cache=True)[1] for x in sources]
    used = [re.search(r"properties for run\s.*?(\d+) bytes stack.*?Used (\d+) reg", log, re.S).groups() for log in logs]
    local, registers = np.array(used, int).max(axis=0).tolist()
    kinds = re.findall(r"^ +(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(", whole[whole.index("\nENTRY") :], re.M)
    launches = len(sources) + sum(kind not in _FREE for kind in kinds)  # a kernel's call makes two
    waits = sum(kind in ("while", "conditional") for kind in kinds)
    seconds = round(time.process_time() - start, 1)
    return Row(registers, local, max(x.scratch for x in sources) // THREADS, launches, waits, seconds)
