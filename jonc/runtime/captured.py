"""What a user's code reads besides its arguments: globals, closures, attributes, and the same of all that it calls.

JAX keeps a function's trace for as long as it is the same object, although a global that it reads may have changed.
"""

import contextlib
import dataclasses
import functools
import gc
import logging
import os
import sys
import types
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

# A library's objects may hold the user's numbers, but its code reads none of the user's globals.
_LIBRARIES = {"jonc", "jax", "jaxlib", "equinox", "numpy", *sys.stdlib_module_names}  # and all that is installed
_PLAIN = int, float, complex, str, bytes, type(None), np.generic
_JITTED = type(jax.jit(abs))


def users_code(tree: Any) -> list[Any]:
    """The user's own functions, classes and objects in `tree`, which may hold pytrees' layouts."""
    found, seen, waiting = [], {}, [tree]
    while waiting:
        if id(each := waiting.pop()) not in seen:
            seen[id(each)] = each
            if _is_users(each) or isinstance(each, functools.partial):
                found.append(each)
            else:
                waiting += _parts(each)
    return found


def state_of(code: Any) -> list[Any]:
    """All that `code` can reach, in a form that compares equal for as long as none of it changes."""
    state, seen, waiting = list[Any](), {}, [code]
    while waiting:
        if isinstance(each := waiting.pop(), _PLAIN):
            state.append((type(each), repr(each)))
            continue
        if not isinstance(each, tuple | types.MethodType | jax.tree_util.PyTreeDef):  # some are made on each look
            state.append(_Itself(each))
        if id(each) not in seen:
            seen[id(each)] = each
            state += [len(parts := _parts(each)), _checksum(each)]
            waiting += parts
    return state


def calls_other_code(state: list[Any]) -> bool:
    """Whether a state holds more than one function of the user's."""
    held = {id(each.held): each.held for each in state if isinstance(each, _Itself)}
    return sum(isinstance(each, types.FunctionType) and _is_users(each) for each in held.values()) > 1


@dataclasses.dataclass(eq=False)
class _Itself:
    held: Any

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Itself) and other.held is self.held


def _checksum(value: Any) -> Any:
    """Of the memory of an array, or of any other buffer, which can change in place."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, zlib.crc32(value.tobytes())
    with contextlib.suppress(TypeError, ValueError):  # it is no buffer
        return None if isinstance(value, jax.Array) else zlib.crc32(memoryview(value).tobytes())


def _is_users(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        module = value.__name__
    elif isinstance(value, types.FunctionType):  # a wrapper takes the `__module__` of what it wraps
        module = value.__globals__.get("__name__", "")
    else:
        module = (value if isinstance(value, type) else type(value)).__module__
    package = str(module).partition(".")[0]
    return package == "__main__" or not (package in _LIBRARIES or _is_installed(package))


@functools.cache
def _is_installed(package: str) -> bool:
    return "-packages" in str(getattr(sys.modules.get(package), "__spec__", ""))  # site-packages, or dist-packages


def _parts(value: Any) -> list[Any]:
    match value:
        case types.FunctionType():
            held = [*_contents(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
            return [*held, value.__code__, vars(value), *_named(value, held)] if _is_users(value) else held
        case jax.tree_util.PyTreeDef():
            return [value.node_data(), *value.children()]
        case type() if _is_users(value):
            own = [part for name, part in vars(value).items() if name[:2] != "__" or hasattr(type(part), "__get__")]
            return [*own, *value.__bases__]
        case types.ModuleType() if _is_users(value):
            return [part for name, part in vars(value).items() if name[:2] != "__"]
        case type() | types.ModuleType() | types.FrameType() | logging.Logger():  # each leads to the whole process
            return []
        case jax.Array() | jax.stages.Compiled():
            return []
        case dict():
            return [*value, *gc.get_referents(value)]
        case np.ndarray():
            return [*(value.flat if value.dtype == object else ()), *gc.get_referents(value)]
        case _ if type(value) is _JITTED:  # which also refers to JAX's caches
            return [getattr(value, "__wrapped__", None)]
    getattr(value, "__dict__", None)  # Python makes this on first use, and from then on the object refers to it
    return gc.get_referents(value)


def _contents(cells: Iterable[types.CellType]) -> Iterator[Any]:
    for cell in cells:
        try:
            yield cell.cell_contents
        except ValueError:  # its variable has no value yet
            continue


def _named(function: types.FunctionType, held: list[Any]) -> list[Any]:
    """The globals that `function` names, and the attributes that it names of libraries' modules."""
    names = sorted(_names(function.__code__))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    found += [os.environ] * ("getenv" in names) + [function.__globals__] * ("globals" in names or "eval" in names)
    found += [sys.modules[name] for name in names if name in sys.modules]  # which it may import as it runs
    modules, waiting = set(), [*found, *held]
    while waiting:
        if isinstance(each := waiting.pop(), types.ModuleType) and not _is_users(each) and each not in modules:
            modules.add(each)
            found += (more := [vars(each)[name] for name in names if name in vars(each)])
            waiting += more
    return found


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
