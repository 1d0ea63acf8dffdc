"""A controller with nothing to tune, for costs with curvature.

Under quadratic costs, the clairvoyant's input is LQR feedback plus a linear function of the future's targets and
disturbances. This keeps the feedback, and learns to forecast that term.

    K, P, S = R + BᵀPB     the LQR design for the mean Q and R so far, made at steps 1, 2, 4, 8, …
    Φ                      for each of seven averages of the costs' slopes, and seven of the disturbances,
                           the input that would be best if that average held for ever
    π                      within each seven, the odds that an average is the best forecast of the next value:
                           exp(−t E / 2 min E), where E sums its squared misses. They follow a jump within steps.
    u = −Kx + Φ(π + δ)     δ is the fixed correction that would have cost least so far, with a ridge toward 0

A forecast adds a term of its own to u, for what it tells beyond Φπ.
It carries the state that each column of Φ would have caused, so the cost so far is an exact quadratic in δ.

A `Cost` is modelled by one curvature, which bounds the Hessians met before the design, around an aim. The aim moves
down the cost's slope by as much as the curvature at hand warrants, and stays where it is while the cost is flat.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jonc import checks
from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.preview import Kernel, Preview, kernel
from jonc.controllers.quadratics import check_planner, first_design, leaking, require_curvature
from jonc.gains import riccati
from jonc.gains.riccati import RIDGE
from jonc.numerics import loops
from jonc.numerics.linalg import (
    RunningSum,
    congruence,
    diagonal,
    dot,
    epsilon,
    higher,
    largest,
    matmul,
    matvec,
    quadratic_form,
    ratio,
    total,
)
from jonc.numerics.solvers import pivot_floor, solve, solve_raised, solve_semidefinite
from jonc.planning.curvatures import bounded, covering
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.curvature import Curvature
from jonc.problem.forecast import Outlook
from jonc.problem.system import LinearSystem
from jonc.status import Status, flag

# Of the running averages: they span memories from 1 step to 256, and 0 is the plain mean.
RATES = np.array([1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 256, 0])
ODDS = np.where(RATES == 0, 100.0, 1.0)  # before any step, so that early noise is not chased
SHRINKAGE = 256  # the ridge on δ, in steps' worth of curvature, so that a few steps do not decide 14 weights
MOST_SAVING = 2  # that a disturbances' column may promise, as a multiple of what the largest of them costs
PERIOD = 16  # steps between solves for δ. That saves time, and a δ from the very first steps can be vast.
LEAST_RIDGE = 1000  # in units of rounding. The columns are nearly dependent, so a smaller ridge would be lost.


class ForecastInfo(eqx.Module):
    gain: Float[Array, "M N"]
    weights: Float[Array, " 14"]
    trust: Float[Array, "steps N"] | None = None  # in a forecast of the disturbances


class _Design(eqx.Module):
    gain: Float[Array, "M N"]
    from_slopes: Float[Array, "M N+M"]  # the input that constant slopes (q, r) of the cost call for
    from_disturbance: Float[Array, "M N"]
    curvature: Float[Array, "M M"]  # S, by which a miss in the input is charged
    assumed: Curvature | None  # of a `Cost`
    inverse: Float[Array, "N+M N+M"] | None  # its inverse
    kernel: Kernel | None = None


class _Sums(NamedTuple):
    """Over steps: the cost as a quadratic in δ, each column's squared misses, and what was seen."""

    hessian: Float[Array, "14 14"]
    gradient: Float[Array, " 14"]
    errors: Float[Array, " 14"]  # E
    curvature: Curvature
    level: Float[Array, ""] | None  # the size of a `Cost`
    seen: Float[Array, " 2*N+M"]  # the disturbance, and the slopes (q, r) at 0 or, for a `Cost`, the aim
    steps: Float[Array, ""]  # which a step's number no longer tells once it has wrapped round


class _State(eqx.Module):
    system: LinearSystem
    t: Int[Array, ""]
    stabilising: Float[Array, "M N"]
    design: _Design
    averages: Float[Array, "6 2*N+M"]  # of what was seen, apart from its plain mean
    columns: Float[Array, "14 M"]  # Φᵀ
    trust: Float[Array, " 14"]  # π
    correction: Float[Array, " 14"]  # δ
    idle: Float[Array, " N"]  # the state, had δ always been 0
    responses: Float[Array, "14 N"]  # what each column would have added to it
    hessian_bound: Float[Array, "N+M N+M"] | None  # the bound on the Hessians of a `Cost`
    recent: _Sums  # since the last `replan`
    earlier: RunningSum[_Sums]
    leak: Float[Array, "N N"] | None
    preview: Preview | None = None

    @property
    def sums(self) -> _Sums:
        return jax.tree.map(jnp.add, self.earlier.value, self.recent)

    def offset(self, weights: Float[Array, " 14"]) -> Float[Array, " M"]:
        learned = dot(self.columns.T, weights)
        return learned if self.preview is None else learned + self.preview.input

    def mean_curvature(self) -> Curvature:
        return self.design.assumed or jax.tree.map(lambda x: x / jnp.maximum(self.sums.steps, 1), self.sums.curvature)


class ForecastLQR(Controller):
    """LQR feedback, with a learned guess at what the coming costs and disturbances call for. It has nothing to tune.

    It needs convex costs with curvature, and has no regret theorem. Its first input, before it has seen a cost, is 0.
    Given a `Forecast`, it learns how far to trust it. `run.info` has each step's `.gain`, the `.weights` of its running
    averages, and its `.trust` in each lead of a forecast.

    Args:
        system: The model of the plant.

    Raises:
        ValueError: If the plant has a mode that grows and that no input reaches.

    Examples:
        >>> controller = jonc.ForecastLQR(jonc.LinearSystem([[1.1]], [[1.0]]))
    """

    _gain: Float[Array, "M N"] = eqx.field(repr=False)
    _leak: Float[Array, "N N"] | None = eqx.field(default=None, repr=False, metadata=checks.FIXED)

    def __init__(self, system: LinearSystem) -> None:
        self._gain, self._leak = first_design(system)

    def check(self, setup: Setup) -> None:
        check_planner(self, setup, self._gain)

    def check_values(self, costs: Costs) -> None:
        require_curvature(self, costs)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        (N, M), n = setup.system.B.shape, 2 * len(RATES)
        general = not isinstance(setup.cost, Quadratic)
        flat = jax.tree.map(jnp.zeros_like, setup.cost.curvature(jnp.zeros(N), jnp.zeros(M)))
        blank, level = (flat.joint(), jnp.zeros(())) if general else (None, None)
        zeros = _Sums(jnp.zeros((n, n)), jnp.zeros(n), jnp.zeros(n), flat, level, jnp.zeros(2 * N + M), jnp.zeros(()))
        return _State(
            system=setup.system,
            t=jnp.int32(0),
            stabilising=self._gain,
            design=_Design(
                jnp.zeros((M, N)), jnp.zeros((M, N + M)), jnp.zeros((M, N)), flat.R, flat if general else None, blank
            ),
            averages=jnp.zeros((len(RATES) - 1, len(zeros.seen))),
            columns=jnp.zeros((n, M)),
            trust=jnp.asarray(np.tile(ODDS / ODDS.sum(), 2), float),
            correction=jnp.zeros(n),
            idle=setup.x1,
            responses=jnp.zeros((n, N)),
            hessian_bound=blank,
            recent=zeros,
            earlier=RunningSum.zeros_like(zeros),
            leak=self._leak,
        )

    @property
    def period(self) -> int:
        return PERIOD

    def foresee(self, state: _State, outlook: Outlook) -> _State:
        (N, M), design = state.system.B.shape, state.design
        if design.kernel is None:
            design = dataclasses.replace(design, kernel=jnp.zeros((outlook.steps, M, 2 * N + M)))
        assert design.kernel is not None
        preview = state.preview or Preview.blank(outlook, N, M)
        means = jnp.vstack([state.averages, state.sums.seen / jnp.maximum(state.sums.steps, 1)]).T
        slopes, w = dot(means[N:], state.trust[: len(RATES)]), dot(means[:N], state.trust[len(RATES) :])
        slopes = (
            slopes + matvec(state.mean_curvature().joint(), preview.point)
            if state.hessian_bound is None
            else preview.slopes
        )
        preview = preview.told(outlook, design.kernel, w, slopes, state.t)
        return dataclasses.replace(state, design=design, preview=preview)

    def remodel(self, state: _State, system: LinearSystem) -> _State:
        gain = riccati.restabilised(system.A, system.B, state.stabilising)[0]
        state = dataclasses.replace(super().remodel(state, system), stabilising=gain)
        gain, design = _designed(state, state.mean_curvature())
        return dataclasses.replace(state, stabilising=gain, design=design)

    def replan(self, state: _State) -> _State:
        earlier, recent = state.earlier.add(state.recent), jax.tree.map(jnp.zeros_like, state.recent)
        hessian, gradient = earlier.value.hessian, earlier.value.gradient
        ridge = jnp.maximum(SHRINKAGE / jnp.maximum(earlier.value.steps, 1), LEAST_RIDGE * epsilon())
        sizes = diagonal(hessian)
        raised, floor = ridge * sizes + _extra_ridge((1 + ridge) * sizes, gradient), pivot_floor(sizes, len(gradient))
        correction = -solve_raised(hessian + jnp.eye(len(gradient)) * raised, gradient, floor)
        return dataclasses.replace(state, correction=correction, recent=recent, earlier=earlier)

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return state.offset(state.trust + state.correction) - matvec(state.design.gain, x)

    def update(self, state: _State, step: Step) -> _State:
        system, t, N = state.system, state.sums.steps + 1, len(step.x)
        w = step.next_x - system.step(step.x, step.u)
        (stabilising, design), curvature, hessian_bound, level, told = _modelled(state, step)

        # With the correction δ, the state would be `idle + responsesᵀ δ`, and the input `idle_input + inputsᵀ δ`.
        idle_input = state.offset(state.trust) - matvec(state.design.gain, state.idle)
        inputs = state.columns - matmul(state.responses, state.design.gain.T)
        in_state, in_input = step.cost.gradient(state.idle, idle_input)
        hessian = curvature.along(state.responses.T, inputs.T)
        gradient = dot(state.responses, in_state) + dot(inputs, in_input)
        responses = matmul(state.responses, system.A.T) + matmul(inputs, system.B.T)

        seen = jnp.concatenate([w, told])
        rates = jnp.maximum(jnp.asarray(RATES[:-1], float), 1 / t)
        averages = state.averages + rates[:, None] * (seen - state.averages)
        disturbances, told = jnp.split(jnp.vstack([averages, (state.sums.seen + seen) / t]), [N], axis=1)
        slopes = told if hessian_bound is None else -matmul(told, curvature.joint())
        columns = jnp.vstack([matmul(slopes, design.from_slopes.T), matmul(disturbances, design.from_disturbance.T)])
        newest = jnp.vstack([jnp.broadcast_to(half[0], half.shape) for half in jnp.split(columns, 2)])
        errors = quadratic_form(design.curvature, newest - state.columns)
        recent = jax.tree.map(
            jnp.add, state.recent, _Sums(hessian, gradient, errors, curvature, level, seen, jnp.ones(()))
        )
        point, slopes = jnp.concatenate([step.x, step.u]), jnp.concatenate(step.cost.gradient(step.x, step.u))
        return dataclasses.replace(
            state,
            preview=state.preview and state.preview.after(point, slopes, w, step.t),
            t=step.t + 1,
            stabilising=stabilising,
            design=design,
            averages=averages,
            columns=columns,
            trust=_trust(state.earlier.value.errors + recent.errors, t),
            idle=system.step(state.idle, idle_input, w),
            responses=responses,
            hessian_bound=hessian_bound,
            recent=recent,
        )

    def info(self, state: _State) -> ForecastInfo:
        trust = None if state.preview is None or state.preview.trust is None else state.preview.trust.weights
        return ForecastInfo(state.design.gain, state.trust + state.correction, trust)

    def status(self, state: _State) -> Int[Array, ""]:
        return flag(state.sums.curvature.is_flat, Status.FLAT)


def _trust(errors: Float[Array, " 14"], t: Float[Array, ""]) -> Float[Array, " 14"]:
    def odds(errors: Float[Array, " 7"]) -> Float[Array, " 7"]:
        least = -largest(-errors)
        weights = jnp.asarray(ODDS, float) * jnp.exp(ratio(least - errors, least) * (t / 2))
        return weights * (1 / total(weights))

    return jnp.concatenate([odds(half) for half in jnp.split(errors, 2)])


def _extra_ridge(sizes: Float[Array, " 14"], gradient: Float[Array, " 14"]) -> Float[Array, " 14"]:
    """A further ridge on the disturbances' columns, where one would save more than the disturbances cost.

    Such a fit is by chance, and its weights are large. Rounding and a wrong model give disturbances that follow the
    state, so those weights would close a loop of high gain.
    """
    sizes, gradient = sizes[len(RATES) :], gradient[len(RATES) :]
    saving = largest(gradient * ratio(gradient, sizes))
    return np.repeat([0, 1], len(RATES)) * higher(0.0, saving / MOST_SAVING - largest(sizes))


def _modelled(state: _State, step: Step) -> tuple:
    """The design, the cost's curvature, the bound and the level of a `Cost`, and the slopes or the aim."""
    cost, t, N, sums = step.cost, state.sums.steps + 1, len(step.x), state.sums

    def design_for(curvature: Callable[[], Curvature]) -> tuple[Array, _Design]:
        due = step.t & (step.t + 1) == 0  # after 1, 2, 4, … steps
        return loops.cond(due, lambda: _designed(state, curvature()), lambda: (state.stabilising, state.design))

    own = cost.curvature(step.x, step.u)
    if state.hessian_bound is None or sums.level is None:
        slopes = jnp.concatenate(cost.gradient(jnp.zeros_like(step.x), jnp.zeros_like(step.u)))
        mean = design_for(lambda: jax.tree.map(lambda old, new: (old + new) / t, sums.curvature, own))
        return mean, own, None, None, slopes
    hessian_bound, slopes = covering(state.hessian_bound, own.joint()), jnp.concatenate(cost.gradient(step.x, step.u))
    level = jnp.abs(cost(step.x, step.u))
    usual = jnp.maximum(level, (sums.level + level) / t)
    stabilising, design = design_for(lambda: Curvature.of(bounded(hessian_bound, slopes, usual), N))
    assert design.inverse is not None
    point, newton_step = jnp.concatenate([step.x, step.u]), matvec(design.inverse, slopes)
    decrement = dot(slopes, newton_step)
    # The share of the assumed curvature that is here. It is never so small that the model promises more than the cost.
    share = jnp.maximum(ratio(quadratic_form(own.joint(), newton_step), decrement), ratio(decrement, 2 * level))
    kept = jnp.where(t > 1, (1 - share).clip(0), 0) * (state.averages[0, N:] - point)
    return (stabilising, design), design.assumed, hessian_bound, level, point + kept - newton_step / share.clip(1)


def _designed(state: _State, cost: Curvature) -> tuple[Array, _Design]:
    system, (Q, R, S), flat, (N, M) = leaking(state.system, state.leak), cost, cost.is_flat, state.system.B.shape
    problem = system.A, system.B, Q + flat * jnp.eye(N), R, S
    gain, P, _ = riccati.improved(problem, state.stabilising, steps=40, ridge=RIDGE)
    effect = congruence(P, system.B)
    inverse = solve_semidefinite(R + effect + RIDGE * jnp.eye(M) * effect, jnp.eye(M))
    ahead = jnp.where(flat, 0, matmul(inverse, solve(jnp.eye(N) - system.closed_loop(gain), system.B).T))
    from_slopes = jnp.hstack([-ahead, matmul(ahead, gain.T) - jnp.where(flat, 0, inverse)])
    assumed = (None, None) if state.hessian_bound is None else (cost, solve_semidefinite(cost.joint(), jnp.eye(N + M)))
    if (told := state.design.kernel) is not None:
        told = kernel(system, gain, P, jnp.where(flat, 0, inverse), len(told))
    start = jnp.where(flat, state.stabilising, gain)  # of the next design. A flat cost's gain depends on units.
    return start, _Design(gain, from_slopes, -matmul(ahead, P), R + effect, assumed[0], assumed[1], told)
