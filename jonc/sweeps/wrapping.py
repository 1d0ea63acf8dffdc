"""The wrappers that a scenario calls for."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jonc.controllers.affine import Affine
from jonc.controllers.controller import Controller
from jonc.controllers.pid import PID
from jonc.controllers.wrappers.adaptive import Adaptive
from jonc.controllers.wrappers.centred import Centred, operating_point
from jonc.controllers.wrappers.observed import Observed
from jonc.controllers.wrappers.predicted import Predicted
from jonc.controllers.wrappers.safe import Safe
from jonc.problem.plant import Plant, dynamics_of
from jonc.problem.shifts import shifted_plant, shifted_system
from jonc.problem.system import LinearSystem
from jonc.runtime.memo import remembered
from jonc.simulation.scenario import Scenario, example_plant


def fitted(scenario: Scenario, build: Callable[[Scenario], Any], *, centred: Any = None, **wrappers: Any) -> Controller:
    """The controller that `build` makes, in the wrappers that the scenario calls for, from the inside out.

    Those are `Safe` if it has `disturbance_limits`, `Predicted` if it has a delay, `Observed` if it has sensors, and
    `Centred` on its start if a nonlinear plant has a `u0`. Each may be forced with True or left out with False, and
    those that have arguments may be given a mapping of them. `PID` works on the readings themselves.
    """
    if centred is None:
        centred = scenario.u0 is not None and not _is_linear(scenario)
        if centred and callable(scenario.x1):
            warnings.warn(
                "The start is drawn, so it gives no operating point, and controllers are not centred.", stacklevel=2
            )
            centred = False
    if centred is False:
        return _wrapped(scenario, build(scenario), **wrappers)
    if centred is True and callable(scenario.x1):
        raise ValueError("centred = true takes the start for the operating point, but that is drawn; give x and u.")
    point = {"x": scenario.x1, "u": scenario.u0} if centred is True else centred
    deviations = _in_deviations(scenario, point.get("x"), point.get("u"))
    return Centred(_wrapped(deviations, build(deviations), **wrappers), **point)


def _wrapped(
    scenario: Scenario, controller: Any, *, observed: Any = None, safe: Any = None, predicted: bool | None = None
) -> Controller:
    if not isinstance(controller, Controller):
        return controller  # for the run's own check to name
    modelled = not isinstance(controller, PID)
    if safe is None:
        safe = scenario.state_limits is not None and scenario.disturbance_limits is not None
    if observed is None:
        observed = modelled and (scenario.system.C is not None or scenario.noise is not None)

    def inside(wrap: Callable, options: Any, inner: Controller) -> Controller:
        empty = None if options is False else wrap(scenario, None if options is True else options)
        return inner if empty is None else eqx.tree_at(lambda wrapper: wrapper.inner, empty, inner)

    controller = inside(_safe, safe, controller)
    if scenario.delay and (modelled if predicted is None else predicted):
        controller = _predicted(scenario.system, controller, scenario.delay)
    return inside(_observed, observed, controller)


def _predicted(system: LinearSystem, controller: Controller, delay: int) -> Controller:
    """A learner goes outside, where it sees the plant's own states."""
    if not isinstance(controller, Adaptive):
        return Predicted(system, controller, delay)
    build = _Predicting(controller.build, delay)
    return Adaptive(controller.system, build, dither=controller.dither, instruments=controller.instruments)


class _Predicting(eqx.Module):
    build: Callable[[LinearSystem], Controller]
    delay: int = eqx.field(static=True)

    def __call__(self, model: LinearSystem) -> Predicted:
        return Predicted(model, self.build(model), self.delay)


def _is_linear(scenario: Scenario) -> bool:
    return not isinstance(dynamics_of(example_plant(scenario)), Plant)


@remembered
def _in_deviations(scenario: Scenario, x: Any, u: Any) -> Scenario:
    """What a controller is built from. The costs give only their weights, so they stay as they are."""
    system, (x, u) = scenario.system, operating_point(scenario.system, x, u)
    shifts = {"state_limits": x, "offsets": u, "disturbance_limits": (x - system.step(x, u)) * _is_linear(scenario)}
    parts = {name: region - shift for name, shift in shifts.items() if (region := getattr(scenario, name)) is not None}
    parts |= {
        "u0": None if scenario.u0 is None else scenario.u0 - u,
        "x1": None if callable(scenario.x1) else scenario.x1 - x,
    }
    model = scenario.model and shifted_plant(scenario.model, x, u)
    return dataclasses.replace(scenario, system=shifted_system(system, u), plant=None, model=model, **parts)


@remembered
def _safe(scenario: Scenario, options: Any) -> Safe:
    options = {"states": scenario.state_limits, "disturbances": scenario.disturbance_limits} | (options or {})
    if options["disturbances"] is None:
        raise ValueError("safe needs a set that holds the disturbances; give the scenario disturbance_limits.")
    return Safe(scenario.system, Affine(np.zeros(scenario.system.B.shape[::-1])), **options)


@remembered
def _observed(scenario: Scenario, options: Any) -> Observed:
    """The filter is an extended one if its `model` is true, as it is by default for a scenario with a `u0`."""
    options = dict(options or {})
    if options.pop("model", scenario.model is not None and scenario.u0 is not None):
        if scenario.model is None:
            raise ValueError("An extended filter needs the scenario's model; add one.")
        options = {"model": scenario.model, "x1": None if callable(scenario.x1) else scenario.x1} | options
    return Observed(scenario.system, Affine(np.zeros(scenario.system.B.shape[::-1])), **options)
