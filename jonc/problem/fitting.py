"""A linear plant from logs, by least squares on `x[t+1] ≈ A x[t] + B u[t]`. On the host, in float64."""

from typing import Any

import numpy as np

from jonc import checks


def least_squares(states: Any, inputs: Any) -> tuple[np.ndarray, np.ndarray]:
    checks.require_concrete("LinearSystem.fit", states, inputs)
    logs = _logs("states", states), _logs("inputs", inputs)
    if len(logs[0]) != len(logs[1]):
        raise ValueError(f"There are {len(logs[0])} logs of states, and {len(logs[1])} of inputs.")
    for index, (x, u) in enumerate(zip(*logs, strict=True)):
        if len(x) - len(u) not in (0, 1) or (x.shape[1], u.shape[1]) != (logs[0][0].shape[1], logs[1][0].shape[1]):
            raise ValueError(f"Log {index} has states {x.shape} and inputs {u.shape}; give [T+1, N] and [T, M].")
    causes = np.vstack([np.hstack([x[:-1], u[: len(x) - 1]]) for x, u in zip(*logs, strict=True)])
    effects, scales = np.vstack([x[1:] for x in logs[0]]), np.maximum(np.linalg.norm(causes, axis=0), 1e-300)
    # A log that was ever float32 carries that rounding, which must not pass as excitation.
    rounding = 1e-6 if np.array_equal(causes, causes.astype(np.float32)) else 1e-12
    solution, _, rank, _ = np.linalg.lstsq(causes / scales, effects, rcond=rounding)
    if rank < causes.shape[1]:
        raise ValueError(
            f"The logs do not determine A and B: their states and inputs span {rank} of {causes.shape[1]} directions. "
            "Log more steps, with inputs that vary apart from any feedback."
        )
    both = solution.T / scales
    return both[:, : len(both)], both[:, len(both) :]


def _logs(name: str, value: Any) -> list[np.ndarray]:
    several = hasattr(value, "__len__") and len(value) and not hasattr(value, "columns") and np.ndim(value[0]) == 2
    logs = list(value) if several else [value]
    for log in logs:
        checks.real_array(name, log, ndim=(2,))
    return list(map(checks.to_host, logs))
