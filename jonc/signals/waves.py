"""Waves and recorded traces."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks
from jonc.numerics import noise
from jonc.problem.drawn import Time
from jonc.signals.algebra import Formula, Shape, Signal


def sinusoid(amplitude: Any, period: Any, *, phase: Any = None, shape: Shape = ()) -> Signal:
    """`amplitude · sin(2π (t / period + phase))`. With no `phase`, each entry of each trial draws its own."""
    return _wave(_sinusoid, amplitude, period, phase, shape)


def square_wave(amplitude: Any, period: Any, *, phase: Any = None, shape: Shape = ()) -> Signal:
    """`+amplitude` for the first half of each period, then `−amplitude`. `phase` is as for `sinusoid`."""
    return _wave(_square, amplitude, period, phase, shape)


def recorded(trace: Any, *, repeat: bool = False) -> Signal:
    """The rows of `trace` in turn. Without `repeat`, a horizon past its end is an error."""
    rows = checks.real_array("trace", trace, ndim=(1, 2, 3))
    return _Recorded(rows, repeat, shape=rows.shape[1:])


def _wave(formula: Callable, amplitude: Any, period: Any, phase: Any, shape: Shape) -> Signal:
    fixed = {} if phase is None else {"phase": phase}
    period = checks.positive("period", period, ndim=None)
    return Formula(formula, shape, phase is None, amplitude=amplitude, period=period, **fixed)


def _turns(seed: noise.Seed, t: Time, shape: tuple[int, ...], period: Array, phase: Array | None = None) -> Array:
    # Past 2²⁴, float32 cannot hold t, but it can hold these two parts of it.
    fine = jnp.where(t < 2**24, 0, t % 256)
    return (((t - fine) % period + fine) % period) / period + (
        noise.uniform(seed, 0, shape) if phase is None else phase
    )


def _sinusoid(seed: noise.Seed, t: Time, shape: tuple[int, ...], amplitude: Array, **timing: Array) -> Array:
    return amplitude * jnp.sin(2 * jnp.pi * _turns(seed, t, shape, **timing))


def _square(seed: noise.Seed, t: Time, shape: tuple[int, ...], amplitude: Array, **timing: Array) -> Array:
    # The nudge keeps a step that lands exactly on an edge from rounding to the wrong side.
    return jnp.where((_turns(seed, t, shape, **timing) + 1e-6) % 1 < 0.5, amplitude, -amplitude)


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
