"""Joining loops of one length, so that what one computes reaches the next in a register, and need not be stored."""

import re
from typing import NamedTuple

from jonc._kernels.code import NAMES, Block, Statement

_LOAD = re.compile(r"(a\d+)\[(\w+)\]")
_AFFINE = re.compile(r"(x\d+) ([*+]) (\d+)")

Item = Statement | Block


class _Effects(NamedTuple):
    reads: set[str]
    writes: set[str]

    @classmethod
    def of(cls, item: Item) -> "_Effects":
        if isinstance(item, Statement):
            return cls(set(item.reads), {item.target})
        found = cls(set(NAMES.findall(item.head)), set())
        for each in item.body:
            found.add(cls.of(each))
        return found

    def add(self, other: "_Effects") -> None:
        self.reads.update(other.reads)
        self.writes.update(other.writes)

    def shared_with(self, other: "_Effects") -> set[str]:
        """The names for which the order of the two matters."""
        return self.writes & other.reads | self.reads & other.writes | self.writes & other.writes


def fuse(block: Block) -> None:
    done: list[tuple[Item, _Effects]] = []
    has_loops = sum(isinstance(item, Block) and bool(item.counter) for item in block.body) > 1
    for item in block.body:
        if isinstance(item, Block):
            fuse(item)
        if has_loops and not (isinstance(item, Block) and item.counter and _joined_earlier(item, done)):
            done.append((item, _Effects.of(item)))
    if has_loops:
        block.body = [item for item, _ in done]


def _joined_earlier(loop: Block, done: list[tuple[Item, _Effects]]) -> bool:
    """Join `loop` to one that is `done`, if it can be. What it needs from between them then moves ahead of both."""
    own, ahead, moved = _Effects.of(loop), _Effects(set(), set()), list[int]()
    for place in reversed(range(len(done))):
        item, effects = done[place]
        if isinstance(item, Statement) and item.kind == "exit":
            break
        needed, shared = effects.shared_with(ahead), effects.shared_with(own)
        if isinstance(item, Block) and item.counter and _turns(item) == _turns(loop):
            if needed or not _keep_in_step(item, loop, shared):
                break
            _append(item, loop)
            effects.add(own)
            done[place:] = [done[j] for j in moved[::-1]] + [done[j] for j in range(place, len(done)) if j not in moved]
            return True
        if needed or shared:
            moved.append(place)
            ahead.add(effects)
    return False


def _turns(loop: Block) -> str:
    return loop.head.replace(loop.counter, "")


def _entry(statement: Statement) -> tuple[str, str] | None:
    """The array and the index of a plain load or store."""
    if statement.kind == "store":
        return statement.target, statement.detail
    return (found[1], found[2]) if statement.kind == "let" and (found := _LOAD.fullmatch(statement.formula)) else None


def _row_places(loop: Block) -> dict[str, tuple[int, int]]:
    """The indices that lie in the turn's own row of an array: each is `counter * stride + offset`."""
    found = {loop.counter: (1, 0)}
    for each in loop.statements():
        if each.kind == "let" and (match := _AFFINE.fullmatch(each.formula)) and match[1] in found:
            (stride, offset), number = found[match[1]], int(match[3])
            found[each.target] = (stride * number, offset * number) if match[2] == "*" else (stride, offset + number)
    return {name: (stride, offset) for name, (stride, offset) in found.items() if offset < stride}


def _keep_in_step(first: Block, second: Block, shared: set[str]) -> bool:
    """Whether all that the loops share are arrays, of which each turn touches only its own row."""
    strides: dict[str, int] = {}
    for loop in (first, second) if shared else ():
        places = _row_places(loop)
        for each in loop.statements():
            for name in shared.intersection([each.target, *each.reads]):
                array, index = _entry(each) or ("", "")
                if (
                    array != name
                    or index not in places
                    or strides.setdefault(name, places[index][0]) != places[index][0]
                ):
                    return False
    return all(name in strides for name in shared)


def _append(first: Block, second: Block) -> None:
    first.body += [Statement("let", second.counter, f"{first.counter} + 0", "i32"), *second.body]
    places, stored = _row_places(first), dict[tuple, str]()
    for item in first.body:
        entry = _entry(item) if isinstance(item, Statement) else None
        if isinstance(item, Statement) and entry and entry[1] in places:
            key = entry[0], *places[entry[1]]
            if item.kind == "store":
                stored = {k: v for k, v in stored.items() if k[0] != key[0] or k[1] == key[1]} | {key: item.formula}
            else:
                item.formula = stored.get(key, item.formula)
        elif isinstance(item, Block) or item.kind != "let":
            changed = _Effects.of(item).writes
            stored = {key: name for key, name in stored.items() if key[0] not in changed and name not in changed}
