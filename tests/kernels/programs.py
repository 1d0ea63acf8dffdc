"""Random programs, with long and short axes, indices out of range, and loops and branches that nest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jonc._xla.mapping import for_each
from jonc._xla.shortcuts import unless
from jonc.numerics.linalg import dot
from tests.xla.programs import OPERATIONS, index, like, matrix


def places(x, size):
    """Indices that differ from trial to trial, and may lie beyond either end."""
    return jnp.clip(jnp.nan_to_num(size * x.ravel()[:11]), -2 * size, 2 * size).astype(jnp.int32)


def scattered(how, mode):
    def operation(x, y):
        rows = matrix(x)
        at = places(y, len(rows)) if how != "set" else index(y, -12, 12)[None]  # which of two is set last is open
        update = jnp.resize(jnp.cos(y), (len(at), rows.shape[1]))
        return getattr(rows.at[at], how)(lax.stop_gradient(update) if how == "mul" else update, mode=mode)

    return (lambda x, y: operation(*lax.stop_gradient((x, y))) * x.mean()) if how == "mul" else operation


def ring(x, y):
    """A long carry that is read, written in place, and read again."""

    def step(carry, t):
        history, other = carry
        oldest = history[t % 10]
        history = history.at[t % 10].set(jnp.sin(oldest + other[3]) + y.mean())
        return (other[::-1] / 2, history) if x.ndim % 2 else (history, other), oldest * history[index(y, 0, 9)]

    (first, second), seen = lax.scan(step, (jnp.resize(x, (10, 2)), jnp.resize(y, (10, 2))), jnp.arange(13))
    return jnp.concatenate([first, second, seen])


PLAIN = [
    *OPERATIONS,
    *(scattered(how, mode) for how in ("set", "add", "subtract", "mul", "min", "max") for mode in ("drop", "clip")),
    lambda x, y: matrix(x).at[places(y, len(matrix(x)))].get(mode="fill", fill_value=0.5),
    lambda x, y: matrix(x).at[:, places(y, 3)].get(mode="clip"),
    lambda x, y: jnp.take_along_axis(matrix(x), jnp.resize(places(y, 2), (len(matrix(x)), 2)), 1, mode="clip"),
    lambda x, y: jax.vmap(lambda row, at: row.at[at].add(2 * row[0]))(
        matrix(x), jnp.resize(places(y, 3), len(matrix(x)))
    ),
    lambda x, y: lax.dynamic_slice(jnp.resize(x, (12, 4)), (index(y, -9, 19), index(x, -3, 5)), (9, 2)),
    lambda x, y: lax.dynamic_update_slice(
        jnp.resize(x, (4, 5)), jnp.resize(y, (2, 3)), (index(y, -9, 9), index(x, -3, 5))
    ),
    lambda x, y: lax.pad(matrix(x), y.mean(), ((1, -1, 1), (-1, 2, 0))),
    lambda x, y: lax.pad(jnp.resize(x, (3, 9)), y.max(), ((2, 0, 1), (0, 0, 0)))[index(y, 0, 6)],
    lambda x, y: jnp.tile(matrix(x)[:3, :10], (2, 3)) + jnp.arange(3 * min(10, matrix(x).shape[1])),
    lambda x, y: lax.reshape(matrix(x), (x.size,), (1, 0)),
    lambda x, y: jnp.sort(matrix(x), axis=0) * lax.top_k(y.ravel()[:40], 1)[0],
    lambda x, y: (
        jnp.lexsort((matrix(x)[0, :30], matrix(x)[-1, :30] > 0))
        + lax.top_k(y.ravel()[:40], min(3, y.size))[1].sum() * x.mean()
    ),
    lambda x, y: (
        lax.cummax(matrix(x), 0, reverse=True) + lax.cummin(matrix(x), 1) + jnp.cumprod(jnp.tanh(y.ravel()[:9]))[-1]
    ),
    lambda x, y: jnp.tanh(matrix(x)).prod(axis=0) + (y > -2).all() + jnp.argmax(matrix(x), axis=0) + y.min(),
    lambda x, y: x * (lax.reduce_xor(places(y, 9), (0,)) + jnp.argmax(y > 0)),
    lambda x, y: jnp.einsum("bij,bkj->bik", jnp.resize(x, (2, 13, 9)), jnp.resize(y, (2, 3, 9))) / 9,
    lambda x, y: dot(jnp.resize(x, (10, 1, 11)), jnp.resize(y, (14, 11))) / 11,
    lambda x, y: jnp.resize(x, 300).sum() / 300 + jnp.resize(y, (5, 4, 4)) + jnp.zeros((0, 3)).sum(),
    lambda x, y: x / (1 + jnp.abs(x).sum()) - jnp.roll(x, 1) * jnp.exp(x - x.max()),
    lambda x, y: jnp.concatenate([y.mean()[None], x.ravel()[:-1]]) + x.ravel()[::-1],
    lambda x, y: (
        lax.optimization_barrier(jax.device_put(jnp.array(x, copy=True))) + jnp.diagonal(jnp.resize(y, (9, 9))).sum()
    ),
    lambda x, y: unless(y.sum() > 0, 2 * x, lambda: x + x),
    ring,
]


def looped(body):
    def step(carry, row):
        new = jnp.tanh(like(body(carry[0], carry[1] + row.mean()), carry[0]))
        return (new, carry[1]), new.ravel()[:2]

    def operation(x, y):
        (last, _), records = lax.scan(step, (x, y), matrix(y)[:3], reverse=x.ndim % 2 == 0)
        return last + records.sum()

    return operation


def branched(body):
    def operation(x, y):
        return lax.switch(index(y, -1, 3), [lambda: x, lambda: like(body(x, y), x), lambda: like(y, x)])

    return operation


def repeated(body):
    def operation(x, y):
        x0, y0 = lax.stop_gradient((x, y))

        def step(carry):
            return carry[0] + 1, jnp.tanh(like(body(carry[1], y0), x0))

        return lax.while_loop(lambda carry: carry[0] < index(y0, 0, 3), step, (jnp.int32(0), x0))[1] * y.mean()

    return operation


def mapped(body):
    return lambda x, y: for_each(lambda row: body(row * row[0] + row[-1] ** 2 * y.mean(), y).mean())(matrix(x))


def chain(rng, length, depth):
    """A function of some arrays, which gives one more for each of its steps."""

    def operation():
        if depth and rng.random() < 0.4:
            inner = chain(rng, 2, depth - 1)
            return [looped, branched, repeated, mapped][rng.integers(4)](lambda x, y: inner(x, y)[-1])
        return PLAIN[rng.integers(len(PLAIN))]

    steps = [(operation(), rng.integers(1 + step // 2, 2 + step), rng.integers(2 + step)) for step in range(length)]

    def function(*values):
        for each, *operands in steps:
            new = each(*(values[number] for number in operands[:: 1 - 2 * (len(values) % 2)])).astype(values[0].dtype)
            values = (*values, new if new.size < 500 else new.ravel()[:300])
        return values[2:]

    return function


def generated(seed, length=5):
    """A function of a shared array and a trial's own, that array, and 19 trials' own."""
    rng = np.random.default_rng(seed)
    shapes = [tuple(rng.choice([1, 2, 3, 7, 9, 12], rng.integers(3))) for _ in range(2)]
    return chain(rng, length, 2), rng.normal(size=shapes[0]), rng.normal(size=(19, *shapes[1]))
