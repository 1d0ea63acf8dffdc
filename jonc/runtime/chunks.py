"""How lanes are laid into chunks. A lane is one trial of one setting, and one program runs a chunk at a time."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jonc.numerics.linalg import precision
from jonc.runtime.threads import cores

# On a CPU, the bank's values for one chunk should stay in the cache. An accelerator needs far more work at a time.
_CPU_LANES, _ACCELERATOR_LANES = 512, 65_536
_CPU_CACHE, _CPU_BYTES, _UNKNOWN_BYTES = 2**23, 2**28, 2**31


@dataclasses.dataclass(frozen=True)
class Work:
    """`function(shared, rows, live)` runs one chunk, and returns a result for each lane and a summary of the chunk.

    `rows` is `lookup` of the chunk's rows of `data`, which leads with lanes. A short chunk is filled up with repeats,
    which are not `live`. `merge` joins two summaries, and `floats` is a rough bound on the memory of one lane.
    `hurried` work is compiled quickly, and runs more slowly.
    """

    function: Callable[[PyTree, PyTree, Bool[Array, " size"]], tuple[PyTree, PyTree]]
    shared: PyTree
    data: PyTree
    floats: int = 1
    size: int | None = None
    merge: Callable[[PyTree, PyTree], PyTree] = lambda first, second: first
    lookup: Callable[[PyTree], PyTree] = lambda rows: rows
    hurried: bool = False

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


def workers() -> list[Any]:
    """The device of each thread."""
    local = devices()
    if local[0].platform != "cpu":
        return 2 * local  # one chunk is queued while another is fetched
    return local * max(1, cores() // len(local))


def machine_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**36


def most_bytes(device: Any) -> int:
    """What one chunk may take. Two share an accelerator, and a third of its memory stays for the user."""
    if device.platform == "cpu":
        return machine_bytes() // (3 * cores())
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _UNKNOWN_BYTES if limit is None else limit // 3


def most_lanes(device: Any, floats: int) -> int:
    lane = floats * precision().itemsize
    most = min(max(_CPU_CACHE // lane, _CPU_LANES // 4), _CPU_LANES) if device.platform == "cpu" else _ACCELERATOR_LANES
    room = _CPU_BYTES if device.platform == "cpu" else most_bytes(device)
    return 1 << (max(1, min(most, room // lane)).bit_length() - 1)


def fixed_size(lanes: int, floats: int) -> int:
    """One of three sizes, so that the number of lanes never reaches the compiler."""
    local = workers()
    most, step = most_lanes(local[0], floats), 8 if local[0].platform == "cpu" else 16
    share = -(-lanes // len(local))
    return next((size for size in (most, most // step) if 0 < size <= 3 * share), max(1, most // step**2))


def even_size(lanes: int, floats: int, parts: int) -> int:
    """The size that cuts `lanes` into a multiple of `parts` chunks with the least padding, for a count that stays."""
    share = -(-lanes // parts)
    most = most_lanes(device := devices()[0], floats)
    if device.platform == "cpu" and share <= 2 * most:
        most = share  # a loop over chunks adds a third to a gradient's compilation
    return -(-share // -(-share // most))
