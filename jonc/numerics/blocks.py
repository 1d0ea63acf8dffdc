"""A long scan as a scan over blocks of steps."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jonc._xla.recomputing import recomputed, transparent
from jonc.numerics import loops

Stretch = Callable[[PyTree, PyTree, int], tuple[PyTree, PyTree]]  # (carry, rows, length) -> (carry, records)


def in_periods(
    step: Callable,
    carry: PyTree,
    rows: PyTree,
    length: int,
    period: int | None,
    before: Callable,
    *,
    checkpoint: bool = False,
    recompute: bool = False,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, with `carry = before(carry)` at the start of each period.

    That runs in an outer loop, since a `cond` inside the step could come to run at every step. With `checkpoint`, the
    backward pass stores about √length steps and computes the rest again. With `recompute`, which costs time to trace,
    it stores only the carry of each period, or of each step.
    """

    def steps(carry: PyTree, rows: PyTree, length: int) -> tuple[PyTree, PyTree]:
        return loops.scan(recomputed(step) if recompute and period is None else step, carry, rows, length)

    run: Stretch = steps
    if period is not None:
        run = functools.partial(in_blocks, steps, period, before=before, recompute=recompute)
    if checkpoint:
        block = (period or 1) * math.ceil(math.sqrt(length) / (period or 1))
        run = functools.partial(in_blocks, jax.checkpoint(run, static_argnums=2), block)
    return run(carry, rows, length)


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
