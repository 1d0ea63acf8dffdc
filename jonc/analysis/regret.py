"""Regret, as metrics for `monte_carlo`. Every benchmark runs on the true plant, and sees its whole state."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jonc.analysis.clairvoyance import clairvoyant_of_stream
from jonc.analysis.linear_hindsight import linear_of_stream
from jonc.analysis.policy_hindsight import BestPolicy, dac_of_stream
from jonc.analysis.steady_hindsight import BestSteadyState, best_of_stream, running_least
from jonc.gains.bank import still_certified
from jonc.numerics import loops
from jonc.problem import cost_algebra
from jonc.problem.costs import Cost, Costs, Quadratic
from jonc.problem.drawn import signals_in
from jonc.problem.plant import HiddenPlant, Plant, dynamics_of
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem
from jonc.simulation.monte_carlo import Trial, report
from jonc.simulation.scenario import Scenario, conditions_of, example_plant
from jonc.simulation.stream import Stream
from jonc.status import Status, flag

Benchmark = Literal["Z", "X", "dac", "linear", "clairvoyant", "limited"]
Hindsight = Literal["whole", "so far"]


def regret(trial: Trial, *, against: Benchmark = "Z") -> Float[Array, ""]:
    """A metric: the trial's total cost, less that of a benchmark on the true plant.

    If the benchmark's solver is inexact, the trial gets `Status.INEXACT`.

    Args:
        trial: The trial, as `monte_carlo` gives it to a metric.
        against: "Z" or "X" for the best steady state of the bank or of its base gain, "dac" for the best DAC policy,
            "linear" for the best stabilising gain, which is a local minimum, or "clairvoyant" for the best inputs.
            Those ignore limits, and "limited" is the clairvoyant that keeps them. The default is "Z".

    Returns:
        One number, which is negative where the controller beats the benchmark.

    Raises:
        ValueError: If the benchmark does not suit the scenario, as "Z" does not suit a nonlinear plant.

    Examples:
        >>> import functools
        >>> metrics = {"vs Z": jonc.regret, "vs the best": functools.partial(jonc.regret, against="clairvoyant")}
    """
    return trial.run.total_cost - _best_for(trial, against).cost


def regret_curve(trial: Trial, *, against: Benchmark = "Z", hindsight: Hindsight = "whole") -> Float[Array, " T"]:
    """A metric: the regret after each step.

    Args:
        trial: The trial, as `monte_carlo` gives it to a metric.
        against: The benchmark, as for `regret`. The default is "Z".
        hindsight: "whole" compares with the one that is best over the whole horizon. "so far" gives R(t), against the
            one that is best over the first t steps. Its time grows as T², except for "Z" and "X" on a `Quadratic`, and
            "limited" does not have it. The default is "whole".

    Returns:
        The regret so far, [T], which `plots.regret` draws.

    Raises:
        ValueError: If the benchmark does not suit the scenario.
    """
    check_benchmark(trial.scenario, against, hindsight)
    if hindsight == "whole":
        return jnp.cumsum(trial.run.costs - _best_for(trial, against).costs)

    def least(trial: Trial) -> tuple[Float[Array, " T"], Int[Array, ""]]:
        return _least_so_far(trial.scenario, trial.key, against, 1 + jnp.arange(trial.scenario.horizon))

    costs, flags = least(trial)
    report(trial, flags, lambda trial: least(trial)[1])
    return jnp.cumsum(trial.run.costs) - costs


def _least_so_far(scenario: Scenario, key: PRNGKeyArray, against: Benchmark, steps: Any) -> tuple[Array, Array]:
    """The least cost of each of those numbers of `steps`, and the flags of any."""
    stream, system = scenario.stream(key), conditions_of(scenario, key).plant or scenario.system
    if against in ("Z", "X") and isinstance(stream.costs, Quadratic):
        assert isinstance(system, LinearSystem) and scenario.bank is not None and scenario.offsets is not None
        costs, inexact = running_least(
            system, scenario.bank.gains[: None if against == "Z" else 1], scenario.offsets, stream
        )
        return costs[steps - 1], _benchmark_status(scenario, against, flag(inexact, Status.INEXACT))
    each, w = stream.arrays()

    def of_first(_: None, count: Int[Array, ""]) -> tuple[None, tuple[Array, Array]]:
        best = _best(scenario, key, against, Stream(_ended(each, jnp.arange(len(w)) < count), w, len(w)))
        return None, (best.cost, _benchmark_status(scenario, against, best.status))

    least, flags = loops.scan(of_first, None, jnp.asarray(steps))[1]
    return least, flags.max()


def _ended(costs: Any, counted: Bool[Array, " T"]) -> Costs:
    """The costs, with 0 at each step that is not counted."""
    if isinstance(costs, Quadratic):
        return Quadratic(**cost_algebra.scaled(counted.astype(float), vars(costs)))
    return Cost(Partial(_if_counted, costs.fn), (counted.astype(float), costs.params), costs.convex)


def _if_counted(fn: Any, x: Array, u: Array, params: tuple) -> Float[Array, ""]:
    return params[0] * fn(x, u, params[1])


def _best_for(trial: Trial, against: Benchmark) -> BestSteadyState | BestPolicy:
    def flags(trial: Trial) -> Int[Array, ""]:
        return _benchmark_status(trial.scenario, against, _best(trial.scenario, trial.key, against).status)

    best = _best(trial.scenario, trial.key, against)
    report(trial, _benchmark_status(trial.scenario, against, best.status), flags)
    return best


def _benchmark_status(scenario: Scenario, against: Benchmark, status: Int[ArrayLike, ""]) -> Int[Array, ""]:
    """Whether the benchmark's oracle was inexact, or its bank does not suit a plant that could not be read."""
    inexact, plant = jnp.asarray(status) & int(Status.INEXACT), scenario.plant or scenario.system
    if against not in ("Z", "X", "dac") or scenario._bank_suits_plant:
        return inexact
    return inexact | flag(~still_certified(scenario.bank, plant), Status.UNCERTIFIED)


def check_benchmark(scenario: Scenario, against: Benchmark, hindsight: Hindsight = "whole") -> None:
    if hindsight not in get_args(Hindsight):
        raise ValueError(f"hindsight must be one of {get_args(Hindsight)}, but is {hindsight!r}.")
    if hindsight == "so far" and against == "limited":
        raise ValueError("Regret against 'limited' has no hindsight 'so far'; sweep over the horizon instead.")
    if against not in get_args(Benchmark):
        raise ValueError(f"A benchmark must be one of {get_args(Benchmark)}, but is {against!r}.")
    plant = example_plant(scenario)
    if isinstance(plant, Plant | HiddenPlant) and against in ("Z", "X", "dac", "linear"):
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
    if against == "limited" and not all(isinstance(each.limits, Box | None) for each in systems):
        raise ValueError("Regret against 'limited' needs the actuators' limits to be a Box.")


def benchmark_costs(
    scenario: Scenario,
    key: PRNGKeyArray,
    names: tuple[Benchmark, ...],
    marks: Int[ArrayLike, " marks"] | None = None,
    hindsight: Hindsight = "whole",
) -> tuple[Float[Array, " benchmarks"], Int[Array, ""], Float[Array, "benchmarks marks"] | None]:
    """Each benchmark's total cost on one trial, whether an oracle was inexact, and the costs after `marks` steps."""
    found = {}

    def outcome(scenario: Scenario, name: Benchmark) -> tuple[Array, Array, Array]:
        best = _best(scenario, key, name)
        if marks is not None and hindsight == "so far":
            so_far, flags = _least_so_far(scenario, key, name, marks)
            return best.cost, flags, so_far
        so_far = jnp.zeros(0) if marks is None else jnp.cumsum(best.costs)[marks - 1]
        return best.cost, _benchmark_status(scenario, name, best.status), so_far

    if {"Z", "X"} <= set(names):  # one program serves both: X is Z for a bank that holds only copies of the base gain
        assert scenario.bank is not None
        banks = jnp.stack([scenario.bank.gains, jnp.broadcast_to(scenario.bank.gains[0], scenario.bank.gains.shape)])
        both = loops.scan(lambda _, K: (_, outcome(eqx.tree_at(lambda s: s.bank.gains, scenario, K), "Z")), None, banks)
        found["Z"], found["X"] = zip(*both[1], strict=True)
    costs, flags, so_far = zip(*(found.get(name) or outcome(scenario, name) for name in names), strict=True)
    return jnp.stack(costs), jnp.stack(flags).max(), None if marks is None else jnp.stack(so_far)


def _best(
    scenario: Scenario, key: PRNGKeyArray, against: Benchmark, stream: Stream | None = None
) -> BestSteadyState | BestPolicy:
    check_benchmark(scenario, against)
    given, stream = conditions_of(scenario, key), stream or scenario.stream(key)
    system = scenario.conditions(key)["plant"] if signals_in(given.plant) else given.plant or scenario.system
    if against in ("clairvoyant", "limited"):
        both = [each for each in (scenario.system, dynamics_of(system)) if isinstance(each, LinearSystem)]
        kept = given.state_limits, _shared([s.limits for s in both]), _shared([s.rate_limits for s in both])
        states, inputs, rates = kept if against == "limited" else (None, None, None)
        return clairvoyant_of_stream(
            scenario.system, system, stream, given.x1, states, inputs, given.u0, rates, given.delay
        )
    assert isinstance(system, LinearSystem)
    if against == "linear":
        return linear_of_stream(system, stream, given.x1)
    assert scenario.bank is not None and scenario.offsets is not None
    gains = scenario.bank.gains
    if against == "dac":
        return dac_of_stream(system, gains[0], stream, given.x1, 5, True)
    return best_of_stream(system, gains if against == "Z" else gains[:1], scenario.offsets, stream, None)


def _shared(boxes: list[Any]) -> Any:
    """The box of what passes both the model's limits and the true plant's."""
    first, second = boxes[0], boxes[-1]
    if isinstance(first, Box) and isinstance(second, Box):
        return Box(second.project(first.low), second.project(first.high))
    return first or second
