"""JAX hangs in a forked process, since its threads stayed in the parent. There, calls go to a fresh process."""

import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import cloudpickle
import jax
import numpy as np

T = TypeVar("T")
_FIRST_PROCESS = os.getpid()


def fork_safe(target: T) -> T:
    """A stand-in for `target`, whose methods may be called after a fork."""
    _prepare_for_forks()
    return cast(T, _StandIn(target))


@functools.cache
def _prepare_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_copy_to_host)


class _StandIn:
    def __init__(self, target: Any) -> None:
        self.target, self.helper = target, cast(Any, None)

    def __reduce__(self) -> tuple:
        return _StandIn, (self.target if self.helper is None else self._ask("__copy__", ()),)

    def __getattr__(self, name: str) -> Callable:
        method = getattr(self.target, name)
        return method if os.getpid() == _FIRST_PROCESS else lambda *arguments: self._ask(name, arguments)

    def _ask(self, name: str, arguments: tuple) -> Any:
        if self.helper is None:  # it ends when its input closes
            settings = {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_ENABLE_X64": str(jax.enable_x64.value)}
            settings["JAX_PLATFORMS"] = "cpu"  # the parent holds the GPU's memory, and one trial needs none
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self.helper = subprocess.Popen([sys.executable, "-m", __name__], env=os.environ | settings, **pipes)
            cloudpickle.dump(self.target, self.helper.stdin)
        cloudpickle.dump((name, arguments), self.helper.stdin)
        self.helper.stdin.flush()
        if isinstance(answer := pickle.load(self.helper.stdout), Exception):
            raise answer
        return answer


def _copy_to_host() -> None:
    """A forked process cannot reach a device. It can pickle an array that has been read, since JAX keeps that copy."""
    for array in jax.live_arrays() if os.getpid() == _FIRST_PROCESS and jax.default_backend() != "cpu" else ():
        if array.is_fully_addressable:
            np.asarray(array)


def _serve() -> None:
    asked, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the user's code prints must not mix with the answers
    target = pickle.load(asked)
    while asked.peek(1):  # type: ignore[union-attr]
        name, arguments = pickle.load(asked)
        try:
            answer = target if name == "__copy__" else getattr(target, name)(*arguments)
        except Exception as error:  # it is raised again on the other side
            answer = error
        cloudpickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
