"""The jobs of `make gpu`. Each has a process of its own, compiles beside the others, and has the GPU alone to run."""

import contextlib
import fcntl
import functools
import logging.handlers
import timeit
import warnings

import equinox as eqx
import jax
import numpy as np

import jonc
from benchmarks.gpu import rivals
from benchmarks.gpu.stand_in import standing_in
from benchmarks.workloads import KEY, workloads
from jonc._xla.switch import turned_off
from jonc.experiments.doctor import CONTROLLERS
from jonc.runtime import dispatch
from jonc.simulation.monte_carlo import trials_as_work

GRADIENT = "BatchFTPL's gradient"
_LONGEST = 2.0  # seconds for the repeats of one timing


@contextlib.contextmanager
def _alone(lock):
    """The GPU to itself. The system frees this lock if the process dies."""
    with open(lock) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _using(engine, options):
    """A kernel that falls back to XLA is a failure, so that no figure stands under the wrong name."""
    logger, said = logging.getLogger("jonc"), logging.handlers.BufferingHandler(10**6)
    logger.addHandler(said), logger.setLevel(logging.INFO)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        if engine in ("XLA", "float64"):
            stack.enter_context(turned_off(frozenset({"kernels"})))
        elif options.dry_run:
            stack.enter_context(standing_in())
        if engine == "float64":
            stack.enter_context(jax.default_device(jax.devices("cpu")[0])), stack.enter_context(jax.enable_x64(True))
        yield
    logger.removeHandler(said)
    if engine == "kernel" and (left := [x.getMessage() for x in said.buffer if x.getMessage().startswith("XLA")]):
        raise RuntimeError(left[0])


def checked(name, engine, options, lock):
    """Each trial's cost, and the slope of their mean in the size of the disturbances."""
    with _using(engine, options):
        scenario = jonc.testing.small_scenario(12 if options.dry_run else 50)
        controller = CONTROLLERS[name](scenario)

        def mean(size):
            scaled = eqx.tree_at(lambda x: x.disturbances, scenario, size * scenario.disturbances)
            costs = jonc.monte_carlo(scaled, controller, trials=100, key=KEY).total_cost
            return costs.mean(), costs

        program = jax.jit(jax.grad(mean, has_aux=True)).lower(1.0).compile()
        with _alone(lock):
            return jax.device_get(program(1.0))[::-1]


def _compiled(name, engine, trials, lock):
    """A call that gives each trial's cost, or else a slope."""
    scenario, controller, _ = workloads()["BatchFTPL" if name == GRADIENT else name]()
    run = functools.partial(jonc.monte_carlo, scenario, trials=trials, key=KEY)
    if engine in ("plain JAX", "by hand"):
        rival = rivals.by_hand if engine == "by hand" else rivals.plain_jax
        with _alone(lock):
            function, arguments = jax.block_until_ready(rival(scenario, trials, min(trials, 4096)))
    elif name == GRADIENT:
        function = jax.grad(lambda x: run(eqx.tree_at(lambda c: c.discount, controller, x)).total_cost.mean())
        arguments = [1.0]
    else:
        dispatch.compile_ahead(trials_as_work(scenario, controller, KEY, np.arange(trials), {}, "totals", False))
        return lambda: run(controller).total_cost
    program = jax.jit(function).lower(*arguments).compile()
    return lambda: np.atleast_1d(program(*arguments))


def timed(name, engine, options, lock):
    """The first wait in seconds, the trials a second at each size, and the mean cost of the fewest trials."""
    rates, waits, means = {}, [], []
    with _using(engine, options):
        for trials in options.trials:
            if rates and trials / max(rates.values()) > _LONGEST * 10:  # a larger run may be ten times as efficient
                break
            if engine == "plain JAX" and trials > 2**16:  # whose data would take 30 GB
                break
            start = timeit.default_timer()
            call = _compiled(name, engine, trials, lock)
            waits.append(timeit.default_timer() - start)
            with _alone(lock):
                seconds = timeit.timeit(lambda call=call: means.append(float(call().mean())), number=1)
                seconds = min([seconds, *timeit.repeat(call, number=1, repeat=int(min(5, _LONGEST / seconds)))])
            rates[trials] = trials / seconds
    return waits[0], rates, means[0]
