"""Peak memory and time of large runs, each in a process of its own."""

import concurrent.futures
import multiprocessing
import time
from pathlib import Path

import jax

import jonc
from benchmarks.measuring import KEY, paper, show


def measure(trials, horizon):
    scenario, controller = paper(horizon)
    jonc.monte_carlo(scenario, controller, trials=1024, key=KEY)
    start = time.perf_counter()
    jonc.monte_carlo(scenario, controller, trials=trials, key=KEY)
    # On Linux. `getrusage` would report the parent's peak, which a child inherits.
    on_host = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return time.perf_counter() - start, on_device + 1024 * int(on_host)


def run(options):
    show("trials × horizon", "seconds", "peak MB", "time ratio", "memory ratio")
    results = []
    for trials, horizon in ((100_000, 500), (1_000_000, 500), (100_000, 5_000)):
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results.append(pool.submit(measure, trials, horizon).result())
        (seconds, peak), (base_seconds, base_peak) = results[-1], results[0]
        ratios = f"{seconds / base_seconds:.2f}", f"{peak / base_peak:.2f}"
        show(f"{trials:,} × {horizon:,}", f"{seconds:.1f}", f"{peak / 1e6:.0f}", *ratios)
