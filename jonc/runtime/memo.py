"""The one memoiser. A sweep's points and a tuning's candidates ask the same of one plant again and again."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jonc._xla.switch import is_on
from jonc.numerics.linalg import precision
from jonc.runtime.packing import is_key, packed

T = TypeVar("T")
_KEPT, _SMALL = 64, 1024


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of pytrees that are not traced, computed once for the same values."""
    kept: dict[tuple, tuple[T, list]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        arrays, static = packed(arguments)
        key = precision(), static, *map(_fingerprint, arrays)
        if (found := kept.pop(key, None)) is None or not is_on("remembering"):
            found = function(*arguments), arrays  # which stay alive, so that their ids stay theirs
        if len(kept) >= _KEPT:
            kept.pop(next(iter(kept)), None)
        kept[key] = found
        return found[0]

    return call


def _fingerprint(array: Any) -> Any:
    if isinstance(array, jax.Array) and (array.size > _SMALL or is_key(array)):
        return id(array)
    return array.shape, array.dtype, np.asarray(array).tobytes()
