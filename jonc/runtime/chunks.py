"""How lanes are laid into chunks. A lane is one trial of one setting, and one program runs a chunk at a time."""

import dataclasses
import os
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jonc.numerics.linalg import precision
from jonc.runtime.threads import cores

# On a CPU, the bank's values for one chunk should stay in the cache.
_CPU_LANES, _CPU_CACHE, _CPU_BYTES = 512, 2**23, 2**28
_FEWEST_LANES = 16  # as a kernel runs together
_LEAST_LANES = 1024  # on an accelerator, fewer take no less time
_UNKNOWN_BYTES = 2**32  # for an accelerator that does not say what it has


@dataclasses.dataclass(frozen=True)
class Work:
    """`function(shared, rows, live)` runs one chunk, and returns a result for each lane and a summary of the chunk.

    `rows` is `lookup` of the chunk's rows of `data`, which leads with lanes. A short chunk is filled up with repeats,
    which are not `live`. `merge` joins two summaries, and `floats` is a rough bound on the memory of one lane.
    """

    function: Callable[[PyTree, PyTree, Bool[Array, " size"]], tuple[PyTree, PyTree]]
    shared: PyTree
    data: PyTree
    floats: int = 1
    size: int | None = None
    merge: Callable[[PyTree, PyTree], PyTree] = lambda first, second: first
    lookup: Callable[[PyTree], PyTree] = lambda rows: rows

    @property
    def lanes(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def chunk(self, first: int, count: int, size: int) -> tuple[PyTree, np.ndarray]:
        """The `rows` and `live` of the chunk that holds `count` lanes from `first`."""
        index = slice(first, first + size) if count == size else first + np.minimum(np.arange(size), count - 1)
        return self.lookup(jax.tree.map(lambda leaf: leaf[index], self.data)), np.arange(size) < count


def devices() -> list[Any]:
    """Every local device, or the one that `jax.default_device` names."""
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def workers(local: list[Any]) -> list[Any]:
    """The device of each thread."""
    if local[0].platform != "cpu":
        return 2 * local  # one chunk is queued while another is fetched
    return local * max(1, cores() // len(local))


def machine_bytes() -> int:
    """The machine's memory, or what `ulimit -v` leaves of it, as on many clusters."""
    if sys.platform == "win32":
        return 2**36
    import resource

    whole, allowed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]
    return whole if allowed == resource.RLIM_INFINITY else min(whole, allowed)


def most_bytes(device: Any) -> int:
    """What one chunk may take. Two share an accelerator, and a third of its memory stays for the user."""
    if device.platform == "cpu":
        return machine_bytes() // (3 * cores())
    try:
        return device.memory_stats()["bytes_limit"] // 3
    except (TypeError, KeyError, jax.errors.JaxRuntimeError):
        return _UNKNOWN_BYTES


def _most_cpu_lanes(floats: int) -> int:
    lane = floats * precision().itemsize
    most = min(max(_CPU_CACHE // lane, _CPU_LANES // 4), _CPU_LANES, _CPU_BYTES // lane)
    return 1 << (max(1, most).bit_length() - 1)


def fixed_size(lanes: int, floats: int, local: list[Any]) -> int:
    """One of a few sizes, so that a new number of lanes seldom reaches the compiler.

    An accelerator takes its whole share at once, since padding is almost free there, and chunks in a row are not. The
    compiled program then says whether that fits.
    """
    if local[0].platform != "cpu":
        most_lanes = 64 * most_bytes(local[0]) // (floats * precision().itemsize)  # `floats` errs high, but not so far
        return 1 << (max(1, min(max(_LEAST_LANES, -(-lanes // len(local))), most_lanes)) - 1).bit_length()
    most, share = _most_cpu_lanes(floats), -(-lanes // len(workers(local)))
    return next((size for size in (most, most // 8) if _FEWEST_LANES <= size <= 3 * share), min(most, _FEWEST_LANES))


def even_size(lanes: int, floats: int, local: list[Any], *, threads: bool = True) -> int:
    """The size that shares `lanes` out with the least padding, for a count that stays."""
    on_cpu = local[0].platform == "cpu"
    share = -(-lanes // len(workers(local) if threads and on_cpu else local))
    if not on_cpu:
        most = share if threads else max(1, most_bytes(local[0]) // (floats * precision().itemsize))
    elif share <= 2 * (most := _most_cpu_lanes(floats)):
        most = share  # a loop over chunks adds a third to a gradient's compilation
    return -(-share // -(-share // most))
