"""A plant with a distribution of costs and disturbances."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jonc import checks, limits
from jonc.checks import Numbers
from jonc.controllers.controller import Setup
from jonc.controllers.suitability import expected_setup
from jonc.gains.bank import GainBank, check_bank, suits
from jonc.problem.conditions import Conditions
from jonc.problem.costs import Costs, blank_step, with_numbers_as_arrays
from jonc.problem.drawn import Drawn, is_signal, signals_in
from jonc.problem.forecast import Forecast
from jonc.problem.plant import HiddenPlant, Plant, TruePlant, checked_plant, dynamics_of, viewed_start
from jonc.problem.polytopes import Limits
from jonc.problem.sets import ConvexSet, check_set
from jonc.problem.system import LinearSystem, check_system, initial_state
from jonc.problem.user_functions import as_pytree, floats_as_arrays
from jonc.runtime.traces import fresh_jit
from jonc.signals import constant
from jonc.signals.sharing import check_uses, with_shared_keys
from jonc.simulation.stages import Tick
from jonc.simulation.stream import Stream, check_stream
from jonc.simulation.world import State, World

# Folded into a trial's key, so that the data are independent of whatever the controller draws from that key.
_DATA, _WORLD, _FORECAST = 0x6A6F6E63, 0x6A6F6E64, 0x6A6F6E66
_KEYWORDS = "x1", "u0", "noise", "plant", "state_limits", "forecast", "delay"


class Scenario(eqx.Module):
    """A control problem with chance in it: a plant, and a distribution of all that it meets in a trial.

    To change a part of one, use `dataclasses.replace`.

    Args:
        system: The model of the plant, which controllers believe.
        costs: A `Quadratic` or a `Cost`, whose fields may be signals, or a JAX function `fn(key, horizon)` that draws
            one.
        disturbances: An array [T, N], a signal, or a function `fn(key, horizon)`. The default, None, is 0.
        horizon: The number of steps. The default, None, takes it from an array.
        x1: The first state, [N], or a function of a key that draws it. The default, None, is 0.
        bank: The gains for BatchFTPL, and for regret against Z or X. The default is None.
        offsets: The set of offsets, likewise. The default is None.
        noise: What is added to the readings: an array [T+1, P] or a signal. A NaN is a lost reading. The default is
            None.
        plant: The true plant, or a function of a key that draws one for each trial. The default, None, is `system`.
        state_limits: Limits that each trial's `violation` is measured against. They may follow a schedule. The default
            is None.
        disturbance_limits: A set that holds every disturbance. With it, `rivals` and experiment files keep the limits
            by `Safe`. The default is None.
        model: A nonlinear model, which `rivals` and experiment files give to `MPC`. The default is None.
        forecast: What controllers are told of the steps to come. The default is None.
        delay: The steps by which inputs arrive late. The default is 0.
        u0: The input that was held before step 0, a number or [M]. The default, None, is 0.

    Raises:
        ValueError: If shapes or horizons disagree, or the bank is not certified for `system`.

    Examples:
        >>> system, noise = jonc.LinearSystem([[0.9]], [[1.0]]), jonc.signals.gaussian(0, 0.1, shape=1)
        >>> scenario = jonc.Scenario(system, costs=jonc.Quadratic([[1]], 2), disturbances=noise, horizon=50)
        >>> costs, disturbances = scenario.sample(jax.random.key(0))
        >>> disturbances.shape
        (50, 1)
    """

    system: LinearSystem
    costs: Costs | Callable[[PRNGKeyArray, int], Costs]
    disturbances: Float[Array, "T N"] | Drawn | Callable[[PRNGKeyArray, int], Array]
    horizon: int = eqx.field(static=True)
    x1: Float[Array, " N"] | Callable[[PRNGKeyArray], Array]
    bank: GainBank | None
    offsets: ConvexSet | None
    noise: Float[Array, "T+1 P"] | Drawn | None
    plant: TruePlant | Callable[[PRNGKeyArray], TruePlant] | None
    state_limits: Limits | None
    disturbance_limits: ConvexSet | None
    model: Plant | None
    forecast: Forecast | None
    delay: int = eqx.field(static=True)
    u0: Float[Array, " M"] | None
    _bank_suits_plant: bool | None = eqx.field(static=True, repr=False, init=False)  # None if they are traced

    def __init__(
        self,
        system: LinearSystem,
        *,
        costs: Costs | Callable[[PRNGKeyArray, int], Costs],
        disturbances: Numbers | Drawn | Callable[[PRNGKeyArray, int], Array] | None = None,
        horizon: int | None = None,
        x1: Numbers | Callable[[PRNGKeyArray], Array] | None = None,
        bank: GainBank | None = None,
        offsets: ConvexSet | None = None,
        noise: Numbers | Drawn | None = None,
        plant: TruePlant | Callable[[PRNGKeyArray], TruePlant] | None = None,
        state_limits: Limits | None = None,
        disturbance_limits: ConvexSet | None = None,
        model: Plant | None = None,
        forecast: Forecast | None = None,
        delay: int = 0,
        u0: Numbers | None = None,
    ) -> None:
        check_system(system)
        check_uses((costs, disturbances, noise, plant, x1, forecast))
        self.system, self.bank, self.offsets = system, bank, offsets
        if disturbances is None:
            disturbances = constant(np.zeros(system.state_size))
        if not _is_generator(disturbances) and not is_signal(disturbances):
            disturbances = checks.real_array("disturbances", disturbances, ndim=(2,))
            horizon = len(disturbances) if horizon is None else horizon
        if horizon is None and isinstance(costs, Costs):
            horizon = costs.horizon
        self.horizon = checks.count("horizon", horizon)
        limits.require_at_most("The horizon", self.horizon, 2**31 - 1)
        parts: tuple[Any, Any] = with_numbers_as_arrays(costs, system), disturbances
        self.costs, self.disturbances = (
            floats_as_arrays(as_pytree(part), jax.random.key(0), self.horizon) if _is_generator(part) else part
            for part in parts
        )
        given = Conditions(x1, u0, noise, plant, state_limits, forecast, delay)
        fixed = _undrawn(given).checked(system, self.horizon, signals=True)
        self.x1 = _drawing(x1, lambda x1: initial_state(system, x1)) if callable(x1) else initial_state(system, x1)
        self.plant = (
            _drawing(plant, lambda one: checked_plant(one, system, self.horizon)) if callable(plant) else fixed.plant
        )
        if callable(x1) and isinstance(one := example_plant(self), HiddenPlant) and one.x1 is not None:
            raise ValueError("x1 is drawn, but the HiddenPlant has an x1 of its own; draw that one, or leave it out.")
        self.u0, self.noise, self.forecast, self.delay = fixed.u0, fixed.noise, fixed.forecast, fixed.delay
        self.state_limits, self.disturbance_limits = state_limits, disturbance_limits
        if disturbance_limits is not None:
            check_set("disturbance_limits", disturbance_limits, system.state_size)
        if model is not None:
            checks.require_type("model", model, Plant, "a jonc.Plant")
        self.model = model if model is None else cast(Plant, checked_plant(model, system, self.horizon))
        if bank is not None:
            check_bank(bank, system)
        self._bank_suits_plant = _bank_suits_plant(self)

    def __check_init__(self) -> None:
        check_stream(*_example(self), self.horizon, self.system)
        if self.offsets is not None:
            check_set("offsets", self.offsets, self.system.input_size)

    def sample(self, key: PRNGKeyArray) -> tuple[Costs, Float[Array, "T N"]]:
        """The costs and the disturbances of the trial with this `key`, as `rollout` takes them."""
        floats = sum(math.prod(signal.shape) for signal in signals_in((self.costs, self.disturbances)))
        limits.require_room(f"a sample of {self.horizon:,} steps", 2 * floats * self.horizon, "Use monte_carlo.")
        return _sample(self, checks.random_key(key))

    def conditions(self, key: PRNGKeyArray) -> dict[str, Any]:
        """The rest of the trial with this `key`, as keywords for `rollout`: its start, noise, true plant and so on."""
        return _conditions(self, checks.random_key(key))

    def stream(self, key: PRNGKeyArray) -> Stream:
        """The trial with this `key`, with its signals not yet drawn."""
        for_costs, for_disturbances, for_signals = jax.random.split(jax.random.fold_in(key, _DATA), 3)
        costs: Any = self.costs
        disturbances: Any = self.disturbances
        if _is_generator(costs):
            costs = costs(for_costs, self.horizon)
        if _is_generator(disturbances):
            drawn = disturbances(for_disturbances, self.horizon)
            # Only the shape is checked: a NaN in one trial is that trial's to report.
            jax.eval_shape(functools.partial(checks.real_array, "disturbances", ndim=(2,)), drawn)
            disturbances = jnp.asarray(drawn, float)
        costs, disturbances = with_shared_keys((costs, disturbances), key)
        return Stream(costs, disturbances, self.horizon, for_signals)


def rechecked(scenario: Scenario) -> Scenario:
    """`scenario`, whose plant or bank `eqx.tree_at` may have replaced without a check."""
    if (verdict := _bank_suits_plant(scenario)) != scenario._bank_suits_plant:
        object.__setattr__(scenario := copy.copy(scenario), "_bank_suits_plant", verdict)
    return scenario


def _bank_suits_plant(scenario: Scenario) -> bool | None:
    plant, bank = scenario.system if scenario.plant is None else scenario.plant, scenario.bank
    if bank is None or not isinstance(plant, LinearSystem):
        return False
    return suits(bank, plant) if checks.is_concrete(bank, plant) else None


def conditions_of(scenario: Scenario, key: PRNGKeyArray) -> Conditions:
    """One trial's start, true plant and so on. They have keys of their own, and leave its other data as they are."""
    given, keys = with_shared_keys(_given(scenario), key), jax.random.split(jax.random.fold_in(key, _WORLD), 4)
    x1 = initial_state(scenario.system, given.x1(keys[0])) if callable(given.x1) else given.x1
    plant = with_shared_keys(given.plant(keys[1]), key) if callable(given.plant) else given.plant
    return dataclasses.replace(given, x1=x1, plant=plant, keys=(keys[2], keys[3], jax.random.fold_in(key, _FORECAST)))


def example_plant(scenario: Scenario) -> TruePlant | None:
    """The true plant or, if it is drawn, one with its kind and shapes."""
    return eqx.filter_eval_shape(scenario.plant, checks.seeded(0)) if callable(scenario.plant) else scenario.plant


def _given(scenario: Scenario) -> Conditions:
    return Conditions(**{name: getattr(scenario, name) for name in _KEYWORDS})


def _undrawn(given: Conditions) -> Conditions:
    x1, plant = (None if callable(part) else part for part in (given.x1, given.plant))
    return dataclasses.replace(given, x1=x1, plant=plant)


def trial_key(key: PRNGKeyArray, trial: Int[ArrayLike, ""]) -> PRNGKeyArray:
    """The key of one trial of `monte_carlo`, with which that trial can be run again alone.

    Args:
        key: The key that `monte_carlo` was given.
        trial: The trial's number.

    Returns:
        The key to give to `scenario.sample`, `scenario.conditions` and `rollout`.

    Examples:
        >>> its_key = jonc.trial_key(jax.random.key(0), 17)
    """
    return jax.random.fold_in(checks.random_key(key), trial)


def setup_of(scenario: Scenario, blank_cost: Costs | None = None) -> Setup:
    checks.require_type("scenario", scenario, Scenario, "a jonc.Scenario")
    given = _undrawn(_given(scenario))
    given = dataclasses.replace(given, x1=viewed_start(given.plant, initial_state(scenario.system, given.x1)))
    return expected_setup(scenario.system, given, scenario.horizon, blank_cost or blank_step(_example(scenario)[0]))


@fresh_jit
def begun(scenario: Scenario, key: PRNGKeyArray) -> tuple[World, State, Tick]:
    """The world of the trial with this `key`, at step 0, to be stepped by hand."""
    scenario = checks.in_working_precision(scenario)
    world = World.of(scenario.system, scenario.stream(key), checks.in_working_precision(conditions_of(scenario, key)))
    return world, *world.init()


@fresh_jit
def _sample(scenario: Scenario, key: PRNGKeyArray) -> tuple[Costs, Float[Array, "T N"]]:
    return checks.in_working_precision(scenario).stream(key).arrays()


@fresh_jit
def _conditions(scenario: Scenario, key: PRNGKeyArray) -> dict[str, Any]:
    given, T = conditions_of(checks.in_working_precision(scenario), key), scenario.horizon
    plant, noise, error = (source.arrays(steps) for source, steps in zip(given.sources(), (T, T + 1, T), strict=True))
    forecast = given.forecast and dataclasses.replace(given.forecast, error=error)
    plant = plant and eqx.tree_at(dynamics_of, given.plant, plant)
    optional = {"forecast": forecast, "delay": given.delay or None, "u0": given.u0}
    found = {
        "x1": viewed_start(given.plant, given.x1),
        "noise": noise,
        "plant": plant,
        "state_limits": given.state_limits,
    }
    return found | {name: value for name, value in optional.items() if value is not None}


def _drawing(fn: Callable[[PRNGKeyArray], Any], check: Callable[[Any], Any]) -> Callable[[PRNGKeyArray], Any]:
    key = jax.eval_shape(lambda: checks.seeded(0))
    jax.eval_shape(lambda key: eqx.filter(check(fn(key)), eqx.is_array), key)
    return floats_as_arrays(as_pytree(fn), key)


def _example(scenario: Scenario) -> tuple[Any, Any]:
    """Costs and disturbances to check shapes on. Unless a function draws them, nothing is computed."""
    drawn = _is_generator(scenario.costs) or _is_generator(scenario.disturbances)
    trial = scenario.stream(jax.random.key(0)) if drawn else scenario
    return trial.costs, trial.disturbances


def _is_generator(value: Any) -> bool:
    return callable(value) and not isinstance(value, Costs)
