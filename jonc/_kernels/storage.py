"""Where each array lies in scratch memory. It is register allocation, for arrays (Chaitin, 1982).

Two arrays conflict if one is written while the other is still to be read. A copy between two that do not conflict is
dropped, and they become one: that is how a loop updates a large carry in place.
"""

import collections
from collections.abc import Callable

from jonc._kernels.code import Array, Block, Statement

ALIGNMENT = 64


class Plan:
    """The groups of arrays that are one. Making it takes the copies within each group out of the code."""

    def __init__(self, root: Block, arrays: dict[str, Array]) -> None:
        self.arrays, self.liveness = arrays, _Liveness({name for name, array in arrays.items() if not array.given})
        self.liveness.before(root, frozenset(), record=True)
        self.groups = {each.target: frozenset([each.target]) for each in root.statements() if each.kind == "create"}
        for _, copy in sorted(self.liveness.copies, key=lambda pair: -pair[0]):  # those in inner loops cost most
            if self._conflicts(copy.target).isdisjoint(self.groups[copy.formula]):
                joined = self.groups[copy.target] | self.groups[copy.formula]
                self.groups.update(dict.fromkeys(joined, joined))
        _drop_copies(root, self.groups)

    def _conflicts(self, name: str) -> set[str]:
        return set().union(*(self.liveness.conflicts[member] for member in self.groups[name]))

    def offsets(self, size: Callable[[Array], int]) -> tuple[dict[str, int], int]:
        """Each array's offset, and the size of the whole. The small ones come first, to lie together in the cache."""
        spans: dict[str, tuple[int, int]] = {}
        for name in sorted(self.groups, key=lambda name: size(self.arrays[name])):
            if name not in spans:
                start, length = 0, -(-size(self.arrays[name]) // ALIGNMENT) * ALIGNMENT
                for first, end in sorted(spans[other] for other in self._conflicts(name) if other in spans):
                    start = max(start, end) if first < start + length else start
                spans.update(dict.fromkeys(self.groups[name], (start, start + length)))
        return {name: start for name, (start, _) in spans.items()}, max((end for _, end in spans.values()), default=0)


def _drop_copies(block: Block, groups: dict[str, frozenset[str]]) -> None:
    def is_needless(item: Statement | Block) -> bool:
        return isinstance(item, Statement) and item.kind == "copy" and item.formula in groups[item.target]

    block.body = [item for item in block.body if not is_needless(item)]
    for item in block.body:
        if isinstance(item, Block):
            _drop_copies(item, groups)


class _Liveness:
    """An array is live where it holds entries that are still to be read."""

    def __init__(self, names: set[str]) -> None:
        self.names, self.conflicts = names, collections.defaultdict[str, set[str]](set)
        self.copies: list[tuple[int, Statement]] = []
        self.carried: dict[Block, frozenset[str]] = {}

    def before(self, block: Block, after: frozenset[str], *, record: bool) -> frozenset[str]:
        """What is live where `block` begins, given what is live `after` it."""
        if block.kind == "choice":
            arms = [self.before(arm, after, record=record) for arm in block.body if isinstance(arm, Block)]
            return frozenset().union(*arms)
        if block.kind not in ("for", "while"):
            live = self._through(block, after, after, record)
            return live if block.parent and block.parent.kind == "choice" else live | after
        if block not in self.carried:
            self.carried[block] = self._through(block, frozenset(), frozenset(), False)
        if record:
            self._through(block, after | self.carried[block], after, True)
        return after | self.carried[block]

    def _through(self, block: Block, live: frozenset[str], after: frozenset[str], record: bool) -> frozenset[str]:
        for item in reversed(block.body):
            if isinstance(item, Block):
                live = self.before(item, live, record=record)
                continue
            if item.target in self.names and item.kind != "create" and record:
                self._written(item, live, block.depth)
            if item.kind in ("create", "copy"):
                live = live - {item.target}
            if item.kind == "exit":
                live = live | after
            elif "a" in item.formula:
                live = live | self.names.intersection(item.reads)
        return live

    def _written(self, statement: Statement, live: frozenset[str], depth: int) -> None:
        others = live - {statement.target}
        if statement.kind == "copy":
            self.copies.append((depth, statement))
        self.conflicts[statement.target] |= others
        for other in others:
            self.conflicts[other].add(statement.target)
