"""Signals, and how they combine."""

import operator
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics import noise
from jonc.numerics.linalg import matvec
from jonc.problem.drawn import Drawn, Time, draw_all, is_signal, start_all
from jonc.problem.user_functions import as_pytree, floats_as_arrays

Shape = int | tuple[int, ...]


class Signal(Drawn):
    """A sequence of arrays that composes with arithmetic, `matrix @ signal` and `.map`."""

    __array_ufunc__ = None  # makes `numpy_array * signal` call the methods below

    def map(self, fn: Callable[[Array], Array]) -> "Signal":
        """The signal `fn(value)`."""
        return _Combined(fn, self)

    def __add__(self, other: Any) -> "Signal":
        return _Combined(operator.add, self, other)

    def __mul__(self, other: Any) -> "Signal":
        return _Combined(operator.mul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Signal":
        return _Combined(operator.sub, self, other)

    def __rsub__(self, other: Any) -> "Signal":
        return _Combined(operator.sub, other, self)

    def __neg__(self) -> "Signal":
        return self.map(operator.neg)

    def __rmatmul__(self, matrix: Any) -> "Signal":
        matrix = checks.real_array("matrix", matrix, ndim=(2,))
        checks.require_shape("the signal", self.shape, matrix.shape[1:], "one entry for each column of the matrix")
        return _Combined(matvec, matrix, self)


def constant(value: Numbers, *, shape: Shape = ()) -> Signal:
    """A signal with the same value at every step.

    Args:
        value: A number or an array.
        shape: A shape to broadcast it to. The default is ().

    Returns:
        A signal.

    Examples:
        >>> jonc.signals.constant(21, shape=2).shape
        (2,)
    """
    return Formula(_constant, shape, False, value=value)


def hold(signal: Signal, steps: int) -> Signal:
    """A signal that holds each value of another for some steps. Held noise is a level that jumps.

    Args:
        signal: The signal whose values are held.
        steps: The number of steps for each value.

    Returns:
        A signal of the same shape.

    Raises:
        ValueError: If `steps` is below 1.

    Examples:
        >>> daily_set_point = jonc.signals.hold(jonc.signals.uniform(19, 23), 96)
    """
    checks.require_type("signal", signal, Signal, "a signal, such as uniform(0, 1)")
    return _Held(signal, min(checks.count("steps", steps), 2**31 - 1), shape=signal.shape)


def as_signal(value: Any) -> Signal:
    return cast(Signal, value) if is_signal(value) else constant(value)


def broadcast(shapes: dict[str, Shape]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The shapes of a signal's parts must broadcast, but are {shapes}.") from None


def _constant(seed: noise.Seed, t: Time, shape: tuple[int, ...], value: Array) -> Array:
    return value


class Formula(Signal):
    formula: Callable = eqx.field(static=True)
    parameters: dict[str, Array]
    is_random: bool = eqx.field(static=True)

    def __init__(self, formula: Callable, shape: Shape, random: bool = True, /, **parameters: Any) -> None:
        self.formula, self.is_random = formula, random
        self.parameters = {name: checks.real_array(name, value) for name, value in parameters.items()}
        self.shape = broadcast({"shape": shape} | {name: value.shape for name, value in self.parameters.items()})

    def start(self, key: PRNGKeyArray) -> noise.Seed:
        return noise.seed_of(key)

    def draw(self, state: noise.Seed, t: Time) -> tuple[noise.Seed, Array]:
        return state, jnp.broadcast_to(self.formula(state, t, self.shape, **self.parameters), self.shape)


class _Combined(Signal):
    fn: Callable
    parts: tuple[Signal, ...]

    def __init__(self, fn: Callable, *parts: Any) -> None:
        self.parts = tuple(map(as_signal, parts))
        values = [checks.like(part.shape) for part in self.parts]
        self.fn = floats_as_arrays(as_pytree(fn), *values)
        if fn in (operator.add, operator.sub, operator.mul):
            self.shape = broadcast({"left": self.parts[0].shape, "right": self.parts[1].shape})
        else:
            self.shape = jax.eval_shape(lambda *values: fn(*values), *values).shape

    def start(self, key: PRNGKeyArray) -> list[PyTree]:
        return start_all(self.parts, key)

    def draw(self, state: list[PyTree], t: Time) -> tuple[list[PyTree], Array]:
        state, values = draw_all(self.parts, state, t)
        return state, self.fn(*values)


class _Held(Signal):
    signal: Signal
    steps: int = eqx.field(static=True)

    def start(self, key: PRNGKeyArray) -> PyTree:
        return self.signal.start(key)

    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        moved, value = self.signal.draw(state, t // self.steps)
        last = (t + 1) % self.steps == 0
        return jax.tree.map(lambda new, old: new if new is old else jnp.where(last, new, old), moved, state), value

    def require_horizon(self, horizon: int) -> None:
        self.signal.require_horizon(-(-horizon // self.steps))
