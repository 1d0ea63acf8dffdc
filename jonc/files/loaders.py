"""What the readers of arrays share. Each yields (name, loader) pairs, so that only what is asked for is unpacked."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy

from jonc import limits

Loader = Callable[[], Any]


def require_fits(label: str, shape: tuple[int, ...]) -> None:
    limits.require_at_most(f"The unpacked size of {label} in bytes", 8 * math.prod(shape), limits.FILE_BYTES)


def flattened(value: Any, name: str = "") -> Iterator[tuple[str, Loader]]:
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        yield name, lambda: refuse_object(name)
        return
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:  # a MATLAB struct
        value = {field: value[field].item() for field in value.dtype.names}
    if not isinstance(value, Mapping):
        yield name, lambda: value
        return
    for key, inner in value.items():
        if not key.startswith("__"):
            yield from flattened(inner, f"{name}.{key.strip()}" if name else key.strip())


def refuse_object(name: str) -> None:
    raise ValueError(f"{name} is a MATLAB object; save its numbers, as with [A, B] = ssdata(sys) or table2array")
