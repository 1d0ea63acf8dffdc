"""Reading a million rows beside pandas, each in a process of its own, and refusing a plant that is too large."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

import jonc
from benchmarks.measuring import show

PROBE = """
import sys, time, pandas, jonc
jonc.read_trace
def memory(field):
    return int(open("/proc/self/status").read().split(field)[1].split()[0])
open("/proc/self/clear_refs", "w").write("5")
before, start = memory("VmRSS:"), time.perf_counter()
{}
print(time.perf_counter() - start, memory("VmHWM:") - before)
"""


def measured(calls, path):
    """The median time and memory of each call. They run in turn."""
    commands = [[sys.executable, "-c", PROBE.format(call), path] for call in calls]
    return np.median(
        np.array([[subprocess.check_output(each).split() for each in commands] for _ in range(5)], float), 0
    )


def run(options):
    values = pd.DataFrame(np.random.default_rng(0).normal(size=(10**6, 3)).round(3), columns=["temp", "sun", "wind"])
    stamps = pd.date_range("2020-01-01", periods=len(values), freq="min")
    with tempfile.TemporaryDirectory() as folder:
        show("a million rows, with times as", "seconds", "added MB", "time / pandas", "memory / pandas")
        for name, times in (
            ("numbers", values.index),
            ("ISO stamps", stamps),
            ("day.month.year", stamps.strftime("%d.%m.%Y %H:%M")),
        ):
            values.set_axis(times).to_csv(path := Path(folder, "long.csv"), index_label="time")
            calls = 'jonc.read_trace(sys.argv[1], columns=["temp", "sun"])', "pandas.read_csv(sys.argv[1])"
            ours, theirs = measured(calls, path)
            ratios = ours / theirs
            show(name, f"{ours[0]:.2f}", f"{ours[1] / 1e3:.0f}", *(f"{ratio:.2f}" for ratio in ratios))

        show("refusing 2,001 states, from", "seconds")
        both = np.random.default_rng(0).normal(size=(2001, 2002))
        np.savetxt(Path(folder, "large.csv"), both, delimiter=",")
        scipy.io.savemat(Path(folder, "large.mat"), {"A": both[:, :-1], "B": both[:, -1:]}, do_compression=True)
        Path(folder, "large.json").write_text(json.dumps({"A": both[:, :-1].tolist(), "B": both[:, -1:].tolist()}))
        for path in sorted(Path(folder).glob("large.*")):
            start = time.perf_counter()
            try:
                jonc.read_plant(path, time="discrete")
            except ValueError as error:
                assert "above the limit" in str(error)
                show(path.suffix, f"{time.perf_counter() - start:.2f}")
