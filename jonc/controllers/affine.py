"""Controllers that do not learn."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers import grids
from jonc.controllers.controller import AroundGain, Setup, Step, require_state
from jonc.gains.lqr import lqr_gain, require_stabilising
from jonc.numerics.linalg import matmul, matvec
from jonc.numerics.solvers import solve, solve_semidefinite
from jonc.problem.system import LinearSystem


class _Cancelling(NamedTuple):
    matrix: Float[Array, "M N"]  # from a constant push to the input that has its steady effect on the outputs
    drift: Float[Array, " N"]


class Affine(AroundGain):
    """The fixed law `u = −gain @ x + offset`.

    Inside `Observed` with `drift`, it also cancels the steady effect of that estimate on the outputs.

    Args:
        gain: The feedback gain, [M, N]. A run refuses one that does not stabilise the model.
        offset: A number or [M]. The default is 0.

    Raises:
        ValueError: If the offset has the wrong length.

    Examples:
        >>> thermostat = jonc.Affine([[3, 0]], 66)
    """

    offset: Float[Array, " M"]

    def __init__(self, gain: Numbers, offset: Numbers = 0.0) -> None:
        self.gain = checks.real_array("gain", gain, ndim=(2,))
        offset = checks.real_array("offset", offset, ndim=(0, 1))
        if offset.ndim:
            checks.require_shape("offset", offset.shape, self.gain.shape[:1], "one entry for each row of the gain")
        self.offset = checks.broadcast(offset, self.gain.shape[:1])

    def check(self, setup: Setup) -> None:
        require_state(self, setup)
        require_stabilising("gain", setup.system, self.gain, settling=False)

    def init(self, setup: Setup, key: PRNGKeyArray) -> _Cancelling | None:
        if setup.drift is None:
            return None
        system, N = setup.system, setup.system.state_size
        settled = solve(jnp.eye(N) - system.closed_loop(self.gain), jnp.eye(N))
        of_push = settled if setup.sensors is None else matmul(setup.sensors, settled)
        of_input = matmul(of_push, system.B)
        return _Cancelling(solve_semidefinite(matmul(of_input.T, of_input), matmul(of_input.T, of_push)), setup.drift)

    def act(self, state: _Cancelling | None, x: Float[Array, " N"]) -> Float[Array, " M"]:
        u = self.offset - matvec(self.gain, x)
        return u - matvec(state.matrix, state.drift) if isinstance(state, _Cancelling) else u

    def update(self, state: _Cancelling | None, step: Step) -> _Cancelling | None:
        return state._replace(drift=step.drift) if isinstance(state, _Cancelling) and step.drift is not None else state


class LQR(Affine):
    """The linear-quadratic regulator: `Affine` with the gain that minimises `Σ xᵀQx + uᵀRu`. It follows no target.

    Args:
        system: The plant.
        Q: The weight on the state, [N, N]. The default, None, is the identity.
        R: The weight on the input, [M, M]. The default, None, is the identity.
        offset: A constant that is added to the input, a number or [M]. The default is 0.

    Raises:
        ValueError: If the plant has a mode that grows and that no input reaches.

    Examples:
        >>> round(float(jonc.LQR(jonc.LinearSystem([[1.0]], [[1.0]])).gain[0, 0]), 3)
        0.618
    """

    tuning_grids = {"effort": grids.FINE_EFFORTS}

    def __init__(
        self, system: LinearSystem, *, Q: Numbers | None = None, R: Numbers | None = None, offset: Numbers = 0.0
    ) -> None:
        super().__init__(lqr_gain(system, Q=Q, R=R), offset)
