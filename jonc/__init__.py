"""jonc: a fast, differentiable JAX simulator for online non-stochastic control."""

import importlib
from typing import TYPE_CHECKING, Any

from jonc import scenarios
from jonc.analysis import theorem
from jonc.analysis.policy_hindsight import best_dac, clairvoyant
from jonc.analysis.regret import regret, regret_curve
from jonc.analysis.steady_hindsight import best_steady_state
from jonc.analysis.tuning import tune
from jonc.analysis.worst_case import worst_case
from jonc.controllers.affine import LQR, Affine
from jonc.controllers.batch_ftpl import BatchFTPL
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.dac import DAC
from jonc.controllers.perturbations import AdaptivePerturbation, FixedPerturbation
from jonc.controllers.steady_state_ogd import SteadyStateOGD
from jonc.gains.bank import GainBank
from jonc.gains.lqr import lqr_gain
from jonc.gains.steady_states import steady_state_map, steady_states
from jonc.oracles.exact import ExactOracle
from jonc.oracles.newton import NewtonOracle
from jonc.oracles.oracle import Oracle
from jonc.oracles.projected_gradient import ProjectedGradient
from jonc.problem import signals
from jonc.problem.batches import batch_costs
from jonc.problem.costs import Cost, Quadratic
from jonc.problem.sets import Ball, Box, ConvexSet
from jonc.problem.smooth_costs import comfort_band, huber, smooth_absolute
from jonc.problem.system import LinearSystem
from jonc.simulation.chunks import vmap_trials
from jonc.simulation.driver import Driver
from jonc.simulation.monte_carlo import MonteCarloResult, Trial, monte_carlo
from jonc.simulation.rollout import Run, rollout
from jonc.simulation.scenario import Scenario, trial_key
from jonc.status import Status

if TYPE_CHECKING:
    from jonc.experiments import plots
    from jonc.experiments.entrants import Entrant, rivals
    from jonc.experiments.plant_files import read_plant
    from jonc.experiments.store import load_results
    from jonc.experiments.summary import summarise
    from jonc.experiments.sweeps import scoreboard, sweep
    from jonc.experiments.trace_files import read_trace

__version__ = "0.1.0"

# These need matplotlib, xarray or h5py, so they load on first use.
_LAZY = {
    "Entrant": "entrants",
    "load_results": "store",
    "read_plant": "plant_files",
    "read_trace": "trace_files",
    "rivals": "entrants",
    "scoreboard": "sweeps",
    "summarise": "summary",
    "sweep": "sweeps",
}

__all__ = [
    "AdaptivePerturbation",
    "Affine",
    "Ball",
    "BatchFTPL",
    "Box",
    "Controller",
    "ConvexSet",
    "Cost",
    "DAC",
    "Driver",
    "Entrant",
    "ExactOracle",
    "FixedPerturbation",
    "GainBank",
    "LQR",
    "LinearSystem",
    "MonteCarloResult",
    "NewtonOracle",
    "Oracle",
    "ProjectedGradient",
    "Quadratic",
    "Run",
    "Scenario",
    "Setup",
    "Status",
    "SteadyStateOGD",
    "Step",
    "Trial",
    "batch_costs",
    "best_dac",
    "best_steady_state",
    "clairvoyant",
    "comfort_band",
    "huber",
    "load_results",
    "lqr_gain",
    "monte_carlo",
    "plots",
    "read_plant",
    "read_trace",
    "regret",
    "regret_curve",
    "rivals",
    "rollout",
    "scenarios",
    "scoreboard",
    "signals",
    "smooth_absolute",
    "steady_state_map",
    "steady_states",
    "summarise",
    "sweep",
    "theorem",
    "trial_key",
    "tune",
    "vmap_trials",
    "worst_case",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("jonc.experiments.plots")
    if name in _LAZY:
        return getattr(importlib.import_module(f"jonc.experiments.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'jonc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
