"""A candidate model, and how it follows a log that is centred and scaled.

    x' = A x + B (u late, 1) + K e,        e = y − C x − D (u, 1)

K is 0 in most candidates, and e is then the error of a free run. An unstable plant needs a K that makes A − KC decay.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_GROWTH = 3  # by which an unstable model may magnify an error before its simulation starts again
_EDGE = 1 - 1e-6  # the largest pole that is still stable in float32


class Log(NamedTuple):
    y: np.ndarray
    u: np.ndarray


class Model(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    K: np.ndarray
    delays: np.ndarray  # of each input, in steps
    starts: np.ndarray  # the first state of each log
    direct: bool = False  # whether the inputs' columns of D are free

    @property
    def predictor(self) -> np.ndarray:
        return self.A - self.K @ self.C

    @property
    def stable(self) -> bool:
        return radius(self.A) < 1

    def signals(self, log: Log) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y, (u late, 1) and (u, 1), from the first step at which every late input is known."""
        first, T = self.delays.max(), len(log.y)
        late = [u[first - delay : T - delay] for u, delay in zip(log.u.T, self.delays, strict=True)]
        ones = np.ones(T - first)
        return log.y[first:], np.column_stack([*late, ones]), np.column_stack([log.u[first:], ones])

    def followed(self, log: Log, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states x and the errors e."""
        y, late, undelayed = self.signals(log)
        rest = y - undelayed @ self.D.T
        x = propagated(self.predictor, np.vstack([start, (late @ self.B.T + rest @ self.K.T)[:-1]]))
        return x, rest - x @ self.C.T

    def errors(self, logs: list[Log]) -> list[np.ndarray]:
        return [self.followed(log, start)[1] for log, start in zip(logs, self.starts, strict=True)]

    def in_basis(self, to: np.ndarray, back: np.ndarray) -> "Model":
        parts = {"A": to @ self.A @ back, "B": to @ self.B, "C": self.C @ back, "K": to @ self.K}
        return self._replace(**parts, starts=self.starts @ to.T)


def propagated(A: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """`x[t] = A x[t−1] + drive[t]` for a drive [T, ..., N], by cyclic reduction: pairs of steps make a shorter log."""

    def times(x: np.ndarray) -> np.ndarray:
        return (x.reshape(-1, len(A)) @ A.T).reshape(x.shape)

    if len(drive) < 2 or np.abs(A).max() < 1e-20:
        return drive
    x = drive.copy()
    x[1::2] = propagated(A @ A, drive[1::2] + times(drive[:-1:2]))
    x[2::2] += times(x[1:-1:2])
    return x


def free_responses(A: np.ndarray, C: np.ndarray, steps: int) -> np.ndarray:
    """`C Aᵗ`, [steps, P, N]."""
    return propagated(A.T, np.pad(C[None], ((0, steps - 1), (0, 0), (0, 0))))


def radius(A: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def with_poles(A: np.ndarray, moved: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    poles, modes = np.linalg.eig(A)
    return ((modes * moved(poles.astype(complex))) @ np.linalg.pinv(modes)).real


def stabilised(A: np.ndarray) -> np.ndarray:
    """With each unstable pole mirrored in the unit circle."""
    if radius(A) <= _EDGE:
        return A
    return with_poles(A, lambda poles: poles * np.where(abs(poles) > _EDGE, _EDGE / abs(poles).clip(_EDGE) ** 2, 1))


def balanced(model: Model) -> Model:
    """In states that are as easy to reach as to see."""
    F, drive = model.predictor, np.hstack([model.B[:, :-1], model.K])
    reach, observability = _gramian_root(F, drive), _gramian_root(F.T, model.C.T)
    left, sizes, _ = np.linalg.svd(observability.T @ reach)
    to = (observability @ left / np.sqrt(sizes)).T
    return model.in_basis(to, np.linalg.inv(to))


def _gramian_root(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Of `Σ Aᵗ B Bᵀ Aᵗᵀ` over 2¹⁶ steps, raised a little so that it has full rank."""
    total = B @ B.T
    for _ in range(16):
        total, A = total + A @ total @ A.T, A @ A
    values, vectors = np.linalg.eigh(total)
    return vectors * np.sqrt(values.clip(1e-8 * values[-1] + 1e-30))


def root(covariance: np.ndarray) -> np.ndarray:
    """R, for which the covariance is `R Rᵀ`."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def free_run(model: Model, log: Log, first: int, *, trend: bool = False) -> np.ndarray:
    """The outputs from step `first` on, under the inputs alone, from the state that fits best, and perhaps the `trend`.

    An unstable model would run away, so it is simulated in stretches.
    """
    (y, late, undelayed), (P, N) = (each[first - len(log.y) :] for each in model.signals(log)), model.C.shape
    length = max(np.log(_GROWTH) / np.log(size), 3 * N) if (size := radius(model.A)) > 1 else len(y)
    parts = []
    for steps in np.array_split(np.arange(len(y)), max(1, int(len(y) / length))):
        x = propagated(model.A, np.vstack([np.zeros(N), late[steps[:-1]] @ model.B.T]))
        forced, free = x @ model.C.T + undelayed[steps] @ model.D.T, free_responses(model.A, model.C, len(steps))
        if trend:
            free = np.dstack([free, np.kron(np.vander(np.linspace(-1, 1, len(steps)), 2)[:, None], np.eye(P))])
        parts.append(forced + free @ np.linalg.lstsq(free.reshape(forced.size, -1), (y[steps] - forced).ravel())[0])
    return np.vstack(parts).reshape(-1, P)


def fit_of(measured: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """`100 (1 − ‖error‖ / ‖y − ȳ‖)` for each output."""
    spread = np.linalg.norm(measured - measured.mean(axis=0), axis=0)
    return 100 * (1 - np.linalg.norm(measured - modelled, axis=0) / spread.clip(1e-12))
