"""What the controllers that plan with a Riccati equation take from a cost."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jonc import checks
from jonc.controllers.controller import Controller, Setup, require_state
from jonc.gains import riccati
from jonc.gains.lqr import Stabilised, require_stabilising, stabilising_gain
from jonc.gains.modes import lasting_part, require_stabilisable
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.drawn import signals_in
from jonc.problem.system import LinearSystem, check_system

_LEAK = 1e-3  # for each step. A smaller one would leave the cost to go few digits in float32.


def first_design(system: LinearSystem) -> tuple[Float[Array, "M N"], Float[Array, "N N"] | None]:
    """A gain that stabilises, from which each design starts, and the leak, which a design takes off A.

    The leak lets a mode decay that would last, and that no input reaches. Its cost to go is then finite.
    """
    check_system(system)
    if isinstance(system, Stabilised):
        return system.gain, None
    if not checks.is_concrete(system.A, system.B):
        return riccati.stabilising(system.A, system.B), None
    A, B = checks.to_host(system.A), checks.to_host(system.B)
    lasting = lasting_part(A, B)
    A = A if lasting is None else A - _LEAK * lasting
    if (found := stabilising_gain(A, B)) is None:
        require_stabilisable(A, B)
        raise ValueError("The plant is too close to one that cannot be stabilised; rescale its states and inputs.")
    return checks.held(found), None if lasting is None else checks.held(_LEAK * lasting)


def leaking(system: LinearSystem, leak: Float[Array, "N N"] | None) -> LinearSystem:
    return system if leak is None else eqx.tree_at(lambda system: system.A, system, system.A - leak)


def check_planner(controller: Controller, setup: Setup, gain: Float[Array, "M N"]) -> None:
    require_state(controller, setup)
    name = f"The plant that {type(controller).__name__} was built for is another: its gain"
    require_stabilising(name, setup.system, gain, settling=False)
    if not setup.cost.convex:
        raise ValueError(f"{type(controller).__name__} needs convex costs; declare Cost(..., convex=True) if they are.")


def require_curvature(controller: Controller, costs: Costs) -> None:
    weights = (costs.Q, costs.R) if isinstance(costs, Quadratic) else None
    readable = weights is not None and not signals_in(weights) and checks.is_concrete(weights)
    if readable and not any(np.asarray(weight).any() for weight in jax.tree.leaves(weights)):
        raise ValueError(
            f"{type(controller).__name__} needs costs with curvature, but Q and R are 0. "
            "For linear costs, use BatchFTPL or SteadyStateOGD."
        )
