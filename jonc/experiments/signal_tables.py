"""From an experiment's tables to signals."""

import functools
import inspect
import operator
from typing import Any

import numpy as np

from jonc import checks, limits, signals
from jonc.experiments.schema import Table
from jonc.experiments.sources import Sources
from jonc.files.trace_files import read_trace
from jonc.naming import arguments_for, match, plain
from jonc.signals import Signal

_SIGNALS = ("constant", "uniform", "gaussian", "sinusoid", "square_wave", "random_walk", "hold", "switching")


def take(table: Table, key: str, default: Any = None) -> Any:
    """Remove `key`, in any letter case, from `table` and return its value."""
    found = next((other for other in table if plain(other) == key), None)
    return default if found is None else table.pop(found)


def take_kind(table: Table, kinds: Any, default: str | None = None) -> str:
    kind = take(table, "kind", default)
    if not isinstance(kind, str):
        raise ValueError(f"The key 'kind' must be one of {', '.join(kinds)}; this table has {list(table)}.")
    return match("kind", kind, kinds)


def signal_or_array(sources: Sources, value: Any, shape: tuple[int, ...], file: str | None) -> Any:
    """A table is a signal, whose values have `shape` unless it says otherwise. Text names an array."""
    if isinstance(value, list) and any(isinstance(entry, dict) for entry in value):
        return [signal_or_array(sources, entry, shape, file) for entry in value]
    if not isinstance(value, dict):
        return sources.vector(value, file)
    table = dict(value)
    kind = take_kind(table, (*_SIGNALS, "sum", "trace"))
    matrix, name = sources.array(take(table, "matrix"), file), take(table, "shared")
    if matrix is not None:
        shape = checks.real_array("matrix", matrix, ndim=(2,)).shape[1:]
    if kind == "trace":
        made = _trace(sources, **arguments_for(_trace, table, supplied=["sources"]))
    else:
        make = _sum if kind == "sum" else getattr(signals, kind)
        arguments = {
            key: signal_or_array(sources, entry, shape, file) for key, entry in arguments_for(make, table).items()
        }
        if "shape" in inspect.signature(make).parameters:
            arguments["shape"] = _shape(arguments.get("shape", shape))
        made = make(**arguments)
    made = made if name is None else signals.shared(made, name)
    return made if matrix is None else made.__rmatmul__(matrix)


def _trace(
    sources: Sources,
    file: str,
    columns: Any = None,
    variable: Any = None,
    decimal: Any = None,
    repeat: bool = False,
    dt: Any = None,
    missing: Any = None,
) -> Signal:
    trace = read_trace(sources.path(file), columns=columns, variable=variable, decimal=decimal, dt=dt, missing=missing)
    return signals.recorded(trace, repeat=bool(repeat))


def _sum(parts: list[Signal]) -> Signal:
    if not (isinstance(parts, list) and any(isinstance(part, Signal) for part in parts)):
        raise ValueError("parts must be a list of signals.")
    return functools.reduce(operator.add, parts)


def _shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(checks.count("shape", size) for size in np.atleast_1d(shape).tolist())
    limits.require_at_most("The size of a signal", int(np.prod(sizes, dtype=object)), limits.STATES**2)
    return sizes
