"""A plant with a distribution of costs and disturbances."""

import copy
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
from jonc.gains.bank import GainBank, check_bank, suits
from jonc.numerics import loops
from jonc.problem.costs import Costs, blank_step, with_numbers_as_arrays
from jonc.problem.drawn import Drawn, is_signal, signals_in
from jonc.problem.forecast import Forecast
from jonc.problem.plant import Plant, TruePlant, checked_plant
from jonc.problem.polytopes import Limits
from jonc.problem.sets import ConvexSet, check_set
from jonc.problem.system import LinearSystem, check_system, initial_state
from jonc.problem.user_functions import as_pytree, floats_as_arrays
from jonc.runtime.traces import fresh_jit
from jonc.signals import constant
from jonc.signals.sharing import check_uses, with_shared_keys
from jonc.simulation.foresight import Foresight
from jonc.simulation.rollout import expected_setup
from jonc.simulation.stream import Stream, check_stream
from jonc.simulation.world import World, checked_world

# Folded into a trial's key, so that the data are independent of whatever the controller draws from that key.
_DATA, _WORLD, _FORECAST = 0x6A6F6E63, 0x6A6F6E64, 0x6A6F6E66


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
        self.x1 = _drawing(x1, lambda x1: initial_state(system, x1)) if callable(x1) else initial_state(system, x1)
        fixed_plant = None if callable(plant) else plant
        world = checked_world(system, self.horizon, fixed_plant, noise, state_limits, forecast, delay)
        self.forecast, self.delay = world.forecast, world.delay
        self.plant = (
            _drawing(plant, lambda one: checked_plant(one, system, self.horizon)) if callable(plant) else world.plant
        )
        self.noise, self.state_limits, self.disturbance_limits = world.noise, state_limits, disturbance_limits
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


def start_and_world(scenario: Scenario, key: PRNGKeyArray) -> tuple[Float[Array, " N"], World]:
    """One trial's first state and true plant. They have keys of their own, and leave its other data as they are."""
    x1, plant, noise, forecast = with_shared_keys((scenario.x1, scenario.plant, scenario.noise, scenario.forecast), key)
    rest = forecast, jax.random.fold_in(key, _FORECAST) if signals_in(forecast) else None, scenario.delay
    if not (callable(x1) or callable(plant) or signals_in((plant, noise))):
        return x1, World(plant, noise, scenario.state_limits, None, *rest)
    keys = jax.random.split(jax.random.fold_in(key, _WORLD), 4)
    x1 = initial_state(scenario.system, x1(keys[0])) if callable(x1) else x1
    plant = with_shared_keys(plant(keys[1]), key) if callable(plant) else plant
    return x1, World(plant, noise, scenario.state_limits, keys[2:], *rest)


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
    x1 = initial_state(scenario.system, None) if callable(scenario.x1) else scenario.x1
    blank_cost = blank_cost or blank_step(_example(scenario)[0])
    return expected_setup(scenario.system, x1, scenario.horizon, blank_cost, scenario.delay, scenario.plant)


@fresh_jit
def _sample(scenario: Scenario, key: PRNGKeyArray) -> tuple[Costs, Float[Array, "T N"]]:
    return checks.in_working_precision(scenario).stream(key).arrays()


@fresh_jit
def _conditions(scenario: Scenario, key: PRNGKeyArray) -> dict[str, Any]:
    x1, world = start_and_world(checks.in_working_precision(scenario), key)
    (sources, rows, first), steps = world.start(), jnp.arange(scenario.horizon, dtype=jnp.int32)
    varying, later = loops.scan(lambda sources, this: world.draw(sources, *this), sources, (rows, steps))[1]
    plant = None if world.plant is None else world.plant_with(scenario.system, varying)
    noise = None if first is None else jnp.concatenate([first[None], later])
    found: dict[str, Any] = {"x1": x1, "noise": noise, "plant": plant, "state_limits": world.state_limits}
    if (forecast := world.forecast) is not None:
        if signals_in(forecast):
            errors = Foresight(forecast, scenario.stream(key), world.forecast_key).errors()
            forecast = eqx.tree_at(lambda forecast: forecast.error, forecast, errors)
        found["forecast"] = forecast
    return found | ({"delay": world.delay} if world.delay else {})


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
