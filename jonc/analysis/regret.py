"""Regret, as metrics for `monte_carlo`. Every benchmark runs on the true plant, and sees its whole state."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jonc.analysis.clairvoyance import clairvoyant_of_stream
from jonc.analysis.policy_hindsight import BestPolicy, dac_of_stream
from jonc.analysis.steady_hindsight import BestSteadyState, best_of_stream
from jonc.gains.bank import still_certified
from jonc.numerics import loops
from jonc.problem.costs import Cost
from jonc.problem.drawn import signals_in
from jonc.problem.plant import Dynamics, HiddenPlant, Plant, dynamics_of
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem
from jonc.simulation.monte_carlo import Trial, report
from jonc.simulation.scenario import Scenario, conditions_of, example_plant
from jonc.status import Status, flag

Benchmark = Literal["Z", "X", "dac", "clairvoyant", "limited"]


def regret(trial: Trial, *, against: Benchmark = "Z") -> Float[Array, ""]:
    """A metric: the trial's total cost, less that of a benchmark on the true plant.

    If the benchmark's solver is inexact, the trial gets `Status.INEXACT`.

    Args:
        trial: The trial, as `monte_carlo` gives it to a metric.
        against: "Z" or "X" for the best steady state of the bank or of its base gain, "dac" for the best DAC policy, or
            "clairvoyant" for the best inputs. Those ignore limits, and "limited" is the clairvoyant that keeps them.
            The default is "Z".

    Returns:
        One number, which is negative where the controller beats the benchmark.

    Raises:
        ValueError: If the benchmark does not suit the scenario, as "Z" does not suit a nonlinear plant.

    Examples:
        >>> import functools
        >>> metrics = {"vs Z": jonc.regret, "vs the best": functools.partial(jonc.regret, against="clairvoyant")}
    """
    return trial.run.total_cost - _best_for(trial, against).cost


def regret_curve(trial: Trial, *, against: Benchmark = "Z") -> Float[Array, " T"]:
    """A metric: the regret after each step, against the benchmark that is best over the whole horizon.

    Args:
        trial: The trial, as `monte_carlo` gives it to a metric.
        against: The benchmark, as for `regret`. The default is "Z".

    Returns:
        The regret so far, [T], which `plots.regret` draws.

    Raises:
        ValueError: If the benchmark does not suit the scenario.
    """
    return jnp.cumsum(trial.run.costs - _best_for(trial, against).costs)


def _best_for(trial: Trial, against: Benchmark) -> BestSteadyState | BestPolicy:
    def flags(trial: Trial) -> Int[Array, ""]:
        return _doubts(trial.scenario, against, hindsight(trial.scenario, trial.key, against))

    best = hindsight(trial.scenario, trial.key, against)
    report(trial, _doubts(trial.scenario, against, best), flags)
    return best


def _doubts(scenario: Scenario, against: Benchmark, best: BestSteadyState | BestPolicy) -> Int[Array, ""]:
    """Whether the benchmark's oracle was inexact, or its bank does not suit a plant that could not be read."""
    inexact, plant = jnp.asarray(best.status) & int(Status.INEXACT), scenario.plant or scenario.system
    if against not in ("Z", "X", "dac") or scenario._bank_suits_plant:
        return inexact
    return inexact | flag(~still_certified(scenario.bank, plant), Status.UNCERTIFIED)


def check_benchmark(scenario: Scenario, against: Benchmark) -> None:
    if against not in get_args(Benchmark):
        raise ValueError(f"A benchmark must be one of {get_args(Benchmark)}, but is {against!r}.")
    plant = example_plant(scenario)
    if isinstance(plant, Plant | HiddenPlant) and against in ("Z", "X", "dac"):
        fault = "needs a linear true plant" if isinstance(plant, Plant) else "cannot allow for hidden states"
        raise ValueError(f"Regret against {against!r} {fault}. Measure it against 'clairvoyant'.")
    if against in ("Z", "X", "dac"):
        if scenario.bank is None or scenario.offsets is None:
            raise ValueError(f"Regret against {against!r} needs the scenario's bank= and offsets=.")
        if scenario._bank_suits_plant is False:
            raise ValueError(
                f"Regret against {against!r} is taken on the true plant, and the bank is not certified for that. "
                "Measure it against 'clairvoyant'."
            )
    if against == "dac" and isinstance(scenario.costs, Cost):
        raise ValueError(f"Regret against {against!r} needs quadratic costs; measure it against another benchmark.")
    systems = [each for each in (scenario.system, dynamics_of(plant)) if isinstance(each, LinearSystem)]
    if against == "limited" and (scenario.delay or any(each.rate_limits for each in systems)):
        raise ValueError("Regret against 'limited' allows for neither delay nor rate_limits; use 'clairvoyant'.")
    if against == "limited" and not all(isinstance(each.limits, Box | None) for each in systems):
        raise ValueError("Regret against 'limited' needs the actuators' limits to be a Box.")


def benchmark_costs(
    scenario: Scenario, key: PRNGKeyArray, names: tuple[Benchmark, ...], marks: Int[ArrayLike, " marks"] | None = None
) -> tuple[Float[Array, " benchmarks"], Int[Array, ""], Float[Array, "benchmarks marks"] | None]:
    """Each benchmark's total cost on one trial, whether an oracle was inexact, and the costs after `marks` steps."""
    found = {}

    def outcome(scenario: Scenario, name: Benchmark) -> tuple[Array, Array, Array]:
        best = hindsight(scenario, key, name)
        so_far = jnp.zeros(0) if marks is None else jnp.cumsum(best.costs)[marks - 1]
        return best.cost, _doubts(scenario, name, best), so_far

    if {"Z", "X"} <= set(names):  # one program serves both: X is Z for a bank that holds only copies of the base gain
        assert scenario.bank is not None
        banks = jnp.stack([scenario.bank.gains, jnp.broadcast_to(scenario.bank.gains[0], scenario.bank.gains.shape)])
        both = loops.scan(lambda _, K: (_, outcome(eqx.tree_at(lambda s: s.bank.gains, scenario, K), "Z")), None, banks)
        found["Z"], found["X"] = zip(*both[1], strict=True)
    costs, flags, so_far = zip(*(found.get(name) or outcome(scenario, name) for name in names), strict=True)
    return jnp.stack(costs), jnp.stack(flags).max(), None if marks is None else jnp.stack(so_far)


def hindsight(scenario: Scenario, key: PRNGKeyArray, against: Benchmark) -> BestSteadyState | BestPolicy:
    check_benchmark(scenario, against)
    given, stream = conditions_of(scenario, key), scenario.stream(key)
    system = scenario.conditions(key)["plant"] if signals_in(given.plant) else given.plant or scenario.system
    if against in ("clairvoyant", "limited"):
        states, inputs = (
            (given.state_limits, _applicable(scenario.system, dynamics_of(system)))
            if against == "limited"
            else (None, None)
        )
        return clairvoyant_of_stream(scenario.system, system, stream, given.x1, states, inputs, given.u0)
    assert isinstance(system, LinearSystem) and scenario.bank is not None and scenario.offsets is not None
    gains = scenario.bank.gains
    if against == "dac":
        return dac_of_stream(system, gains[0], stream, given.x1, 5, True)
    return best_of_stream(system, gains if against == "Z" else gains[:1], scenario.offsets, stream, None)


def _applicable(model: LinearSystem, plant: Dynamics) -> Any:
    """The box of inputs that pass both the model's limits and the true plant's."""
    first, second = model.limits, plant.limits if isinstance(plant, LinearSystem) else None
    if isinstance(first, Box) and isinstance(second, Box):
        return Box(second.project(first.low), second.project(first.high))
    return first or second
