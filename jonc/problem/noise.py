"""Random numbers that are a pure function of a seed, a step and a position.

Any step can be drawn alone, so a long trial needs no stored data, and float32 and float64 draw the same numbers up to
rounding. The hash is Threefry-2x32, as in `jax.random`, whose CPU version is a loop that cannot fuse and needs a second
hash to make each step's key.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

Seed = tuple[UInt32[Array, ""], UInt32[Array, ""]]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def seed_of(key: PRNGKeyArray) -> Seed:
    words = jax.random.key_data(key)
    return words[0], words[1]


@jax.jit
def threefry(seed: Seed, a: UInt32[Array, "..."], b: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """The 20-round hash of the counter (a, b), after Salmon et al., "Parallel random numbers: as easy as 1, 2, 3"."""
    schedule = (*seed, seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + schedule[0], b + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b


def uniform(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1)."""
    positions = jnp.asarray(np.arange(math.prod(shape), dtype=np.uint32).reshape(shape))
    bits, _ = threefry(seed, jnp.asarray(t).astype(jnp.uint32), positions)
    # 23 bits and a half fit float32 exactly, so that both precisions get the very same number.
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def normal(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Standard normal, out to 5.3 standard deviations."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform(seed, t, shape) - 1)


def exponential(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    return -jnp.log(uniform(seed, t, shape))
