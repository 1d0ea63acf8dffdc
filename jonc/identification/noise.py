"""Models of what a plant leaves unexplained: a filter that whitens it, and the covariances for a Kalman filter."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize

from jonc.identification.models import Model

_FLOOR = 1e-12  # of a variance, beside that of the outputs, so that an exact log has a finite likelihood
_SINGLE = 6  # lags that stand alone. Older ones are averaged in windows that double, to follow slow noise too.
_ROWS_EACH = 16  # the fewest rows for each lag
_BANDS = 100  # of frequency


class Whitener(NamedTuple):
    """A vector autoregression of the errors e. `taps * e`, less a trend, is white and has unit variance."""

    taps: np.ndarray  # [lags, P, P]
    log_variance: float  # of the innovations, summed over the outputs. It is −2 / T times the log-likelihood.
    past: np.ndarray | None  # an orthonormal basis of the regressors, [rows, n]

    @classmethod
    def of(cls, errors: list[np.ndarray]) -> "Whitener":
        P, ends = errors[0].shape[1], _lags(errors)
        past, now = np.vstack([_windows(e, ends) for e in errors]), np.vstack(errors)
        steady, trending = (cls._regressed(now, each, np.diff(ends)) for each in (past[:, :-1], past))
        # A trend can pass for a slow response, so it is allowed only where Schwarz's criterion asks for one.
        trending = trending._replace(log_variance=trending.log_variance + P * np.log(len(now)) / len(now))
        return min(steady, trending, key=lambda each: each.log_variance)

    @classmethod
    def _regressed(cls, now: np.ndarray, past: np.ndarray, widths: np.ndarray) -> "Whitener":
        P, (values, vectors) = now.shape[1], np.linalg.eigh(past.T @ past)
        to_basis = vectors[:, (kept := values > 1e-13 * values[-1])] / np.sqrt(values[kept])
        weights = (basis := past @ to_basis).T @ now
        innovations = now - basis @ weights
        lower = np.linalg.cholesky(innovations.T @ innovations / len(now) + _FLOOR * np.eye(P))
        each = (to_basis @ weights)[: P * len(widths)].reshape(-1, P, P).mT / widths[:, None, None]
        taps = np.linalg.inv(lower) @ np.vstack([np.eye(P)[None], -np.repeat(each, widths, axis=0)])
        return cls(taps, 2 * np.log(np.diag(lower)).sum(), basis)

    @classmethod
    def plain(cls, errors: list[np.ndarray]) -> "Whitener":
        """It only scales each output, so that a fit under it minimises the error of a free run."""
        variances = np.mean(np.vstack(errors) ** 2, axis=0) + _FLOOR
        return cls(np.diag(variances**-0.5)[None], np.log(variances).sum(), None)

    def deviances(self, errors: np.ndarray) -> np.ndarray:
        """Each row's part of −2 log-likelihood, less the mean part."""
        white = self.applied((errors - errors[0]).T[None])[0]
        return ((white - white.mean(axis=1, keepdims=True)) ** 2 - 1).sum(axis=0)

    def of_the_past(self, first: np.ndarray, steps: int) -> np.ndarray:
        """What `applied` lacks, [n, P, lags], since each of n signals held its `first` value before the log began."""
        later = (self.taps.sum(axis=0) - self.taps.cumsum(axis=0))[:steps]
        return np.einsum("tpq,nq->npt", later, first)

    def applied(self, signals: np.ndarray) -> np.ndarray:
        """To each of n signals, [n, P, T]."""
        size = scipy.fft.next_fast_len(signals.shape[2] + len(self.taps), real=True)
        waves = np.einsum("qpf,nqf->npf", scipy.fft.rfft(self.taps.T, size), scipy.fft.rfft(signals, size))
        return scipy.fft.irfft(waves, size)[..., : signals.shape[2]]


def is_unrelated(errors: list[np.ndarray], inputs: list[np.ndarray]) -> bool:
    """Whether past inputs tell nothing of the errors that their own past does not, by Hannan and Quinn's criterion."""
    ends = _lags(both := [np.hstack(pair) for pair in zip(errors, inputs, strict=True)])
    now, costs = np.vstack(errors), []
    for logs in (errors, both):
        past = np.vstack([_windows(each, ends) for each in logs])
        left = now - past @ np.linalg.lstsq(past, now)[0]
        log_variance = np.linalg.slogdet(left.T @ left / len(left) + _FLOOR * np.eye(now.shape[1]))[1]
        costs.append(len(now) * log_variance + 2 * np.log(np.log(len(now) + 3)) * past.shape[1] * now.shape[1])
    return costs[0] <= costs[1]


def _lags(signals: list[np.ndarray]) -> np.ndarray:
    """Where each window of lags ends."""
    most = sum(map(len, signals)) // (_ROWS_EACH * signals[0].shape[1])
    single = min(most := max(1, min(most, min(map(len, signals)) // 4)), _SINGLE)
    return np.r_[0 : single + 1, single * 2 ** np.arange(1, int(np.log2(most / single)) + 1)]


def _windows(errors: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The mean error over each window of lags, a constant, and the time. Before the log, the first error held."""
    T, most = len(errors), ends[-1]
    sums = np.pad(errors, ((most + 1, 0), (0, 0)), mode="edge").cumsum(axis=0)
    means = [(sums[most - a :][:T] - sums[most - b :][:T]) / (b - a) for a, b in itertools.pairwise(ends)]
    return np.hstack([*means, np.vander(np.linspace(-1, 1, T), 2, increasing=True)])


def covariances(model: Model, errors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Those of a white disturbance w and a white noise v, by Whittle's likelihood of the spectrum of the errors.

    e = H (w − K v) + v,        H = C (zI − A + KC)⁻¹
    """
    (P, N), (frequencies, power, shares) = model.C.shape, _spectrum(errors)
    H = model.C @ np.linalg.inv(np.exp(2j * np.pi * frequencies)[:, None, None] * np.eye(N) - model.predictor)
    paths = np.concatenate([H, np.eye(P) - H @ model.K], axis=2)
    free = scipy.linalg.block_diag(np.tri(N), np.tri(P)).astype(bool)
    # The search is in units of a first guess, in which each source explains an equal part of a typical band.
    typical = np.exp(shares @ np.log(np.einsum("fpp->fp", power).real + _FLOOR))
    units = np.exp(-shares @ np.log((abs(paths) ** 2 / typical[:, None]).sum(axis=1) * (N + 1) + _FLOOR) / 2)
    paths = paths * units

    def lower(entries: np.ndarray) -> np.ndarray:
        np.place(factor := np.zeros(free.shape), free, entries)
        return factor

    def misfit(entries: np.ndarray) -> tuple[float, np.ndarray]:
        coloured = paths @ lower(entries)
        inverse = np.linalg.inv(spectrum := coloured @ coloured.conj().mT + _FLOOR * np.eye(P))
        value = np.linalg.slogdet(spectrum)[1] + np.einsum("fpq,fqp->f", inverse, power).real
        slope = paths.conj().mT @ (inverse - inverse @ power @ inverse) @ coloured
        return shares @ value, 2 * np.tensordot(shares, slope.real, 1)[free]

    found = scipy.optimize.minimize(misfit, np.eye(N + P)[free], jac=True, method="L-BFGS-B", options={"maxiter": 200})
    factor = units[:, None] * lower(found.x)
    both = factor @ factor.T
    return both[:N, :N], both[N:, N:]


def _spectrum(errors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The periodogram in bands that widen: their frequencies, their power [bands, P, P], and their shares of it."""
    tapers = [np.hanning(len(e) + 2)[1:-1, None] for e in errors]
    pairs = zip(errors, tapers, strict=True)
    waves = np.vstack([np.fft.rfft((e - e.mean(axis=0)) * w, axis=0)[1:] / np.linalg.norm(w) for e, w in pairs])
    frequencies = np.concatenate([np.fft.rfftfreq(len(e))[1:] for e in errors])
    order = np.argsort(frequencies)
    firsts = np.unique(np.geomspace(1, len(order), _BANDS).astype(int) - 1)
    counts = np.diff(firsts, append=len(order))
    power = np.add.reduceat((waves[:, :, None] * waves[:, None].conj())[order], firsts) / counts[:, None, None]
    return np.add.reduceat(frequencies[order], firsts) / counts, power, counts / len(order)
