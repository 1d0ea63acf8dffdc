"""The disturbance-action controller of Agarwal et al., "Online control with adversarial disturbances" (2019).

    u[t] = −K x[t] + a[t] + b,          a[s] = Σ_{i=1..h} M_i w[s−i]
    y    = G_K b + Σ_{j=1..h} (A − BK)^{j−1} (w[t−j] + B a[t−j])

y is the state that the current (M, b) would have led to. Each step descends on `f_t(y, −Ky + a[t] + b)`, and then
projects M onto a Frobenius ball and b onto its set.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jonc import checks, limits
from jonc.checks import Numbers
from jonc.controllers import grids
from jonc.controllers.controller import AroundGain, Grid, Setup, Step
from jonc.controllers.lags import Lags, no_past
from jonc.gains.steady_states import steady_state_map
from jonc.numerics import loops
from jonc.numerics.linalg import matmul, matvec, safe_sqrt, smooth_at_zero, total
from jonc.problem.sets import ConvexSet, check_set
from jonc.problem.system import LinearSystem


class Policy(eqx.Module):
    """DAC's parameters: `weights[i − 1]` is M_i."""

    weights: Float[Array, "h M N"]
    bias: Float[Array, " M"]


def projected(policy: Policy, radius: Float[Array, ""], region: ConvexSet | None, has_bias: bool) -> Policy:
    """The weights within a Frobenius ball, and the bias within its region, or at 0 if there is to be none."""
    size = safe_sqrt(total(total(total(policy.weights**2))))
    bias = policy.bias if region is None else region.project(policy.bias)
    return Policy(policy.weights * (radius / jnp.maximum(size, radius)), bias if has_bias else jnp.zeros_like(bias))


class _State(eqx.Module):
    system: LinearSystem
    settle: Float[Array, "N M"]  # G_K
    lags: Lags  # the sums above, over the disturbances so far
    policy: Policy
    optimizer: optax.OptState


class DAC(AroundGain):
    """The disturbance-action controller, also called GPC: gradient descent on a linear function of past disturbances.

    `run.info` has each step's `.weights` and `.bias`.

    Args:
        gain: A gain that stabilises the plant, [M, N].
        memory: The number of past disturbances that it sees. The default is 5.
        learning_rate: What multiplies each update. The default, None, is 0.01, or 1 beside an `optimizer`.
        optimizer: Any optax optimiser. The default, None, is plain gradient descent.
        radius: The bound on the Frobenius norm of the weights. The default is 10.
        bias: A convex set within which to learn an offset, or True to learn any. It needs one to follow a target. The
            default, False, is the published controller.

    Raises:
        ValueError: If a setting is out of its range.

    Examples:
        >>> system = jonc.LinearSystem([[1.1]], [[1.0]])
        >>> controller = jonc.DAC(jonc.lqr_gain(system), memory=10, learning_rate=0.003, bias=True)
    """

    learning_rate: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)
    radius: Float[Array, ""] = eqx.field(metadata=checks.POSITIVE)
    bias: ConvexSet | None
    learns_bias: bool = eqx.field(static=True)
    memory: int = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)

    tuning_grids = {
        "memory": Grid([1, 3, 8, 30, 100, 300, 1000, 3000], "memory"),
        "effort": grids.EFFORTS,
        "learning_rate": grids.STEPS,
        "radius": grids.RADII,
    }

    def __init__(
        self,
        gain: Numbers,
        *,
        memory: int = 5,
        learning_rate: ArrayLike | None = None,
        optimizer: optax.GradientTransformation | None = None,
        radius: ArrayLike = 10.0,
        bias: ConvexSet | bool = False,
    ) -> None:
        self.gain = checks.real_array("gain", gain, ndim=(2,))
        self.memory, self.radius = checks.count("memory", memory), checks.positive("radius", radius)
        limits.require_span("DAC's memory", self.memory, 4 * self.gain.size * self.gain.shape[1])
        if optimizer is not None:
            if isinstance(optimizer, optax.MultiSteps):
                optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
            checks.require_type("optimizer", optimizer, optax.GradientTransformation, "such as optax.adam(1e-2)")
        if learning_rate is None:
            learning_rate = 0.01 if optimizer is None else 1.0
        self.optimizer, self.learning_rate = optimizer, checks.positive("learning_rate", learning_rate, or_zero=True)
        if not isinstance(bias, bool):
            check_set("bias", bias, len(self.gain), bounded=False)
        self.bias, self.learns_bias = None if isinstance(bias, bool) else bias, bias is not False

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        system, (M, N) = setup.system, self.gain.shape
        loop = system.closed_loop(self.gain)
        _, powers = loops.scan(lambda power, _: (matmul(loop, power), power), jnp.eye(N), length=self.memory)
        policy = self._project(Policy(jnp.zeros((self.memory, M, N)), jnp.zeros(M)))
        lags = no_past(powers, matmul(powers, system.B))
        return _State(system, steady_state_map(system, self.gain), lags, policy, self._rule().init(policy))

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return state.lags.action(state.policy.weights) + state.policy.bias - matvec(self.gain, x)

    def update(self, state: _State, step: Step) -> _State:
        def ideal(policy: Policy) -> tuple[Float[Array, " N"], Float[Array, " M"]]:
            y, action = state.lags.outcome(policy.weights, plus=matvec(state.settle, policy.bias))
            return y, action + policy.bias - matvec(self.gain, y)

        # The chain rule through `ideal`.
        in_state, in_input = step.cost.gradient(*ideal(state.policy))
        in_y = in_state - matvec(self.gain.T, in_input)
        in_weights = state.lags.slopes(in_y, in_input)
        in_bias = matvec(state.settle.T, in_y) + in_input
        gradient = Policy(in_weights, in_bias if self.learns_bias else jnp.zeros_like(in_bias))

        def loss(policy: Policy) -> Float[Array, ""]:  # for optimisers that search along a line
            return step.cost(*ideal(policy))

        def descend(gradient: Policy) -> tuple[Any, optax.OptState]:
            extras = {"value": loss(state.policy), "grad": gradient, "value_fn": loss}
            return self._rule().update(gradient, state.optimizer, state.policy, **extras)

        # Adam and its kin take the root of a squared gradient, which is 0 until the first disturbance.
        updates, optimizer = descend(gradient) if self.optimizer is None else smooth_at_zero(descend, gradient)
        policy = jax.tree.map(lambda value, update: value + self.learning_rate * update, state.policy, updates)
        lags = state.lags.after(step.next_x - state.system.step(step.x, step.u))
        return dataclasses.replace(state, policy=self._project(policy), lags=lags, optimizer=optimizer)

    def info(self, state: _State) -> Policy:
        return state.policy

    def _rule(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(optax.scale(-1.0) if self.optimizer is None else self.optimizer)

    def _project(self, policy: Policy) -> Policy:
        return projected(policy, self.radius, self.bias, self.learns_bias)
