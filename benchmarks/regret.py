"""How regret grows with the horizon, whether float32 keeps up, and what a discount buys."""

import functools

import jax
import numpy as np

import jonc
from benchmarks.measuring import KEY, paper, show

HORIZONS = [1_000, 4_000, 16_000, 64_000]


def twin_inputs(horizon):
    """B = [b, b] with the cost ±(u₁ − u₂), which no state reveals."""
    signs = jonc.scenarios.alternating(horizon=horizon)
    system = jonc.LinearSystem(signs.system.A, np.asarray(signs.system.B)[:, [0, 0]])
    costs = jonc.Quadratic(np.zeros((3, 3)), 0, input_linear=signs.costs.linear[:, :1] * np.array([1, -1]))
    bank = jonc.GainBank.sample(system, 100, key=KEY, gamma=0.2, kappa=2)
    return jonc.Scenario(system, costs=costs, bank=bank, offsets=signs.offsets)


def regrets(scenario, trials, against="Z", **options):
    controller = jonc.BatchFTPL(scenario.bank, scenario.offsets, batch_length=7, **options)
    metrics = {"regret": functools.partial(jonc.regret, against=against)}
    return jonc.monte_carlo(scenario, controller, trials=trials, key=KEY, metrics=metrics).metrics["regret"]


def run(options):
    show("mean regret against Z", *(f"T={horizon:,}" for horizon in HORIZONS), "exponent")
    for name, make, trials, scale in (
        ("±x₁, no perturbation", jonc.scenarios.alternating, 1, 0),
        ("±x₁", jonc.scenarios.alternating, 4_000, 0.35),
        ("±(u₁ − u₂)", twin_inputs, 4_000, 0.35),
        ("the paper scenario", jonc.scenarios.paper, 4_000, 0.35),
    ):
        perturbation = jonc.AdaptivePerturbation(scale)
        means = [regrets(make(horizon=horizon), trials, perturbation=perturbation).mean() for horizon in HORIZONS]
        show(name, *(f"{mean:,.0f}" for mean in means), f"{np.polyfit(np.log(HORIZONS), np.log(means), 1)[0]:.2f}")

    gains, found = np.asarray(paper()[0].bank.gains), []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            long = jonc.scenarios.paper(horizon=10**6)
            parts = {"costs": long.costs, "disturbances": long.disturbances, "offsets": long.offsets}
            bank = jonc.GainBank.certify(long.system, gains)
            found.append(regrets(jonc.Scenario(long.system, **parts, horizon=long.horizon, bank=bank), 8))
    print(
        f"\nT = 1,000,000: float32 regret within {np.abs(found[0] / found[1] - 1).max():.2%} of float64's in 8 trials"
    )

    discounts, jumping = [1, 0.999, 0.99, 0.97, 0.9, 0.7], jonc.scenarios.jumping_target()
    show("\njumping target, discount", *discounts)
    show(
        "cost above the clairvoyant's",
        *(f"{regrets(jumping, 256, 'clairvoyant', discount=d).mean():,.0f}" for d in discounts),
    )
