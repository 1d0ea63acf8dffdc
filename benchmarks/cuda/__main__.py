"""Compile for an H100, and fail if a program takes more than it may, or than is recorded. `make cuda` runs this."""

import argparse
import json
import multiprocessing
from pathlib import Path

from benchmarks.cuda import rows
from benchmarks.measuring import show
from jonc.experiments.doctor import CONTROLLERS

RECORD = Path(__file__).with_name("h100.json")
LEAN = "LQR", "BatchFTPL", "DAC"  # which may use 512 bytes for each thread, in local memory and scratch together
OTHERS = "ProjectedGradient", "ForecastLQR", "Safe", "MPC", "Adaptive", "network, 2 × 64"


def faults(name, row, recorded):
    if row.launches > 30 or row.waits:
        yield f"{name} has {row.launches} launches and {row.waits} waits"
    if name in LEAN and row.local + row.scratch > 512:
        yield f"{name} uses more than 512 bytes"
    if recorded and row.scratch > recorded["scratch"]:  # registers and local memory depend on NVRTC's version
        yield f"{name} had {recorded['scratch']} bytes of scratch"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cuda", description=__doc__)
    parser.add_argument("--brief", action="store_true", help="leave out float64")
    parser.add_argument("--record", action="store_true", help="write the figures down")
    options = parser.parse_args()
    jobs = {name: (rows.of_workload, name) for name in (*LEAN, *OTHERS)}
    jobs |= {f"{name}, gradient": (rows.of_workload, name, True) for name in ("BatchFTPL", "DAC")}
    for bits in [32] if options.brief else [32, 64]:
        names = [name for name in CONTROLLERS if bits == 64 or name not in (*LEAN[1:], *OTHERS)]
        jobs |= {f"{name}, small, float{bits}": (rows.of_controller, name, bits) for name in names}

    recorded, found = json.loads(RECORD.read_text(encoding="utf-8")), []
    show("", *rows.Row._fields)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for name, future in {name: pool.apply_async(job[0], job[1:]) for name, job in jobs.items()}.items():
            show(name, *(row := future.get()))
            found += faults(name, row, None if options.record else recorded[name])
            recorded[name] = row._asdict()
    if options.record:
        lines = [f' "{name}": {json.dumps(row)}' for name, row in recorded.items()]
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    if found:
        raise SystemExit("; ".join(found))


if __name__ == "__main__":
    main()
