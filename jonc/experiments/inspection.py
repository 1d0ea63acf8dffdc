"""What `jonc inspect` says of a plant."""

from collections.abc import Iterator

import numpy as np

from jonc import checks, theorem
from jonc.experiments.scenario_tables import make_bank
from jonc.experiments.schema import Bank
from jonc.gains.bank import GainBank
from jonc.gains.lqr import host_matrices, spectral_radius
from jonc.gains.modes import require_stabilisable
from jonc.gains.steady_states import steady_state_map
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem


def describe(system: LinearSystem, settings: Bank) -> Iterator[str]:
    """Lines of text. A plant that cannot be stabilised raises, after the lines that still hold."""
    A, B = host_matrices(system, "inspect")
    radius = spectral_radius(A)
    yield f"States: {system.state_size}. Inputs: {system.input_size}."
    yield f"Open loop: {'stable' if radius < 1 else 'not stable'}, with spectral radius {radius:.6g}."
    require_stabilisable(A, B)
    yield "It can be stabilised."
    bank = make_bank(system, settings)
    base = "an LQR gain" if np.any(bank.gains[0]) else "0"
    yield f"Bank: {len(bank)} gains, gamma = {bank.gamma:.3g}, kappa = {bank.kappa:.3g}. The base gain is {base}."
    yield f"Batch length: {bank.batch_length:,} steps. Theorem 1 would take {theorem.batch_length(bank):,}."
    yield f"Z reaches {reach_ratio(system, bank):.3g} times as far as X."
    share = theorem.coverage(system, bank, Box(-1, 1))
    yield f"Coverage: at least {100 * share:.3g}% of the reach of all gains with that gamma and kappa."


def reach_ratio(system: LinearSystem, bank: GainBank) -> float:
    """How much farther Z extends than X, with offsets in the unit box: the median over 500 fixed random directions."""
    maps = checks.to_host(steady_state_map(system, bank.gains))
    directions = np.random.default_rng(0).normal(size=(500, system.input_size)) @ np.linalg.pinv(maps[0], rcond=1e-6)
    reach = np.abs(directions @ maps).sum(axis=-1)
    return float(np.median(reach.max(axis=0) / reach[0])) if reach[0].all() else 1.0
