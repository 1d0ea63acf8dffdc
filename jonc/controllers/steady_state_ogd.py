"""Online gradient descent over the steady states of one gain, after arXiv:2504.16581.

    u[t] = −K x[t] + v,  where v holds the target z = G_K v
    z   ← the point of X = G_K U that is nearest to z − learning_rate · ∇f_t(x[t])

The step is taken in v, as `min_{v'∈U} learning_rate · ∇_v f · v' + ½‖G_K (v' − v)‖²`. That is the same step, and it
extends to costs on the input.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers import grids
from jonc.controllers.controller import AroundGain, Grid, Setup, Step
from jonc.gains.steady_states import steady_state_map
from jonc.numerics.linalg import epsilon, matmul, matvec, ratio
from jonc.numerics.solvers import singular_axes
from jonc.oracles.choice import choose_oracle
from jonc.oracles.implicit import differentiable
from jonc.oracles.objectives import expansion
from jonc.problem.sets import ConvexSet, check_set


class TargetInfo(eqx.Module):
    target: Float[Array, " N"]
    offset: Float[Array, " M"]


class _State(eqx.Module):
    settle: Float[Array, "N M"]  # G_K
    metric: Float[Array, "M M"]
    offset: Float[Array, " M"]


class SteadyStateOGD(AroundGain):
    """Move a target among the steady states of one gain, by projected gradient steps (arXiv:2504.16581).

    `run.info` has each step's `.target` and `.offset`.

    Args:
        gain: A gain that stabilises the plant, [M, N].
        offsets: The bounded convex set of offsets.
        learning_rate: The length of each gradient step. The default is 0.01.

    Raises:
        ValueError: If the offsets are unbounded, or have the wrong size.

    Examples:
        >>> controller = jonc.SteadyStateOGD([[0.5]], jonc.Box(-1, 1), learning_rate=0.05)
    """

    offsets: ConvexSet
    learning_rate: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)

    tuning_grids = {"effort": Grid(["bank", *grids.FINE_EFFORTS]), "learning_rate": Grid([0.0, *grids.RATES, 1e30])}

    def __init__(self, gain: Numbers, offsets: ConvexSet, *, learning_rate: ArrayLike = 0.01) -> None:
        self.gain, self.offsets = checks.real_array("gain", gain, ndim=(2,)), offsets
        check_set("offsets", offsets, len(self.gain))
        self.learning_rate = checks.positive("learning_rate", learning_rate, or_zero=True)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        G = steady_state_map(setup.system, self.gain)
        # Offsets that do not move the state would be free to jump, so they are measured like the stiffest that do.
        # They are counted with each input in units of its own effect.
        balanced, _ = singular_axes(ratio(G, jnp.abs(G).max(axis=0)))
        stretch, directions = singular_axes(G)
        idle = jnp.where(balanced <= 100 * epsilon() * balanced[0], stretch[0], 0)[:, None] * directions
        return _State(G, matmul(G.T, G) + matmul(idle.T, idle), self.offsets.project(jnp.zeros(len(self.gain))))

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return state.offset - matvec(self.gain, x)

    def update(self, state: _State, step: Step) -> _State:
        in_state, in_input = step.cost.gradient(step.x, step.u)
        in_offset = matvec(state.settle.T, in_state - matvec(self.gain.T, in_input)) + in_input
        nearness = expansion(state.metric, self.learning_rate * in_offset, state.offset)
        problem = jax.lax.stop_gradient((nearness, self.offsets, state.offset))
        offset = choose_oracle(None, self.offsets, quadratic=True).minimise(*problem, jnp.zeros(()))
        return dataclasses.replace(state, offset=differentiable(offset, nearness, self.offsets))

    def info(self, state: _State) -> TargetInfo:
        return TargetInfo(matvec(state.settle, state.offset), state.offset)
