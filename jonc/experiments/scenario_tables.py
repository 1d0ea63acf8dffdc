"""From an experiment's tables to a scenario."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jonc import checks, limits, scenarios, signals
from jonc.experiments.cost_tables import costs_of
from jonc.experiments.schema import Bank, Experiment, Limits, Plant, Region, Table, section
from jonc.experiments.signal_tables import forecast_of, noise_of, schedule_of, signal_or_array, take
from jonc.experiments.sources import Sources
from jonc.files.plant_files import make_plant, read_plant
from jonc.gains.bank import GainBank
from jonc.identification.identified import checked_spread, drawn_about
from jonc.naming import match, matched_keys, plain
from jonc.problem.plant import HiddenPlant
from jonc.problem.plant import Plant as NonlinearPlant
from jonc.problem.polytopes import Polytope
from jonc.problem.sets import Ball, Box, ConvexSet
from jonc.problem.system import LinearSystem
from jonc.signals import Signal
from jonc.simulation.scenario import Scenario
from jonc.sweeps.study import blamed_on

_PROBLEM_KEYS = {"plant", "bank", "offsets", "costs", "disturbances"}
SCENARIO_KEYS = {
    "scenario",
    "horizon",
    "noise",
    "true_plant",
    "model",
    "forecast",
    "delay",
    "state_limits",
    "disturbance_limits",
    *_PROBLEM_KEYS,
}


class ScenarioBuilder:
    """It builds each distinct plant and bank once."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self._plants: dict[str, tuple[LinearSystem, GainBank]] = {}
        self._ready_made: dict[tuple, Scenario] = {}

    def __call__(self, experiment: Experiment) -> Scenario:
        scenario, file = self._modelled(experiment), experiment.plant.file if experiment.plant else None
        system, changes = scenario.system, dict[str, Any]()
        makers: dict[str, Callable] = {
            "noise": lambda table: noise_of(self.sources, dict(table), system.output_size, file),
            "forecast": lambda table: forecast_of(self.sources, table, system.state_size, file),
            "delay": int,
            "true_plant": lambda table: self._true_plant(dict(table), system, file),
            "model": lambda table: self._own_plant(dict(table), file),
            "state_limits": lambda table: self._limits(table, file, scenario),
            "disturbance_limits": lambda table: self._region(table, file),
        }
        for key, make in makers.items():
            if (table := getattr(experiment, key)) is not None:
                with blamed_on(f"[{key}]"):
                    changes[key.removeprefix("true_")] = make(table)
        return replace(scenario, **changes) if changes else scenario

    def wrapper(self, name: str, value: Any, default: bool | None, file: str | None) -> Any:
        """A controller's `observed`, `predicted`, `safe` or `centred`, as `fitted` takes it."""
        if value is None or isinstance(value, bool):
            return default if value is None else value
        if name == "predicted":
            raise ValueError(f"predicted must be true or false, but is {value!r}.")
        if not isinstance(value, dict):
            raise ValueError(f"{name} must be true, false or a table, but is {value!r}.")
        if name == "centred":
            return {key: self.sources.array(entry, file) for key, entry in matched_keys(value, ("x", "u", "y")).items()}
        if name == "observed":
            options = matched_keys(value, ("process", "noise", "x1", "drift", "model"))
            model = {"model": options.pop("model")} if "model" in options else {}
            checks.require_type("observed.model", model.get("model", True), bool, "true or false")
            options = {key: self.sources.array(entry, file) for key, entry in options.items()}
            return model | {key: np.diag(v) if key != "x1" and np.ndim(v) == 1 else v for key, v in options.items()}
        makers: dict[str, Callable] = {
            "states": lambda table: self._limits(section(Limits, table), None),
            "inputs": lambda table: self._limits(section(Limits, table), None),
            "disturbances": lambda table: self._region(section(Region, table), None),
            "gain": lambda gain: self.sources.array(gain, None),
        }
        return {key: makers[key](entry) for key, entry in matched_keys(value, makers).items()}

    def _own_plant(self, table: Table, file: str | None) -> NonlinearPlant:
        fn, given = self.sources.imported(take(table, "import")), matched_keys(table, ["params", "dt", "steps"])
        values = {key: signal_or_array(self.sources, x, (), file) for key, x in dict(given.pop("params", {})).items()}
        params = {k: v if isinstance(v, Signal) or not np.ndim(v) else signals.constant(v) for k, v in values.items()}
        if given.keys() == {"steps"}:
            raise ValueError("steps divides the period dt of a plant that is given by its rates; give dt too.")
        return NonlinearPlant.from_continuous(fn, params=params, **given) if given else NonlinearPlant(fn, params)

    def _linearised(self, experiment: Experiment, plant: Plant) -> Plant:
        """`plant`, with the A and B of the model, or else of the true plant, at the point that it names."""
        table, point = experiment.model or experiment.true_plant or {}, matched_keys(plant.linearise or {}, ("x", "u"))
        if len(point) < 2 or "import" not in map(plain, table):
            raise ValueError("linearise needs both x and u, and an imported [model] or [true_plant].")
        if given := [key for key in ("file", "A", "B", "time", "dt") if getattr(plant, key) is not None]:
            raise ValueError(f"linearise takes the sampled plant from [model] or [true_plant]; remove {given[0]}.")
        x, u = (np.atleast_1d(self.sources.array(point[key], None)) for key in "xu")
        system = self._own_plant(dict(table), None).linearise(x, u)
        return plant.model_copy(update={"A": system.A.tolist(), "B": system.B.tolist(), "time": "discrete"})

    def _true_plant(self, table: Table, model: LinearSystem, file: str | None) -> Any:
        if (view := take(table, "view")) is not None:
            given = {"view": view, "x1": take(table, "x1"), "entry": take(table, "entry")}
            parts = {key: self.sources.array(value, take(dict(table), "file", file)) for key, value in given.items()}
            hidden = _hidden(plant := self._true_plant(table, model, file), parts, checks.seeded(0))
            return Partial(_hidden, plant, {key: getattr(hidden, key) for key in parts}) if callable(plant) else hidden
        if "import" in map(plain, table):
            return self._own_plant(table, file)
        error, spread = take(table, "error"), self.sources.array(take(table, "spread"), take(dict(table), "file", file))
        plant = self._system(section(Plant, table)) if table else model
        if spread is not None:
            if error is not None:
                raise ValueError("error and spread each draw the plant; give one of them.")
            return Partial(drawn_about, plant, checked_spread(spread, plant))
        return (
            plant
            if error is None
            else Partial(LinearSystem.perturbed, plant, checks.positive("error", error, or_zero=True))
        )

    def _limits(self, limits: Limits, file: str | None, scenario: Scenario | None = None) -> Box | Polytope:
        """With a `scenario`, they may follow a schedule."""

        def bound(value: Any, size: int) -> Any:
            if scenario is None:
                return self.sources.vector(value, file)
            return schedule_of(self.sources, value, size, scenario.horizon + 1, file)

        given = limits.model_dump(exclude_none=True)
        if given.keys() == {"low", "high"}:
            N = scenario.system.state_size if scenario else 0
            return Box(bound(limits.low, N), bound(limits.high, N))
        if given.keys() != {"H", "h"}:
            raise ValueError("Give both low and high, or else both H and h.")
        H = checks.real_array("H", self.sources.array(limits.H, file), ndim=(2,))
        return Polytope(H, np.atleast_1d(bound(limits.h, len(H))))

    def _modelled(self, experiment: Experiment) -> Scenario:
        if experiment.scenario is not None:
            if given := [key for key in sorted(_PROBLEM_KEYS) if getattr(experiment, key)]:
                raise ValueError(f"A ready-made scenario brings its own {given[0]}; remove one of the two.")
            ready_made = getattr(scenarios, match("scenario", experiment.scenario, scenarios.__all__))
            if (which := (ready_made, experiment.horizon)) not in self._ready_made:
                self._ready_made[which] = ready_made(**({} if which[1] is None else {"horizon": which[1]}))
            return self._ready_made[which]
        plant, bank = experiment.plant, experiment.bank or Bank()
        if plant is None or experiment.costs is None or experiment.horizon is None:
            raise ValueError("An experiment needs a horizon, a [plant] and [costs], or else a ready-made scenario.")
        if experiment.offsets is None and plant.limits is None:
            raise ValueError(
                "An experiment needs [offsets], with low and high or a radius, or else the plant's limits."
            )
        if plant.linearise is not None:
            with blamed_on("[plant]"):
                plant = self._linearised(experiment, plant)
        key = plant.model_dump_json(exclude={"x1", "u0"}) + bank.model_dump_json()
        key += str(bank.cover and experiment.offsets)
        takes_e = "'E'" in str(experiment.disturbances)  # then the file's E is not a descriptor matrix
        with blamed_on("[plant]"):
            system = self._plants[key][0] if key in self._plants else self._system(plant, takes_e)
            x1 = signal_or_array(self.sources, plant.x1, (system.state_size,), plant.file)
            x1 = Partial(_first_value, x1) if isinstance(x1, Signal) else None if x1 is None else np.atleast_1d(x1)
            u0 = self.sources.array(plant.u0, plant.file)
        with blamed_on("[offsets]"):
            offsets = self._region(experiment.offsets or plant.limits, plant.file)
        with blamed_on("[costs]"):
            costs = costs_of(self.sources, experiment.costs, system, plant.file)
        with blamed_on("[disturbances]"):
            disturbances = signal_or_array(self.sources, experiment.disturbances, (system.state_size,), plant.file)
        parts: dict[str, Any] = {
            "costs": costs,
            "disturbances": disturbances,
            "horizon": experiment.horizon,
            "x1": x1,
            "u0": u0,
        }
        Scenario(system, **parts, offsets=offsets)  # mistakes in these parts should not wait for the bank
        if key not in self._plants:
            with blamed_on("[bank]"):
                self._plants[key] = system, make_bank(system, bank, offsets)
        return Scenario(system, **parts, offsets=offsets, bank=self._plants[key][1])

    def _system(self, plant: Plant, takes_e: bool = False) -> LinearSystem:
        system, rates = self._undelayed_system(plant, takes_e), self._region(plant.rate_limits, plant.file)
        return system if rates is None else replace(system, rate_limits=cast(Box, rates))

    def _undelayed_system(self, plant: Plant, takes_e: bool) -> LinearSystem:
        saturation = self._region(plant.limits, plant.file)
        if plant.file is not None:
            if not all(name is None or isinstance(name, str) for name in (plant.A, plant.B)):
                raise ValueError("Beside a file, A and B are the names of its variables; give a file or numbers.")
            options = plant.model_dump(include={"time", "dt", "A", "B", "decimal"})
            options |= {"E": False if plant.E is None and takes_e else plant.E, "limits": saturation}
            if plant.B is not None and (self.sources.folder / plant.file).with_name(Path(plant.B).name).is_file():
                self.sources.path(str(Path(plant.file).parent / plant.B))  # so that its hash is kept too
            system = read_plant(self.sources.path(plant.file), **options)
            C = self.sources.array(plant.C, plant.file)
            return system if C is None else LinearSystem(system.A, system.B, limits=saturation, C=np.atleast_2d(C))
        if plant.A is None or plant.B is None:
            raise ValueError("Give a file, or both A and B.")
        A, B = self.sources.array(plant.A, None), self.sources.array(plant.B, None)
        checks.real_array("A", A), checks.real_array("B", B)
        return make_plant(A, B, plant.time, plant.dt, saturation, self.sources.array(plant.C, None))

    def _region(self, region: Region | None, file: str | None) -> ConvexSet | None:
        if region is None:
            return None
        if region.radius is not None and region.low is None and region.high is None:
            return Ball(region.radius)
        if region.radius is not None or region.low is None or region.high is None:
            raise ValueError("Give both low and high, or else a radius.")
        return Box(self.sources.vector(region.low, file), self.sources.vector(region.high, file))


def make_bank(system: LinearSystem, bank: Bank, offsets: Any = None) -> GainBank:
    if bank.cover:
        if bank.gains is not None or bank.gamma is None or bank.kappa is None:
            raise ValueError("cover designs the gains for a gamma and a kappa; give both of those, and no gains.")
        return GainBank.cover(system, offsets, bank.size, gamma=bank.gamma, kappa=bank.kappa)
    if bank.gains is not None:
        return GainBank.certify(system, bank.gains, gamma=bank.gamma, kappa=bank.kappa)
    size = 8 * bank.size * system.state_size**2
    limits.require_at_most("The memory of the bank in bytes", size, limits.MEMORY_BYTES, "Use fewer gains.")
    return GainBank.sample(system, bank.size, key=checks.seeded(bank.seed), gamma=bank.gamma, kappa=bank.kappa)


def _hidden(plant: Any, parts: Table, key: Any) -> HiddenPlant:
    return HiddenPlant(plant(key) if callable(plant) else plant, **parts)


def _first_value(signal: Signal, key: Any) -> Any:
    return signal.draw(signal.start(key), jnp.int32(0))[1]
