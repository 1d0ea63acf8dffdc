"""Where each array lies in scratch memory. It is register allocation, for arrays (Chaitin, 1982).

Two arrays conflict if one is written while the other is still to be read. A copy between two that do not conflict is
dropped, and they become one: that is how a loop updates a large carry in place. Any other copy of an array that is not
read again becomes an exchange of the two pointers.
"""

import collections
from collections.abc import Callable

from jonc._kernels.code import NAMES, Array, Block, Statement

ALIGNMENT = 64

Groups = dict[str, frozenset[str]]


class Plan:
    """Making it rewrites the code, in which one name is left for each group of arrays that are one."""

    def __init__(self, root: Block, arrays: dict[str, Array]) -> None:
        self.arrays, self.liveness = arrays, _Liveness({name for name, array in arrays.items() if not array.given})
        self.liveness.before(root, frozenset(), record=True)
        same = {each.target: frozenset([each.target]) for each in root.statements() if each.kind == "create"}
        moves = [move for _, move in sorted(self.liveness.moves, key=lambda pair: -pair[0])]  # inner loops first
        for move in moves:
            if self._conflicts(same[move.target]).isdisjoint(same[move.formula]):
                _join(same, move)
        self.exchanged = dict(same)  # the arrays that may come to lie in each other's memory
        for move in moves:
            _join(self.exchanged, move)
            move.kind = "swap"
        self.names = {name: min(group) for name, group in same.items()}
        self._rename(root)

    def _conflicts(self, group: frozenset[str]) -> set[str]:
        return set().union(*(self.liveness.conflicts[name] for name in group))

    def _rename(self, block: Block) -> None:
        for item in block.body:
            if isinstance(item, Block):
                self._rename(item)
            else:
                item.target = self.names.get(item.target, item.target)
                if "a" in item.formula:
                    item.formula = NAMES.sub(lambda name: self.names.get(name[0], name[0]), item.formula)
        block.body = [item for item in block.body if isinstance(item, Block) or not _is_needless(item)]

    def offsets(
        self, size: Callable[[Array], int], chosen: Callable[[str], bool] = bool, alignment: int = ALIGNMENT
    ) -> tuple[dict[str, int], int]:
        """Each chosen array's offset, and the size of the whole. Small ones come first, to share the cache."""
        spans: dict[str, tuple[int, int]] = {}
        for name in sorted(
            filter(chosen, dict.fromkeys(self.names.values())), key=lambda name: size(self.arrays[name])
        ):
            family = self.exchanged[name]
            others = {self.names[each] for other in self._conflicts(family) | family for each in self.exchanged[other]}
            start, length = 0, -(-size(self.arrays[name]) // alignment) * alignment
            for first, end in sorted(spans[other] for other in others if other in spans):
                start = max(start, end) if first < start + length else start
            spans[name] = start, start + length
        return {name: start for name, (start, _) in spans.items()}, max((end for _, end in spans.values()), default=0)


def _join(groups: Groups, move: Statement) -> None:
    joined = groups[move.target] | groups[move.formula]
    groups.update(dict.fromkeys(joined, joined))


def _is_needless(statement: Statement) -> bool:
    return statement.kind == "create" or (statement.kind == "swap" and statement.target == statement.formula)


class _Liveness:
    """An array is live where it holds entries that are still to be read."""

    def __init__(self, names: set[str]) -> None:
        self.names, self.conflicts = names, collections.defaultdict[str, set[str]](set)
        self.moves: list[tuple[int, Statement]] = []  # each copy of an array that is not read again, with its depth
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
        if statement.kind == "copy" and statement.formula not in live:
            self.moves.append((depth, statement))
        self.conflicts[statement.target] |= others
        for other in others:
            self.conflicts[other].add(statement.target)
