"""What each trick for the compiler, and each cache, buys: the time without it, over the time with it."""

import functools
import tempfile

import jax

import jonc
from benchmarks.measuring import KEY, ROOT, in_turn, paper, show, timed, with_spread
from benchmarks.waiting import python_in
from benchmarks.workloads import mean_cost, workloads
from jonc._xla.switch import TRICKS, turned_off

# Each is a line that takes one cache out of the command, and whether a run before it fills the others.
CACHES = {
    "compiled programs on disk": ("jax.config.update('jax_enable_compilation_cache', False)", True),
    "traced programs on disk": ("import operator; planning.traced_once = operator.call", True),
    "hurried compilation": ("compiling._HURRIED.clear()", False),
}
COMMAND = """
import jax, jonc.cli
from jonc._xla import compiling
from jonc.experiments import planning
{}
jonc.cli.main()
"""


def without(tricks, function):
    def call():
        with turned_off(frozenset(tricks)):
            return function()

    return call


def bought(function, tricks):
    base, *others = in_turn(function, *(without(each, function) for each in tricks), rounds=5)
    jax.clear_caches()
    return [with_spread(times / base)[0] for times in others]


def run(options):
    names = ["layout", "pins", "options"]
    show("running, without", *names, "all")
    for name in options.only or list(workloads())[:3]:
        show(name, *bought(functools.partial(mean_cost, *workloads()[name]()), [*([each] for each in names), TRICKS]))

    scenario, ftpl = paper()
    slope = jax.jit(jax.grad(lambda controller: mean_cost(scenario, controller, 1024)))
    show("a gradient, without", "recomputing", "primitives")
    show("BatchFTPL", *bought(lambda: slope(ftpl), [["recomputing"], ["primitives"]]))
    limited, entrant = jonc.scenarios.limited_states(horizon=50), {"LQR": jonc.rivals()["LQR"]}
    board = functools.partial(jonc.scoreboard, {"limited": limited}, entrant, key=KEY, benchmarks=())
    show("a scoreboard, without remembering", *bought(board, [["remembering"]]))

    for name, (line, warm) in CACHES.items():
        times = []
        for change in ("", line) * 2:
            with tempfile.TemporaryDirectory() as folder:
                command = functools.partial(python_in, folder, ROOT, COMMAND.format(change), "run", "paper")
                if warm:
                    command("--out", "first")
                times.append(timed(command, repeats=1, warm_up=False).seconds)
        show(f"jonc run, without {name}", f"{sum(times[1::2]) / sum(times[::2]):.2f}")
