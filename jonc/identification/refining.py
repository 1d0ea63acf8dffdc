"""The prediction-error method: Levenberg-Marquardt steps on the whitened errors, and the covariance of the result.

A step adds `L C` to A, which for one output moves the coefficients of the denominator, and it adds to B, K, C and D.
The slope in an entry of L, B or K is the response of `C (zI − A + KC)⁻¹` to one signal. The noise model and the first
states are projected out.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from jonc.identification.models import Log, Model, balanced, free_responses, radius, root, stabilised
from jonc.identification.noise import Whitener

Weighting = Callable[[list[np.ndarray]], Whitener]
Free = Literal["offsets", "gains", "all"]
_FADED = 1e-12  # the share of its peak at which an impulse response is cut off
_SETTLED = 0.3  # a fall in −2 log-likelihood. One standard error in one parameter is a fall of 1.
_UNSEEN = 1e-11  # a curvature, beside that of each parameter alone, along which a step changes no output


class Fitted(NamedTuple):
    model: Model
    whitener: Whitener

    @classmethod
    def of(cls, model: Model, logs: list[Log], weighting: Weighting) -> "Fitted":
        """Noise that drifts would let the constant term wander, so it is held where the errors have no mean."""
        errors = model.errors(logs)
        mean = np.vstack(errors).mean(axis=0) * (not model.K.any())
        D = model.D + np.outer(mean, np.eye(len(model.D.T))[-1])
        return cls(model._replace(D=D), weighting([each - mean for each in errors]))


class _Linearised(NamedTuple):
    """The least-squares problem of a step, in the eigenvectors of its normal equations."""

    directions: np.ndarray  # [parameters, k]
    curvatures: np.ndarray
    slopes: np.ndarray
    to_starts: np.ndarray  # [logs, N, parameters + 1]: the change in the first states, from (−step, 1)
    rows: np.ndarray  # the whitened slopes of the outputs, [parameters, P, T]


def with_best(free: Free, model: Model, logs: list[Log], whitener: Whitener) -> Model:
    """The errors are linear in the gains and in the offsets, so one step finds the best."""
    return _stepped(model, free, _linearised(model, free, logs, whitener), 0)


def refined(start: Model, logs: list[Log], weighting: Weighting = Whitener.of, steps: int = 30) -> Fitted:
    """A stable start stays stable."""
    now, damping, rows = Fitted.of(balanced(start), logs, weighting), 1e-6, sum(len(log.y) for log in logs)
    for _ in range(steps):
        problem, last = _linearised(now.model, "all", logs, now.whitener), now
        while now is last and damping < 1e3:
            model, damping = _stepped(last.model, "all", problem, damping), damping * 10
            model = model._replace(A=stabilised(model.A)) if start.stable else model
            if radius(model.predictor) < 1:
                now = min(last, Fitted.of(model, logs, weighting), key=lambda each: each.whitener.log_variance)
        damping = max(damping / 1e3, _UNSEEN)
        if rows * (last.whitener.log_variance - now.whitener.log_variance) < _SETTLED:
            break
    return now


def spread(fitted: Fitted, logs: list[Log]) -> list[Model]:
    """Models that are each one standard error from the estimate, along independent directions."""
    model, problem = fitted.model, _linearised(fitted.model, "all", logs, fitted.whitener)
    steps = problem.directions / np.sqrt(problem.curvatures)
    if fitted.whitener.past is None:  # the errors were not whitened, so their colour enters by the sandwich formula
        taps, size = Whitener.of(model.errors(logs)).taps, problem.rows.shape[2]
        waves = np.fft.fft(fitted.whitener.taps[0] @ problem.rows.T @ steps, axis=0, norm="ortho")
        coloured = np.linalg.solve(np.fft.fft(taps, size, axis=0).conj().mT, waves)[1:].reshape(-1, steps.shape[1])
        steps = steps @ root((coloured.conj().T @ coloured).real)
    return [_moved(model, "all", step) for step in steps.T]


def _widths(model: Model, free: Free) -> tuple[int, int, int, int, int]:
    """How many of the last columns of L, B, K, C and D a step changes. With one output, L does all that C could."""
    (P, N), inputs, every = model.C.shape, 1 if free == "offsets" else model.B.shape[1], free == "all"
    return P * every, inputs, P * (every and bool(model.K.any())), N * (every and P > 1), inputs if model.direct else 1


def _linearised(model: Model, free: Free, logs: list[Log], whitener: Whitener) -> _Linearised:
    parts = [_slopes(model, free, log, start, whitener) for log, start in zip(logs, model.starts, strict=True)]
    n = len(parts[0][1])
    gram, sizes, to_starts = np.zeros((n, n)), np.zeros(n), []
    for in_starts, in_rest in parts:
        first, rest = in_starts.reshape(len(in_starts), -1), in_rest.reshape(len(in_rest), -1)
        sizes = sizes + np.einsum("ij,ij->i", rest, rest)
        to_starts.append(scipy.linalg.pinvh(first @ first.T) @ (first @ rest.T))
        rest -= to_starts[-1].T @ first
        gram = gram + rest @ rest.T
    rows = np.concatenate([part[1] for part in parts], axis=2)
    if whitener.past is not None and free == "all":
        explained = (rows.reshape(-1, rows.shape[2]) @ whitener.past).reshape(len(rows), -1)
        gram = gram - explained @ explained.T
    scales = np.sqrt(sizes[:-1]).clip(1e-30)
    curvatures, vectors = np.linalg.eigh(gram[:-1, :-1] / scales / scales[:, None])
    directions = (vectors / scales[:, None])[:, (seen := curvatures > _UNSEEN)]
    return _Linearised(directions, curvatures[seen], gram[-1, :-1] @ directions, np.array(to_starts), rows[:-1])


def _slopes(model: Model, free: Free, log: Log, start: np.ndarray, whitener: Whitener) -> tuple[np.ndarray, np.ndarray]:
    """Of the whitened outputs, [n, P, T]: in the first state, and in the parameters. The errors follow those."""
    (x, e), (_, late, undelayed) = model.followed(log, start), model.signals(log)
    signals = zip([x @ model.C.T, late, e, x, undelayed], _widths(model, free), strict=True)
    L, B, K, C, D = (each.T[each.shape[1] - width :] for each, width in signals)
    responses, T = whitener.applied(free_responses(model.predictor, model.C, len(e)).T), len(e)
    settling_steps = np.flatnonzero(np.abs(responses).max(axis=(0, 1)) >= _FADED * np.abs(responses).max())[-1] + 1
    size = scipy.fft.next_fast_len(T + max(settling_steps, len(whitener.taps)), real=True)
    through_states = np.pad(responses[..., :settling_steps], ((0, 0), (0, 0), (1, 0)))
    slopes = []
    for sources, paths in ((np.vstack([L, B, K]), through_states), (np.vstack([C, D]), whitener.taps.T)):
        waves = scipy.fft.rfft(paths, size)
        slopes += [scipy.fft.irfft(source * waves, size)[..., :T] for source in scipy.fft.rfft(sources, size)]
    whole, (P, N) = np.concatenate([responses, *slopes, whitener.applied(e.T[None])]), model.C.shape
    at_once = np.kron(np.vstack([C, D])[:, :1], np.eye(P))
    first = np.vstack([model.C.T, np.zeros((len(whole) - N - len(at_once) - 1, P)), at_once, e[0]])
    whole[..., : len(whitener.taps)] += whitener.of_the_past(first, T)
    return whole[:N], whole[N:]


def _stepped(model: Model, free: Free, problem: _Linearised, damping: float) -> Model:
    step = problem.directions @ (problem.slopes / (problem.curvatures + damping))
    return _moved(model, free, step)._replace(starts=model.starts + problem.to_starts @ np.r_[-step, 1])


def _moved(model: Model, free: Free, step: np.ndarray) -> Model:
    (P, N), widths = model.C.shape, _widths(model, free)
    shapes = [(N, P), model.B.shape, (N, P), (P, N), model.D.shape]
    ends = np.cumsum([width * rows for width, (rows, _) in zip(widths, shapes, strict=True)])
    L, B, K, C, D = (
        np.pad(part.reshape(width, rows).T, ((0, 0), (columns - width, 0)))
        for part, width, (rows, columns) in zip(np.split(step, ends[:-1]), widths, shapes, strict=True)
    )
    A, B = L @ model.C + model.K @ C, B + model.K @ D  # so that a change of C or D leaves the predictor as it was
    return model._replace(A=model.A + A, B=model.B + B, K=model.K + K, C=model.C + C, D=model.D + D)
