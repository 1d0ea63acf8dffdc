"""Rules for JAX's default random keys. A key is one 64-bit entry, with its first word in the low half."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax

from jonc._kernels.code import Unsupported
from jonc._kernels.terms import U32, U64, Term, as_term, c_function
from jonc._kernels.values import Entries, Type, Value, flat, ready

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def _joined(first: Term, second: Term) -> Term:
    return first.astype(U64) | (second.astype(U64) << 32)


def _words(key: Term) -> tuple[Term, Term]:
    return key.astype(U32), (key >> 32).astype(U32)


@functools.partial(c_function, inline=False)
def threefry(key: Term, count: Term) -> Term:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), of the block (0, count)."""
    first, second = _words(key)
    schedule, a, b = (first, second, first ^ second ^ 0x1BD11BDA), first, second + count
    for turn in range(1, 6):
        for rotation in _ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + schedule[turn % 3], b + schedule[(turn + 1) % 3] + turn
    return _joined(a, b)


def _blocks(out: Type, keys: Value) -> Entries:
    """A block of bits for each entry, from its key and its position among that key's entries."""
    if not jax.threefry_partitionable.value:
        raise Unsupported("jax_threefry_partitionable is off")
    keys, rank = ready(keys), len(keys.shape)
    return lambda k: threefry(keys[k[:rank]], as_term(flat(k[rank:], out.shape[rank:])).astype(U32))


def _bits(out: Type | list[Type], keys: Value, **_: Any) -> Entries | list[Value]:
    if isinstance(out, list):  # as from JAX 0.12, which can draw several streams at once
        if len(out) > 1:
            raise Unsupported("it draws several streams of random bits from one key")
        return [Value(out[0], cast(Entries, _bits(out[0], keys)))]
    blocks = _blocks(out, keys)

    def entry(index: Any) -> Term:
        first, second = _words(blocks(index))
        return _joined(second, first) if out.dtype == U64 else (first ^ second).astype(out.dtype)

    return entry


def _seed(out: Type, seeds: Value, **_: Any) -> Entries:
    def entry(index: Any) -> Term:
        seed = seeds[index]
        return _joined(*_words((seed if seed.dtype.itemsize == 8 else seed.astype(U32)).astype(U64))[::-1])

    return entry


def _unwrap(out: Type, keys: Value) -> Entries:
    keys = ready(keys)
    return lambda index: (keys[index[:-1]] >> (32 * as_term(index[-1])).astype(U64)).astype(U32)


RULES: dict[str, Callable] = {
    "random_bits": _bits,
    "random_clone": lambda out, keys: keys,
    "random_fold_in": lambda out, keys, data: lambda k: threefry(keys.broadcast(k), data.broadcast(k).astype(U32)),
    "random_seed": _seed,
    "random_split": lambda out, keys, **_: _blocks(out, keys),
    "random_unwrap": _unwrap,
    "random_wrap": lambda out, words, **_: lambda index: _joined(words[(*index, 0)], words[(*index, 1)]),
}
