"""When a program is traced anew: once for each shape, as in JAX, and again if what the user's code reads has changed.

Such a change gives that code a new edition. JAX keeps its traces apart by edition, as it does by precision.
"""

import contextlib
import contextvars
import functools
import gc
import itertools
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax

from jonc.runtime.captured import calls_other_code, state_of, users_code
from jonc.runtime.packing import packed

P = ParamSpec("P")
T = TypeVar("T")
_MOST_MAPS = 30_000  # Linux allows a process 65,530 memory maps, and a program of XLA's takes hundreds
_MOST_PROGRAMS = 256  # each of whose traces takes megabytes
_MOST_KNOWN = 4096


class _Known(NamedTuple):
    code: Any  # which stays alive, so that its id stays its own
    state: list[Any]
    edition: int


_known: dict[int, _Known] = {}
_editions, _programs = itertools.count(1), itertools.count(1)
_edition = jax.make_user_context(0)
_within = contextvars.ContextVar("within", default=False)
_users_code = functools.lru_cache(256)(users_code)


def edition_of(static: Hashable) -> int:
    """A number that stays the same until the user's code in `static` would give another trace."""
    if jax.check_tracer_leaks.value:  # the code may hold tracers, so nothing may keep it
        return next(_editions)
    if len(_known) > _MOST_KNOWN:
        _known.clear()
        jax.clear_caches()
    found = 0
    for code in _users_code(static):
        state, known = state_of(code), _known.get(id(code))
        if known is None or known.state != state:  # JAX may hold an old trace of what even new code calls
            edition = next(_editions) if known or calls_other_code(state) else 0
            known = _known[id(code)] = _Known(code, state, edition)
        found = max(found, known.edition)
    return found


@contextlib.contextmanager
def tracing_anew(static: Hashable, edition: int) -> Iterator[None]:
    """What the code itself changes meanwhile, such as a count of its calls, makes no new edition."""
    _make_room()
    token = _within.set(True)
    try:
        # Unless it is told, XLA multiplies float32 matrices on a GPU with 11 bits of each entry.
        with _edition(edition), jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            yield
    finally:
        _within.reset(token)
    for code in () if jax.check_tracer_leaks.value else _users_code(static):
        _known[id(code)] = _Known(code, state_of(code), _known.get(id(code), _Known(code, [], edition)).edition)


def fresh_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`, for a function whose arguments may hold the user's code."""
    nested = eqx.filter_jit(function)

    def named(edition: int, /, *arguments: Any, **keywords: Any) -> T:
        with tracing_anew(packed((arguments, keywords))[1], edition):
            return function(*arguments, **keywords)

    named.__name__ = named.__qualname__ = function.__name__  # as logs and profiles show it
    outermost = eqx.filter_jit(named)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if _within.get():
            return nested(*arguments, **keywords)
        return outermost(edition_of(packed((arguments, keywords))[1]), *arguments, **keywords)

    return call


def _make_room() -> None:
    """Drop every program now and then, and whenever the process is short of memory maps."""
    maps = Path("/proc/self/maps")
    if next(_programs) % _MOST_PROGRAMS == 0 or (maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPS):
        jax.clear_caches()
        gc.collect()
