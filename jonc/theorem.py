"""Theorem 1 of arXiv:2604.17686, for costs on the state.

    H = ⌈ln 2κ / −ln(1 − γ)⌉        C = 1 − ln 2κ / ln(1 − γ) + 8κ³/γ²
    η = 1 / (5 L √(2NTC))           E[regret] ≲ 10 N L D √(2NTC)

L is a Lipschitz constant of the costs on the ball that holds the states, and D is that ball's radius.
"""

import math

import numpy as np

from jonc import checks
from jonc.checks import Numbers
from jonc.controllers.batch_ftpl import BatchFTPL
from jonc.controllers.perturbations import FixedPerturbation
from jonc.gains.bank import GainBank, check_bank, require_limits
from jonc.gains.lqr import host_matrices
from jonc.gains.reach import Offsets, Space
from jonc.problem.sets import Ball, ConvexSet, axis_extremes, check_set
from jonc.problem.system import LinearSystem, initial_state

__all__ = ["batch_length", "controller", "coverage", "eta", "regret_bound", "state_bound", "steady_state_bound"]


@checks.on_host
def batch_length(bank: GainBank) -> int:
    """The batch length of Theorem 1, `⌈ln 2κ / −ln(1 − γ)⌉`. `bank.batch_length` is often far shorter, and as stable.

    Args:
        bank: The bank, which gives γ and κ.

    Returns:
        H, which is at least 1.

    Examples:
        >>> jonc.theorem.batch_length(jonc.scenarios.paper().bank)
        7
    """
    return max(1, math.ceil(_mixing_time(bank) - 1e-12))


@checks.on_host
def eta(bank: GainBank, *, lipschitz: float, horizon: int) -> float:
    """The rate of the exponential perturbation in Theorem 1.

    Args:
        bank: The bank, which gives γ and κ.
        lipschitz: A Lipschitz constant of the costs, on the ball that holds the states.
        horizon: The number of steps.

    Returns:
        η, for `FixedPerturbation`.

    Examples:
        >>> jonc.theorem.eta(jonc.scenarios.paper().bank, lipschitz=6, horizon=500) < 1e-4
        True
    """
    return 1 / (5 * _scale(bank, lipschitz, horizon))


@checks.on_host
def steady_state_bound(system: LinearSystem, bank: GainBank, offsets: ConvexSet) -> float:
    """A bound on the norm of every steady state in Z: `Z̄ = κ‖B‖U/γ`, where U bounds the norm of the offsets.

    Args:
        system: The plant.
        bank: The gains.
        offsets: The bounded convex set of offsets.

    Returns:
        Z̄.

    Raises:
        ValueError: If the bank is not certified for the plant.
    """
    check_bank(bank, system)
    require_limits(bank, system)
    check_set("offsets", offsets, system.input_size)
    corner = np.abs(checks.to_host(axis_extremes(offsets, system.input_size))).max(axis=0)
    largest = offsets.radius if isinstance(offsets, Ball) else np.linalg.norm(corner)
    return float(bank.kappa) * float(np.linalg.norm(checks.to_host(system.B), 2)) * float(largest) / float(bank.gamma)


@checks.on_host
def state_bound(
    system: LinearSystem, bank: GainBank, offsets: ConvexSet, *, x1: Numbers | None = None, noise: float = 0.0
) -> float:
    """A bound on the norm of BatchFTPL's state: `Z̄ + κ·max(‖x1‖ + Z̄, 4Z̄) + κW/γ`.

    The paper shows that such a bound exists. This one follows from each batch halving the distance to its target, so it
    needs the theorem's batch length, an exact model and inputs that do not saturate.

    Args:
        system: The plant.
        bank: The gains.
        offsets: The bounded convex set of offsets.
        x1: The first state, [N]. The default, None, is 0.
        noise: W, a bound on the norm of each disturbance. The default is 0.

    Returns:
        The bound.

    Raises:
        ValueError: If the bank is not certified for the plant.
    """
    start = float(np.linalg.norm(checks.to_host(initial_state(system, x1))))
    steady, kappa = steady_state_bound(system, bank, offsets), float(bank.kappa)
    disturbed = kappa * float(checks.positive("noise", noise, or_zero=True)) / float(bank.gamma)
    return steady + kappa * max(start + steady, 4 * steady) + disturbed


@checks.on_host
def regret_bound(
    system: LinearSystem,
    bank: GainBank,
    offsets: ConvexSet,
    *,
    lipschitz: float,
    horizon: int,
    x1: Numbers | None = None,
) -> float:
    """The leading term of Theorem 1's bound on the expected regret against Z, for an exact oracle.

    Args:
        system: The plant.
        bank: The gains.
        offsets: The bounded convex set of offsets.
        lipschitz: A Lipschitz constant of the costs, on the ball that holds the states.
        horizon: The number of steps.
        x1: The first state, [N]. The default, None, is 0.

    Returns:
        The bound, which grows as the root of the horizon.

    Raises:
        ValueError: If the bank is not certified for the plant.
    """
    return 10 * system.state_size * state_bound(system, bank, offsets, x1=x1) * _scale(bank, lipschitz, horizon)


@checks.on_host
def coverage(system: LinearSystem, bank: GainBank, offsets: ConvexSet) -> float:
    """The share of the reach of the paper's Z that a bank is sure to have, in the direction where it has least.

    Z is that of every gain with the bank's γ and κ. The bank is compared with an outer bound on it, so its true share
    may be far higher on an unstable plant, or where 0 lies on the edge of the offsets. That bound's inequality is
    proved. The 2,000 directions are sampled, and so are the offsets over which the inequality is searched, which
    matters with more than two or three inputs.

    Args:
        system: The plant.
        bank: The gains.
        offsets: A `Box` that holds 0, or a `Ball`.

    Returns:
        A number from 0 to 1.

    Raises:
        ValueError: If the bank is not certified for the plant.

    Examples:
        >>> system = jonc.LinearSystem([[0.5]], [[1.0]])
        >>> bank = jonc.GainBank.certify(system, [[[0]]], gamma=0.2, kappa=1)
        >>> round(jonc.theorem.coverage(system, bank, jonc.Box(-1, 1)), 2)
        0.4
    """
    check_bank(bank, system)
    require_limits(bank, system)
    (A, B), gains = host_matrices(system, "theorem.coverage"), checks.to_host(bank.gains)
    space = Space.of(A, B, Offsets.of(offsets, B.shape[1], "theorem.coverage"))
    directions = space.directions(gains[0], 2000)
    outer = space.outer(directions, float(bank.gamma), float(bank.kappa))[0]
    return float(1 / (outer / space.reach(gains, directions).max(axis=0)).max(initial=1))


def controller(bank: GainBank, offsets: ConvexSet, *, lipschitz: float, horizon: int) -> BatchFTPL:
    """BatchFTPL with the batch length and the perturbation of Theorem 1.

    At any practical horizon, the default BatchFTPL costs far less.

    Args:
        bank: The gains.
        offsets: The bounded convex set of offsets.
        lipschitz: A Lipschitz constant of the costs, on the ball that holds the states.
        horizon: The number of steps.

    Returns:
        The controller.

    Examples:
        >>> scenario = jonc.scenarios.paper()
        >>> jonc.theorem.controller(scenario.bank, scenario.offsets, lipschitz=6, horizon=500).batch_length
        7
    """
    perturbation = FixedPerturbation(eta(bank, lipschitz=lipschitz, horizon=horizon))
    return BatchFTPL(bank, offsets, perturbation=perturbation, batch_length=batch_length(bank))


def _mixing_time(bank: GainBank) -> float:
    require_limits(bank)
    gamma = float(bank.gamma)
    return 0.0 if gamma >= 1 else math.log(2 * float(bank.kappa)) / -math.log1p(-gamma)


def _scale(bank: GainBank, lipschitz: float, horizon: int) -> float:
    """`L √(2NTC)`."""
    checks.positive("lipschitz", lipschitz)
    C = 1 + _mixing_time(bank) + 8 * float(bank.kappa) ** 3 / float(bank.gamma) ** 2
    return float(lipschitz) * math.sqrt(2 * bank.gains.shape[-1] * checks.count("horizon", horizon) * C)
