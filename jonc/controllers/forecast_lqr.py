"""A controller with nothing to tune, for costs with curvature.

Under quadratic costs, the clairvoyant's input is LQR feedback plus a linear function of the future's targets and
disturbances. This keeps the feedback, and learns to forecast that term.

    K, P, S = R + BᵀPB     the LQR design for the mean Q and R so far, made at steps 1, 2, 4, 8, …
    Φ                      for each of seven averages of the costs' slopes, and seven of the disturbances,
                           the input that would be best if that average held for ever
    π                      within each seven, the odds that an average is the best forecast of the next value:
                           exp(−t E / 2 min E), where E sums its squared misses. They follow a jump within steps.
    u = −Kx + Φ(π + δ)     δ is the fixed correction that would have cost least so far, with a ridge toward 0

It carries the state that each column of Φ would have caused, so the cost so far is an exact quadratic in δ.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.quadratics import RIDGE, check_planner, first_gain, require_curvature
from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.linalg import (
    RunningSum,
    congruence,
    diagonal,
    dot,
    epsilon,
    largest,
    matmul,
    matvec,
    quadratic_form,
    ratio,
    total,
)
from jonc.numerics.solvers import pivot_floor, solve, solve_raised, solve_semidefinite
from jonc.problem.costs import Costs, expanded
from jonc.problem.system import LinearSystem
from jonc.status import Status, flag

RATES = np.array([1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 256, 0])  # 0 is the plain mean
ODDS = np.where(RATES == 0, 100.0, 1.0)  # before any step, so that early noise is not chased
SHRINKAGE = 256  # the ridge, in steps' worth of curvature


class ForecastInfo(eqx.Module):
    gain: Float[Array, "M N"]
    weights: Float[Array, " 14"]


class _Design(eqx.Module):
    gain: Float[Array, "M N"]
    from_slopes: Float[Array, "M N+M"]  # the input that constant slopes (q, r) of the cost call for
    from_disturbance: Float[Array, "M N"]
    curvature: Float[Array, "M M"]  # S, by which a miss in the input is charged


class _Sums(NamedTuple):
    """Over steps: the cost as a quadratic in δ, each column's squared misses, and what was seen."""

    hessian: Float[Array, "14 14"]
    gradient: Float[Array, " 14"]
    errors: Float[Array, " 14"]  # E
    Q: Float[Array, "N N"]
    R: Float[Array, "M M"]
    seen: Float[Array, " 2*N+M"]  # the slopes (q, r), and the disturbance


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
    recent: _Sums  # since the last `replan`
    earlier: RunningSum[_Sums]

    @property
    def sums(self) -> _Sums:
        return jax.tree.map(jnp.add, self.earlier.value, self.recent)


class ForecastLQR(Controller):
    """LQR feedback, and a learned forecast of what the costs and disturbances call for. It has no regret theorem.

    It needs convex costs with curvature. Its first input, before it has seen a cost, is 0.
    """

    _gain: Float[Array, "M N"] = eqx.field(repr=False)

    def __init__(self, system: LinearSystem) -> None:
        self._gain = first_gain(system)

    def check(self, setup: Setup) -> None:
        check_planner(self, setup, self._gain)

    def check_values(self, costs: Costs) -> None:
        require_curvature(self, costs)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        (N, M), n = setup.system.B.shape, 2 * len(RATES)
        zeros = _Sums(*map(jnp.zeros, [(n, n), n, n, (N, N), (M, M), 2 * N + M]))
        return _State(
            system=setup.system,
            t=jnp.int32(0),
            stabilising=self._gain,
            design=_Design(jnp.zeros((M, N)), jnp.zeros((M, N + M)), jnp.zeros((M, N)), jnp.zeros((M, M))),
            averages=jnp.zeros((len(RATES) - 1, 2 * N + M)),
            columns=jnp.zeros((n, M)),
            trust=jnp.asarray(np.tile(ODDS / ODDS.sum(), 2), float),
            correction=jnp.zeros(n),
            idle=setup.x1,
            responses=jnp.zeros((n, N)),
            recent=zeros,
            earlier=RunningSum.zeros_like(zeros),
        )

    @property
    def period(self) -> int:
        return 16

    def replan(self, state: _State) -> _State:
        earlier, recent = state.earlier.add(state.recent), jax.tree.map(jnp.zeros_like, state.recent)
        hessian, gradient = earlier.value.hessian, earlier.value.gradient
        ridge = jnp.maximum(SHRINKAGE / jnp.maximum(state.t, 1), 1000 * epsilon())  # never lost in rounding
        floor = pivot_floor(diagonal(hessian), len(gradient))
        correction = -solve_raised(hessian + ridge * jnp.eye(len(gradient)) * hessian, gradient, floor)
        return dataclasses.replace(state, correction=correction, recent=recent, earlier=earlier)

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return dot(state.columns.T, state.trust + state.correction) - matvec(state.design.gain, x)

    def update(self, state: _State, step: Step) -> _State:
        system, gain, t = state.system, state.design.gain, step.t + 1
        Q, q, R, r = expanded(step.cost, step.x, step.u)
        w = step.next_x - system.step(step.x, step.u)

        # With the correction δ, the state would be `idle + responsesᵀ δ`, and the input `idle_input + inputsᵀ δ`.
        idle_input = dot(state.columns.T, state.trust) - matvec(gain, state.idle)
        inputs = state.columns - matmul(state.responses, gain.T)
        hessian = congruence(Q, state.responses.T) + congruence(R, inputs.T)
        gradient = dot(state.responses, matvec(Q, state.idle) + q) + dot(inputs, matvec(R, idle_input) + r)
        responses = matmul(state.responses, system.A.T) + matmul(inputs, system.B.T)

        def redesigned() -> tuple[Array, _Design]:
            return _designed(system, (state.sums.Q + Q) / t, (state.sums.R + R) / t, state.stabilising)

        stabilising, design = loops.cond(t & (t - 1) == 0, redesigned, lambda: (state.stabilising, state.design))
        seen, rates = jnp.concatenate([q, r, w]), jnp.maximum(jnp.asarray(RATES[:-1], float), 1 / t.astype(float))
        averages = state.averages + rates[:, None] * (seen - state.averages)
        slopes, disturbances = jnp.split(
            jnp.vstack([averages, (state.sums.seen + seen) / t]), [len(q) + len(r)], axis=1
        )
        columns = jnp.vstack([matmul(slopes, design.from_slopes.T), matmul(disturbances, design.from_disturbance.T)])
        newest = jnp.vstack([jnp.broadcast_to(half[0], half.shape) for half in jnp.split(columns, 2)])
        errors = quadratic_form(design.curvature, newest - state.columns)
        recent = jax.tree.map(jnp.add, state.recent, _Sums(hessian, gradient, errors, Q, R, seen))
        return dataclasses.replace(
            state,
            t=t,
            stabilising=stabilising,
            design=design,
            averages=averages,
            columns=columns,
            trust=_trust(state.earlier.value.errors + recent.errors, t),
            idle=system.step(state.idle, idle_input, w),
            responses=responses,
            recent=recent,
        )

    def info(self, state: _State) -> ForecastInfo:
        return ForecastInfo(state.design.gain, state.trust + state.correction)

    def status(self, state: _State) -> Int[Array, ""]:
        return flag(_flat(state.sums.Q, state.sums.R), Status.FLAT)


def _trust(errors: Float[Array, " 14"], t: Int[Array, ""]) -> Float[Array, " 14"]:
    def odds(errors: Float[Array, " 7"]) -> Float[Array, " 7"]:
        least = -largest(-errors)
        weights = jnp.asarray(ODDS, float) * jnp.exp((least - errors) * ratio(t / 2, least))
        return weights * (1 / total(weights))

    return jnp.concatenate([odds(half) for half in jnp.split(errors, 2)])


def _flat(Q: Float[Array, "N N"], R: Float[Array, "M M"]) -> Array:
    return total(diagonal(Q)) + total(diagonal(R)) == 0


def _designed(system: LinearSystem, Q: Array, R: Array, start: Float[Array, "M N"]) -> tuple[Array, _Design]:
    A, B, flat = system.A, system.B, _flat(Q, R)
    gain, P, _ = riccati.improved((A, B, Q + flat * jnp.eye(len(A)), R), start, steps=40, ridge=RIDGE)
    effect = congruence(P, B)
    inverse = solve_semidefinite(R + effect + RIDGE * jnp.eye(len(R)) * effect, jnp.eye(len(R)))
    ahead = jnp.where(flat, 0, matmul(inverse, solve(jnp.eye(len(A)) - system.closed_loop(gain), B).T))
    from_slopes = jnp.hstack([-ahead, matmul(ahead, gain.T) - jnp.where(flat, 0, inverse)])
    return gain, _Design(gain, from_slopes, -matmul(ahead, P), R + effect)
