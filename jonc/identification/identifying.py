"""A plant with sensors, from logs of its inputs and outputs. On the host, in float64."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jonc import checks
from jonc.checks import Numbers
from jonc.identification.simulating import fit_of, refitted, simulated
from jonc.identification.subspace import Log, Model, model_from, solved, state_maps, windows
from jonc.problem.fitting import as_logs, regressed, require_excited, uneven
from jonc.problem.system import LinearSystem

if TYPE_CHECKING:
    import pandas as pd

_LAGS, _MOST_ORDER = (5, 10, 20, 30), 10
_LEAST_SAVING = 0.02  # the share of the error that each further state must remove, however long the logs
_POOR = 50


@dataclasses.dataclass(frozen=True)
class Identified:
    """What `identify` returns. The model holds for `u − input_offset` and `y − output_offset`.

    Attributes:
        system: The plant, with its `C`. Its states are combinations of the past, with no units of their own.
        input_offset: The inputs at the operating point, [M].
        output_offset: The outputs there, [P].
        process: The covariance of the disturbances, [N, N], for `Observed`.
        noise: The covariance of the sensors' noise, [P, P], for `Observed`.
        fit: `100 (1 − ‖error‖ / ‖y − ȳ‖)` for each output, simulated on the steps that were held out.
        measured: The outputs of those steps, [steps, P].
        simulated: The model's outputs for them.
    """

    system: LinearSystem
    input_offset: Float[np.ndarray, " M"]
    output_offset: Float[np.ndarray, " P"]
    process: Float[np.ndarray, "N N"]
    noise: Float[np.ndarray, "P P"]
    fit: Float[np.ndarray, " P"]
    measured: Float[np.ndarray, "steps P"] = dataclasses.field(repr=False)
    simulated: Float[np.ndarray, "steps P"] = dataclasses.field(repr=False)

    @property
    def state_offset(self) -> Float[np.ndarray, " N"]:
        """The least state whose outputs are `output_offset`, [N]. As the `x` of `Centred`, it shifts the targets.

        It raises a `ValueError` if there is none, as with more sensors than states.
        """
        C = checks.to_host(self.system.C)
        rows = np.linalg.norm(C, axis=1)
        x, _, rank, _ = np.linalg.lstsq(C / rows[:, None], self.output_offset / rows, rcond=1e-6)
        if rank < len(C):
            raise ValueError(
                f"The model's {len(C)} outputs move in only {rank} directions, so no state has all their offsets. Give "
                "Centred y=output_offset and no x, and take output_offset off the targets; or raise the order."
            )
        return x

    @property
    def disturbance_offset(self) -> Float[np.ndarray, " N"]:
        """The constant disturbance under which `system` rests at those offsets, to simulate it in those units."""
        x, (A, B) = self.state_offset, map(checks.to_host, (self.system.A, self.system.B))
        return x - A @ x - B @ self.input_offset


def identify(
    outputs: "Numbers | pd.DataFrame", inputs: "Numbers | pd.DataFrame", *, order: int | None = None
) -> Identified:
    """Identify a linear plant from logs of its inputs and its sensors, by a subspace method.

    The logs may be in any units, lie far from 0, and be taken under feedback if a dither was added. The model is fitted
    on the first three quarters of each log, and judged on the rest. It warns if it fits an output by less than 50%, or
    if an output moves with the input of the same step, which a `LinearSystem` cannot hold.

    Args:
        outputs: The readings at even steps, [T, P] or [T], as an array or a DataFrame, or a list of several logs.
        inputs: The inputs, [T, M] or [T], likewise. Row t is applied after row t of the outputs is read.
        order: The number of states. The default, None, takes the lowest that simulates the fitted steps about as well
            as any up to 10.

    Returns:
        The `.system`, its `.input_offset` and `.output_offset`, the covariances `.process` and `.noise`, and the
        held-out `.fit` of each output. An unstable model is simulated in stretches over which an error at most triples.

    Raises:
        ValueError: If the logs are too short, have gaps or an uneven index, or do not determine the plant.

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
    order, raw = None if order is None else checks.count("order", order), _checked_logs(outputs, inputs)
    early = [np.vstack([each[: 3 * len(each) // 4] for each in side]) for side in zip(*raw, strict=True)]
    (y0, u0), (dy, du) = ([statistic(each, axis=0) for each in early] for statistic in (np.mean, np.std))
    for name, mean, spread in (("output", y0, dy), ("input", u0, du)):
        if (still := np.flatnonzero(spread <= 1e-13 * np.abs(mean))).size:
            raise ValueError(f"The logs do not determine the plant: {name} {still[0]}, counting from 0, never changes.")
    logs = [Log((log.y - y0) / dy, (log.u - u0) / du) for log in raw]
    fitted = [Log(*(each[: 3 * len(each) // 4] for each in log)) for log in logs]
    held = [Log(*(each[3 * len(each) // 4 :] for each in log)) for log in logs]

    lags = _lags_for(fitted, order)
    _require_excited(fitted)
    model = _chosen(fitted, lags, order)
    _warn_of_feedthrough(fitted, lags[min(1, len(lags) - 1)])
    measured, modelled = np.vstack([log.y for log in held]), np.vstack([simulated(model, log) for log in held])
    if (fit := fit_of(measured, modelled)).min() < _POOR:
        warnings.warn(
            f"The fit is poor: {fit.min():.0f}% for output {fit.argmin()}, counting from 0, on the steps that were "
            "held out. The log may be noisy or lack an input, the plant may be nonlinear, or the order too low.",
            stacklevel=2,
        )
    x, u = _operating_point(model)
    system = LinearSystem(model.A, model.B / du, C=dy[:, None] * model.C)
    process, noise = (each + 1e-8 * np.eye(len(each)) for each in (model.process, model.noise))
    offsets = u0 + du * u, y0 + dy * (model.C @ x + model.bias)
    return Identified(system, *offsets, process, noise * np.outer(dy, dy), fit, y0 + dy * measured, y0 + dy * modelled)


def _checked_logs(outputs: Any, inputs: Any) -> list[Log]:
    ys, us = (as_logs(name, _as_tables(value), (1, 2)) for name, value in (("outputs", outputs), ("inputs", inputs)))
    if fault := uneven("outputs", outputs) or uneven("inputs", inputs):
        raise ValueError(fault)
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


def _lags_for(logs: list[Log], order: int | None) -> list[int]:
    """The lengths of the past for which the regressions have rows to spare."""
    P, M = logs[0].y.shape[1], logs[0].u.shape[1]
    least = -(-(order or 1) // P) + 1
    suited = [
        lags
        for lags in sorted({max(each, least) for each in (2, *_LAGS)})
        if sum(max(0, len(log.y) - 2 * lags + 1) for log in logs) >= 4 * lags * (P + 2 * M)
    ]
    if not suited:
        needed = 4 * (4 * least * (P + 2 * M) + 2 * least) // 3
        raise ValueError(f"The logs are too short to determine the plant; give at least {needed} steps.")
    return suited[-len(_LAGS) :]


def _chosen(logs: list[Log], lags: list[int], order: int | None) -> Model:
    """Of both methods and several lengths of the past, the model that best follows the steps that it was fitted on."""
    # Under feedback, and for an unstable plant, a simulation would flatter a wrong model. A prediction does not.
    fed_back = _under_feedback(logs, lags[min(1, len(lags) - 1)])
    judge, T = _prediction_error if fed_back else _simulation_error, sum(len(log.y) for log in logs)
    # What a state must save: the Bayesian information criterion, made stricter since the errors are correlated.
    toll = 1 + _LEAST_SAVING + 2 * (logs[0].y.shape[1] + logs[0].u.shape[1]) * np.log(T) / T

    def best(models: Iterable[Model]) -> Model:
        with np.errstate(all="ignore"):
            return min(models, key=lambda model: (judge(model, logs) + 1e-6) * toll ** len(model.A))

    maps = [(each, state_map) for each in lags for state_map in state_maps(logs, each)]
    if order is None:
        sizes = range(1, _MOST_ORDER + 1)
        order = len(best(model_from(logs, to[:size], each) for each, to in maps for size in sizes if size < len(to)).A)
    models = [model_from(logs, to[:order], each) for each, to in maps if order <= len(to)]
    return best(refitted(model, logs) if not fed_back and _can_simulate(model, logs) else model for model in models)


def _can_simulate(model: Model, logs: list[Log]) -> bool:
    return bool(np.abs(np.linalg.eigvals(model.A)).max() ** max(len(log.y) for log in logs) < 1e3)


def _simulation_error(model: Model, logs: list[Log]) -> float:
    if not _can_simulate(model, logs):
        return 1e6 * (1e-6 + _prediction_error(model, logs)) + 10  # it is taken only if no model can be simulated
    return float(np.sqrt(np.mean(np.vstack([simulated(model, log) - log.y for log in logs]) ** 2, axis=0)).mean())


def _prediction_error(model: Model, logs: list[Log]) -> float:
    return float(np.sqrt(np.diag(model.noise)).mean())


def _pasts(logs: list[Log], lags: int) -> tuple[np.ndarray, ...]:
    """The past outputs and inputs, and the present ones."""
    y, u = windows(logs, lags, 1)
    return y[:, :lags].reshape(len(y), -1), u[:, :lags].reshape(len(u), -1), y[:, lags], u[:, lags]


def _explains(base: np.ndarray, more: np.ndarray, effects: np.ndarray, share: float) -> bool:
    """Whether `more` explains that share of what `base` leaves of some effect, and far more than chance would."""
    without, both = (_residual(causes, effects) for causes in (base, np.hstack([base, more])))
    chance = (more.shape[1] + 20) * 2 / (len(base) - base.shape[1])
    return bool(((without - both > max(share, chance) * without) & (without > 1e-12)).any())


def _residual(causes: np.ndarray, effects: np.ndarray) -> np.ndarray:
    coefficients = solved(causes, effects)
    return np.mean((effects - causes @ coefficients[:, :-1].T - coefficients[:, -1]) ** 2, axis=0)


def _under_feedback(logs: list[Log], lags: int) -> bool:
    """Granger's test: whether past outputs help to predict the inputs."""
    past_y, past_u, _, u = _pasts(logs, lags)
    return _explains(past_u, past_y, u, 0.01)


def _warn_of_feedthrough(logs: list[Log], lags: int) -> None:
    """Feedback ties an input to the same step's output too, and there the two cannot be told apart."""
    past_y, past_u, y, u = _pasts(logs, lags)
    if _explains(np.hstack([past_y, past_u]), u, y, 0.05) and not _under_feedback(logs, lags):
        warnings.warn(
            "An output moves with the input of the same step. That is a direct feedthrough, which the model cannot "
            "hold. If each row's outputs were read after its inputs acted, move the outputs one row later.",
            stacklevel=3,
        )


def _require_excited(logs: list[Log]) -> None:
    y, u = windows(logs, 3, 1)
    P, M = y.shape[2], u.shape[2]
    causes = np.hstack([y[:, 2], u[:, 2], *y[:, :2].swapaxes(0, 1), *u[:, :2].swapaxes(0, 1), np.ones((len(y), 1))])
    require_excited(causes, range(P, P + M), range(P), regressed(causes, y[:, 3]).residuals)


def _operating_point(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The steady state and input that are nearest to the logs' means."""
    N = len(model.A)
    point = np.linalg.lstsq(np.hstack([np.eye(N) - model.A, -model.B]), model.push)[0]
    return point[:N], point[N:]
