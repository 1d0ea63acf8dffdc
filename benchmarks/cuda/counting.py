"""What a GPU would be asked to do, read off the output of XLA's CUDA compiler. These are counts, and not times."""

import math
import re
from typing import NamedTuple

import numpy as np
from jax.experimental import topologies

# An A100 with 80 GB, from its data sheet.
A100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 clock_rate_ghz: 1.41
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85000000000
  cuda_compute_capability { major: 8 } }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }
device_description_str: "A100"
"""
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency", "opt-barrier"}
TURNS = 8  # assumed for a loop whose length depends on the data
_LINE = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(, .*)?$")


class Instruction(NamedTuple):
    kind: str
    shape: str
    operands: list[str]
    attributes: str

    def called(self, role):
        return re.search(role + r"=%([\w.-]+)", self.attributes)[1]

    @property
    def turns(self):
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return known and int(known[1])

    @property
    def bytes(self):
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        return sum(int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n) for bits, sizes in arrays)


def a100():
    return topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]


def parsed(text):
    """Each computation's instructions by name, and the name of the first computation."""
    blocks, entry = {}, None
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            block = blocks[head[2]] = {}
            entry = head[2] if head[1] else entry
        elif blocks and (found := _LINE.match(line)):
            block[found[1]] = Instruction(found[3], found[2], re.findall(r"%([\w.-]+)", found[4]), found[5] or "")
    return blocks, entry


def count(text):
    """Kernels and copies launched, times that the host waits to read a flag, and bytes read and written.

    A loop counts once for each turn. A branch counts as its costlier side, unless that starts an open-ended loop.
    """
    blocks, entry = parsed(text)

    def is_rare(name):
        return any(each.kind == "while" and each.turns is None for each in blocks[name].values())

    def work(name):
        total = np.zeros(3)
        for each in blocks[name].values():
            if each.kind == "while" and each.turns is not None:
                total += each.turns * work(each.called("body"))
            elif each.kind == "while":
                total += TURNS * work(each.called("body")) + (TURNS + 1) * (work(each.called("condition")) + [0, 1, 0])
            elif each.kind == "conditional":
                sides = [x for x in re.findall(r"%([\w.-]+)", each.attributes.split("metadata=")[0]) if x in blocks]
                total += max(map(work, [x for x in sides if not is_rare(x)] or sides), key=lambda w: w[0]) + [0, 1, 0]
            elif each.kind == "call":
                total += work(each.called("to_apply"))
            elif each.kind == "fusion":
                total += 1, 0, _fused_bytes(each, blocks[each.called("calls")])
            elif each.kind not in FREE and not each.kind.endswith("-done"):
                total += 1, 0, each.bytes + sum(blocks[name][operand].bytes for operand in each.operands)
        return total

    return work(entry)


def _fused_bytes(fusion, inner):
    """Of an operand that is only sliced, or updated in place, only that part moves."""
    total = fusion.bytes
    for name, each in inner.items():
        if each.kind == "dynamic-update-slice":
            total -= each.bytes - inner[each.operands[1]].bytes
        if each.kind == "parameter":
            aliases, parts = {name}, []
            for other, user in inner.items():
                if user.kind == "bitcast" and user.operands[0] in aliases:
                    aliases.add(other)
                elif aliases & set(user.operands):
                    in_place = user.kind == "dynamic-update-slice" and user.operands[0] in aliases
                    sliced = user.kind in ("slice", "dynamic-slice", "gather")
                    parts.append(user.bytes if sliced else 0 if in_place else math.inf)
            total += min(each.bytes, sum(parts) if parts else math.inf)
    return max(total, 0)
