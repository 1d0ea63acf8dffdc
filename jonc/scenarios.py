"""Ready-made scenarios. Each has a bank and offsets, so that every controller and benchmark can run on it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from jonc import checks, signals
from jonc.gains.bank import GainBank
from jonc.limits import STATES, require_at_most, require_room
from jonc.numerics.linalg import matmul
from jonc.problem import equations
from jonc.problem.costs import Quadratic
from jonc.problem.plant import Plant
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem
from jonc.runtime.memo import remembered
from jonc.signals import Signal
from jonc.simulation.scenario import Scenario

__all__ = [
    "alternating",
    "cart_pole",
    "changing_plant",
    "double_integrator",
    "drifting_target",
    "four_tanks",
    "inverted_pendulum",
    "jumping_target",
    "limited_states",
    "mass_spring_chain",
    "noisy_chain",
    "nonlinear_pendulum",
    "paper",
    "thermal_building",
    "uncertain_plant",
]

_PAPER_BATCH = 7  # Theorem 1's H for the paper's bank


def paper(*, horizon: int = 500) -> Scenario:
    """The plant of arXiv:2604.17686. The paper gives no distributions, so these are ours.

    `Q_t = L Lᵀ/3 + 0.1 I` with standard normal L, targets in [0, 5]³, disturbances in [−0.5, 0.5]³, offsets in
    [−1, 1]², and 100 gains with γ = 0.2 and κ = 2.

    Args:
        horizon: The number of steps. The default is 500.

    Returns:
        The scenario, with a bank and offsets.

    Examples:
        >>> jonc.scenarios.paper(horizon=100).bank.gains.shape
        (100, 2, 3)
    """
    costs = Quadratic(signals.gaussian(shape=(3, 3)).map(_weight), signals.uniform(0, 5, shape=3))
    return _on_paper_plant(costs, signals.uniform(-0.5, 0.5, shape=3), horizon)


def drifting_target(*, horizon: int = 2000) -> Scenario:
    """The paper's plant, with a target that wanders within ±3, and slow sinusoidal disturbances.

    Args:
        horizon: The number of steps. The default is 2,000.

    Returns:
        The scenario, with a bank and offsets.
    """
    target = signals.random_walk(signals.gaussian(0, 0.1, shape=3), bound=3)
    return _on_paper_plant(Quadratic(np.eye(3), target), signals.sinusoid(0.3, 150, shape=3), horizon)


def jumping_target(*, horizon: int = 2100) -> Scenario:
    """The paper's plant, with a target that jumps within ±3 every 350 steps, which is 50 batches of 7.

    Args:
        horizon: The number of steps. The default is 2,100.

    Returns:
        The scenario, with a bank and offsets.
    """
    target = signals.hold(signals.uniform(-3, 3, shape=3), 50 * _PAPER_BATCH)
    return _on_paper_plant(Quadratic(np.eye(3), target), signals.uniform(-0.5, 0.5, shape=3), horizon)


def alternating(*, horizon: int = 2000) -> Scenario:
    """The paper's plant with the cost ±x₁. Its sign flips every 7 steps, and the first 7 have half weight.

    A leader with no perturbation is wrong in every batch.

    Args:
        horizon: The number of steps. The default is 2,000.

    Returns:
        The scenario, with a bank and offsets.
    """
    require_room(f"the costs of {checks.count('horizon', horizon):,} steps", 16 * horizon, "Shorten the horizon.")
    batch = np.arange(horizon) // _PAPER_BATCH
    weights = np.where(batch == 0, 0.5, (-1.0) ** batch)
    return _on_paper_plant(Quadratic(np.zeros((3, 3)), 0, linear=np.outer(weights, [1, 0, 0])), None, horizon)


def double_integrator(*, horizon: int = 2000) -> Scenario:
    """A 1 kg mass, sampled every 0.5 s, that should stand at a set point under a force that switches regime.

    Args:
        horizon: The number of steps. The default is 2,000.

    Returns:
        The scenario, with a bank and offsets.
    """
    system = LinearSystem.from_continuous([[0, 1], [0, 0]], [[0], [1]], 0.5)
    regimes = [signals.gaussian(0, 0.1, shape=1), signals.sinusoid(0.3, 40, shape=1), signals.constant([0.2])]
    target = signals.hold(signals.uniform([1, 0], [5, 0]), horizon) + signals.uniform([-1, 0], [1, 0])
    costs = Quadratic(np.diag([1, 0.1]), target, [[0.1]])
    return _scenario(system, costs, np.asarray(system.B) @ signals.switching(regimes, 200), horizon, Box(-1, 1))


def inverted_pendulum(*, horizon: int = 2000) -> Scenario:
    """A 1 kg bob on a 1 m rod, linearised upright and sampled every 0.05 s, in gusts. The input is a torque.

    Args:
        horizon: The number of steps. The default is 2,000.

    Returns:
        The scenario, with a bank and offsets.
    """
    gravity, length, mass = 9.81, 1.0, 1.0
    system = LinearSystem.from_continuous([[0, 1], [gravity / length, 0]], [[0], [1 / (mass * length**2)]], 0.05)
    gusts = signals.square_wave(0.5, 120, shape=1) + signals.gaussian(0, 0.2, shape=1)
    costs = Quadratic(np.diag([10, 0.1]), 0, [[0.01]])
    return _scenario(system, costs, np.asarray(system.B) @ gusts, horizon, Box(-2, 2))


def mass_spring_chain(*, masses: int = 3, horizon: int = 2000) -> Scenario:
    """Unit masses between two walls, joined by unit springs and damped, sampled every 0.5 s.

    The state is the positions and then the speeds. Forces act on the two end masses, every mass is shaken, and the
    chain should hold a displaced shape.

    Args:
        masses: The number of masses. The default is 3.
        horizon: The number of steps. The default is 2,000.

    Returns:
        The scenario, with a bank and offsets.
    """
    require_at_most("The number of states", 2 * (n := checks.count("masses", masses)), STATES)
    stiffness = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -0.5 * np.eye(n)]])
    speeds = np.eye(2 * n)[:, n:]
    system = LinearSystem.from_continuous(A, speeds[:, sorted({0, n - 1})], 0.5)
    shape = signals.hold(signals.uniform(1, 3), horizon) * (np.arange(2 * n) < n)
    costs = Quadratic(np.diag(np.repeat([1, 0.1], n)), shape, 0.01 * np.eye(system.input_size))
    return _scenario(system, costs, speeds @ signals.sinusoid(0.1, 25, shape=n), horizon, Box(-1, 1))


def thermal_building(*, horizon: int = 2880, outdoors: Signal | None = None, sun: Signal | None = None) -> Scenario:
    """A room and its walls, sampled every 15 minutes, with a heater of 0 to 6 kW and a set point of 21 °C.

    The state is the two temperatures in °C.

    Args:
        horizon: The number of steps. The default is 2,880.
        outdoors: The temperature outdoors in °C, a scalar signal. The default, None, is a cold month with daily cycles.
        sun: The sun's heat into the room in kW, a scalar signal. The default, None, has days of random brightness.

    Returns:
        The scenario, with a bank and offsets.

    Examples:
        >>> freezing = jonc.scenarios.thermal_building(horizon=96, outdoors=jonc.signals.constant(-10))
    """
    air, walls = 1.0, 8.0  # heat capacities, in kWh/K
    inner, outer, windows = 1.0, 0.15, 0.08  # conductances, in kW/K
    A = np.array([[-inner - windows, inner], [inner, -inner - outer]]) / [[air], [walls]]
    drives = np.array([[1, windows], [0, outer]]) / [[air], [walls]]  # heat into the room, and the air outdoors
    sampled = LinearSystem.from_continuous(A, drives, 0.25)
    heat, cold = np.asarray(sampled.B).T
    if outdoors is None:
        outdoors = 4 + signals.sinusoid(4, 96, phase=0.6) + signals.random_walk(signals.gaussian(0, 0.15), bound=6)
    if sun is None:
        sun = signals.sinusoid(1.2, 96, phase=0.75).map(jax.nn.relu) * signals.hold(signals.uniform(0, 1), 96)
    system = LinearSystem(sampled.A, heat[:, None], limits=Box(0, 6))
    costs = Quadratic(np.diag([1, 0]), [21, 0], [[0.01]])
    weather = sun * heat + outdoors * cold
    # The base gain is 0, since feedback toward 0 °C would only fight the heater.
    bank = GainBank.certify(system, [[[0, 0]], [[0.1, 0]], [[0.2, 0]]])
    parts = {"costs": costs, "disturbances": weather, "horizon": horizon, "x1": [18, 16]}
    return Scenario(system, **parts, bank=bank, offsets=Box(0, 6))


def noisy_chain(*, masses: int = 3, horizon: int = 2000) -> Scenario:
    """`mass_spring_chain`, with only the positions measured, each with normal noise of 0.05.

    Args:
        masses: The number of masses. The default is 3.
        horizon: The number of steps. The default is 2,000.

    Returns:
        The scenario, with a bank and offsets.
    """
    chain = mass_spring_chain(masses=masses, horizon=horizon)
    system = LinearSystem(chain.system.A, chain.system.B, C=np.eye(masses, 2 * masses))
    return replace(chain, system=system, noise=signals.gaussian(0, 0.05, shape=masses))


def uncertain_plant(*, error: float = 0.2, horizon: int = 500) -> Scenario:
    """`paper`, on a true plant that is drawn for each trial: each entry of A and B is off by up to ±`error`.

    Args:
        error: The largest share by which an entry is off. The default is 0.2.
        horizon: The number of steps. The default is 500.

    Returns:
        The scenario, with a bank and offsets.

    Examples:
        >>> far_off = jonc.scenarios.uncertain_plant(error=1.5)
    """
    scenario = paper(horizon=horizon)
    return replace(scenario, plant=Partial(LinearSystem.perturbed, scenario.system, checks.real_array("error", error)))


def changing_plant(*, factor: float = -1.0, horizon: int = 1000) -> Scenario:
    """`paper`, on a true plant whose first actuator is multiplied by `factor` halfway. By default it reverses.

    Args:
        factor: What multiplies the actuator's effect. The default is -1.
        horizon: The number of steps. The default is 1,000.

    Returns:
        The scenario, with a bank and offsets.

    Examples:
        >>> weakening = jonc.scenarios.changing_plant(factor=0.3)
    """
    scenario, half = paper(horizon=horizon), (1 - checks.real_array("factor", factor, ndim=(0,))) / 2
    strength = signals.square_wave(half, horizon, phase=0) + (1 - half)
    return replace(scenario, plant=Plant(Partial(_with_first_actuator, scenario.system), strength))


def nonlinear_pendulum(*, horizon: int = 2000) -> Scenario:
    """`inverted_pendulum` with gravity as it is, from a tilt of up to ±0.8 rad. Controllers have the linear model.

    Args:
        horizon: The number of steps. The default is 2,000.

    Returns:
        The scenario, with a bank and offsets.
    """
    return replace(
        inverted_pendulum(horizon=horizon),
        plant=Plant.from_continuous(equations.pendulum, 0.05, {"gravity": 9.81}),
        x1=_tilt,
    )


def limited_states(*, horizon: int = 500) -> Scenario:
    """`paper`, with the limits `−9 ≤ x ≤ (2.2, 9, 3.2)` on the state, and ±2 on the actuators.

    Args:
        horizon: The number of steps. The default is 500.

    Returns:
        The scenario, with a bank and offsets.
    """
    scenario = paper(horizon=horizon)
    system = LinearSystem(scenario.system.A, scenario.system.B, limits=Box(-2, 2))
    return replace(scenario, system=system, state_limits=Box(-9, [2.2, 9, 3.2]), disturbance_limits=Box(-0.5, 0.5))


def cart_pole(*, horizon: int = 200) -> Scenario:
    """A 0.2 kg bob on a 0.5 m rod hangs from a 1 kg cart, and should swing up and stand, in gusts.

    The state is the cart's place, the rod's angle from upright, and their speeds, sampled every 0.05 s. The force is
    within ±10 N, and the track ends at ±1.5 m. `system` is linearised upright, and `model` is the true plant.

    Args:
        horizon: The number of steps. The default is 200.

    Returns:
        The scenario, with a bank and offsets.
    """
    cart, bob, length, gravity = 1.0, 0.2, 0.5, 9.81
    A = np.eye(4, k=2) + np.outer([0, 0, -bob * gravity / cart, (cart + bob) * gravity / (cart * length)], [0, 1, 0, 0])
    system = LinearSystem.from_continuous(A, [[0], [0], [1 / cart], [-1 / (cart * length)]], 0.05, limits=Box(-10, 10))
    gusts = (signals.gaussian(0, 0.03) + signals.sinusoid(0.02, 70)) * np.array([0, 0, 0, 1])
    scenario = _scenario(system, Quadratic(np.diag([1, 5, 0.1, 0.1]), 0, [[0.02]]), gusts, horizon, Box(-2, 2))
    plant = Plant.from_continuous(equations.cart_pole, 0.05, {"cart": cart, "bob": bob, "length": length})
    hanging, track = checks.held(np.array([0, np.pi, 0, 0])), np.array([1.5, np.inf, np.inf, np.inf])
    return replace(scenario, x1=hanging, plant=plant, model=plant, state_limits=Box(-track, track))


def four_tanks(*, horizon: int = 200) -> Scenario:
    """Johansson's four tanks, sampled every 5 s. From rest at 3 V, the lower two should go to 15 and 11 cm.

    The state is the levels in cm, of which the lower two are measured, with noise of 0.05. Two pumps take 0 to 10 V.
    `system` is linearised at the start, `x1` and `u0`, and `model` is the true plant.

    Args:
        horizon: The number of steps. The default is 200.

    Returns:
        The scenario, with a bank and offsets.
    """
    plant, volts, pumps = Plant.from_continuous(equations.four_tanks, 5), checks.held(np.full(2, 3)), Box(0, 10)
    levels, noise = checks.held(equations.tanks_at_rest(np.asarray(volts))), signals.gaussian(0, 0.05, shape=2)
    system = plant.linearise(levels, volts, limits=pumps, C=np.eye(2, 4))
    costs = Quadratic(np.diag([1, 1, 0, 0]), [15, 11, 0, 0], 1e-3 * np.eye(2))
    scenario = _scenario(system, costs, signals.gaussian(0, 0.01, shape=4), horizon, pumps)
    return replace(scenario, x1=levels, u0=volts, noise=noise, plant=plant, model=plant, state_limits=Box(0, 20))


def _with_first_actuator(system: LinearSystem, x: Array, u: Array, strength: Array) -> Float[Array, " N"]:
    return system.step(x, u * jnp.where(jnp.arange(len(u)) == 0, strength, 1))


def _tilt(key: PRNGKeyArray) -> Float[Array, " 2"]:
    return jax.random.uniform(key, (), jnp.float32, -0.8, 0.8) * jnp.array([1.0, 0.0])


def _weight(root: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    return matmul(root, root.T) / 3 + 0.1 * jnp.eye(3)


def _scenario(system: LinearSystem, costs: Quadratic, disturbances: Signal, horizon: int, offsets: Box) -> Scenario:
    bank = GainBank.sample(system, 100, key=checks.seeded(0))
    return Scenario(system, costs=costs, disturbances=disturbances, horizon=horizon, bank=bank, offsets=offsets)


def _on_paper_plant(costs: Quadratic, disturbances: Signal | None, horizon: int) -> Scenario:
    system, bank = _paper_plant()
    return Scenario(system, costs=costs, disturbances=disturbances, horizon=horizon, bank=bank, offsets=Box(-1, 1))


@remembered
def _paper_plant() -> tuple[LinearSystem, GainBank]:
    with jax.ensure_compile_time_eval():  # a cached value must not be a tracer
        system = LinearSystem(np.array([[1, 0.2, 0], [0, 1, 0.2], [0.2, 0, 1]]) / 3.6, [[0, 1], [0, 0], [1, 0]])
        return system, GainBank.sample(system, 100, key=checks.seeded(0), gamma=0.2, kappa=2)
