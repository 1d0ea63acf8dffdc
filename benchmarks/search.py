"""How close `tune` and `worst_case` come, on the paper scenario."""

import jax
import numpy as np

import jonc
from benchmarks.measuring import KEY, paper, show


def run(options):
    scenario, ftpl = paper()
    system, zero = scenario.system, scenario.bank.gains[0]

    def cost(controller):
        return jonc.monte_carlo(scenario, controller, trials=4096, key=jax.random.key(1)).total_cost.mean()

    show("mean cost of 4,096 fresh trials", "before", "tuned", "reference", "tuned / ref.")
    few = jonc.GainBank.certify(system, 0.01 * np.random.default_rng(0).normal(size=(4, 2, 3)), gamma=0.2, kappa=2)
    grid = min(cost(jonc.DAC(zero, bias=True, learning_rate=rate)) for rate in np.geomspace(1e-3, 3e-2, 30))
    for name, start, where, reference in (
        (
            "biased DAC's rate; a grid of 30",
            jonc.DAC(zero, bias=True, learning_rate=3e-4),
            lambda c: c.learning_rate,
            grid,
        ),
        (
            "4 gains; a bank of 100",
            jonc.BatchFTPL(few, ftpl.offsets, batch_length=7),
            lambda c: c.bank.gains,
            cost(ftpl),
        ),
    ):
        tuned = cost(jonc.tune(scenario, start, where, key=KEY, progress=False).controller)
        show(name, *(f"{value:,.0f}" for value in (cost(start), tuned, reference)), f"{tuned / reference:.4f}")

    show("\nworst total cost", "worst_case", "reference", "ratio")
    T, gain = 200, np.asarray(scenario.bank.gains[1], float)
    powers = [np.linalg.matrix_power(np.asarray(system.closed_loop(gain), float), lag) for lag in range(T)]
    exact = np.linalg.norm(np.block([[powers[t - s - 1] * (t > s) for s in range(T)] for t in range(T)]), 2) ** 2
    found = jonc.worst_case(system, jonc.Affine(gain), jonc.Quadratic(np.eye(3), 0), horizon=T, energy=1, key=KEY)
    show(
        "a linear gain; the singular value",
        f"{found.total_cost:.4f}",
        f"{exact:.4f}",
        f"{found.total_cost / exact:.4f}",
    )

    rng, costs = np.random.default_rng(0), scenario.sample(KEY)[0]
    angles = np.pi * 500 ** -rng.random((333, 1, 1)) * np.arange(500)[:, None] + rng.uniform(0, 7, (333, 1, 3))
    constants = np.broadcast_to(np.clip(rng.normal(size=(333, 1, 3)), -0.5, 0.5), angles.shape)
    traces = np.concatenate([rng.uniform(-0.5, 0.5, (334, 500, 3)), constants, 0.5 * np.sin(angles)])
    for name, controller in (("BatchFTPL", ftpl), ("DAC", jonc.DAC(zero, bias=True))):
        simple = jonc.vmap_trials(lambda w, c=controller: jonc.rollout(system, c, costs, w, key=KEY).total_cost)(
            traces
        ).max()
        found = jonc.worst_case(system, controller, costs, bound=jonc.Box(-0.5, 0.5), key=KEY).total_cost
        show(f"{name}; 1,000 simple traces", f"{found:,.0f}", f"{simple:,.0f}", f"{found / simple:.4f}")
