"""A linear plant from logs, by least squares on `x[t+1] ≈ A x[t] + B u[t]`. On the host, in float64."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jonc import checks

_MEND = "Log more steps, with inputs that vary apart from any feedback, such as by a dither."


class Regressed(NamedTuple):
    coefficients: np.ndarray  # a row for each response
    errors: np.ndarray  # their standard errors
    residuals: np.ndarray


def least_squares(states: Any, inputs: Any, intercept: bool) -> Regressed:
    """The coefficients are A, B and the intercept, side by side."""
    checks.require_concrete("LinearSystem.fit", states, inputs)
    logs = as_logs("states", states), as_logs("inputs", inputs)
    if fault := uneven("states", states) or uneven("inputs", inputs) or misaligned("states", states, inputs):
        warnings.warn(fault, stacklevel=3)
    if len(logs[0]) != len(logs[1]):
        raise ValueError(f"There are {len(logs[0])} logs of states, and {len(logs[1])} of inputs.")
    for index, (x, u) in enumerate(zip(*logs, strict=True)):
        if len(x) - len(u) not in (0, 1) or (x.shape[1], u.shape[1]) != (logs[0][0].shape[1], logs[1][0].shape[1]):
            raise ValueError(f"Log {index} has states {x.shape} and inputs {u.shape}; give [T+1, N] and [T, M].")
    regressors = np.vstack([np.hstack([x[:-1], u[: len(x) - 1]]) for x, u in zip(*logs, strict=True)])
    responses, affine = np.vstack([x[1:] for x in logs[0]]), np.pad(regressors, ((0, 0), (0, 1)), constant_values=1)
    (N, n), used = (responses.shape[1], regressors.shape[1]), affine if intercept else regressors
    if (rank := _rank(used)) < used.shape[1]:
        raise ValueError(
            f"The logs do not determine A and B: their states and inputs span {rank} of {used.shape[1]} directions. "
            + _MEND
        )
    found = regressed(used, responses)
    if not intercept and _rank(affine) > n:
        _warn_of_an_operating_point(found, regressed(affine, responses), responses)
    require_excited(used, range(N, n), range(N), found.residuals)
    # A coefficient's natural size is the one with which its regressor alone would explain the response.
    relative = np.nan_to_num(found.errors[:, :n] * regressors.std(axis=0) / responses.std(axis=0).clip(1e-300)[:, None])
    if relative.max() > 3 and responses.std(axis=0).all():
        raise ValueError(f"The logs do not determine A and B: a standard error is larger than any sound value. {_MEND}")
    if relative.max() > 0.5 and responses.std(axis=0).all():
        warnings.warn(f"The logs barely determine A and B; see their errors with full=True. {_MEND}", stacklevel=3)
    coefficients, errors = (np.pad(part, ((0, 0), (0, int(not intercept)))) for part in found[:2])
    return Regressed(coefficients, errors, found.residuals)


def regressed(regressors: np.ndarray, responses: np.ndarray) -> Regressed:
    scales = np.linalg.norm(regressors, axis=0).clip(1e-150)
    inverse = np.linalg.pinv(regressors / scales, rcond=1e-13) / scales[:, None]
    coefficients, freedom = inverse @ responses, len(regressors) - regressors.shape[1]
    residuals = responses - regressors @ coefficients
    noise = np.linalg.norm(residuals, axis=0) / np.sqrt(freedom) if freedom > 0 else np.full(responses.shape[1], np.nan)
    return Regressed(coefficients.T, np.outer(noise, np.linalg.norm(inverse, axis=1)), residuals)


def require_excited(regressors: np.ndarray, inputs: range, measured: range, residuals: np.ndarray) -> None:
    """Raise if an input is a feedback of the `measured` columns, but for what errors of the residuals' size explain.

    Rounding a log makes such errors, and they would otherwise pass for a dither.
    """
    for place, column in enumerate(inputs):
        u = regressors[:, column]
        feedback, _, own = regressed(np.delete(regressors, column, axis=1), u[:, None])
        explained = np.mean((residuals @ feedback[0, measured]) ** 2)
        if np.mean(own**2) <= min(3e-3 * u.var(), 4 * explained) + 1e-12 * u.var() and u.var() > 0:
            raise ValueError(
                f"The logs do not determine the plant: input {place}, counting from 0, follows from the other columns "
                f"up to their noise or rounding. {_MEND}"
            )


def as_logs(name: str, value: Any, ndim: tuple[int, ...] = (2,)) -> list[np.ndarray]:
    """One log or several, each as a table."""
    framed = hasattr(value, "iloc")
    several = hasattr(value, "__len__") and len(value) and not framed and np.ndim(value[0]) == 2
    logs = list(value) if several else [value]
    for log in logs:
        checks.real_array(name, log, ndim=ndim)
    return [checks.to_host(log).reshape(len(log), -1) for log in logs]


def uneven(name: str, value: Any) -> str | None:
    """What is amiss with the times of a pandas log, or of several, as after `dropna` or with the newest row first."""
    for log in value if isinstance(value, list | tuple) else [value]:
        if hasattr(log, "iloc") and len(log) > 1 and log.index.dtype.kind in "iufmM":
            since = log.index - log.index[0] if log.index.dtype.kind in "mM" else log.index
            steps = np.diff(since.to_numpy().astype(float))
            if (usual := np.median(steps)) < 0:
                return f"The index of {name} runs backward. Put the oldest row first, as with .sort_index()."
            if (odd := np.flatnonzero(~(np.abs(steps - usual) <= usual / 2))).size:
                return (
                    f"The index of {name} has an uneven step, from {log.index[odd[0]]} to {log.index[odd[0] + 1]}. "
                    "Split the log there, or fill the gap. If the rows are evenly spaced, give .to_numpy()."
                )
    return None


def misaligned(name: str, value: Any, inputs: Any) -> str | None:
    """What is amiss between the times of two pandas logs, whose rows are paired by their position."""
    for ours, theirs in zip(
        *(each if isinstance(each, list | tuple) else [each] for each in (value, inputs)), strict=False
    ):
        if not (hasattr(ours, "iloc") and hasattr(theirs, "iloc")):
            continue
        rows = min(len(ours), len(theirs))
        a, b = ours.index[:rows], theirs.index[:rows]
        if a.dtype.kind in "iuf" and b.dtype.kind in "iuf" and rows > 1:
            apart = np.abs(np.asarray(a, float) - np.asarray(b, float)) > abs(float(a[1]) - float(a[0])) / 2
        elif a.dtype.kind == b.dtype.kind and a.dtype.kind in "mM" and rows > 1:
            ours, theirs = (each.to_numpy(f"{a.dtype.kind}8[ns]") for each in (a, b))
            apart = np.abs(ours - theirs) > abs(ours[1] - ours[0]) / 2
        else:
            continue
        if apart.any():
            row = apart.argmax()
            return (
                f"The indexes of {name} and inputs disagree: row {row} is at {a[row]} in one, and at {b[row]} in the "
                'other, and rows are paired by position. Use .align(join="inner", axis=0), or else .to_numpy().'
            )
    return None


def _rank(regressors: np.ndarray) -> int:
    """A log that was ever float32 carries that rounding, which must not pass as excitation."""
    rounding = 1e-6 if np.array_equal(regressors, regressors.astype(np.float32)) else 1e-12
    return int(np.linalg.matrix_rank(regressors / np.linalg.norm(regressors, axis=0).clip(1e-300), rtol=rounding))


def _warn_of_an_operating_point(plain: Regressed, affine: Regressed, responses: np.ndarray) -> None:
    inexact = plain.residuals.std(axis=0) > 1e-6 * np.abs(responses).max(axis=0)
    real = inexact & (np.abs(affine.coefficients[:, -1]) > 5 * affine.errors[:, -1])
    moved = np.abs(plain.coefficients - affine.coefficients[:, :-1])
    if (real[:, None] & (moved > 3 * affine.errors[:, :-1])).any():
        warnings.warn(
            "The logs lie around an operating point that is not 0, which biases A and B. Give intercept=True.",
            stacklevel=4,
        )
