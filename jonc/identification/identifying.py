"""A plant with sensors, from logs of its inputs and outputs. On the host, in float64."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from jonc import checks
from jonc.checks import Numbers
from jonc.identification.choosing import POOR, Choice, chosen
from jonc.identification.guesses import MOST_ORDER, Guesses
from jonc.identification.identified import Identified
from jonc.identification.logs import checked_logs, require_dithered, require_long, under_feedback
from jonc.identification.models import Log, Model, fit_of, free_responses, radius
from jonc.identification.noise import covariances
from jonc.identification.refining import spread
from jonc.identification.search import Search
from jonc.problem.system import LinearSystem

if TYPE_CHECKING:
    import pandas as pd

_NOTABLE = 0.02  # a feedthrough, in the spreads of its input and its output
_MOST_RELATIVE_ERROR = 0.2  # a standard error, as a share of the step response
_ALIKE = 0.03  # sensors count as one if they differ by less than this share


def identify(
    outputs: "Numbers | pd.DataFrame",
    inputs: "Numbers | pd.DataFrame",
    *,
    order: int | None = None,
    delay: int | None = None,
) -> Identified:
    """Identify a linear plant from logs of its inputs and its sensors, by the prediction-error method.

    The logs may be in any units, lie far from 0, and be taken under feedback if a dither was added. Models are fitted
    on the first three quarters of each log, and judged on the rest. It warns of a fit below 50%, of a plant that the
    logs barely determine, of an unstable model, and of a dead time or a feedthrough that `.system` does not hold.

    Args:
        outputs: The readings at even steps, [T, P] or [T], as an array or a DataFrame, or a list of several logs.
        inputs: The inputs, [T, M] or [T], likewise. Row t is applied after row t of the outputs is read.
        order: The number of states. The default, None, chooses one of up to 10. Each step by which an input is
            later than `.delay` adds a state.
        delay: The steps by which all the inputs arrive late. The default, None, finds a dead time for each input, of up
            to a quarter of the log and 2,500 steps. What they share becomes `.delay` if it is too long to keep among
            the states.

    Returns:
        The `.system`, its `.delay`, `.feedthrough`, `.input_offset` and `.output_offset`, the covariances `.process`
        and `.noise`, and `.sample(key)`, which draws a plant. The `.fit` of each output is that of one free run over
        the held-out steps. An unstable model is simulated in stretches over which an error at most triples.

    Raises:
        ValueError: If the logs are too short, have gaps or times that disagree, or do not determine the plant.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> u, y = rng.normal(size=500), np.zeros(500)
        >>> for t in range(499):
        ...     y[t + 1] = 0.8 * y[t] + u[t]
        >>> found = jonc.identify(20 + y + rng.normal(0, 0.05, 500), u)
        >>> found.system.state_size, round(float(found.system.A[0, 0]), 2)
        (1, 0.8)
        >>> lqg = jonc.Observed(found.system, jonc.LQR(found.system), process=found.process, noise=found.noise)
    """
    checks.require_concrete("identify", outputs, inputs)
    order, raw = None if order is None else checks.count("order", order), checked_logs(outputs, inputs)
    delay = None if delay is None else checks.count("delay", delay, least=0)
    require_long([_early(log) for log in raw], order, delay)
    columns = [np.vstack(side) for side in zip(*map(_early, raw), strict=True)]
    (y0, u0), (dy, du) = ([statistic(each, axis=0) for each in columns] for statistic in (np.mean, np.std))
    for name, mean, size in (("output", y0, dy), ("input", u0, du)):
        if (still := np.flatnonzero(size <= 1e-13 * np.abs(mean))).size:
            raise ValueError(
                f"The logs do not determine the plant: {name} {still[0]}, counting from 0, never changes in the first "
                "three quarters, on which the model is fitted."
            )
    logs = [Log((log.y - y0) / dy, (log.u - u0) / du) for log in raw]
    require_dithered(early := [_early(log) for log in logs])
    search = Search(early, Guesses(early, order, delay), under_feedback(early))
    choice = chosen(search, logs)
    model, fit = choice.fitted.model, fit_of(choice.measured, choice.simulated)
    late = _dead_time(model, order) if delay is None else delay
    others = spread(choice.fitted, early)
    for message in _warnings(search, choice, fit, late, _relative_error(model, others, search.rows // 8)):
        warnings.warn(message, stacklevel=2)

    (P, N), (x, u), units = model.C.shape, _operating_point(model), np.r_[du, 1]
    estimate = _matrix(model, late)
    n, (process, noise) = len(estimate) - P, covariances(model, model.errors(early))
    changes = np.array([_with_sensors_kept(estimate, _matrix(each, late) - estimate, n) for each in others])
    estimate, changes = (np.r_[np.ones(n), dy][:, None] * each / np.r_[np.ones(n), du] for each in (estimate, changes))
    return Identified(
        LinearSystem(estimate[:n, :n], estimate[:n, n:], C=estimate[n:, :n]),
        input_offset=u0 + du * u,
        output_offset=y0 + dy * (model.C @ x + model.D @ np.r_[u, 1]),
        process=np.pad(process, (0, n - N)) + 1e-8 * np.eye(n),
        noise=(noise + 1e-8 * np.eye(P)) * np.outer(dy, dy),
        fit=fit,
        measured=y0 + dy * choice.measured,
        simulated=y0 + dy * choice.simulated,
        delay=late,
        feedthrough=(dy[:, None] * model.D / units)[:, :-1],
        _spread=changes,
    )


def _early(log: Log) -> Log:
    return Log(*(each[: 3 * len(each) // 4] for each in log))


def _dead_time(model: Model, order: int | None) -> int:
    """What is left out of the states."""
    shared = int(model.delays.min())
    return shared if order is not None or len(model.A) + shared > MOST_ORDER else 0


def _matrix(model: Model, late: int) -> np.ndarray:
    """`[[A, B], [C, 0]]`, with a state for each step by which an input is later than `late`."""
    (P, N), waits = model.C.shape, model.delays - late
    n = N + waits.sum()
    whole = scipy.linalg.block_diag(model.A, *(np.eye(wait, k=1) for wait in waits), np.zeros((P, len(waits))))
    whole[n:, :N] = model.C
    for column, (wait, end) in enumerate(zip(waits, N + waits.cumsum(), strict=True)):
        whole[:N, end - wait if wait else n + column] = model.B[:, column]
        whole[end - 1, n + column] += wait > 0
    return whole


def _with_sensors_kept(estimate: np.ndarray, change: np.ndarray, n: int) -> np.ndarray:
    """The same change to first order, in states that leave C alone, since costs on outputs are stated through it."""
    X, size = np.linalg.pinv(estimate[n:, :n], rcond=_ALIKE) @ change[n:, :n], np.array(estimate.shape) - n
    return change + np.pad(X, (0, size[0])) @ estimate - estimate @ np.pad(X, (0, size[1]))


def _operating_point(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The steady state and input whose outputs and inputs are nearest to the logs' means."""
    (N, M), balance = model.B[:, :-1].shape, np.hstack([np.eye(len(model.A)) - model.A, -model.B[:, :-1]])
    point, others = np.linalg.lstsq(balance, model.B[:, -1])[0], scipy.linalg.null_space(balance)
    seen = np.vstack([np.hstack([model.C, model.D[:, :-1]]), np.eye(M, N + M, N)])
    point -= others @ np.linalg.lstsq(seen @ others, seen @ point + np.pad(model.D[:, -1], (0, M)))[0]
    return point[:N], point[N:]


def _relative_error(model: Model, others: list[Model], steps: int) -> float:
    """The standard error of the step response over that many steps, as a share of it. An unstable model has none."""
    if not model.stable:
        return 0.0
    # A hundredth of a standard error keeps the change linear, and a slow model stable.
    small = [
        model._replace(**{k: 0.99 * getattr(model, k) + 0.01 * getattr(each, k) for k in "ABC"}) for each in others
    ]
    first, *rest = (free_responses(each.A, each.C, steps).cumsum(axis=0) @ each.B[:, :-1] for each in (model, *small))
    return float(100 * np.linalg.norm(np.array(rest) - first) / (np.linalg.norm(first) + 1e-300))


def _warnings(search: Search, choice: Choice, fit: np.ndarray, late: int, error: float) -> Iterator[str]:
    model = choice.fitted.model
    if not choice.driven:
        yield (
            "The inputs explain nothing: the outputs are predicted as well without them, so the model is mere chance. "
            "The outputs may only drift or hold a wild reading, or the inputs may have moved too little."
        )
    elif fit.min() < POOR:
        yield (
            f"The fit is poor: {fit.min():.0f}% for output {fit.argmin()}, counting from 0, on the steps that were "
            "held out. The inputs may hardly move there, the log may be noisy, hold a wild reading or lack an input, "
            "the plant may be nonlinear, or the order too low."
        )
    if choice.driven and error > _MOST_RELATIVE_ERROR:
        yield (
            f"The logs barely determine the plant: its step response has a standard error of {error:.0%}. Log more "
            "moves of the inputs, and some time at rest before the first."
        )
    if not model.stable:
        yield (
            f"The model is unstable, with a pole of size {radius(model.A):.4g}, since no stable one predicts the log "
            "as well. It would run away, so its fit is that of short stretches, and flatters it."
        )
    if search.fed_back and choice.fitted.whitener.past is None:
        yield (
            "The inputs seem to follow the outputs, and no small linear model explains the log. This one was chosen "
            "for its free run, which under feedback favours a model that is biased toward the controller's inverse."
        )
    if np.abs(model.D[:, :-1]).max() > _NOTABLE:
        yield (
            "An output moves with the input of the same step. That is a direct feedthrough, which .fit counts and "
            ".system cannot hold. If each row's outputs were read after its inputs acted, move the outputs one row "
            "later. If the log was taken under feedback, it lacks a dither, and the model is the controller's inverse."
        )
    if late and search.guesses.delay is None:
        yield (
            f"The inputs act {late} steps late, which .fit counts and .system leaves out. Give delay={late} to "
            "Scenario and Predicted, and to identify to accept it."
        )
