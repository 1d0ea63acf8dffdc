"""Random numbers that are a pure function of a seed, a step and a position.

Any step can be drawn alone, so a long trial needs no stored data, and float32 and float64 draw the same numbers up to
rounding. With `jax.random`, drawing the paper's scenario takes several times as long as simulating it. Here only the
seed comes from `jax.random`. The step and position are scrambled into 64 bits, once for all trials, and each draw mixes
those with the seed by two passes of MurmurHash3's finaliser. This suits simulation, and is not cryptographic.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from jonc._xla.entrywise import entrywise, once

Seed = tuple[UInt32[Array, ""], UInt32[Array, ""]]
_GOLDEN = np.uint32(0x9E3779B9)
# From M. Giles, "Approximating the erfinv function" (2010), highest power first.
_CENTRE = [2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087]
_CENTRE += [-0.00125372503, -0.00417768164, 0.246640727, 1.50140941]
_TAIL = [-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773]
_TAIL += [-0.0076224613, 0.00943887047, 1.00167406, 2.83297682]


def seed_of(key: PRNGKeyArray) -> Seed:
    words = jax.random.bits(key, (2,), jnp.uint32)
    return words[0], words[1]


def _mix(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    return _stirred(_folded(word))


def _folded(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    return word ^ (word >> 16)


@entrywise
def _stirred(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    word = word * np.uint32(0x85EBCA6B)
    return _folded((word ^ (word >> 13)) * np.uint32(0xC2B2AE35))


@jax.jit
def _hash(seed: Seed, step: UInt32[Array, ""], position: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    # Two Feistel rounds, so that no two pairs of step and position collide.
    second = position + _mix(step + _GOLDEN)
    first = step + _mix(second + _GOLDEN)
    # This is `_mix(first ^ seed[0])`, with its first shift done once for all trials, and once for all steps.
    return _mix(_stirred(_folded(first) ^ _folded(seed[0])) + (second ^ seed[1]))


def uniform(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1)."""
    return once(_levels(seed, t, shape) * 2.0**-23 + 2.0**-24)


def _levels(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Whole numbers of 23 bits. With a half more they fit float32 exactly, so both precisions draw the same."""
    positions = jnp.asarray(np.arange(math.prod(shape), dtype=np.uint32).reshape(shape))
    return (_hash(seed, jnp.asarray(t).astype(jnp.uint32), positions) >> 9).astype(jnp.int32).astype(float)


def normal(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Standard normal, out to 5.3 standard deviations."""
    x = once(_levels(seed, t, shape) * 2.0**-22 + (2.0**-23 - 1))  # twice `uniform`, less 1
    return once(math.sqrt(2) * (_erf_inv if x.dtype == jnp.float32 else jax.lax.erf_inv)(x))


@entrywise
def _erf_inv(x: Float[Array, "..."]) -> Float[Array, "..."]:
    w = once(-jnp.log((1 - x) * (1 + x)))  # XLA's own `erf_inv` is one slow chain, around a slower `log1p`
    return jnp.where(w < 5, _polynomial(_CENTRE, w - 2.5), _polynomial(_TAIL, jnp.sqrt(w) - 3)) * x


def normal_with_tails(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """`normal`, from 69 bits: two more draws place the first within its own interval."""
    first, second, third = uniform(seed, t, (3, *shape))
    tail = jnp.minimum(first, 1 - first) - 2.0**-24 + 2.0**-23 * (second - 2.0**-24 + 2.0**-23 * third)
    return jnp.sign(0.5 - first) * jax.scipy.special.ndtri(tail)


def _polynomial(coefficients: list[Any], at: Float[Array, "..."]) -> Float[Array, "..."]:
    return functools.reduce(lambda value, coefficient: coefficient + value * at, coefficients)


def exponential(seed: Seed, t: Int[ArrayLike, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    return -jnp.log(uniform(seed, t, shape))
