"""Signals that are drawn at random."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics import noise
from jonc.problem.drawn import Time, draw_all, start_all
from jonc.problem.user_functions import as_pytree, floats_as_arrays
from jonc.signals.algebra import Formula, Shape, Signal, as_signal, broadcast


def uniform(low: Numbers, high: Numbers, *, shape: Shape = ()) -> Signal:
    """A signal of independent draws, spread evenly over a range.

    Args:
        low: The lower end, a number or an array.
        high: The upper end, likewise.
        shape: The shape of one step's value, if the ends do not give it. The default is ().

    Returns:
        A signal.

    Raises:
        ValueError: If `low` exceeds `high`.

    Examples:
        >>> jonc.signals.uniform([1, 0], [3, 0]).shape
        (2,)
    """
    signal = Formula(_uniform, shape, low=low, high=high)
    if checks.is_concrete(low, high) and (checks.to_host(low) > checks.to_host(high)).any():
        raise ValueError(f"low must not exceed high, but low = {low} and high = {high}.")
    return signal


def gaussian(mean: Numbers = 0.0, std: Numbers = 1.0, *, shape: Shape = (), whole_tails: bool = False) -> Signal:
    """A signal of independent normal draws, which reach 5.3 standard deviations.

    Args:
        mean: A number or an array. The default is 0.
        std: The standard deviation, likewise. The default is 1.
        shape: The shape of one step's value, if those do not give it. The default is ().
        whole_tails: Whether to reach 9.5, where the probability left is 1e-21. That takes longer, and each draw is a
            finer version of the same one. The default is False.

    Returns:
        A signal.

    Raises:
        ValueError: If `std` is negative.

    Examples:
        >>> (np.array([[0], [0.1]]) @ jonc.signals.gaussian(shape=1)).shape  # a force on the second state
        (2,)
    """
    std = checks.positive("std", std, or_zero=True, ndim=None)
    kind: Callable[..., Signal] = Formula if whole_tails else _CutOff
    return kind(_long_tailed if whole_tails else _gaussian, shape, mean=mean, std=std)


def random_walk(steps: Signal, *, bound: Numbers | None = None) -> Signal:
    """A signal that is the running sum of another.

    Args:
        steps: The signal that is summed.
        bound: The sum is kept within plus or minus this number or array. The default is None.

    Returns:
        A signal of the same shape.

    Raises:
        TypeError: If `steps` is not a signal.

    Examples:
        >>> outdoors = 4 + jonc.signals.random_walk(jonc.signals.gaussian(0, 0.15), bound=6)
    """
    checks.require_type("steps", steps, Signal, "a signal, such as gaussian(0, 0.1)")
    return _Walk(steps, None if bound is None else checks.positive("bound", bound, ndim=None), shape=steps.shape)


def switching(regimes: Sequence[Signal | Numbers], dwell: Numbers) -> Signal:
    """A signal that follows one of several, and moves to another at random times.

    Args:
        regimes: Two or more signals or constants.
        dwell: The mean number of steps between moves.

    Returns:
        A signal.

    Raises:
        ValueError: If there are fewer than two regimes, or their shapes do not broadcast.

    Examples:
        >>> calm_or_gusty = jonc.signals.switching([0, jonc.signals.gaussian(0, 2)], dwell=200)
    """
    parts = tuple(map(as_signal, regimes))
    if len(parts) < 2:
        raise ValueError(f"regimes must hold at least two signals, but holds {len(parts)}.")
    shape = broadcast({f"regimes[{index}]": part.shape for index, part in enumerate(parts)})
    return _Switching(parts, checks.positive("dwell", dwell), shape=shape)


def from_function(fn: Callable[[PRNGKeyArray, Time], Array]) -> Signal:
    """A signal that a function of your own draws.

    Args:
        fn: A JAX function `fn(key, t)`, which gets a fresh key at each step. Steps count from 0. Give `jax.random`
            `dtype=jnp.float32`, so that it draws the same in both precisions.

    Returns:
        A signal.

    Examples:
        >>> heavy_tailed = jonc.signals.from_function(lambda key, t: jax.random.t(key, 3, (2,), jnp.float32))
    """
    value = jax.eval_shape(lambda: jnp.asarray(fn(jax.random.key(0), jnp.int32(0))))
    return _Function(floats_as_arrays(as_pytree(fn), jax.random.key(0), np.int32(0)), shape=value.shape)


def _uniform(seed: noise.Seed, t: Time, shape: tuple[int, ...], low: Array, high: Array) -> Array:
    return low + (high - low) * noise.uniform(seed, t, shape)


def _gaussian(seed: noise.Seed, t: Time, shape: tuple[int, ...], mean: Array, std: Array) -> Array:
    return mean + std * noise.normal(seed, t, shape)


def _long_tailed(seed: noise.Seed, t: Time, shape: tuple[int, ...], mean: Array, std: Array) -> Array:
    return mean + std * noise.normal_with_tails(seed, t, shape)


class _CutOff(Formula):
    @property
    def cut_draws(self) -> int:
        return math.prod(self.shape)


class _Walk(Signal):
    steps: Signal
    bound: Float[Array, "..."] | None

    def start(self, key: PRNGKeyArray) -> PyTree:
        return self.steps.start(key), jnp.zeros(self.shape)

    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        inner, last = state
        inner, step = self.steps.draw(inner, t)
        position = last + step if self.bound is None else jnp.clip(last + step, -self.bound, self.bound)
        return (inner, position), position


class _Switching(Signal):
    regimes: tuple[Signal, ...]
    dwell: Float[Array, ""]
    is_random = True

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


class _Function(Signal):
    fn: Callable
    is_random = True

    def start(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return key

    def draw(self, state: PRNGKeyArray, t: Time) -> tuple[PRNGKeyArray, Array]:
        return state, jnp.asarray(self.fn(jax.random.fold_in(state, t), t), float)
