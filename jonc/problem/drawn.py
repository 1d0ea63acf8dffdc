"""What a problem needs of a signal: that it can be drawn step by step. `jonc.signals` has the signals themselves."""

import abc
from collections.abc import Sequence
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jonc.numerics import loops

Time = Int[Array, ""]


class Drawn(eqx.Module):
    """A sequence of arrays of one `shape`."""

    shape: tuple[int, ...] = eqx.field(static=True, kw_only=True)

    @abc.abstractmethod
    def start(self, key: PRNGKeyArray) -> PyTree:
        """The state before step 0."""

    @abc.abstractmethod
    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        """The next state, and the value at step `t`."""

    @property
    def inner(self) -> list["Drawn"]:
        return signals_in(list(vars(self).values()))

    @property
    def cut_draws(self) -> int:
        """How many normal draws without their far tails it takes at each step."""
        return sum(part.cut_draws for part in self.inner)

    @property
    def is_joint(self) -> bool:
        """Whether it starts from the same key as the other joint signals beside it."""
        return False

    def require_horizon(self, horizon: int) -> None:
        """Raise if the signal ends before `horizon` steps."""
        for part in self.inner:
            part.require_horizon(horizon)


class Joint(Drawn):
    """`signal`, which draws the same values in each field of one cost that holds it under this `number`."""

    signal: Drawn
    number: int = eqx.field(static=True)

    @property
    def is_joint(self) -> bool:
        return True

    def start(self, key: PRNGKeyArray) -> PyTree:
        return self.signal.start(jax.random.fold_in(key, self.number))

    def draw(self, state: PyTree, t: Time) -> tuple[PyTree, Array]:
        return self.signal.draw(state, t)


def is_signal(value: Any) -> TypeGuard[Drawn]:
    return isinstance(value, Drawn)


def signals_in(tree: PyTree) -> list[Drawn]:
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=is_signal) if is_signal(leaf)]


def start_all(signals: Sequence[Drawn], key: PRNGKeyArray) -> list[PyTree]:
    """The first states of signals that are independent, unless they are joint."""
    keys = [key] if len(signals) == 1 else jax.random.split(key, len(signals))
    joint = next((place for place, signal in enumerate(signals) if signal.is_joint), 0)
    return [signal.start(keys[joint] if signal.is_joint else key) for signal, key in zip(signals, keys, strict=True)]


def draw_all(signals: Sequence[Drawn], states: list[PyTree], t: Time) -> tuple[list[PyTree], list[Array]]:
    drawn = [signal.draw(state, t) for signal, state in zip(signals, states, strict=True)]
    return [state for state, _ in drawn], [value for _, value in drawn]


class Source(eqx.Module):
    """Values that may change at each step. Each leaf of `varying` leads with time, or is a signal that `key` draws.

    Arrays are read row by row, and signals are drawn as they are needed, so they take no memory.
    """

    varying: PyTree
    fixed: PyTree = None
    key: PRNGKeyArray | None = None

    @property
    def rows(self) -> PyTree:
        return eqx.filter(self.varying, is_signal, inverse=True, is_leaf=is_signal)

    def start(self) -> list[PyTree]:
        """The first states of the signals."""
        return [] if self.key is None else start_all(signals_in(self.varying), self.key)

    def read(self, states: list[PyTree], t: Time, row: PyTree = None) -> tuple[list[PyTree], PyTree]:
        """The signals' next states, and step t's values. A scan gives its `row`, as indexing slows its gradient."""
        states, values = self.read_varying(states, t, row)
        return states, eqx.combine(values, self.fixed)

    def read_varying(self, states: list[PyTree], t: Time, row: PyTree = None) -> tuple[list[PyTree], PyTree]:
        signals, layout = jax.tree.flatten(eqx.filter(self.varying, is_signal, is_leaf=is_signal), is_leaf=is_signal)
        states, values = draw_all(signals, states, t)
        row = jax.tree.map(lambda rows: rows[t], self.rows) if row is None else row
        return states, eqx.combine(jax.tree.unflatten(layout, values), row)

    def arrays(self, steps: int) -> PyTree:
        """The values of so many steps, with every signal drawn."""
        if not signals_in(self.varying):
            return eqx.combine(self.varying, self.fixed)
        each = jnp.arange(steps, dtype=jnp.int32), self.rows
        return eqx.combine(
            loops.scan(lambda states, this: self.read_varying(states, *this), self.start(), each)[1], self.fixed
        )
