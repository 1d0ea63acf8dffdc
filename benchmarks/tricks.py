"""What each trick for the compiler, and each cache, buys: the time without it, over the time with it."""

import functools
import os
import tempfile
from unittest import mock

import jax

import jonc
from benchmarks.measuring import KEY, ROOT, in_turn, paper, show, timed, with_spread
from benchmarks.waiting import python_in
from benchmarks.workloads import mean_cost, workloads
from jonc._xla.switch import TRICKS, turned_off

COMMAND = "import jax, jonc.cli; jax.config.update('jax_enable_compilation_cache', {}); jonc.cli.main()"


def without(tricks, function):
    def call():
        with turned_off(frozenset(tricks)):
            return function()

    return call


def bought(function, tricks, *, by_xla=False):
    always = ["kernels"] * by_xla
    base, *others = in_turn(*(without([*always, *each], function) for each in ([], *tricks)), rounds=5)
    jax.clear_caches()
    return [with_spread(times / base)[0] for times in others]


def run(options):
    names = ["layout", "pins", "options"]
    show("running, without", "kernels", *(f"and {name}" for name in names), "and all")
    for name in options.only or list(workloads())[:3]:
        call = functools.partial(mean_cost, *workloads()[name]())
        show(name, *bought(call, [["kernels"]]), *bought(call, [*([each] for each in names), TRICKS], by_xla=True))

    scenario, ftpl = paper()
    slope = jax.jit(jax.grad(lambda controller: mean_cost(scenario, controller, 1024)))
    show("a gradient, without", "kernels", "recomputing", "primitives")
    show("BatchFTPL", *bought(lambda: slope(ftpl), [["kernels"], ["recomputing"], ["primitives"]]))
    limited, entrant = jonc.scenarios.limited_states(horizon=50), {"LQR": jonc.rivals()["LQR"]}
    board = functools.partial(jonc.scoreboard, {"limited": limited}, entrant, key=KEY, benchmarks=())
    show("a scoreboard, without remembering", *bought(board, [["remembering"]]))

    for kernels in "10":
        with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, JONC_KERNELS=kernels):
            python_in(folder, ROOT, COMMAND.format(True), "run", "paper", "--out", "first")
            calls = [
                functools.partial(python_in, folder, ROOT, COMMAND.format(kept), "run", "paper", "--out", str(number))
                for number, kept in enumerate((True, False) * 2)
            ]
            times = [timed(call, repeats=1, warm_up=False).seconds for call in calls]
        show(
            f"JONC_KERNELS={kernels} jonc run, without XLA's programs on disk",
            f"{sum(times[1::2]) / sum(times[::2]):.2f}",
        )
