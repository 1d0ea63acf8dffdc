"""What a gradient costs, in time and in memory."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jonc
from benchmarks.measuring import KEY, paper, show, timed


def run(options):
    scenario, controller = paper()
    costs, w = scenario.sample(KEY)

    def one(parts):
        return jonc.rollout(*parts, key=KEY).total_cost

    def mean(parts, checkpoint=False):
        moved = eqx.tree_at(lambda scenario: scenario.system, scenario, parts[0])
        return jonc.monte_carlo(moved, parts[1], trials=256, key=KEY, checkpoint=checkpoint).total_cost.mean()

    show("with respect to every leaf", "value ms", "both ms", "spread", "ratio")
    cases = {
        "one rollout": (one, (scenario.system, controller, costs, w)),
        "the mean of 256 trials": (mean, (scenario.system, controller)),
        "the same, with checkpoints": (lambda parts: mean(parts, True), (scenario.system, controller)),
    }
    for name, (function, parts) in cases.items():
        parts = jax.tree.map(jnp.asarray, parts)
        compiled = jax.jit(function), jax.jit(jax.value_and_grad(function))
        value, both = (timed(lambda each=each, parts=parts: each(parts), repeats=21) for each in compiled)
        cells = f"{1e3 * value.seconds:.2f}", f"{1e3 * both.seconds:.2f}", f"±{both.spread:.0%}"
        show(name, *cells, f"{both.seconds / value.seconds:.2f}")

    show("temporary memory of a gradient, 16 trials", "T=5,000 kB", "T=50,000 kB", "ratio")
    for checkpoint in (False, True):
        short, long = (temporary_bytes(horizon, checkpoint) for horizon in (5_000, 50_000))
        show(f"checkpoint={checkpoint}", f"{short / 1e3:,.0f}", f"{long / 1e3:,.0f}", f"{long / short:.2f}")


def temporary_bytes(horizon, checkpoint):
    scenario, controller = paper(horizon)

    def mean(controller):
        return jonc.monte_carlo(scenario, controller, trials=16, key=KEY, checkpoint=checkpoint).total_cost.mean()

    return jax.jit(jax.grad(mean)).lower(controller).compile().memory_analysis().temp_size_in_bytes
