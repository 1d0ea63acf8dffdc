"""Chunks, threads and devices."""

import collections
import contextlib
import dataclasses
import itertools
import os
import re
import subprocess
import sys
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jonc
from jonc.runtime import chunks, dispatch
from jonc.sweeps import sharing
from tests.support import KEY, ROOT, compilations, controllers, problem, run, small_scenario

AFFINE = controllers(problem())["Affine"]


def test_any_series_of_trial_counts_compiles_at_most_three_programs():
    scenario = small_scenario(5)
    with compilations() as programs:
        totals = [
            jonc.monte_carlo(scenario, AFFINE, trials=n, key=KEY).total_cost for n in (1, 2, 7, 33, 100, 513, 3000)
        ]
    assert 1 <= len(programs) <= 3
    for some in totals:
        np.testing.assert_allclose(some, totals[-1][: len(some)], rtol=1e-13)


def test_a_second_call_compiles_nothing():
    scenario = small_scenario(4)
    first = jonc.monte_carlo(scenario, AFFINE, trials=9, key=KEY)
    with compilations("") as programs:
        again = jonc.monte_carlo(scenario, AFFINE, trials=9, key=KEY)
    assert not programs and (first.total_cost == again.total_cost).all()


def test_threads_follow_the_callers_settings():
    scenario, metrics = small_scenario(5), {"key": lambda trial: trial.key}
    with jax.threefry_partitionable(False):
        result = jonc.monte_carlo(scenario, AFFINE, trials=3, key=KEY, metrics=metrics)
        replay = jonc.rollout(scenario.system, AFFINE, *scenario.sample(result.metrics["key"][2]))
    assert replay.total_cost == pytest.approx(result.total_cost[2], rel=1e-12)
    assert result.total_cost[2] != jonc.monte_carlo(scenario, AFFINE, trials=3, key=KEY).total_cost[2]
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        jonc.vmap_trials(jnp.log)(-np.ones(3))
    with jax.default_matmul_precision("bfloat16"):
        assert jonc.vmap_trials(lambda x: x + (jax.config.jax_default_matmul_precision == "bfloat16"))(np.zeros(1)) == 1


def test_vmap_trials_returns_typed_keys():
    keys = jax.random.split(KEY, 5)
    assert (jonc.vmap_trials(jax.random.split)(keys) == jax.vmap(jax.random.split)(keys)).all()


def scaled(weight, x, u, params):
    return weight * x @ x


def branching(power, x, u, params):
    return x @ x if power == 2 else jnp.abs(x).sum()


def test_a_new_float_in_a_partial_compiles_nothing_and_one_that_is_branched_on_still_works():
    def total(fn, value):
        return run(problem(), AFFINE, costs=jonc.Cost(Partial(fn, value))).total_cost

    once = total(scaled, 1.0)
    with compilations("simulate") as programs:
        assert total(scaled, 3.0) == pytest.approx(3 * once)
    assert not programs and total(branching, 2.0) == pytest.approx(once)


def test_progress_fires_on_every_call_under_jit():
    done, scenario = [], small_scenario(5)
    totals = jax.jit(
        lambda key: jonc.monte_carlo(scenario, AFFINE, trials=7, key=key, chunk_size=3, progress=done.append).total_cost
    )
    totals(KEY), totals(KEY), jax.effects_barrier()
    assert sorted(done) == [1, 1, 3, 3, 3, 3]


@dataclasses.dataclass(frozen=True)
class StandIn:
    """An accelerator that reports its memory, and whose work the CPU does."""

    memory: int
    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


def sizes_on(device, floats, fails_above=np.inf):
    """The chunks that run, for lanes that claim to need `floats`, and really return 1,000."""
    sizes, launch, put = [], dispatch._Launcher.launch, jax.device_put

    def limited(self, device, first, count, size):
        if size > fails_above:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        sizes.append(size)
        return launch(self, device, first, count, size)

    with (
        mock.patch.object(chunks, "devices", lambda: [device]),
        mock.patch.object(dispatch._Launcher, "launch", limited),
        mock.patch.object(jax, "device_put", lambda tree, device: put(tree)),
    ):
        results = dispatch.run(chunks.Work(wide, None, np.arange(3000.0), floats))[0]
    np.testing.assert_array_equal(results[:, 999], np.arange(3000) + 999)
    return set(sizes)


@pytest.mark.parametrize("words", ["INTERNAL: Autotuning failed: Failed to allocate 9GiB", "CUDA_ERROR_OUT_OF_MEMORY"])
def test_a_sweeps_chunk_shrinks_when_its_compiler_runs_out_of_memory(words):
    compile = jax.stages.Lowered.compile

    def limited(self):
        if "tensor<1024x" in self.as_text():
            raise jax.errors.JaxRuntimeError(words)
        return compile(self)

    with standing_in() as sizes, mock.patch.object(jax.stages.Lowered, "compile", limited):
        found = jonc.sweep(lambda v: (small_scenario(4), AFFINE), {"v": [0]}, trials=300, key=KEY)["total_cost"]
    assert sizes == [300] and np.isfinite(found).all()


@pytest.mark.parametrize(("processes", "size"), [(1, 2**20), (16, 2**16), (3, 2**19)])
def test_a_process_pads_its_chunk_to_its_own_share(processes, size):
    requests = [sharing.Request(j, wide, None, 0, 2**16, 1, j % processes == 0) for j in range(16)]
    with standing_in():
        ((kind, members),) = sharing._grouped(requests).items()
        assert sharing.Sharing(print, processes)._planned(kind, members)[1].size == size


@pytest.mark.parametrize(("lanes", "share"), [(1024, 1.0), (2048, 0.5)])
def test_a_chunk_is_charged_the_share_of_the_device_that_it_had(lanes, share):
    clock, work = collections.defaultdict(itertools.count), chunks.Work(wide, None, np.zeros(lanes), size=1024)
    with standing_in(), mock.patch.object(dispatch, "time") as time:
        time.perf_counter = lambda: next(clock[threading.get_ident()])
        assert {part.seconds for part in dispatch.parts(work)} == {share}


def wide(shared, rows, live):
    return rows[:, None] + jnp.arange(1000), None


def test_chunks_fit_an_accelerators_memory_and_shrink_when_it_runs_out():
    assert sizes_on(StandIn(2**30), floats=64) == {4096}  # one chunk, however little the estimate would allow
    assert sizes_on(StandIn(40 * 2**20), floats=20_000) == {3000}  # it fits only without its padding
    assert sizes_on(StandIn(3 * 2**20), floats=64) == {128}  # 128 results take 1 MB
    assert sizes_on(StandIn(3 * 2**20), floats=64, fails_above=40) == {32}
    with pytest.raises(MemoryError, match="One trial does not fit"):
        sizes_on(StandIn(3 * 2**20), floats=64, fails_above=0)


@contextlib.contextmanager
def standing_in():
    """Yields the sizes of the chunks that the host then waits for."""
    sizes, launch, put = [], dispatch._Launcher.launch, jax.device_put
    with (
        mock.patch.object(chunks, "devices", lambda: [StandIn(2**36)]),
        mock.patch.object(dispatch._Launcher, "launch", lambda *given: sizes.append(given[-1]) or launch(*given)),
        mock.patch.object(jax, "device_put", lambda tree, device=None: put(tree)),
    ):
        yield sizes


@pytest.mark.slow
def test_an_accelerator_takes_all_trials_or_a_whole_grid_at_once_and_tuning_does_not_wait():
    scenario, options = small_scenario(2), {"steps": 5, "trials": 20, "test_trials": 20, "progress": False}
    expected = jonc.tune(scenario, AFFINE, lambda c: c.offset, key=KEY, **options)
    with standing_in() as sizes:
        for trials in (1000, 200_000):
            jonc.monte_carlo(scenario, AFFINE, trials=trials, key=KEY)
        jonc.sweep(lambda v: (scenario, AFFINE), {"v": range(2100)}, trials=1, key=KEY)
        tuned = jonc.tune(scenario, AFFINE, lambda c: c.offset, key=KEY, **options)
    assert sizes == [1024, 262_144, 4096] + [1024] * 7  # those test the first controller, and six of its iterates
    np.testing.assert_allclose(tuned.history, expected.history, rtol=1e-10)


@pytest.mark.parametrize("gradient", [False, True])
def test_lowered_is_the_program_that_runs(gradient):
    scenario, ran, launch = small_scenario(3), [], dispatch._Launcher.launch

    def recording(self, *given):
        ran.append(self.program.lower(*self.arguments(*given)).compile().as_text())
        return launch(self, *given)

    with mock.patch.object(dispatch._Launcher, "launch", recording):
        jonc.tune(scenario, AFFINE, lambda c: c, key=KEY, steps=1, trials=9, test_trials=9, progress=False)
    text = (
        jonc.testing.lowered(scenario, AFFINE, trials=9, device=jax.devices()[0], gradient=gradient).compile().as_text()
    )
    plain, differentiated = dict.fromkeys(tuple(operations(each)) for each in ran)
    assert tuple(operations(text)) == (differentiated if gradient else plain) and len(operations(text)) > 10
    assert tuple(kernels(text)) == [*dict.fromkeys(tuple(kernels(each)) for each in ran)][gradient] != ()


def kernels(text):
    return sorted(re.findall(r'custom_call_target="(jonc_\w+)"', text))


def operations(text):
    return sorted(re.findall(r"= (\w+\[[\d,]*\])\S* ([a-z-]+)\(", text))


ON_FOUR_DEVICES = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True), jax.config.update("jax_num_cpu_devices", 4)
from jax.sharding import NamedSharding, PartitionSpec
import jonc
from tests.support import *

data, scenario = problem(), small_scenario()
ftpl, dac = controllers(data)["BatchFTPL"], controllers(data)["DAC"]
def mean(controller):
    return jonc.monte_carlo(scenario, controller, trials=10, key=KEY).total_cost.mean()
both = jax.jit(jax.value_and_grad(mean)).lower(dac).compile()
assert len(both.runtime_executable().local_devices()) == 4 and 'custom_call_target="jonc_' in both.as_text()
value, slopes = both(dac)
ends = [mean(jonc.DAC(dac.gain, memory=2, learning_rate=0.05 + h, bias=U)) for h in (1e-6, -1e-6)]
np.testing.assert_allclose([value, slopes.learning_rate], [mean(dac), (ends[0] - ends[1]) / 2e-6], rtol=1e-6)

mesh, split, w = jax.make_mesh((4,), ("t",)), PartitionSpec("t"), np.random.default_rng(0).normal(size=(8, 12, 3))
totals = jax.vmap(lambda w: run(data, ftpl, disturbances=w).total_cost)
laid_out, expected = jax.device_put(w, NamedSharding(mesh, split)), run(data, ftpl, disturbances=w[5]).total_cost
for function in (totals, jax.shard_map(totals, mesh=mesh, in_specs=split, out_specs=split)):
    np.testing.assert_allclose(np.asarray(jax.jit(function)(laid_out))[5], expected, rtol=1e-12)
"""


@pytest.mark.slow
def test_gradients_spread_over_four_devices_and_rollouts_run_on_a_users_mesh():
    done = subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES], cwd=ROOT, env=os.environ, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_second_run_does_not_ask_the_compiler_what_its_program_needs():
    scenario = small_scenario(3)
    first = jonc.monte_carlo(scenario, AFFINE, trials=9, key=KEY)
    with mock.patch.object(jax.stages.Compiled, "memory_analysis", side_effect=AssertionError):
        second = jonc.monte_carlo(scenario, AFFINE, trials=9, key=KEY)
    np.testing.assert_array_equal(first.total_cost, second.total_cost)
