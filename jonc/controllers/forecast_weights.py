"""How far to believe a forecast of the disturbances, and what to expect beyond its end. Each entry is judged alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jonc.numerics.linalg import ratio

_ERROR_MEMORY = 16  # steps over which a forecast that has gone bad shows it
_MOST_SPREAD = 4  # a mean square innovation over this many times the checked one discredits a forecast at once
_SIGNIFICANT = 4  # a squared mean, over its own variance: two standard errors
_SLOWER = 4  # a variance is averaged over this many times the steps of its mean, so that a jump is not taken for noise


class Trust(NamedTuple):
    """For each lead, the share of the forecast's innovation that came true: of its difference from the baseline.

    One forecast in every `steps` is kept and checked as its steps arrive, so memory grows with its length alone.
    """

    innovation: Float[Array, "steps N"]  # of the forecast that is kept
    baseline: Float[Array, " N"]  # the guess when it was made
    moments: Float[Array, "3 steps N"]  # of s and n, the true and the forecast innovation: the means of s², s n and n²
    mean_square: Float[Array, "steps N"]  # the mean n² of every forecast, which shows a wild one before any check
    next_value: Float[Array, " N"]  # the forecast for this step
    recent_error: Float[Array, " N"]  # its recent mean squared error, which shows that a forecast has gone bad

    @classmethod
    def blank(cls, steps: int, N: int) -> "Trust":
        return cls._make(map(jnp.zeros, [(steps, N), N, (3, steps, N), (steps, N), N, N]))

    def told(self, innovation: Float[Array, "steps N"], baseline: Float[Array, " N"], t: Int[Array, ""]) -> "Trust":
        kept, mean_square = t % len(innovation) == 0, self.mean_square + (innovation**2 - self.mean_square) / (t + 1)
        next_value = baseline + innovation[0]
        innovation, baseline = jnp.where(kept, innovation, self.innovation), jnp.where(kept, baseline, self.baseline)
        return self._replace(innovation=innovation, baseline=baseline, mean_square=mean_square, next_value=next_value)

    def after(self, w: Float[Array, " N"], t: Int[Array, ""]) -> "Trust":
        steps, true = len(self.innovation), jnp.broadcast_to(w - self.baseline, self.innovation.shape)
        rate = (jnp.arange(steps) == t % steps)[:, None] / (t // steps + 1.0)
        seen = jnp.stack([true**2, true * self.innovation, self.innovation**2])
        recent_error = self.recent_error + ((w - self.next_value) ** 2 - self.recent_error) / _ERROR_MEMORY
        return self._replace(moments=self.moments + rate * (seen - self.moments), recent_error=recent_error)

    @property
    def weights(self) -> Float[Array, "steps N"]:
        """The lesser of a regression's weight and Wiener's, `s² / (s² + (n − s)²)`, each of which can be lucky."""
        true, both, innovation = self.moments
        variance = jnp.maximum(
            jnp.maximum(2 * true - 2 * both + innovation, innovation),
            jnp.maximum(self.mean_square / _MOST_SPREAD, true + self.recent_error / 2),
        )
        return ratio(jnp.minimum(true, both).clip(0), variance)


class Trend(NamedTuple):
    """A running average, with the variance of what it averages."""

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    rate: Float[Array, ""]

    def after(self, sample: Float[Array, "..."], rate: Float[Array, ""], t: Int[Array, ""]) -> "Trend":
        change, (fast, slow) = sample - self.mean, (jnp.maximum(each, 1 / (t + 1.0)) for each in (rate, rate / _SLOWER))
        return Trend(self.mean + fast * change, self.variance + slow * (change**2 - self.variance), fast)

    @property
    def significant(self) -> Float[Array, "..."]:
        """The mean, shrunk to 0 where noise alone would explain it."""
        return self.mean * (1 - ratio(_SIGNIFICANT * self.rate * self.variance, self.mean**2)).clip(0)
