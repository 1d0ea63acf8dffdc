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

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jonc.controllers.controller import Controller, Setup, Step
from jonc.controllers.quadratics import RIDGE, check_planner, first_gain, require_curvature
from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.linalg import congruence, diagonal, dot, largest, matmul, matvec, quadratic_form, ratio, total
from jonc.numerics.solvers import solve, solve_semidefinite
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
    price: Float[Array, "M M"]  # S, by which a miss in the input is charged


class _State(eqx.Module):
    system: LinearSystem
    t: Int[Array, ""]
    curvatures: tuple[Float[Array, "N N"], Float[Array, "M M"]]  # the means of Q and R
    stabilising: Float[Array, "M N"]
    design: _Design
    slopes: Float[Array, "7 N+M"]
    disturbances: Float[Array, "7 N"]
    columns: Float[Array, "14 M"]  # Φᵀ
    errors: Float[Array, " 14"]  # E
    trust: Float[Array, " 14"]  # π
    idle: Float[Array, " N"]  # the state, had δ always been 0
    responses: Float[Array, "14 N"]  # what each column would have added to it
    hessian: Float[Array, "14 14"]
    gradient: Float[Array, " 14"]
    correction: Float[Array, " 14"]  # δ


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
        return _State(
            system=setup.system,
            t=jnp.int32(0),
            curvatures=(jnp.zeros((N, N)), jnp.zeros((M, M))),
            stabilising=self._gain,
            design=_Design(jnp.zeros((M, N)), jnp.zeros((M, N + M)), jnp.zeros((M, N)), jnp.zeros((M, M))),
            slopes=jnp.zeros((len(RATES), N + M)),
            disturbances=jnp.zeros((len(RATES), N)),
            columns=jnp.zeros((n, M)),
            errors=jnp.zeros(n),
            trust=jnp.asarray(np.tile(ODDS / ODDS.sum(), 2), float),
            idle=setup.x1,
            responses=jnp.zeros((n, N)),
            hessian=jnp.zeros((n, n)),
            gradient=jnp.zeros(n),
            correction=jnp.zeros(n),
        )

    @property
    def period(self) -> int:
        return 16

    def replan(self, state: _State) -> _State:
        ridge = SHRINKAGE * diagonal(state.hessian) / jnp.maximum(state.t, 1)
        correction = -solve_semidefinite(state.hessian + jnp.eye(len(ridge)) * ridge, state.gradient)
        return dataclasses.replace(state, correction=correction)

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return dot(state.columns.T, state.trust + state.correction) - matvec(state.design.gain, x)

    def update(self, state: _State, step: Step) -> _State:
        system, gain, t = state.system, state.design.gain, step.t + 1
        Q, q, R, r = expanded(step.cost, step.x, step.u)
        w = step.next_x - system.step(step.x, step.u)

        # With the correction δ, the state would be `idle + responsesᵀ δ`, and the input `idle_input + inputsᵀ δ`.
        idle_input = dot(state.columns.T, state.trust) - matvec(gain, state.idle)
        inputs = state.columns - matmul(state.responses, gain.T)
        hessian = state.hessian + congruence(Q, state.responses.T) + congruence(R, inputs.T)
        in_state, in_input = matvec(Q, state.idle) + q, matvec(R, idle_input) + r
        gradient = state.gradient + dot(state.responses, in_state) + dot(inputs, in_input)
        responses = matmul(state.responses, system.A.T) + matmul(inputs, system.B.T)

        rates = jnp.maximum(jnp.asarray(RATES, float), 1 / t.astype(float))[:, None]
        slopes = state.slopes + rates * (jnp.concatenate([q, r]) - state.slopes)
        disturbances = state.disturbances + rates * (w - state.disturbances)
        means = jax.tree.map(lambda mean, new: mean + (new - mean) / t, state.curvatures, (Q, R))
        kept = state.stabilising, state.design
        stabilising, design = loops.cond(
            t & (t - 1) == 0, lambda: _designed(system, means, state.stabilising), lambda: kept
        )
        columns = jnp.vstack([matmul(slopes, design.from_slopes.T), matmul(disturbances, design.from_disturbance.T)])
        newest = jnp.vstack([jnp.broadcast_to(half[0], half.shape) for half in jnp.split(columns, 2)])
        misses = newest - state.columns
        errors = state.errors + quadratic_form(design.price, misses)
        return dataclasses.replace(
            state,
            t=t,
            curvatures=means,
            stabilising=stabilising,
            design=design,
            slopes=slopes,
            disturbances=disturbances,
            columns=columns,
            errors=errors,
            trust=_trust(errors, t),
            idle=system.step(state.idle, idle_input, w),
            responses=responses,
            hessian=hessian,
            gradient=gradient,
        )

    def info(self, state: _State) -> ForecastInfo:
        return ForecastInfo(state.design.gain, state.trust + state.correction)

    def status(self, state: _State) -> Int[Array, ""]:
        return flag(_flat(*state.curvatures), Status.FLAT)


def _trust(errors: Float[Array, " 14"], t: Int[Array, ""]) -> Float[Array, " 14"]:
    def odds(errors: Float[Array, " 7"]) -> Float[Array, " 7"]:
        least = -largest(-errors)
        weights = jnp.asarray(ODDS, float) * jnp.exp((least - errors) * ratio(t / 2, least))
        return weights * (1 / total(weights))

    return jnp.concatenate([odds(half) for half in jnp.split(errors, 2)])


def _flat(Q: Float[Array, "N N"], R: Float[Array, "M M"]) -> Array:
    return total(diagonal(Q)) + total(diagonal(R)) == 0


def _designed(system: LinearSystem, means: tuple, start: Float[Array, "M N"]) -> tuple[Array, _Design]:
    A, B, (Q, R), flat = system.A, system.B, means, _flat(*means)
    gain, P, _ = riccati.improved((A, B, Q + flat * jnp.eye(len(A)), R), start, steps=40, ridge=RIDGE)
    effect = congruence(P, B)
    inverse = solve_semidefinite(R + effect + RIDGE * jnp.eye(len(R)) * effect, jnp.eye(len(R)))
    ahead = jnp.where(flat, 0, matmul(inverse, solve(jnp.eye(len(A)) - system.closed_loop(gain), B).T))
    from_slopes = jnp.hstack([-ahead, matmul(ahead, gain.T) - jnp.where(flat, 0, inverse)])
    return gain, _Design(gain, from_slopes, -matmul(ahead, P), R + effect)
