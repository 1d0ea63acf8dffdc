"""A short run of the driver on its model, which the exported test program replays."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jonc import checks
from jonc.controllers.controller import Controller, Setup, period_of
from jonc.controllers.wrappers.centred import Centred
from jonc.exporting.stages import Given
from jonc.problem.costs import Quadratic
from jonc.problem.sets import Box
from jonc.simulation.driver import Driver, started

_STEPS = 40, 1000  # the fewest and the most. Between them, it takes two of the controller's periods.
_LOSES_EVERY = 7  # steps, one reading
_SHARES = {4: 2e-3, 8: 1e-6}  # of an input's range, by which two builds may differ, for the bytes in a float
_PAIRS = 3  # of further runs, nudged in opposite ways, which show what rounding can do


class Record(NamedTuple):
    readings: Float[np.ndarray, "steps P"]
    inputs: Float[np.ndarray, "steps M"]
    statuses: Int[np.ndarray, " steps"]
    tolerance: Float[np.ndarray, " M"]


def recorded(controller: Controller, setup: Setup, key: PRNGKeyArray, given: Given, endless: bool) -> Record:
    """It ends early where rounding could change a choice, such as that between two gains which do equally well."""
    real, rng = checks.precision(), np.random.default_rng(0)
    steps = int(np.clip(2 * (period_of(controller) or 0) + 2, *_STEPS))
    steps = steps if endless else min(steps, setup.horizon + 1)
    A, B, u0 = map(checks.to_host, (setup.system.A, setup.system.B, setup.u0))
    C = np.eye(len(A)) if setup.system.C is None else checks.to_host(setup.system.C)
    rest, push = _resting_readings(controller, given, C), _push(setup)

    def next_driver(driver: Driver | None, y: np.ndarray, applied: np.ndarray) -> Driver:
        if driver is None:
            first = dataclasses.replace(setup, x1=checks.held(y), lost=np.isnan(y))
            return dataclasses.replace(started(controller, first, key, given.outlook), horizon=steps)
        return driver.advance(given.cost, y, applied=applied, outlook=given.outlook, lost=np.isnan(y))

    rows, x, sent = [], np.zeros(len(A)), [u0] * (setup.delay + 1)
    driver: Any = None
    others: list[Any] = [(None, np.random.default_rng(k // 2), (-1) ** k) for k in range(2 * _PAIRS)]
    for t in range(steps):
        y = (rest + C @ x).astype(real)
        if t % _LOSES_EVERY == _LOSES_EVERY - 1:
            y[t % len(y)] = np.nan
        driver = next_driver(driver, y, sent[-1])
        others = [(next_driver(*_nudged(other, y, *way), sent[-1]), *way) for other, *way in others]
        sent.append(u := np.asarray(driver.u))
        x = A @ x + B @ (sent[-1 - setup.delay] - u0 + push * rng.uniform(-1, 1, len(u)))
        rows.append((y, u, np.int32(driver.status), np.abs([u - np.asarray(each[0].u) for each in others]).max(axis=0)))
        if not (np.abs(np.r_[C @ x, u]) < np.sqrt(np.finfo(real).max)).all():
            break

    readings, inputs, statuses, changes = map(np.array, zip(*rows, strict=True))
    extent, usual = np.ptp(np.nan_to_num(inputs), axis=0), np.median(np.nan_to_num(changes), axis=0)
    tolerance = (_SHARES[real.itemsize] * np.maximum(extent, push) + 30 * usual).astype(real)
    kept = max(1, [*(changes <= tolerance / 3).all(axis=1), False].index(False))
    if kept < min(steps, _STEPS[0]) // 2:
        warnings.warn(
            f"The test program stops after step {kept - 1}, since the controller's next input on its model is not "
            "finite, or depends on rounding. Compare the build with a Driver on readings of your own.",
            stacklevel=3,
        )
    return Record(readings[:kept], inputs[:kept], statuses[:kept], tolerance)


def _nudged(driver: Driver | None, y: np.ndarray, rng: np.random.Generator, sign: int) -> tuple[Any, np.ndarray]:
    """The driver and the readings, with each float moved in its last places."""

    def moved(x: Any) -> Any:
        shares = sign * np.finfo(x.dtype).eps * rng.choice([-2, -1, 1, 2], x.shape)
        return np.asarray(np.asarray(x) * (1 + shares), x.dtype)

    def unless_counts(leaf: Any) -> Any:  # which are exact, and may be held as floats
        whole = (
            not eqx.is_inexact_array(leaf) or (np.asarray(leaf) == np.round(np.asarray(leaf)).clip(0, _STEPS[1])).all()
        )
        return leaf if whole else moved(leaf)

    if driver is not None:
        driver = dataclasses.replace(driver, state=jax.tree.map(unless_counts, driver.state), x=moved(driver.x))
    return driver, moved(y)


def _resting_readings(controller: Controller, given: Given, C: np.ndarray) -> Float[np.ndarray, " P"]:
    """Those near which the controller is meant to work: at its operating point, or else at the cost's target."""
    x = given.cost.target if isinstance(given.cost, Quadratic) else 0
    if isinstance(controller, Centred):
        if controller.y is not None:
            return np.broadcast_to(checks.to_host(controller.y), len(C))
        x = 0 if controller.x is None else controller.x
    return C @ np.broadcast_to(checks.to_host(x), C.shape[1])


def _push(setup: Setup) -> Float[np.ndarray, " M"]:
    """The size of the disturbances, which enter as the inputs do: a twentieth of the actuators' range, or else of 1."""
    limits = setup.system.limits
    width = checks.to_host(limits.high) - checks.to_host(limits.low) if isinstance(limits, Box) else np.inf
    return np.where(np.isfinite(width), width, np.ones(setup.system.input_size)) / 20
