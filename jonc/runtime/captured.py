"""What a user's code reads besides its arguments: globals, closures, attributes, and the same of all that it calls.

JAX keeps a function's trace for as long as it is the same object, although a global that it reads may have changed.
"""

import argparse
import collections
import dataclasses
import functools
import sys
import types
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"jonc", "jax", "jaxlib", "jaxtyping", "equinox", "optax", "numpy", "scipy", *sys.stdlib_module_names}
_PLAIN = int, float, complex, str, bytes, type(None), np.generic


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
        elif not isinstance(each, jax.Array | type) and hasattr(type(each), "__array__"):  # it can change in place
            numbers = np.ascontiguousarray(each)
            state.append((numbers.shape, numbers.dtype, zlib.crc32(numbers.tobytes())))
        else:
            if not isinstance(each, tuple | types.MethodType | jax.tree_util.PyTreeDef):  # some are made on each look
                state.append(_Itself(each))
            if id(each) not in seen:
                seen[id(each)] = each
                state.append(len(parts := _parts(each)))
                waiting += parts
    return state


@dataclasses.dataclass(eq=False)
class _Itself:
    held: Any

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Itself) and other.held is self.held


def _is_users(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        module = value.__name__
    elif isinstance(value, types.FunctionType):  # a wrapper takes the `__module__` of what it wraps
        module = value.__globals__.get("__name__", "")
    else:
        module = (value if isinstance(value, type) else type(value)).__module__
    return str(module).partition(".")[0] not in _LIBRARIES


def _parts(value: Any) -> list[Any]:
    match value:
        case types.FunctionType():
            held = [*_contents(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
            return [*held, value.__code__, vars(value), *_named(value, held)] if _is_users(value) else held
        case types.MethodType():
            return [value.__func__, value.__self__]
        case staticmethod() | classmethod():
            return [value.__func__]
        case property():
            return [value.fget]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case jax.tree_util.PyTreeDef():
            return [value.node_data(), *value.children()]
        case type():
            own = [
                part for name, part in vars(value).items() if name in ("__call__", "__getitem__") or name[:2] != "__"
            ]
            return [*own, *value.__bases__] if _is_users(value) else []
        case types.ModuleType():
            return []
        case dict():
            return [*value, *value.values(), *_attributes(value)]
        case tuple() | list() | set() | frozenset() | collections.deque():
            return [*value, *_attributes(value)]
    return _attributes(value)


def _attributes(value: Any) -> list[Any]:
    if not (_is_users(value) or dataclasses.is_dataclass(value) or isinstance(value, _NAMESPACES)):
        return []
    slots = [name for base in type(value).__mro__ for name, x in vars(base).items() if type(x) is _SLOT]
    return [type(value), *getattr(value, "__dict__", {}).values(), *(getattr(value, name, None) for name in slots)]


_NAMESPACES, _SLOT = (types.SimpleNamespace, argparse.Namespace), types.MemberDescriptorType


def _contents(cells: Iterable[types.CellType]) -> Iterator[Any]:
    for cell in cells:
        try:
            yield cell.cell_contents
        except ValueError:  # its variable has no value yet
            continue


def _named(function: types.FunctionType, held: list[Any]) -> list[Any]:
    """The globals that `function` names, and the attributes that it names of the user's modules."""
    names = sorted(_names(function.__code__))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    modules, waiting = set(), [*found, *held, *(sys.modules.get(name) for name in names)]
    while waiting:
        if isinstance(each := waiting.pop(), types.ModuleType) and _is_users(each) and each not in modules:
            modules.add(each)
            found += (more := [vars(each)[name] for name in names if name in vars(each)])
            waiting += more
    return found


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
