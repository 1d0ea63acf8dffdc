"""The logs that users give: their shapes and times, and whether their inputs can determine a plant."""

import warnings
from typing import Any

import numpy as np

from jonc.identification.guesses import least_lags, rows_for, suited_lags
from jonc.identification.models import Log
from jonc.identification.subspace import solved, windows
from jonc.problem.fitting import as_logs, misaligned, regressed, require_excited, uneven

_PAST = 10  # steps, in the tests of the inputs


def checked_logs(outputs: Any, inputs: Any) -> list[Log]:
    ys, us = (as_logs(name, _as_tables(value), (1, 2)) for name, value in (("outputs", outputs), ("inputs", inputs)))
    if fault := uneven("outputs", outputs) or uneven("inputs", inputs):
        raise ValueError(fault)
    if fault := misaligned("outputs", outputs, inputs):
        warnings.warn(fault, stacklevel=3)
    if len(ys) != len(us):
        raise ValueError(f"There are {len(ys)} logs of outputs, and {len(us)} of inputs.")
    for index, (y, u) in enumerate(zip(ys, us, strict=True)):
        if len(y) - len(u) not in (0, 1) or (y.shape[1], u.shape[1]) != (ys[0].shape[1], us[0].shape[1]):
            raise ValueError(f"Log {index} has outputs {y.shape} and inputs {u.shape}; give [T, P] and [T, M].")
    return [Log(y[: len(u)], u) for y, u in zip(ys, us, strict=True)]


def _as_tables(value: Any) -> Any:
    """A short list of long columns is several logs. DataFrames are put in the first one's order of columns."""
    if not isinstance(value, list | tuple) or not value:
        return value
    if all(hasattr(log, "columns") and set(log.columns) == set(value[0].columns) for log in value):
        return [log[value[0].columns] for log in value]
    columns = all(np.ndim(log) == 1 and len(log) > len(value) for log in value)
    return [np.asarray(log)[:, None] for log in value] if columns else value


def require_long(logs: list[Log], order: int | None, delay: int | None) -> None:
    late, (P, M) = delay or 0, (len(logs[0].y.T), len(logs[0].u.T))
    lags, shortest = least_lags(order or 1, P), min(len(log.y) for log in logs)
    if not suited_lags([Log(log.y[late:], log.u[late:]) for log in logs], order or 1):
        needed = 4 * (rows_for(lags, P, M) + 2 * lags + late) // 3
        raise ValueError(f"The logs are too short to determine the plant; give at least {needed} steps.")
    if shortest < (each := late + (order or 1) + 4):
        raise ValueError(
            f"One of the logs is too short to be of use; leave out those of under {4 * each // 3 + 1} steps."
        )


def under_feedback(logs: list[Log]) -> bool:
    """Granger's test: whether past outputs help to predict some input, by 1% and by far more than chance would."""
    y, u = windows(logs, min(_PAST, suited_lags(logs, 1)[-1]), 1)
    past_y, past_u = y[:, :-1].reshape(len(y), -1), u[:, :-1].reshape(len(u), -1)
    left = [_residuals(regressors, u[:, -1]) for regressors in (past_u, np.hstack([past_u, past_y]))]
    without, both = np.var(left, axis=1)
    peaks = np.mean(left[0] ** 4, axis=0) / (3 * without**2 + 1e-300)  # a held input tells only where it jumps
    chance = (past_y.shape[1] + 20) * 2 * np.where(_is_held(u), peaks.clip(1), 1) / (len(u) - past_u.shape[1])
    return bool(((without - both > chance.clip(0.01) * without) & (without > 1e-12)).any())


def require_dithered(logs: list[Log]) -> None:
    """Raise if an input follows from the other columns.

    A clean feedthrough looks just like feedback with no dither. But feedback gives neither a white input nor one that
    is held for several steps, so such an input is compared only with its past, unless it nearly copies an output.
    """
    y, u = windows(logs, 3, 1)
    P, M = y.shape[2], u.shape[2]
    long = windows(logs, min(_PAST, suited_lags(logs, 1)[-1]), 1)[1]
    past = long[:, :-1].reshape(len(long), -1)
    explained = 1 - _residuals(past, long[:, -1]).var(axis=0) / long[:, -1].var(axis=0).clip(1e-300)
    held, white = _is_held(u), explained < 2 * (past.shape[1] + 5) / len(past)  # by no more than chance
    static = _residuals(y[:, 2], u[:, 2]).var(axis=0) < 0.1 * u[:, 2].var(axis=0)
    y = y[:, :3] if ((held | white) & ~static).all() else y[:, 1:]
    regressors = np.hstack([y[:, 1], u[:, 2], y[:, 0], *u[:, :2].swapaxes(0, 1), np.ones((len(y), 1))])
    try:
        require_excited(regressors, range(P, P + M), range(P), regressed(regressors, y[:, 2]).residuals)
    except ValueError as error:
        raise ValueError(
            f"{error} If it copies another input, leave it out. If there was no feedback, but a feedthrough, move the "
            "outputs one row later."
        ) from None


def _is_held(u: np.ndarray) -> np.ndarray:
    """Whether each input mostly repeats its last value, and then jumps by far more than its rounding."""
    moves = np.abs(u[:, -1] - u[:, -2])
    return ((moves == 0).mean(axis=0) > 0.5) & (moves.max(axis=0) > u[:, -1].std(axis=0))


def _residuals(regressors: np.ndarray, responses: np.ndarray) -> np.ndarray:
    coefficients = solved(regressors, responses)
    return responses - regressors @ coefficients[:, :-1].T - coefficients[:, -1]
