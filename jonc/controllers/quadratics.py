"""What the controllers that plan with a Riccati equation take from a cost."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jonc import checks
from jonc.controllers.controller import Controller, Setup, require_state
from jonc.gains import riccati
from jonc.gains.lqr import require_stabilisable, require_stabilising, stabilising_gain
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.drawn import signals_in
from jonc.problem.system import LinearSystem, check_system

RIDGE = 1e-6  # the share of BᵀPB that is added to R, so that R may be 0


def first_gain(system: LinearSystem) -> Float[Array, "M N"]:
    """A gain that stabilises, from which each design starts."""
    check_system(system)
    if not checks.is_concrete(system.A, system.B):
        return riccati.stabilising(system.A, system.B)
    A, B = checks.to_host(system.A), checks.to_host(system.B)
    if (found := stabilising_gain(A, B)) is None:
        require_stabilisable(A, B)
        raise ValueError("The plant is too close to one that cannot be stabilised; rescale its states and inputs.")
    return checks.held(found)


def check_planner(controller: Controller, setup: Setup, gain: Float[Array, "M N"]) -> None:
    require_state(controller, setup)
    require_stabilising(
        f"The plant that {type(controller).__name__} was built for is another: its gain", setup.system, gain
    )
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
