"""A long scan as a scan over blocks of steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jonc._xla.recomputing import recomputed, transparent
from jonc.numerics import loops

Stretch = Callable[[PyTree, PyTree, int], tuple[PyTree, PyTree]]  # (carry, rows, length) -> (carry, records)


def in_blocks(
    run: Stretch,
    block: int,
    carry: PyTree,
    rows: PyTree,
    length: int,
    *,
    before: Callable | None = None,
    recompute: bool = False,
) -> tuple[PyTree, PyTree]:
    """`run` on each block of steps in turn, each after `before(carry)`. The last block may be short.

    `before` holds the oracle, and is most of the program. So that it is compiled once, the loop takes one more turn
    for a short block, in which it runs `before` alone.
    """
    count, rest = divmod(length, block)
    whole, parts = count * block, []
    extra = bool(count and rest and before)
    prepare = before or (lambda carry: carry)
    if count:

        def in_turns(leaf: Array) -> Array:
            blocks = leaf[:whole].reshape(count, block, *leaf.shape[1:])
            return jnp.concatenate([blocks, jnp.zeros_like(blocks[:1])]) if extra else blocks

        def one_block(carry: PyTree, this: tuple) -> tuple[PyTree, PyTree]:
            carry, own = prepare(carry), this[1]
            if not extra:
                return run(carry, own, block)
            steps = transparent(lambda carry, own: run(carry, own, block))
            shapes = jax.eval_shape(steps, carry, own)
            blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes[1])
            return loops.cond(this[0] < whole, lambda carry: steps(carry, own), lambda carry: (carry, blank), carry)

        firsts = block * np.arange(count + extra, dtype=np.int32)
        carry, records = loops.scan(
            recomputed(one_block) if recompute else one_block, carry, (firsts, jax.tree.map(in_turns, rows))
        )
        parts.append(jax.tree.map(lambda leaf: leaf[:count].reshape(whole, *leaf.shape[2:]), records))
    if rest:
        carry, records = run(carry if extra else prepare(carry), jax.tree.map(lambda leaf: leaf[whole:], rows), rest)
        parts.append(records)
    return carry, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
