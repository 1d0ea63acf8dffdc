"""Random programs of JAX's operations, each of which maps two arrays to one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def index(x, low, high):
    """An integer that differs from trial to trial, and may lie outside an array."""
    return jnp.clip(jnp.nan_to_num(3 * x.ravel()[0]), low, high).astype(jnp.int32)


def matrix(x):
    return x.reshape(x.shape[0] if x.ndim else 1, -1)


def like(y, x):
    return jnp.resize(y, x.shape)


def window(x, y, start):
    return lax.dynamic_update_slice_in_dim(matrix(x), like(y, matrix(x))[:1], start, 0, allow_negative_indices=False)


def scanned(x, y):
    def step(carry, row):
        return jnp.sin(carry) * row + y.sum(), jnp.outer(carry, row)

    last, rows = lax.scan(step, matrix(x)[0], matrix(x), reverse=True)
    return rows.sum(axis=1) + last


def halved(x, y):
    return lax.while_loop(lambda z: jnp.abs(z).max() > 0.3, lambda z: z / 2, jnp.tanh(lax.stop_gradient(x))) * y.mean()


OPERATIONS = [
    lambda x, y: x * like(y, x) + jnp.sin(x),
    lambda x, y: jnp.where(x > y.mean(), jnp.tanh(x), 2.0),
    lambda x, y: x.ravel()[:9, None] * y.ravel()[:4],
    lambda x, y: matrix(x) @ like(y, matrix(x)).T,
    lambda x, y: np.arange(2.0 * len(matrix(x))).reshape(2, -1) @ matrix(x),
    lambda x, y: jnp.einsum("ij,ij->i", matrix(x), like(y, matrix(x))),
    lambda x, y: jnp.concatenate([matrix(x), like(y, matrix(x))], axis=1)[::-1, 1::2],
    lambda x, y: jnp.stack([x, like(y, x)], axis=x.ndim // 2).T,
    lambda x, y: jnp.pad(matrix(x), ((1, 0), (0, 2)))[None].swapaxes(0, 2),
    lambda x, y: jnp.unstack(matrix(x), axis=1)[-1] - jnp.split(y.ravel(), [1])[0],
    lambda x, y: matrix(x).sum(axis=0) + matrix(x).max(axis=1, keepdims=True) + jnp.argmin(y),
    lambda x, y: jnp.cumsum(matrix(x), axis=1) * (y > 0).any(),
    lambda x, y: lax.dynamic_slice_in_dim(matrix(x), index(y, -4, 9), 1, allow_negative_indices=False),
    lambda x, y: lax.dynamic_slice_in_dim(matrix(x), jnp.int32(-1), 1, allow_negative_indices=False),
    lambda x, y: window(x, y, index(y, -4, 9)),
    lambda x, y: window(x, y, jnp.int32(-1)),
    lambda x, y: jnp.asarray(np.arange(42.0).reshape(7, 2, 3))[index(x, -9, 9)] * y.mean(),
    lambda x, y: matrix(x).at[index(y, -2, 3), 0].add(1.0),
    lambda x, y: lax.cond(y.sum() > 0, jnp.cos, jnp.square, x),
    lambda x, y: lax.fori_loop(0, 3, lambda i, z: lax.cond(i == 1, jnp.sin, lambda z: z * y.mean(), z), x),
    lambda x, y: jax.grad(lambda x: jax.checkpoint(lambda z: jnp.sin(z * y.mean()).sum())(x))(x),
    lambda x, y: jax.nn.softplus(x) + jax.nn.relu(y).sum(),
    scanned,
    halved,
]


def generated(seed, length=6):
    """A function of one trial's two arrays, and nine trials' arguments."""
    rng = np.random.default_rng(seed)
    steps = [(rng.integers(len(OPERATIONS)), *rng.integers(2 + step, size=2)) for step in range(length)]

    def function(*values):
        for operation, first, second in steps:
            values = (*values, OPERATIONS[operation](values[first], values[second]))
        return values[2:]

    return function, [rng.normal(size=(9, *rng.choice([1, 2, 3, 7], rng.integers(4)))) for _ in range(2)]
