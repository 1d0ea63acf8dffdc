"""Removing the statements that no result needs, such as a carry that only ever feeds itself."""

import collections

from jonc._kernels.code import NAMES, Block, Statement


def prune(root: Block) -> None:
    writers = collections.defaultdict[str, list[tuple[Statement, Block]]](list)

    def index(block: Block) -> None:
        for item in block.body:
            if isinstance(item, Block):
                item.parent = block
                index(item)
            elif item.kind != "exit":
                writers[item.target].append((item, block))

    index(root)
    kept, wanted = {root}, [""]  # a statement with no target writes a result
    while wanted:
        for statement, block in writers.pop(wanted.pop(), ()):
            kept.add(statement)  # type: ignore[arg-type]
            wanted += statement.reads + _entered(block, kept)
    _sweep(root, kept)


def _entered(block: Block, kept: set) -> list[str]:
    """Keep `block` and those around it, and give the names that decide whether they run."""
    if block in kept or block.parent is None:
        return []
    # Each arm of a choice says when the next one runs.
    deciding = [x for x in block.body if block.kind == "choice" or (isinstance(x, Statement) and x.kind == "exit")]
    kept.update([block, *deciding])
    texts = [block.head, *(x.head if isinstance(x, Block) else x.formula for x in deciding)]
    return NAMES.findall(" ".join(texts)) + _entered(block.parent, kept)


def _sweep(block: Block, kept: set) -> None:
    block.body = [item for item in block.body if item in kept]
    for item in block.body:
        if isinstance(item, Block):
            _sweep(item, kept)
