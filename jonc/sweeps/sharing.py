"""Many small runs in shared chunks.

A sweep is wide and shallow: hundreds of points, with tens of trials each. Points that differ only in the values of
their arrays form a group. The arrays that differ are stacked, and the rest stay shared. A lane is a (point, trial).
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jonc import checks
from jonc.runtime import chunks, dispatch
from jonc.runtime.chunks import Work
from jonc.runtime.engines import over_trials
from jonc.runtime.packing import Static, is_key, packed
from jonc.runtime.threads import side_by_side

WINDOW = 2048  # requests that are held at a time, so that memory does not grow with the grid
_COMPILED_TOGETHER = 8


@dataclasses.dataclass(frozen=True)
class Request:
    """`trial(point, number)` for `count` numbers from `first`. One that is not `wanted` only shapes its group."""

    tag: Any
    trial: Callable[[PyTree, Int[Array, ""]], PyTree]
    point: PyTree
    first: int
    count: int
    floats: int
    wanted: bool


class Answer(NamedTuple):
    request: Request
    results: PyTree
    running: float
    compiling: float  # of its program, for the first answer that is asked for it
    timed_alone: Callable[[], tuple[float, int]]  # `dispatch.seconds_per_lane`, for its own lanes


@dataclasses.dataclass
class _Program:
    stacked: frozenset[int]  # the positions of the arrays that differ from point to point
    size: int
    compiling: float = 0.0


class _Member(NamedTuple):
    request: Request
    arrays: list[Any]


class Sharing:
    """It remembers each group's program, so that a tuned point runs on the one that tuned it.

    A program depends on all of its group's requests, wanted or not, so a resumed run rounds as an unbroken one does.
    """

    def __init__(self, progress: Callable[[int], Any], processes: int = 1) -> None:
        self.progress, self.processes = progress, processes
        self.on_cpu = chunks.devices()[0].platform == "cpu"  # an accelerator should get a whole grid in one chunk
        self.programs: dict[tuple, _Program] = {}

    def answers(
        self, requests: Iterable[Request], *, window: int | None = None, timed: bool = False
    ) -> Iterator[Answer]:
        """Each wanted request's answer, as soon as it is whole."""
        stream, most = iter(requests), (window or WINDOW) * (1 if self.on_cpu else 64)
        while held := list(itertools.islice(stream, most)):
            groups = [self._planned(kind, members) for kind, members in _grouped(held).items()]
            groups = [group for group in groups if group[0]]
            for start in range(0, len(groups), _COMPILED_TOGETHER):
                batch = groups[start : start + _COMPILED_TOGETHER]
                side_by_side([functools.partial(_compile, work, program) for _, work, program in batch])
                for wanted, work, program in batch:
                    firsts = itertools.accumulate((request.count for request in wanted), initial=0)
                    for (request, results, seconds), first in zip(self._cut(wanted, work), firsts, strict=False):
                        alone = functools.partial(dispatch.seconds_per_lane, work, first, request.count)
                        yield Answer(request, results, seconds, program.compiling, alone)
                        program.compiling = 0.0 if timed else program.compiling

    def _planned(self, kind: tuple, members: list[_Member]) -> tuple[list[Request], Work, _Program]:
        trial, static, _ = kind
        columns = list(zip(*(member.arrays for member in members), strict=True))
        stacked = frozenset(index for index, column in enumerate(columns) if _differ(column))
        floats = max(member.request.floats for member in members) + sum(columns[index][0].size for index in stacked)
        count = sum(member.request.count for member in members)
        size = chunks.fixed_size(count if self.on_cpu else -(-count // self.processes), floats, chunks.devices())
        program = self.programs.get(kind)
        if program is None or not stacked <= program.stacked or size > program.size * (8 if self.on_cpu else 1):
            program = self.programs[kind] = _Program(stacked, size)

        wanted = [member for member in members if member.request.wanted]
        requests = [member.request for member in wanted]
        tables = {index: _stack([member.arrays[index] for member in wanted or members]) for index in program.stacked}
        shared = [None if index in tables else column[0] for index, column in enumerate(columns)]
        ends = np.cumsum([request.count for request in requests])
        shifts = np.array([request.first - end + request.count for request, end in zip(requests, ends, strict=True)])

        def lookup(lanes: np.ndarray) -> tuple[np.ndarray, dict[int, Any]]:
            points = np.searchsorted(ends, lanes, side="right")
            return (lanes + shifts[points]).astype(np.int32), {index: table[points] for index, table in tables.items()}

        lanes = np.arange(ends[-1] if requests else 0)
        return requests, Work(_Chunk(trial, static), shared, lanes, floats, program.size, lookup=lookup), program

    def _cut(self, requests: list[Request], work: Work) -> Iterator[tuple[Request, PyTree, float]]:
        """The stream of chunks, cut at the ends of the requests."""
        waiting, held, count, seconds = iter(requests), [], 0, 0.0
        request = next(waiting)
        for part in dispatch.parts(work):
            leaves, layout = jax.tree.flatten(part.results)
            start = 0
            while start < part.count:
                taken = min(part.count - start, request.count - count)
                held.append([leaf[start : start + taken] for leaf in leaves])
                start, count, seconds = start + taken, count + taken, seconds + part.seconds * taken / part.count
                if count == request.count:
                    yield request, jax.tree.unflatten(layout, map(np.concatenate, zip(*held, strict=True))), seconds
                    request, held, count, seconds = next(waiting, request), [], 0, 0.0
            self.progress(part.count)


@dataclasses.dataclass(frozen=True)
class _Chunk:
    trial: Callable
    static: Static

    def __call__(self, shared: list[Any], rows: tuple, live: Array) -> tuple[PyTree, None]:
        def lane(number: Array, own: dict[int, Array]) -> PyTree:
            point = self.static.filled([own.get(index, array) for index, array in enumerate(shared)])
            return self.trial(checks.in_working_precision(point), number)

        return over_trials(lane)(*rows), None


def _grouped(requests: list[Request]) -> dict[tuple, list[_Member]]:
    groups: dict[tuple, list[_Member]] = {}
    for request in requests:
        arrays, static = packed(request.point)
        kind = request.trial, static, tuple((array.shape, array.dtype) for array in arrays)
        groups.setdefault(kind, []).append(_Member(request, arrays))
    return groups


def _differ(arrays: tuple[Any, ...]) -> bool:
    def values(array: Any) -> bytes:
        return np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes()

    others = [array for array in arrays if array is not arrays[0]]
    first = values(arrays[0]) if others else None
    return any(values(array) != first for array in others)


def _stack(arrays: list[Any]) -> Any:
    return jax.numpy.stack(arrays) if is_key(arrays[0]) else np.stack([np.asarray(array) for array in arrays])


def _compile(work: Work, program: _Program) -> None:
    start = time.perf_counter()
    dispatch.compile_ahead(work)
    program.compiling += time.perf_counter() - start
