"""Generators of disturbances and cost parameters.

A signal stands wherever a `Scenario` or its costs take an array that leads with time. It is drawn step by step on the
device, afresh for each trial. Signals compose with `+`, `-`, `*`, `matrix @ signal` and `.map(fn)`. Parameters
broadcast against each other and against `shape`, which is the shape of one step's value.
"""

import abc
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.linalg import matvec
from jonc.problem import noise

__all__ = [
    "constant",
    "from_function",
    "gaussian",
    "hold",
    "random_walk",
    "recorded",
    "sinusoid",
    "square_wave",
    "switching",
    "uniform",
]

Shape = int | tuple[int, ...]
Time = Int[Array, ""]


class Signal(eqx.Module):
    """A sequence of arrays of one `shape`."""

    shape: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    __array_ufunc__ = None  # makes `numpy_array * signal` call the methods below

    @abc.abstractmethod
    def start(self, key: PRNGKeyArray) -> PyTree:
        """The state before step 0."""

    @abc.abstractmethod
    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        """The next state, and the value at step `t`."""

    def require_horizon(self, horizon: int) -> None:
        """Raise if the signal ends before `horizon` steps."""
        for part in signals_in(list(vars(self).values())):
            part.require_horizon(horizon)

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


def is_signal(value: Any) -> bool:
    return isinstance(value, Signal)


def signals_in(tree: PyTree) -> list[Signal]:
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=is_signal) if is_signal(leaf)]


def constant(value: Any, *, shape: Shape = ()) -> Signal:
    """The same value at every step."""
    return _Formula(_constant, shape, value=value)


def uniform(low: Any, high: Any, *, shape: Shape = ()) -> Signal:
    """Independent draws between `low` and `high`."""
    signal = _Formula(_uniform, shape, low=low, high=high)
    if checks.is_concrete(low, high) and (checks.to_host(low) > checks.to_host(high)).any():
        raise ValueError(f"low must not exceed high, but low = {low} and high = {high}.")
    return signal


def gaussian(mean: Any = 0.0, std: Any = 1.0, *, shape: Shape = ()) -> Signal:
    """Independent normal draws."""
    return _Formula(_gaussian, shape, mean=mean, std=checks.positive("std", std, or_zero=True, ndim=None))


def sinusoid(amplitude: Any, period: Any, *, phase: Any = None, shape: Shape = ()) -> Signal:
    """`amplitude · sin(2π (t / period + phase))`. With no `phase`, each entry of each trial draws its own."""
    return _wave(_sinusoid, amplitude, period, phase, shape)


def square_wave(amplitude: Any, period: Any, *, phase: Any = None, shape: Shape = ()) -> Signal:
    """`+amplitude` for the first half of each period, then `−amplitude`. `phase` is as for `sinusoid`."""
    return _wave(_square, amplitude, period, phase, shape)


def random_walk(steps: Signal, *, bound: Any = None) -> Signal:
    """The running sum of `steps`, kept within `±bound` if one is given."""
    checks.require_type("steps", steps, Signal, "a signal, such as gaussian(0, 0.1)")
    return _Walk(steps, None if bound is None else checks.positive("bound", bound, ndim=None), shape=steps.shape)


def hold(signal: Signal, steps: int) -> Signal:
    """Each value of `signal`, held for `steps` steps. Held noise is a level that jumps."""
    checks.require_type("signal", signal, Signal, "a signal, such as uniform(0, 1)")
    return _Held(signal, checks.count("steps", steps), shape=signal.shape)


def switching(regimes: Sequence[Any], dwell: Any) -> Signal:
    """Follow one of `regimes`, and move to another at random times, `dwell` steps apart on average."""
    parts = tuple(map(_as_signal, regimes))
    if len(parts) < 2:
        raise ValueError(f"regimes must hold at least two signals, but holds {len(parts)}.")
    shape = _broadcast({f"regimes[{index}]": part.shape for index, part in enumerate(parts)})
    return _Switching(parts, checks.positive("dwell", dwell), shape=shape)


def recorded(trace: Any, *, repeat: bool = False) -> Signal:
    """The rows of `trace` in turn. Without `repeat`, a horizon past its end is an error."""
    rows = checks.real_array("trace", trace, ndim=(1, 2, 3))
    return _Recorded(rows, repeat, shape=rows.shape[1:])


def from_function(fn: Callable[[PRNGKeyArray, Time], Array]) -> Signal:
    """`fn(key, t)`, a JAX function, with a fresh key at each step. Steps count from 0."""
    value = jax.eval_shape(lambda: jnp.asarray(fn(jax.random.key(0), jnp.int32(0))))
    return _Function(as_pytree(fn), shape=value.shape)


def as_pytree(fn: Callable) -> Callable:
    """A callable that JAX's transformations accept: arrays inside modules and `Partial`s stay leaves."""
    return fn if isinstance(fn, eqx.Module | Partial) else Partial(fn)


def _as_signal(value: Any) -> Signal:
    return value if is_signal(value) else constant(value)


def _broadcast(shapes: dict[str, Shape]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The shapes of a signal's parts must broadcast, but are {shapes}.") from None


def _constant(seed: noise.Seed, t: Time, shape: tuple[int, ...], value: Array) -> Array:
    return value


def _uniform(seed: noise.Seed, t: Time, shape: tuple[int, ...], low: Array, high: Array) -> Array:
    return low + (high - low) * noise.uniform(seed, t, shape)


def _gaussian(seed: noise.Seed, t: Time, shape: tuple[int, ...], mean: Array, std: Array) -> Array:
    return mean + std * noise.normal(seed, t, shape)


def _wave(formula: Callable, amplitude: Any, period: Any, phase: Any, shape: Shape) -> Signal:
    fixed = {} if phase is None else {"phase": phase}
    return _Formula(formula, shape, amplitude=amplitude, period=checks.positive("period", period, ndim=None), **fixed)


def _turns(seed: noise.Seed, t: Time, shape: tuple[int, ...], period: Array, phase: Array | None = None) -> Array:
    return (t % period) / period + (noise.uniform(seed, 0, shape) if phase is None else phase)


def _sinusoid(seed: noise.Seed, t: Time, shape: tuple[int, ...], amplitude: Array, **timing: Array) -> Array:
    return amplitude * jnp.sin(2 * jnp.pi * _turns(seed, t, shape, **timing))


def _square(seed: noise.Seed, t: Time, shape: tuple[int, ...], amplitude: Array, **timing: Array) -> Array:
    # The nudge keeps a step that lands exactly on an edge from rounding to the wrong side.
    return jnp.where((_turns(seed, t, shape, **timing) + 1e-6) % 1 < 0.5, amplitude, -amplitude)


class _Formula(Signal):
    formula: Callable = eqx.field(static=True)
    parameters: dict[str, Array]

    def __init__(self, formula: Callable, shape: Shape, **parameters: Any) -> None:
        self.formula = formula
        self.parameters = {name: checks.real_array(name, value) for name, value in parameters.items()}
        self.shape = _broadcast({"shape": shape} | {name: value.shape for name, value in self.parameters.items()})

    def start(self, key: PRNGKeyArray) -> noise.Seed:
        return noise.seed_of(key)

    def draw(self, state: noise.Seed, t: Time) -> tuple[noise.Seed, Array]:
        return state, jnp.broadcast_to(self.formula(state, t, self.shape, **self.parameters), self.shape)


class _Combined(Signal):
    fn: Callable
    parts: tuple[Signal, ...]

    def __init__(self, fn: Callable, *parts: Any) -> None:
        self.fn, self.parts = as_pytree(fn), tuple(map(_as_signal, parts))
        if fn in (operator.add, operator.sub, operator.mul):
            _broadcast({"left": self.parts[0].shape, "right": self.parts[1].shape})
        self.shape = jax.eval_shape(lambda: fn(*(jnp.zeros(part.shape) for part in self.parts))).shape

    def start(self, key: PRNGKeyArray) -> list[PyTree]:
        return start_all(self.parts, key)

    def draw(self, state: list[PyTree], t: Time) -> tuple[list[PyTree], Array]:
        state, values = draw_all(self.parts, state, t)
        return state, self.fn(*values)


class _Walk(Signal):
    steps: Signal
    bound: Float[Array, "..."] | None

    def start(self, key: PRNGKeyArray) -> PyTree:
        return self.steps.start(key), jnp.zeros(self.shape)

    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        inner, step = self.steps.draw(state[0], t)
        position = state[1] + step if self.bound is None else jnp.clip(state[1] + step, -self.bound, self.bound)
        return (inner, position), position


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


class _Switching(Signal):
    regimes: tuple[Signal, ...]
    dwell: Float[Array, ""]

    def start(self, key: PRNGKeyArray) -> PyTree:
        own, rest = jax.random.split(key)
        return (
            noise.seed_of(own),
            jax.random.randint(own, (), 0, len(self.regimes), jnp.int32),
            start_all(self.regimes, rest),
        )

    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        seed, current, inner = state
        inner, values = draw_all(self.regimes, inner, t)
        value = jax.lax.select_n(current, *(jnp.broadcast_to(value, self.shape) for value in values))
        leave, choice = noise.uniform(seed, t + 1, (2,))
        other = (current + 1 + (choice * (len(values) - 1)).astype(jnp.int32)) % len(values)
        return (seed, jnp.where(leave * self.dwell < 1, other, current), inner), value


class _Recorded(Signal):
    rows: Float[Array, "T ..."]
    repeat: bool = eqx.field(static=True)

    def start(self, key: PRNGKeyArray) -> None:
        return None

    def draw(self, state: None, t: Time) -> tuple[None, Array]:
        return None, self.rows[t % len(self.rows)]

    def require_horizon(self, horizon: int) -> None:
        if not self.repeat and horizon > len(self.rows):
            raise ValueError(
                f"The horizon needs {horizon} rows of a recorded trace that has {len(self.rows)}; "
                "shorten the horizon, or let the trace repeat."
            )


class _Function(Signal):
    fn: Callable

    def start(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return key

    def draw(self, state: PRNGKeyArray, t: Time) -> tuple[PRNGKeyArray, Array]:
        return state, jnp.asarray(self.fn(jax.random.fold_in(state, t), t), float)


def start_all(signals: Sequence[Signal], key: PRNGKeyArray) -> list[PyTree]:
    """The first states of independent signals."""
    keys = [key] if len(signals) == 1 else jax.random.split(key, len(signals))
    return [signal.start(key) for signal, key in zip(signals, keys, strict=True)]


def draw_all(signals: Sequence[Signal], states: list[PyTree], t: Time) -> tuple[list[PyTree], list[Array]]:
    drawn = [signal.draw(state, t) for signal, state in zip(signals, states, strict=True)]
    return [state for state, _ in drawn], [value for _, value in drawn]
