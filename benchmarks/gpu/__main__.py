"""Check each controller and its gradient on both engines, time them beside their rivals, and write one report."""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

# Several processes share the GPU, and the reference runs on the CPU.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ.pop("JAX_PLATFORMS", None)

import jax  # noqa: E402
import numpy as np  # noqa: E402

from benchmarks.gpu import jobs  # noqa: E402
from jonc.experiments import doctor  # noqa: E402
from jonc.runtime.threads import cores  # noqa: E402

ENGINES = "kernel", "XLA"
TIMED = "BatchFTPL", jobs.GRADIENT, "DAC", "LQR", "ProjectedGradient", "ForecastLQR", "Safe", "MPC", "Adaptive"
TIMED += "network, 2 × 64", "BatchFTPL, 30 states"
COST, SLOPE = 1e-3, 1e-2  # the relative differences from float64 that are allowed


def outcomes(asked, options):
    """Each job's result, or else a string that says why it has none. They start in the order given."""
    deadline = time.monotonic() + options.seconds

    def outcome(job):
        if (left := deadline - time.monotonic()) <= 0:
            return "out of time"
        try:  # in a process of its own, so that a crash ends no other
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            future = pool.submit(*job, options, lock.name)
            pool.shutdown(wait=False)
            return future.result(left)
        except TimeoutError:
            return "out of time"
        except ImportError as error:
            return f"needs {error.name}"
        except Exception as error:
            return f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"

    found = {}
    with tempfile.NamedTemporaryFile() as lock, ThreadPoolExecutor(min(cores(), 10)) as threads:
        for job, result in zip(asked, threads.map(outcome, asked), strict=True):
            found[job] = result
            print(f"{job[0].__name__} {job[1]}, {job[2]}:", result if isinstance(result, str) else "done", flush=True)
    for process in multiprocessing.active_children():
        process.kill()
    return found


def compared(found, expected):
    if isinstance(found, str) or isinstance(expected, str):
        return found if isinstance(found, str) else f"float64: {expected}"
    costs, slope = (np.abs(a / b - 1).max() for a, b in zip(found, expected, strict=True))
    return f"{costs:.0e} and {slope:.0e}" + ("" if costs <= COST and slope <= SLOPE else " FAILED")


def timing(found, by_kernel, options):
    if isinstance(found, str):
        return [found, *[""] * (len(options.trials) + 1)]
    wait, rates, mean = found
    differs = "" if isinstance(by_kernel, str) else f"{abs(mean / by_kernel[2] - 1):.0e}"
    return [f"{wait:.1f}", *(f"{rates[n]:,.0f}" if n in rates else "" for n in options.trials), differs]


def table(head, rows):
    return ["", *(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows)), ""]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--dry-run", action="store_true", help="a few small jobs on the CPU, with a stand-in driver")
    parser.add_argument("--seconds", type=float, default=440, help="after which unfinished jobs are given up")
    parser.add_argument("--out", type=Path, default="gpu-report.md")
    options, device = parser.parse_args(), jax.devices()[0]
    if device.platform != "gpu" and not options.dry_run:
        parser.exit(1, "JAX sees no GPU. `jonc doctor` may say why, and --dry-run needs none.\n")
    options.trials = (16, 70) if options.dry_run else (1000, 32_768, 2**20)
    names, timed = (["BatchFTPL"], TIMED[:1]) if options.dry_run else (list(doctor.CONTROLLERS), TIMED)

    races = [(name, engine) for name in timed for engine in ENGINES]
    races[2:2] = [("BatchFTPL", "by hand"), ("BatchFTPL", "plain JAX")]
    checks = [(jobs.checked, name, engine) for name in names for engine in (*ENGINES, "float64")]
    timings = [(jobs.timed, *race) for race in races]
    found = outcomes(timings[:4] + checks + timings[4:], options)

    lines = ["# jonc on a GPU" + ": a dry run on the CPU, whose times mean nothing" * options.dry_run, ""]
    lines += [f"- {line}" for line in doctor.machine(device)]
    lines += [
        "",
        "How far float32 is from float64 on the CPU, in the worst trial's cost and in the slope of their mean:",
    ]
    rows = [[x, *(compared(*(found[jobs.checked, x, e] for e in (own, "float64"))) for own in ENGINES)] for x in names]
    lines += table(["controller", *ENGINES], rows)
    lines += [
        "Trials a second, from the quickest of a few calls. The last column compares the means of the smallest run:"
    ]
    rows = [[*x, *timing(found[jobs.timed, *x], found[jobs.timed, x[0], "kernel"], options)] for x in races]
    lines += table(["program", "engine", "first wait, s", *(f"{n:,} trials" for n in options.trials), "differs"], rows)
    options.out.write_text(report := "\n".join(lines), encoding="utf-8")
    print(f"\n{report}\nThe report is in {options.out}.")
    raise SystemExit("FAILED" in report or any(found[job] == "out of time" for job in checks))


if __name__ == "__main__":
    main()
