"""The built-in controllers as functions of a scenario, with the settings that experiment files name."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jonc import checks
from jonc.controllers.affine import LQR, Affine
from jonc.controllers.batch_ftpl import BatchFTPL
from jonc.controllers.controller import Controller, Grid
from jonc.controllers.dac import DAC
from jonc.controllers.forecast_lqr import ForecastLQR
from jonc.controllers.h_infinity import HInfinity
from jonc.controllers.mpc import MPC
from jonc.controllers.perturbations import AdaptivePerturbation, FixedPerturbation
from jonc.controllers.pid import PID
from jonc.controllers.regret_optimal import RegretOptimal
from jonc.controllers.spectral import Spectral
from jonc.controllers.steady_state_ogd import SteadyStateOGD
from jonc.controllers.tracking_lqr import TrackingLQR
from jonc.controllers.wrappers.adaptive import Adaptive
from jonc.controllers.wrappers.gaps import GAPS
from jonc.gains.bank import GainBank
from jonc.gains.lqr import lqr_gain, spectral_radius
from jonc.naming import match
from jonc.oracles.exact import ExactOracle
from jonc.oracles.newton import NewtonOracle
from jonc.oracles.projected_gradient import ProjectedGradient
from jonc.problem.costs import Quadratic
from jonc.problem.drawn import signals_in
from jonc.problem.sets import Box, ConvexSet
from jonc.runtime.memo import remembered
from jonc.simulation.scenario import Scenario

Effort = float | str | None  # a price on inputs, for a gain that is designed for the scenario's costs; or "bank"
UNBOUNDED = 1e30
_ORACLES = {"exact": ExactOracle, "newton": NewtonOracle, "projected_gradient": ProjectedGradient}


def batch_ftpl(
    scenario: Scenario,
    *,
    scale: float | None = None,
    eta: float | None = None,
    discount: float = 1.0,
    batch_length: int | None = None,
    oracle: str | None = None,
    surrogate: bool = False,
    effort: Effort = None,
    approach: bool = False,
) -> BatchFTPL:
    if scale is not None and eta is not None:
        raise ValueError("Give scale, for the adaptive perturbation, or eta, for the fixed one, but not both.")
    adaptive = None if scale is None else AdaptivePerturbation(scale)
    return BatchFTPL(
        *_bank_and_offsets(scenario),
        perturbation=adaptive if eta is None else FixedPerturbation(eta),
        batch_length=batch_length,
        oracle=None if oracle is None else _ORACLES[match("oracle", oracle, _ORACLES)](),
        discount=discount,
        surrogate=surrogate,
        base_gain=None if effort is None else _gain(scenario, None, effort),
        approach_gain=_gain(scenario, None, effort) if approach else None,
    )


def dac(
    scenario: Scenario,
    *,
    learning_rate: float | None = None,
    memory: int = 5,
    radius: float = 10.0,
    bias: bool | str = False,
    gain: Any = None,
    effort: Effort = None,
) -> DAC:
    region, gain = _bias(scenario, bias), _gain(scenario, gain, effort)
    return DAC(gain, learning_rate=learning_rate, memory=memory, radius=radius, bias=region)


def spectral(
    scenario: Scenario,
    *,
    learning_rate: float = 0.01,
    filters: int = 4,
    memory: int = 32,
    gamma: float = 0.05,
    radius: float = 10.0,
    bias: bool | str = False,
    gain: Any = None,
    effort: Effort = None,
) -> Spectral:
    shape: dict[str, Any] = {"filters": min(filters, memory), "memory": memory, "gamma": gamma}
    return Spectral(
        _gain(scenario, gain, effort), **shape, learning_rate=learning_rate, radius=radius, bias=_bias(scenario, bias)
    )


def steady_state_ogd(
    scenario: Scenario, *, learning_rate: float = 0.01, gain: Any = None, effort: Effort = None
) -> SteadyStateOGD:
    return SteadyStateOGD(_gain(scenario, gain, effort), _bank_and_offsets(scenario)[1], learning_rate=learning_rate)


def lqr(scenario: Scenario, *, Q: Any = 1.0, R: Any = 1.0, offset: Any = 0.0, effort: float | None = None) -> LQR:
    Q, R = _weights(scenario, Q, R, effort)
    return LQR(scenario.system, Q=Q, R=R, offset=offset)


def h_infinity(
    scenario: Scenario, *, Q: Any = 1.0, R: Any = 1.0, offset: Any = 0.0, effort: float | None = None
) -> HInfinity:
    return HInfinity(scenario.system, *_weights(scenario, Q, R, effort), offset=offset)


def regret_optimal(
    scenario: Scenario, *, Q: Any = 1.0, R: Any = 1.0, offset: Any = 0.0, effort: float | None = None
) -> RegretOptimal:
    return RegretOptimal(scenario.system, *_weights(scenario, Q, R, effort), offset=offset)


def tracking_lqr(
    scenario: Scenario, *, effort: Effort = 0.0, target_rate: float = 1.0, disturbance_rate: float = 0.0
) -> TrackingLQR:
    Q, R = (checks.held(2 * weight) for weight in _mean_weights(scenario))
    rates = checks.positive("each rate", [target_rate, disturbance_rate], or_zero=True, ndim=(1,))
    return TrackingLQR(_gain(scenario, None, effort), Q, R, rates)


def forecast_lqr(scenario: Scenario) -> ForecastLQR:
    return ForecastLQR(scenario.system)


def mpc(
    scenario: Scenario,
    *,
    horizon: int = 20,
    rate: float = 0.1,
    penalty: float = 100.0,
    rounds: int = 10,
    moves: Any = None,
    model: bool = True,
) -> MPC:
    """With `model = false`, it plans with the linear plant, although the scenario has a nonlinear model."""
    checks.require_type("model", model, bool, "true or false")
    options: dict[str, Any] = {"rate": rate, "penalty": penalty, "rounds": rounds, "moves": moves}
    return MPC(scenario.system, horizon, scenario.state_limits, model=scenario.model if model else None, **options)


def affine(scenario: Scenario, *, gain: Any = None, offset: Any = 0.0, effort: Effort = None) -> Affine:
    return Affine(_gain(scenario, gain, effort), offset)


def pid(
    scenario: Scenario,
    *,
    kp: Any,
    ki: Any = 0.0,
    kd: Any = 0.0,
    target: Any = None,
    derivative_on: Any = "error",
    derivative_filter: Any = 0,
) -> PID:
    return PID(kp, ki, kd, target=target, derivative_on=derivative_on, derivative_filter=derivative_filter)


def gaps(
    scenario: Scenario,
    *,
    learning_rate: float = 0.001,
    gain: Any = None,
    effort: Effort = None,
    fixed_gain: bool = False,
) -> GAPS:
    """It tunes the offset of an affine law, and its gain too unless that is fixed."""
    law = Affine(_gain(scenario, gain, effort))
    return GAPS(scenario.system, law, lambda law: law.offset if fixed_gain else law, learning_rate=learning_rate)


def adaptive(
    scenario: Scenario,
    *,
    inner: str = "forecast_lqr",
    dither: Any = None,
    instruments: bool = False,
    horizon: int = 20,
    rate: float = 0.1,
) -> Adaptive:
    """`inner` is "forecast_lqr", "lqr" for the scenario's own weights, or "mpc" with this `horizon` and `rate`."""
    builds: dict[str, Callable[[], Callable]] = {
        "forecast_lqr": lambda: ForecastLQR,
        "lqr": lambda: Partial(LQR, **dict(zip("QR", map(checks.held, _weights(scenario, 0, 0, 0.0)), strict=True))),
        "mpc": lambda: Partial(MPC, horizon=horizon, states=scenario.state_limits, rate=checks.held(rate)),
    }
    build = builds[match("inner controller", inner, builds)]()
    return Adaptive(scenario.system, build, dither=dither, instruments=instruments)


def grids_of(build: Callable[..., Controller]) -> dict[str, Grid]:
    """The grids of a controller's class, or of the class that a function is annotated to return."""
    made = build if isinstance(build, type) else inspect.signature(build).return_annotation
    return dict(getattr(made, "tuning_grids", {}))


def weight_matrix(weight: Any, size: int) -> Any:
    """A number stands for that multiple of the identity, and a flat list for a diagonal."""
    if isinstance(weight, int | float):
        return weight * np.eye(size)
    return np.diag(weight) if isinstance(weight, list) and all(np.isscalar(entry) for entry in weight) else weight


def _bank_and_offsets(scenario: Scenario) -> tuple[GainBank, ConvexSet]:
    if scenario.bank is None or scenario.offsets is None:
        raise ValueError("This controller needs the scenario's bank= and offsets=.")
    return scenario.bank, scenario.offsets


@remembered
def _bias(scenario: Scenario, bias: bool | str) -> ConvexSet | bool:
    if bias not in (True, False, "offsets"):
        raise ValueError(f'bias must be false, true or "offsets", but is {bias!r}.')
    if isinstance(bias, str):
        return _bank_and_offsets(scenario)[1]
    if not isinstance(scenario.offsets, Box):
        return bias
    # No bias and a free one are boxes too, so that the three kinds share their chunks.
    reach = UNBOUNDED * bias
    return Box(np.full(scenario.offsets.low.shape, -reach), np.full(scenario.offsets.high.shape, reach))


def _gain(scenario: Scenario, gain: Any, effort: Effort) -> Any:
    if gain is not None and effort is not None:
        raise ValueError("Give gain, or effort, from which one is designed, but not both.")
    return _designed(scenario, effort) if gain is None else gain


@remembered
def _designed(scenario: Scenario, effort: Effort) -> Any:
    if effort in (None, "bank"):
        return checks.held(np.asarray(_bank_and_offsets(scenario)[0].gains)[0])
    Q, R = _weights(scenario, None, None, effort)
    return lqr_gain(scenario.system, Q=Q, R=R)


def _weights(scenario: Scenario, Q: Any, R: Any, effort: Any) -> tuple[Any, Any]:
    """Q and R as given. With an `effort`, the scenario's own, and that many times an input's effect added to R.

    A negative one takes that share off R, since a stiffer gain than the cost's own does better against slow pushes.
    """
    (N, M), A, B = scenario.system.B.shape, *map(checks.to_host, (scenario.system.A, scenario.system.B))
    if effort is None:
        return weight_matrix(Q, N), weight_matrix(R, M)
    if isinstance(effort, str) or not effort >= -1:
        raise ValueError(f'effort must be a number from -1 to inf, or for a base gain "bank", but is {effort!r}.')
    Q, R = _mean_weights(scenario)
    size = np.trace(Q) / N or 1.0
    # A plant that does not decay needs some gain, however dear its inputs are.
    price = np.clip(effort, 1e-6, 1e9 if spectral_radius(A) < 1 else 1e5) * size * np.linalg.norm(B, 2) ** 2
    return Q + (1e-6 if Q.any() else 1) * size * np.eye(N), (1 + min(effort, 0)) * R + price * np.eye(M)


@remembered
def _mean_weights(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """The mean Q and R of one trial, which is known as the tuning trials are. For another cost, I and 0."""
    (N, M), costs = scenario.system.B.shape, scenario.costs
    if not isinstance(costs, Quadratic) or signals_in((costs.Q, costs.R)):
        costs = scenario.sample(jax.random.fold_in(checks.seeded(0), 2**31 - 1))[0]
    if not isinstance(costs, Quadratic):
        return np.eye(N), np.zeros((M, M))
    R = np.zeros((M, M)) if costs.R is None else checks.to_host(costs.R)
    return checks.to_host(costs.Q).reshape(-1, N, N).mean(axis=0), R.reshape(-1, M, M).mean(axis=0)


_LEARNERS = batch_ftpl, dac, spectral, steady_state_ogd, gaps, adaptive
_DESIGNS = lqr, tracking_lqr, h_infinity, regret_optimal, forecast_lqr, mpc, affine, pid
KINDS: dict[str, Callable[..., Controller]] = {build.__name__: build for build in (*_LEARNERS, *_DESIGNS)}
