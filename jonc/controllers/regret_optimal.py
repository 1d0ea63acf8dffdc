"""The strictly causal controller of Sabag, Goel, Lale and Hassibi, "Regret-optimal LQR control" (arXiv:2105.01244).

It has the least γ for which, for every w, its cost exceeds the clairvoyant's by at most `γ² Σ ‖w‖²`. With the LQR
design K, P and `S = R + BᵀPB`, that excess is `Σ_t ‖u + Kx + S⁻¹Bᵀ Σ_{j≥0} (A_Kᵀ)ʲ P w[t+j]‖²_S`. Matching the sum over
the future with a filter of the past is Nehari's problem:

    Z = A_K Z A_Kᵀ + BS⁻¹Bᵀ,      Π = A_Kᵀ Π A_K + P²,      γ² = the largest eigenvalue of ZΠ
    L = (γ²I − A_K Z A_Kᵀ Π)⁻¹ A_K Z P,      ξ' = (A_K − LP) ξ + L w,      u = −Kx − S⁻¹BᵀΠ ξ
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers import grids
from jonc.controllers.affine import Affine
from jonc.controllers.controller import AroundGain, Setup, Step
from jonc.gains.balancing import solve_balanced
from jonc.gains.lqr import host_matrices, required_lqr, spectral_radius, summed_powers, weight
from jonc.numerics.linalg import matvec
from jonc.problem.system import LinearSystem

_BACK_OFF = 1.002  # at the very least γ, the filter may not be stable


class _State(NamedTuple):
    system: LinearSystem
    xi: Float[Array, " N"]


class RegretOptimal(AroundGain):
    """The controller with the least γ for which its cost exceeds the clairvoyant's by at most `γ² Σ‖w‖²`.

    `.level` is that γ (arXiv:2105.01244). The bound is for a plant that has always been at rest, so that the
    clairvoyant, too, may act before the first disturbance. It is built on the host, and follows no target.

    Args:
        system: The plant.
        Q: The weight on the state, [N, N]. The default, None, is the identity.
        R: The weight on the input, [M, M]. The default, None, is the identity.
        offset: A constant that is added to the input, a number or [M]. The default is 0.

    Raises:
        ValueError: If the plant cannot be stabilised, or is too ill-conditioned for the filter.

    Examples:
        >>> system = jonc.LinearSystem([[1.0]], [[1.0]])
        >>> bool(jonc.RegretOptimal(system).level < jonc.HInfinity(system).level)
        True
    """

    offset: Float[Array, " M"]
    level: Float[Array, ""]
    transition: Float[Array, "N N"]
    intake: Float[Array, "N N"]
    readout: Float[Array, "M N"]

    tuning_grids = {"effort": grids.FINE_EFFORTS}

    def __init__(
        self, system: LinearSystem, Q: Numbers | None = None, R: Numbers | None = None, *, offset: Numbers = 0.0
    ) -> None:
        A, B = host_matrices(system, "RegretOptimal")
        Q, R = weight("Q", Q, len(A)), weight("R", R, B.shape[1])
        checks.require_concrete("RegretOptimal", Q, R)
        gain, P = required_lqr(A, B, Q, R)
        loop, into_input = A - B @ gain, solve_balanced(R + B.T @ P @ B, B.T)
        Z, Pi = summed_powers(loop.T, B @ into_input), summed_powers(loop, P @ P)
        assert Z is not None and Pi is not None
        level = _BACK_OFF * np.sqrt(spectral_radius(Z @ Pi))
        intake = np.linalg.solve((level**2 or 1) * np.eye(len(A)) - loop @ Z @ loop.T @ Pi, loop @ Z @ P)
        if not spectral_radius(loop - intake @ P) < 1:
            raise ValueError(
                "The regret-optimal filter is too ill-conditioned to be stable; rescale the plant's states."
            )
        parts = gain, np.asarray(level), loop - intake @ P, intake, into_input @ Pi
        self.gain, self.level, self.transition, self.intake, self.readout = map(checks.held, parts)
        self.offset = Affine(self.gain, offset).offset

    def init(self, setup: Setup, key: PRNGKeyArray) -> _State:
        return _State(setup.system, jnp.zeros_like(setup.x1))

    def act(self, state: _State, x: Float[Array, " N"]) -> Float[Array, " M"]:
        return self.offset - matvec(self.gain, x) - matvec(self.readout, state.xi)

    def update(self, state: _State, step: Step) -> _State:
        w = step.next_x - state.system.step(step.x, step.u)
        return state._replace(xi=matvec(self.transition, state.xi) + matvec(self.intake, w))
