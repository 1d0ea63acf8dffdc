"""Statistics over the last axis, of trials, each with a 95% interval. A NaN is a trial that is left out."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

Trials = Float[np.ndarray, "*points trials"]
Statistic = Float[np.ndarray, "*points"]


class Bounded(NamedTuple):
    value: Statistic
    low: Statistic
    high: Statistic

    @property
    def reach(self) -> Statistic:
        """The distance to the farther end."""
        with np.errstate(invalid="ignore"):
            return np.where(self.value == np.inf, np.inf, np.maximum(self.high - self.value, self.value - self.low))


def mean(values: Trials) -> tuple[Statistic, Statistic]:
    """The mean, and half the width of Student's interval, which is widened where the trials are plainly skewed.

    It then reaches the far end of Hall's (1992) interval, whose cubic transformation takes the skewness out.
    """
    n, (centre, error, skewness, _) = _count(values), _moments(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        skewness = np.fmax(np.abs(skewness) - 2 * np.sqrt(6 / n), 0)  # less what chance gives a normal sample
        return centre, error * _hall(scipy.special.stdtrit(n - 1, 0.975), skewness, n)


def _hall(t: Statistic, skewness: Statistic, n: np.ndarray) -> Statistic:
    """The end of Hall's interval, in standard errors from the mean, where Student's has `t`."""
    a = skewness / (3 * np.sqrt(n))
    root = np.cbrt(1 - 3 * a * (t + a / 2))
    return 3 * (t + a / 2) / (1 + root + root**2)  # (1 − root) / a, in a form that holds at a = 0


def _moments(values: Trials) -> tuple[Statistic, ...]:
    """The mean, its standard error, the skewness and the kurtosis."""
    n = _count(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre = np.nansum(values, axis=-1) / n
        deviations = np.where(np.isnan(values), 0, values - centre[..., None])
        std = np.sqrt((deviations**2).sum(axis=-1) / n)
        squares = (scores := deviations / std[..., None]) ** 2  # NumPy's higher powers are far slower than products
        return centre, std / np.sqrt(n - 1), (squares * scores).sum(axis=-1) / n, (squares**2).sum(axis=-1) / n


def share(hits: Trials) -> Bounded:
    """The share of ones, with Clopper and Pearson's interval, which holds at any count."""
    k, n = np.nansum(hits, axis=-1), _count(hits)
    low = np.where(k > 0, scipy.special.betaincinv(k, n - k + 1, 0.025), 0)
    high = np.where(k < n, scipy.special.betaincinv(k + 1, n - k, 0.975), 1)
    return Bounded(*(np.where(n > 0, each, np.nan) for each in (k / np.maximum(n, 1), low, high)))


def quantile(values: Trials, level: float) -> Bounded:
    """The least value that this share does not exceed. Its interval is two ranks, and holds for any distribution."""
    from scipy.stats import binom  # here, because it is slow to import

    n = _count(values)
    ranked = np.sort(np.concatenate([values, np.broadcast_to([-np.inf, np.inf], (*n.shape, 2))], axis=-1), axis=-1)
    ranks = np.ceil(level * n - 1e-9), binom.ppf(0.025, n, level), binom.ppf(0.975, n, level) + 1
    found = (np.take_along_axis(ranked, np.asarray(rank, int)[..., None], axis=-1)[..., 0] for rank in ranks)
    return Bounded(*(np.where(n > 0, each, np.nan) for each in found))


def mean_beyond(values: Trials, level: float) -> Bounded:
    """The mean above a quantile, which is the least over q of `q + E (x − q)₊ / (1 − level)`.

    The lower end allows for the quantile's own interval, since a sample whose tail lies all on a cap shows no spread
    beyond its quantile. With fewer than two trials in the tail there is no interval.
    """
    q, beyond = quantile(values, level), np.round((1 - level) * _count(values), 6)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        (value, low, high), lower = (_with_excess(values, each, level, beyond) for each in (q.value, q.low))
        low, unknown = np.fmax(np.fmin(low, lower.low), q.low), np.where(np.isnan(value), np.nan, np.inf)
        return Bounded(value, np.where(beyond < 2, -unknown, low), np.where(beyond < 2, unknown, high))


def _with_excess(values: Trials, q: Statistic, level: float, beyond: np.ndarray) -> Bounded:
    """`q + E (x − q)₊ / (1 − level)`, for a fixed q.

    A sample that misses the largest values understates both that excess and its error, so the upper end is taken on a
    log scale. Hall's, which gives the lower end, would lie three times as far out for a short tail. The degrees of
    freedom are Satterthwaite's, which are few where a few trials make most of the variance.
    """
    excess, error, skewness, kurtosis = _moments(np.maximum(values - q[..., None], 0) / (1 - level))
    n, value = _count(values), np.where(q == np.inf, q, q + excess)
    t = scipy.special.stdtrit(np.fmin(beyond - 1, 2 * n / np.maximum(kurtosis - 1, 0)), 0.975)
    ends = value + error * _hall(-t, skewness, n), q + excess * np.exp(t * error / excess)
    return Bounded(value, *(np.where(error > 0, end, value) for end in ends))


def _count(values: Trials) -> np.ndarray:
    return np.asarray(np.count_nonzero(~np.isnan(values), axis=-1))
