"""Plans that limit, or charge for, the change Δ of the inputs. Δ becomes the input, and `z = (x, last u)` the state."""

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jonc.numerics.linalg import quadratic_form
from jonc.planning.problem import Guess, Problem
from jonc.planning.rows import Bounds, Rows, levels, penalties
from jonc.planning.sweep import Pair, Stages
from jonc.planning.terminal import TerminalCost
from jonc.problem.costs import Cost, split_time
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem

Weight = Float[Array, "M M"] | None  # on Δ


def lifted_stages(stages: Stages, moves: Weight) -> Stages:
    """Each input's cost is paid on the z that it leads to."""
    A, B, w, Q, q, R, r, S = stages
    T, (N, M) = len(w), B.shape
    crossed = jnp.zeros((T, N, M)) if S is None else jnp.concatenate([S[1:], jnp.zeros((1, N, M))])
    Q, S = jnp.block([[Q, crossed], [crossed.mT, R]]), None if S is None else jnp.pad(S, ((0, 0), (0, M), (0, 0)))
    w, q = jnp.pad(w, ((0, 0), (0, M))), jnp.hstack([q, r])
    R = jnp.zeros_like(R) + (0 if moves is None else moves + moves.T)
    return Stages(*_lifted_plant(A, B), w, Q, q, R, jnp.zeros_like(r), S)


def lifted_bounds(bounds: Bounds, rates: Box | None, steps: int) -> Bounds:
    states, inputs = (rows.matrix for rows in bounds)
    N, M = states.shape[1], inputs.shape[1]
    H = jnp.vstack([jnp.pad(states, ((0, 0), (0, M))), jnp.pad(inputs, ((0, 0), (N, 0)))])
    span = jnp.concatenate([rows.span for rows in bounds])
    penalty = None if bounds[0].penalty is None else penalties(bounds)
    return Rows(H, levels(bounds, steps), span, penalty), Rows.of(rates, M)


def lifted_problem(problem: Problem, last: Float[Array, " M"], rates: Box | None, moves: Weight) -> Problem:
    plant, M, (varying, fixed) = problem.plant, len(last), split_time(problem.costs)
    model = LinearSystem(*_lifted_plant(problem.model.A, problem.model.B))
    if isinstance(plant, LinearSystem):
        plant = LinearSystem(*_lifted_plant(plant.A, plant.B))
    else:
        plant = eqx.tree_at(lambda plant: plant.fn, plant, Partial(_lifted_step, plant.fn))
    costs = Cost(Partial(_lifted_cost, fixed, moves), varying, problem.costs.convex)
    w, terminal = (
        jnp.pad(problem.w, ((0, 0), (0, M))),
        TerminalCost(*(jnp.pad(part, (0, M)) for part in problem.terminal)),
    )
    bounds = lifted_bounds(problem.bounds, rates, len(w))
    return Problem(plant, model, costs, w, jnp.concatenate([problem.x1, last]), terminal, bounds, rates)


def lifted_guess(guess: Guess) -> Guess:
    """The same inputs, each as a change from the last one."""
    inputs, gains, about = guess
    last = jnp.broadcast_to(jnp.eye(inputs.shape[1]), (*inputs.shape, inputs.shape[1]))
    return Guess(jnp.zeros_like(inputs), jnp.concatenate([gains, last], axis=2), jnp.hstack([about, inputs]))


def lowered_path(path: Pair) -> Pair:
    """The states and the inputs of a plan in z and Δ."""
    M = path[1].shape[1]
    return path[0][:, :-M], path[0][:, -M:]


def _lifted_plant(A: Float[Array, "N N"], B: Float[Array, "N M"]) -> Pair:
    driven = jnp.vstack([B, jnp.eye(B.shape[1])])
    return jnp.hstack([jnp.pad(A, ((0, B.shape[1]), (0, 0))), driven]), driven


def _lifted_step(fn: PyTree, z: Array, change: Float[Array, " M"], params: PyTree) -> Array:
    u = z[-len(change) :] + change
    return jnp.concatenate([jnp.asarray(fn(z[: -len(change)], u, params), float), u])


def _lifted_cost(
    fixed: PyTree, moves: Weight, z: Array, change: Float[Array, " M"], varying: PyTree
) -> Float[Array, ""]:
    paid = eqx.combine(varying, fixed)(z[: -len(change)], z[-len(change) :] + change)
    return paid if moves is None else paid + quadratic_form(moves, change)
