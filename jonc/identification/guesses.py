"""First guesses at a plant's poles and dead times, from its log at several sampling rates."""

import itertools
from collections.abc import Iterator

import numpy as np

from jonc.identification.models import Log, with_poles
from jonc.identification.subspace import dynamics, state_maps, windows

MOST_ORDER = 10
_FACTORS = [4**power for power in range(1, 8)]  # the steps that are averaged into one
_LAGS = (2, 5, 10, 25)
_MOST_ROWS = 10_000  # at each rate. A guess needs no more, and the slower rates span the rest.
_LONGEST = 2500  # steps of dead time. A chance guess at a longer one would make a long log slow to search.
_SCANNED, _TERMS = 60, 3  # the dead times that are tried at each rate, and the terms of the ARX model that tries them


class Guesses:
    """`order` and `delay` are those that the user gave."""

    def __init__(self, logs: list[Log], order: int | None, delay: int | None) -> None:
        self.logs, self.order, self.delay, self.given = logs, order, delay, np.full(len(logs[0].u.T), delay or 0)
        slower = [factor for factor in _FACTORS if len(suited_lags(_thinned(logs, factor), 1)) > 1]
        self.scanned = [(factor, _delays(logs, factor) if delay is None else self.given) for factor in (1, *slower)]
        for (factor, _), (_, coarse) in itertools.pairwise(list(self.scanned)):
            if delay is None and coarse.max() > factor * _SCANNED // 2:  # look closer, beyond that rate's own range
                start = (coarse - factor * _SCANNED // 4).clip(0) // factor * factor
                closer = start + _delays(_advanced(logs, start), factor)
                self.scanned.append((factor, closer.clip(max=min(len(log.y) for log in logs) // 3)))
        self._known: dict[tuple, list[tuple[np.ndarray, np.ndarray]]] = {}

    def of_order(self, order: int, delays: np.ndarray | None, *, scanned: bool) -> Iterator[tuple[np.ndarray, ...]]:
        """A, C and the dead times: the given ones, `delays`, and perhaps those that were scanned."""
        for factor, found in self.scanned:
            tried = [self.given, found if scanned else self.given, self.given if delays is None else delays]
            for each in np.unique(tried, axis=0):
                if (key := (factor, *(each // factor))) not in self._known:
                    self._known[key] = list(_dynamics(self.logs, factor, each, self.order))
                yield from ((A, C, each) for A, C in self._known[key] if len(A) == order)


def suited_lags(logs: list[Log], order: int) -> list[int]:
    """The lengths of the past that can hold that many states, and for which the regressions have rows to spare."""
    P, M = logs[0].y.shape[1], logs[0].u.shape[1]
    return [
        lags
        for lags in sorted({max(each, least_lags(order, P)) for each in _LAGS})
        if sum(max(0, len(log.y) - 2 * lags + 1) for log in logs) >= rows_for(lags, P, M)
    ]


def least_lags(order: int, outputs: int) -> int:
    return -(-order // outputs) + 1


def rows_for(lags: int, outputs: int, inputs: int) -> int:
    return 4 * lags * (outputs + 2 * inputs)


def _dynamics(logs: list[Log], factor: int, delays: np.ndarray, order: int | None) -> Iterator[tuple]:
    """A and C at the log's own rate, for each number of states."""
    slow = _thinned(_advanced(logs, delays), factor)

    def faster(poles: np.ndarray) -> np.ndarray:
        return np.where(poles.imag == 0, abs(poles), poles) ** (1 / factor)  # a negative pole has no real root

    for lags in suited_lags(slow, order or 1)[-2 if factor == 1 else -1 :]:
        for state_map in state_maps(slow, lags):
            for A, C in dynamics(slow, state_map[: (order or 0) + MOST_ORDER], lags):
                yield A if factor == 1 else with_poles(A, faster), C


def _delays(logs: list[Log], factor: int) -> np.ndarray:
    """Those with which a small ARX model predicts best, found for each input in turn."""
    slow = _thinned(logs, factor)
    most, M = min(_SCANNED, _LONGEST // factor, min(len(log.y) for log in logs) // (4 * factor)), logs[0].u.shape[1]
    if most <= _TERMS:
        return np.zeros(M, int)
    y, u = windows(slow, most + _TERMS, 1)
    columns = np.hstack([each.reshape(len(y), -1) for each in (u[:, -2::-1].mT, y[:, -1 - _TERMS :])])
    gram, delays, P = np.cov(columns.T), np.zeros(M, int), y.shape[2]
    outputs = np.arange(M * (most + _TERMS), len(gram))

    def unexplained(delays: np.ndarray) -> float:
        used = np.r_[((most + _TERMS) * np.arange(M) + delays + np.arange(_TERMS)[:, None]).ravel(), outputs]
        lower = np.linalg.cholesky(gram[np.ix_(used, used)] + 1e-10 * np.eye(len(used)))
        return float(np.log(np.diag(lower)[-P:]).sum())

    for column in [*range(M)] * min(M, 2):
        delays = min((np.where(np.arange(M) == column, each, delays) for each in range(most)), key=unexplained)
    return factor * delays


def _advanced(logs: list[Log], delays: np.ndarray) -> list[Log]:
    """With each input moved to the step at which it arrives."""
    first, late = delays.max(), [[np.roll(u, d) for u, d in zip(log.u.T, delays, strict=True)] for log in logs]
    return [Log(log.y[first:], np.column_stack(u)[first:]) for log, u in zip(logs, late, strict=True)]


def _thinned(logs: list[Log], factor: int) -> list[Log]:
    """The means of each `factor` steps."""
    most, slow = _MOST_ROWS * factor, []
    for log in logs:
        steps = min(len(log.y), max(most, 0)) // factor * factor
        slow += [Log(*(each[:steps].reshape(-1, factor, each.shape[1]).mean(axis=1) for each in log))] if steps else []
        most -= steps
    return slow or [Log(logs[0].y[:0], logs[0].u[:0])]
