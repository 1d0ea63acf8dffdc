"""Two subspace methods, for logs that are centred and scaled. Each gives states, and a regression on them A and C.

Both regress the coming outputs on the past, and take the leading singular vectors of that for the state.

- The open-loop method (CVA) also regresses on the coming inputs. That is biased if they depend on the outputs.
- The predictor method (PBSID) builds the same map from a one-step predictor, and so allows for feedback.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jonc.identification.models import Log


def windows(logs: list[Log], past: int, future: int) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the inputs of every stretch of `past + future` steps, as [stretches, steps, columns]."""
    long = [log for log in logs if len(log.y) >= past + future]
    y, u = ([sliding_window_view(log[k], past + future, axis=0).swapaxes(1, 2) for log in long] for k in (0, 1))
    return np.concatenate(y), np.concatenate(u)


def solved(regressors: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Least squares with a constant, whose coefficient is the last column."""
    return np.linalg.lstsq(np.pad(regressors, ((0, 0), (0, 1)), constant_values=1), responses, rcond=1e-10)[0].T


def state_maps(logs: list[Log], lags: int) -> list[np.ndarray]:
    """For each method, a map from the last `lags` steps to states, in falling order of what they explain."""
    y, u = windows(logs, lags, lags)
    past, P = _flat(y[:, :lags], u[:, :lags]), y.shape[2]
    inputs, outputs = u[:, lags:].reshape(len(u), -1), y[:, lags:].reshape(len(y), -1)
    open_loop = solved(np.hstack([past, inputs]), outputs)[:, : past.shape[1]]
    unforced = past - np.pad(inputs, ((0, 0), (0, 1)), constant_values=1) @ solved(inputs, past).T

    y, u = windows(logs, lags, 1)
    one_step, width = solved(_flat(y[:, :lags], u[:, :lags]), y[:, lags])[:, :-1], past.shape[1] // lags
    rows: list[np.ndarray] = []
    for lead in range(lags):  # the outputs that are predicted on the way feed the later predictions
        row = np.pad(one_step[:, : width * (lags - lead)], ((0, 0), (width * lead, 0)))
        for back, earlier in enumerate(reversed(rows)):
            row = row + one_step[:, width * (lags - 1 - back) :][:, :P] @ earlier
        rows.append(row)
    return [_leading(open_loop, unforced), _leading(np.vstack(rows), past - past.mean(axis=0))]


def dynamics(logs: list[Log], state_map: np.ndarray, lags: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """A and C for each order, up to the rows of the map."""
    y, u = windows(logs, lags, 1)
    x, later = (_flat(y[:, k : lags + k], u[:, k : lags + k]) @ state_map.T for k in (0, 1))
    scale, now, found = x.std(axis=0).clip(1e-300), np.hstack([u[:, lags], y[:, lags]]), []
    columns = np.hstack([now, x / scale, later / scale])
    now, x, later = np.hsplit(
        np.linalg.qr(columns - columns.mean(axis=0), mode="r"), np.cumsum([now.shape[1], len(scale)])
    )
    for N in range(1, len(scale) + 1):
        C = np.linalg.lstsq(x[:, :N], now[:, u.shape[2] :], rcond=1e-10)[0].T
        # Under feedback, u holds some of the sensors' noise, so the outputs must be among the regressors.
        moved = np.linalg.lstsq(np.hstack([x[:, :N], now]), later[:, :N], rcond=1e-10)[0].T
        found.append((moved[:, :N] + moved[:, -len(C) :] @ C, C))
    return found


def _flat(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.concatenate([y, u], axis=2).reshape(len(y), -1)


def _leading(to_future: np.ndarray, past: np.ndarray) -> np.ndarray:
    directions = np.linalg.svd(to_future @ np.transpose(np.linalg.qr(past, mode="r")), full_matrices=False)[0]
    return directions.T @ to_future
