"""Each controller's trials per second. With --against, an earlier commit runs beside this one, in turn."""

import contextlib
import os
import subprocess
import sys

import numpy as np

from benchmarks import workloads
from benchmarks.measuring import show, sources, with_spread


def run(options):
    with sources(options.against) as folders, contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen([sys.executable, "-P", workloads.__file__], env=os.environ | path, **pipes)
            )
            for path in ({"PYTHONPATH": str(folder)} for folder in folders)
        ]

        def ask(worker, name):
            print(name, file=worker.stdin, flush=True)
            return [float(word) for word in worker.stdout.readline().split()]

        show("trials/s", "now", *([options.against, "ratio", "spread"] if options.against else []))
        for name in options.only or workloads.questions():
            rates, costs = np.array([[ask(worker, name) for worker in workers] for _ in range(10)])[1:].T
            np.testing.assert_allclose(costs, costs[0, 0], rtol=1e-3)
            ratio = with_spread(rates[0] / rates[-1]) if options.against else ()
            show(name, *(with_spread(each)[0] for each in rates), *ratio)
