"""Signals that are drawn at random."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jonc import checks
from jonc.numerics import noise
from jonc.problem.drawn import Time, as_pytree, draw_all, floats_as_arrays, start_all
from jonc.signals.algebra import Formula, Shape, Signal, as_signal, broadcast


def uniform(low: Any, high: Any, *, shape: Shape = ()) -> Signal:
    """Independent draws between `low` and `high`."""
    signal = Formula(_uniform, shape, low=low, high=high)
    if checks.is_concrete(low, high) and (checks.to_host(low) > checks.to_host(high)).any():
        raise ValueError(f"low must not exceed high, but low = {low} and high = {high}.")
    return signal


def gaussian(mean: Any = 0.0, std: Any = 1.0, *, shape: Shape = (), whole_tails: bool = False) -> Signal:
    """Independent normal draws, out to 5.3 standard deviations.

    With `whole_tails`, which takes longer, they reach 9.5, where the probability left is 1e-21. Each draw is then a
    finer version of the same one.
    """
    std = checks.positive("std", std, or_zero=True, ndim=None)
    return Formula(_long_tailed if whole_tails else _gaussian, shape, mean=mean, std=std)


def random_walk(steps: Signal, *, bound: Any = None) -> Signal:
    """The running sum of `steps`, kept within `±bound` if one is given."""
    checks.require_type("steps", steps, Signal, "a signal, such as gaussian(0, 0.1)")
    return _Walk(steps, None if bound is None else checks.positive("bound", bound, ndim=None), shape=steps.shape)


def switching(regimes: Sequence[Any], dwell: Any) -> Signal:
    """Follow one of `regimes`, and move to another at random times, `dwell` steps apart on average."""
    parts = tuple(map(as_signal, regimes))
    if len(parts) < 2:
        raise ValueError(f"regimes must hold at least two signals, but holds {len(parts)}.")
    shape = broadcast({f"regimes[{index}]": part.shape for index, part in enumerate(parts)})
    return _Switching(parts, checks.positive("dwell", dwell), shape=shape)


def from_function(fn: Callable[[PRNGKeyArray, Time], Array]) -> Signal:
    """`fn(key, t)`, a JAX function, with a fresh key at each step. Steps count from 0."""
    value = jax.eval_shape(lambda: jnp.asarray(fn(jax.random.key(0), jnp.int32(0))))
    return _Function(floats_as_arrays(as_pytree(fn), jax.random.key(0), np.int32(0)), shape=value.shape)


def _uniform(seed: noise.Seed, t: Time, shape: tuple[int, ...], low: Array, high: Array) -> Array:
    return low + (high - low) * noise.uniform(seed, t, shape)


def _gaussian(seed: noise.Seed, t: Time, shape: tuple[int, ...], mean: Array, std: Array) -> Array:
    return mean + std * noise.normal(seed, t, shape)


def _long_tailed(seed: noise.Seed, t: Time, shape: tuple[int, ...], mean: Array, std: Array) -> Array:
    return mean + std * noise.normal_with_tails(seed, t, shape)


class _Walk(Signal):
    steps: Signal
    bound: Float[Array, "..."] | None

    def start(self, key: PRNGKeyArray) -> PyTree:
        return self.steps.start(key), jnp.zeros(self.shape)

    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        inner, step = self.steps.draw(state[0], t)
        position = state[1] + step if self.bound is None else jnp.clip(state[1] + step, -self.bound, self.bound)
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
