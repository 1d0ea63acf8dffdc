"""Running chunks on every local device and every core."""

import collections
import dataclasses
import functools
import itertools
import re
import statistics
import time
import timeit
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jonc._xla.compiling import jit_for_chunks
from jonc._xla.recomputing import unhoisted
from jonc._xla.switch import OWN_AXIS, platform
from jonc.numerics import loops
from jonc.runtime import chunks
from jonc.runtime.chunks import Work, machine_bytes
from jonc.runtime.engines import on_every_core
from jonc.runtime.meshes import mesh_of
from jonc.runtime.packing import Static, packed, with_keys, without_keys
from jonc.runtime.threads import Submit, submitting, thread_pool, tracing, waits_on_the_pool
from jonc.runtime.traces import edition_of, tracing_anew

_MEND = "Shorten the horizon or the controller's memory, or keep less."
Progress = Callable[[int], Any] | None
_TIMINGS = 7
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory|failed to allocate", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Part:
    """The outcome of `count` lanes, and their share of the machine's time."""

    count: int
    results: PyTree
    summary: PyTree
    seconds: float


class _Chunk(NamedTuple):
    """All that picks the program for a chunk, beside the shapes of its arrays."""

    function: Callable
    static: Static
    edition: int

    @classmethod
    def of(cls, work: Work, static: Static) -> "_Chunk":
        return cls(work.function, static, edition_of((work.function, static)))


class _Needs(NamedTuple):
    memory: float  # in bytes
    pool: bool  # whether it waits on XLA's threads


# By traced program. To ask the compiler takes as long as to run thousands of trials.
_NEEDS = weakref.WeakKeyDictionary[Any, _Needs]()


def run(work: Work, progress: Progress = None) -> tuple[PyTree, PyTree]:
    """Every lane's result, and the merged summary. `progress` is told the number of lanes in each chunk that ends."""
    if tracing():
        return _run_traced(work, progress)
    return _gathered(work, parts(work), progress)


def _gathered(work: Work, done: Iterator[Part], progress: Progress = None) -> tuple[PyTree, PyTree]:
    results, summary = list[Any](), None
    for part in done:
        summary = work.merge(summary, part.summary) if results else part.summary
        results.append(part.results)
        if progress is not None:
            progress(part.count)
    return with_keys(jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)), summary


def compile_ahead(work: Work) -> None:
    _Launcher(work).fitted_workers()


def repeated(work: Work) -> Callable[[PyTree], tuple[PyTree, PyTree]]:
    """`run(work)`, as a function of what it shares. On an accelerator, the host does not wait for it."""
    launcher = _Launcher(work)
    workers, size = launcher.fitted_workers(), launcher.size
    if launcher.platform == "cpu":
        submit = submitting(ThreadPoolExecutor(len(workers)))  # kept, since to start threads takes as long as a step
        return lambda shared: _gathered(work, launcher.sharing(shared).parts(workers, submit))
    starts = zip(itertools.cycle(workers), range(0, work.lanes, size))
    calls = [
        (device, launcher.arguments(device, first, min(size, work.lanes - first), size)) for device, first in starts
    ]

    def again(shared: PyTree) -> tuple[PyTree, PyTree]:
        arrays = packed(shared)[0]
        each = [launcher.program(*given[:2], jax.device_put(arrays, device), *given[3:]) for device, given in calls]
        results, summaries = zip(*jax.device_put(each, workers[0]), strict=True)
        joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[: work.lanes], *results)
        return joined, functools.reduce(work.merge, summaries)

    return again


def seconds_per_lane(work: Work, first: int, count: int) -> tuple[float, int]:
    """The machine's time for one of these lanes when it is kept busy with them, and the chunks that it runs at once."""
    launcher = _Launcher(work)
    workers, size = launcher.fitted_workers(), launcher.size
    given = [launcher.arguments(device, first, min(size, count), size) for device in workers]

    def timed(arguments: tuple) -> float:
        call = functools.partial(launcher.program, *arguments)
        return statistics.median(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=_TIMINGS))

    with thread_pool(len(workers)) as submit:
        each = [future.result() for future in [submit(timed, arguments) for arguments in given]]
    return 1 / sum(size / seconds for seconds in each), len(workers)


def lowered(work: Work, device: Any) -> jax.stages.Lowered:
    """The program that would run the chunks of `work` on `device`, which need not be present."""
    (arrays, static), size = packed(work.shared), work.size or chunks.fixed_size(work.lanes, work.floats, [device])
    there = jax.sharding.make_single_device_sharding(device)
    given = arrays, *dataclasses.replace(work, data=without_keys(work.data)).chunk(0, 1, size)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype, sharding=there), given)
    program = jit_for_chunks(_unpacked, device.platform, (0, 1))
    return program.lower(device.platform, _Chunk.of(work, static), *shapes)


def parts(work: Work) -> Iterator[Part]:
    """The chunks, in order, as NumPy arrays."""
    launcher = _Launcher(work)
    with thread_pool(1) as submit:
        workers = submit(launcher.fitted_workers).result()
    with thread_pool(len(workers)) as submit:
        yield from launcher.parts(workers, submit)


class _Launcher:
    """Runs the chunks of one piece of work, at a `size` that falls whenever memory runs out."""

    def __init__(self, work: Work) -> None:
        self.workers = chunks.workers(chunks.devices())
        self.platform = self.workers[0].platform
        self.size = work.size or chunks.fixed_size(work.lanes, work.floats, chunks.devices())
        # The host's slices of an array are not copies.
        held = np.asarray if self.platform == "cpu" else lambda leaf: leaf
        self.work = dataclasses.replace(work, data=jax.tree.map(held, without_keys(work.data)))
        self.program = jit_for_chunks(_unpacked, self.platform, (0, 1))
        self.chunk = _Chunk.of(work, packed(work.shared)[1])
        self.sharing(work.shared)

    def sharing(self, shared: PyTree) -> Self:
        arrays = packed(shared)[0]
        self.shared = functools.cache(lambda device: jax.device_put(arrays, device))
        return self

    def parts(self, workers: list[Any], submit: Submit) -> Iterator[Part]:
        # One call keeps one core busy, and releases the GIL, so threads fill the rest.
        pending: collections.deque[Future] = collections.deque()
        size, lanes = self.size, self.work.lanes
        at_once = min(len(workers), -(-lanes // size))
        for index, first in enumerate(range(0, lanes, size)):
            device = workers[index % len(workers)]
            pending.append(submit(self.shrinking, device, first, min(size, lanes - first), at_once))
            if len(pending) > 2 * len(workers):
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()

    def arguments(self, device: Any, first: int, count: int, size: int) -> tuple:
        rows, live = jax.device_put(self.work.chunk(first, count, size), device)
        return self.platform, self.chunk, self.shared(device), rows, live

    def traced(self) -> Any:
        return self.program.trace(*self.arguments(self.workers[0], 0, 1, self.size))

    def fitted_workers(self) -> list[Any]:
        """The threads that may run at once, with `size` cut to the memory that the compiled program needs."""
        room, (needed, pool) = chunks.most_bytes(self.workers[0]), self.needs()
        share = -(-self.work.lanes // len(set(self.workers)))
        if self.platform != "cpu" and share <= self.size and needed * share <= 2 * room * self.size:
            self.size = self.size if needed <= 2 * room else share  # the only chunk on a device has the room of two
            return self.workers
        while (excess := needed / room) > 1 and self.size > 1:
            self.size = max(1, self.size >> int(np.ceil(np.log2(excess))))
            needed, pool = self.needs()
        if self.platform != "cpu":
            return self.workers
        if needed > machine_bytes():
            raise MemoryError(f"One trial needs {needed:,} bytes, and this machine has {machine_bytes():,}. {_MEND}")
        return self.workers[:1] if excess > 1 or pool else self.workers

    def needs(self) -> _Needs:
        if (traced := self.traced()).jaxpr not in _NEEDS:
            try:
                used = traced.lower().compile().memory_analysis()
            except jax.errors.JaxRuntimeError as error:  # a compiler may find out, or run out itself
                if not _OUT_OF_MEMORY.search(str(error)):
                    raise
                return _Needs(4 * chunks.most_bytes(self.workers[0]), False)
            memory = used.temp_size_in_bytes + used.output_size_in_bytes + used.argument_size_in_bytes if used else 0
            _NEEDS[traced.jaxpr] = _Needs(memory, waits_on_the_pool(traced.jaxpr))
        return _NEEDS[traced.jaxpr]

    def shrinking(self, device: Any, first: int, count: int, threads: int) -> list[Part]:
        done, end = [], first + count
        while first < end:
            size, start = self.size, time.perf_counter()
            count = min(size, end - first)
            try:
                results, summary = self.launch(device, first, count, size)
            except jax.errors.JaxRuntimeError as error:
                if not _OUT_OF_MEMORY.search(str(error)):
                    raise
                if size == 1:
                    raise MemoryError(f"One trial does not fit in the device's memory. {_MEND}") from error
                self.size = min(self.size, size // 2)
                continue
            seconds = (time.perf_counter() - start) * count / (size * threads)
            done.append(Part(count, jax.tree.map(lambda leaf, count=count: leaf[:count], results), summary, seconds))
            first += count
        return done

    def launch(self, device: Any, first: int, count: int, size: int) -> tuple[PyTree, PyTree]:
        return jax.device_get(self.program(*self.arguments(device, first, count, size)))


def _unpacked(kind: str, chunk: _Chunk, arrays: list, rows: PyTree, live: Array) -> tuple:
    with platform(platform.value or kind), tracing_anew((chunk.function, chunk.static), chunk.edition):
        return without_keys(chunk.function(chunk.static.filled(arrays), with_keys(rows), live))


def _run_traced(work: Work, progress: Progress) -> tuple[PyTree, PyTree]:
    """Inside a user's `jit` or `grad`, the chunks are a loop on each device."""
    (arrays, static), lanes = packed(work.shared), work.lanes
    local = chunks.devices()[:lanes]
    if mesh_of((arrays, work.data)) is not None:
        local = local[:1]  # the user has already laid the data out
    size = min(work.size, lanes) if work.size else chunks.even_size(lanes, work.floats, local, threads=False)
    count = len(local) * -(-lanes // (size * len(local)))

    def in_chunks(leaf: Array) -> Array:
        repeats = jnp.repeat(leaf[-1:], count * size - lanes, axis=0)
        return jnp.concatenate([leaf, repeats]).reshape(count, size, *leaf.shape[1:])

    def on_one_device(arrays: list, rows: PyTree, live: Array) -> tuple[PyTree, PyTree]:
        def one(chunk: tuple) -> tuple[PyTree, PyTree]:
            with on_every_core(len(local)):
                outcome = _unpacked(local[0].platform, _Chunk.of(work, static), unhoisted(arrays, chunk[1][0]), *chunk)
            if progress is not None:  # given a result, so that it waits for the chunk
                ended = chunk[1].sum(), jax.tree.leaves(outcome)[0].ravel()[:1]
                jax.debug.callback(lambda count, _: count and progress(int(count)), *ended)
            return outcome

        if len(live) > 1:
            return loops.scan(lambda _, chunk: (None, one(chunk)), None, (rows, live))[1]
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], (rows, live))))

    spread: Callable = on_one_device
    if len(local) > 1:
        whole, split = PartitionSpec(), PartitionSpec(OWN_AXIS)
        mesh = Mesh(np.array(local), (OWN_AXIS,))
        specs: dict[str, Any] = {"in_specs": (whole, split, split), "out_specs": split}
        spread = jax.jit(jax.shard_map(spread, mesh=mesh, check_vma=False, **specs))  # so that types stay plain
    live = (np.arange(count * size) < lanes).reshape(count, size)
    results, summaries = spread(arrays, jax.tree.map(in_chunks, without_keys(work.data)), live)
    summary, rest = (jax.tree.map(lambda leaf, part=part: leaf[part], summaries) for part in (0, slice(1, None)))
    if jax.tree.leaves(summary):
        summary = loops.scan(lambda merged, more: (work.merge(merged, more), None), summary, rest)[0]
    return with_keys(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:lanes], results)), summary
